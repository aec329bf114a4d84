"""Which inference a fitted table allows, or the reasons why there is none."""

import numpy as np

from gdinfer.tables.debiasing import debiased_evidence, feature_tests
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.likelihood import Likelihood, likelihood_evidence
from gdinfer.tables.newton import Basis
from gdinfer.tables.objective import Objective
from gdinfer.tables.regression import regression_evidence
from gdinfer.tables.sample import Sample
from gdinfer.tables.selection import Curve
from gdinfer.tables.spectrum import Spectrum
from gdinfer.tables.summary import Evidence

_TALL = 0.3  # coefficients per row, up to which a penalised likelihood stays calibrated
_TALL_FOR_COUNTS = 0.5
_FEW_FEATURES = 20  # too few for the theory of descent, whatever the rows
_MOST_WORK = 1e11  # rows × coefficients², per step of Newton's method with several classes
_LEAST_CLASS = 20  # rows, for a test that rests on a normal approximation in every class


def _lone_rows(A: np.ndarray) -> np.ndarray:
    return np.maximum((A[0] == A).sum(0), (A[1] == A).sum(0)) == len(A) - 1


def _one_column_separates(A: np.ndarray, positive: np.ndarray) -> bool:
    ones, others = A[positive], A[~positive]
    return bool(((ones.min(0) >= others.max(0)) | (ones.max(0) <= others.min(0))).any())


def _likelihood(basis: Basis, sample: Sample, objective: Objective, labels: bool) -> Likelihood:
    y = sample.y[:, None]
    if labels:
        y = 1.0 * (y == np.unique(y)[1:])
    # Weights that average less than 1 cannot count rows, and the penalty would swamp them.
    weights = (
        np.ones(len(y))
        if sample.weights is None
        else sample.weights / min(sample.weights.mean(), 1)
    )
    return Likelihood(
        basis, y, weights, np.zeros(len(y)) if sample.offset is None else sample.offset, not labels
    )


def _obstacle(
    sample: Sample, spectrum: Spectrum, objective: Objective, solvable: bool, labels: bool
) -> str:
    """Why the debiased iterates give no intervals, or ""."""
    m, n = spectrum.A.shape
    if not solvable:
        return (
            f"the {n} features are correlated, or too few to tell, and {m} rows cannot separate their effects. Give "
            "their `covariance`, collect more rows, or keep fewer features."
        )
    if (labels or not objective.linear) and sample.offset is not None and np.ptp(sample.offset):
        return "with an offset they need a built-in loss and several rows for each feature. Keep fewer features."
    if labels and objective.weights is not None and objective.outputs == 1:
        return "with weights, log-odds need four rows for each feature. Drop the weights, or keep fewer features."
    return ""


def _without_likelihood(
    table: Standardised,
    spectrum: Spectrum,
    objective: Objective,
    covariance: np.ndarray | None,
    independent: bool,
    seed: int,
) -> Evidence:
    """What can be said of several classes whose log-odds are too many to estimate."""
    m, coefficients = len(table.A), spectrum.rank * (objective.outputs - 1)
    limit = (
        "take too long to estimate"
        if coefficients <= _TALL * m
        else f"need {coefficients / _TALL:,.0f} rows"
    )
    reason = f"No intervals are given: {coefficients:,} log-odds {limit}. Merge classes, or keep fewer features."
    if objective.weights is not None or np.bincount(objective.y.astype(int)).min() < _LEAST_CLASS:
        return Evidence(reasons=[reason])
    if m * coefficients**2 > _MOST_WORK and not independent:
        return Evidence(reasons=[reason])
    pvalues, cause = feature_tests(table, spectrum, objective, covariance, independent, seed)
    meaning = (
        f"Nor are there p-values. {cause}"
        if cause
        else "`feature_pvalue` tests for an effect on any class."
    )
    return Evidence(
        reasons=[f"{reason} {meaning}"],
        feature_pvalues=None if pvalues is None else np.r_[np.nan, pvalues],
    )


def gather(
    sample: Sample,
    table: Standardised,
    spectrum: Spectrum,
    objective: Objective,
    curve: Curve,
    covariance: np.ndarray | None,
    independent: bool,
    labels: bool,
    seed: int,
) -> Evidence:
    """Run what inference the table allows. `labels` says that y is a class."""
    A, (m, n), rank = table.A, table.A.shape, spectrum.rank
    counts, linear = objective.name == "poisson", objective.linear and not labels
    # Whether the features' covariance is given, or known to be that of independent ones.
    known, room = covariance is not None or independent, rank < m - 1
    share = rank * max(objective.outputs - 1, 1) / m
    tall = room and (
        share <= (_TALL_FOR_COUNTS if counts else _TALL) or (rank <= _FEW_FEATURES and not known)
    )
    several = objective.outputs > 1
    tall = tall and not (several and m * (share * m) ** 2 > _MOST_WORK)

    evidence, entries, identified = None, np.arange(1 + n), np.ones(1 + n, bool)
    if (linear and room and (tall or objective.robust or not known)) or (
        tall and (labels or counts)
    ):
        basis = Basis.of(table, spectrum)
        identified = basis.identified
        if linear:
            rounding = float(np.minimum(table.rounding, 1e-9) @ np.abs(curve.coefficients)) / 16
            evidence = regression_evidence(
                basis, objective, A @ curve.coefficients + curve.intercept, rounding
            )
        else:
            evidence, separable = likelihood_evidence(_likelihood(basis, sample, objective, labels))
            # The likelihood then bounds nothing, while descent still finds the direction.
            usable = (
                separable
                and rank > 1
                and not (several or _obstacle(sample, spectrum, objective, True, labels))
            )
            if usable and not _one_column_separates(A, sample.y > 0):
                evidence = None
    if evidence is None:
        identified[0] = True
        if obstacle := _obstacle(sample, spectrum, objective, known or room, labels):
            evidence = Evidence(reasons=[f"No intervals are given: {obstacle}"])
        elif several:
            evidence = _without_likelihood(
                table, spectrum, objective, covariance, independent, seed
            )
            identified[1:] = True if known else spectrum.identified()
        else:
            evidence, columns = debiased_evidence(
                table, spectrum, objective, curve, covariance, labels, seed
            )
            entries, identified[1:] = 1 + columns, True if known else spectrum.identified()
            if evidence.estimate is not None:
                identified[entries] &= np.isfinite(evidence.estimate)

    notes = np.where(
        identified, np.where(np.r_[False, _lone_rows(A)], "one row", ""), "collinear"
    ).astype(object)
    notes = np.r_[notes[:1], table.spread_out(notes[1:], "constant")]
    # One label says too little for a normal approximation.
    withheld = (notes == "collinear") | (labels & (notes == "one row"))
    return evidence.placed(np.flatnonzero(np.r_[True, table.varies])[entries], notes, withheld)
