"""Intervals from the debiased iterates of descent, for tables with many features per row."""

import warnings
from typing import Any

import jax
import numpy as np
from scipy import optimize, special

from gdinfer import models
from gdinfer._flags import SPOILS_INTERVALS, Flag
from gdinfer._reporting import InferenceWarning, describe
from gdinfer.descent.inputs import prepare
from gdinfer.inference.path import Path
from gdinfer.inference.run import unreported
from gdinfer.intervals.confidence import bias_uncertainty
from gdinfer.intervals.designs import Correlated
from gdinfer.intervals.evidence import Evidence as PathEvidence
from gdinfer.intervals.strength import SignalStrength, signal_strength
from gdinfer.onsager.probed import probe_count
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.objective import Objective
from gdinfer.tables.sandwich import UNEQUAL_NOISE, Errors, exceeds, steadiness
from gdinfer.tables.selection import Curve
from gdinfer.tables.spectrum import Spectrum
from gdinfer.tables.summary import Evidence

# Intervals hold at every step and the correlated form costs T², so its run is cut off here.
_PROBED_STEPS = 32
_IMPRECISE = Flag.NOISY | Flag.NOISY_INTERVALS | Flag.POOR_APPROXIMATION | Flag.COARSE_INTERVALS
_LOOSEST_STRENGTH = (
    0.35  # relative standard error, beyond which log-odds would be all but unbounded
)


def _run(
    table: Standardised,
    spectrum: Spectrum,
    objective: Objective,
    path: Path | None,
    covariance: np.ndarray | None,
    independent: bool,
    seed: int,
) -> tuple[Path, np.ndarray, Any, np.ndarray]:
    """A path to infer from, with its matrix, its design, and the columns of A that it has."""
    A, n = table.A, table.A.shape[1]
    # Intervals rest on tr K, whose error falls with the rows, so they need fewer probes than the risk does.
    design, columns, probes = None, np.arange(n), probe_count(None, len(A), len(A))
    if covariance is not None:
        scaled = (
            covariance[np.ix_(table.varies, table.varies)] * n / np.outer(table.unit, table.unit)
        )
        design = Correlated(scaled, probes)
    elif path is None and not independent:
        columns, design = spectrum.spanning_columns(), Correlated(probes=probes)
    widening = n / len(columns)
    chosen = A if len(columns) == n else A[:, columns] * widening**0.5
    if path is None or design is not None:
        steps = _PROBED_STEPS if objective.outputs == 1 else _PROBED_STEPS // 2
        descent = objective.descent(
            chosen.shape, spectrum.squared_norm * widening, steps, None, 0.0
        )
        path = unreported(
            descent,
            prepare(descent, chosen, objective.targets, None, None, jax.random.key(seed)),
            design,
        )
    return jax.device_get(path), chosen, design, columns


def _sound_row(path: Path, wanted: int | None = None) -> int:
    """The step nearest to `wanted`, or else of least risk, at which intervals hold. Any such step will do."""
    cost = (
        np.nan_to_num(path.risk, nan=np.inf)
        if wanted is None
        else np.abs(np.arange(len(path.flags)) - wanted)
    )
    return int(np.lexsort((cost, path.flags & SPOILS_INTERVALS != 0))[0])


def _cause(path: Path, row: int) -> str:
    causes = describe(path.flags[row : row + 1], among=SPOILS_INTERVALS & ~_IMPRECISE.value)
    if causes:
        return causes[0].split(": ", 1)[1]
    # The flags' own remedies are arguments of `infer`, which an estimator does not take.
    return "The debiased estimates are too imprecise at every step. Collect more rows, or keep fewer features."


def feature_tests(
    table: Standardised,
    spectrum: Spectrum,
    objective: Objective,
    covariance: np.ndarray | None,
    independent: bool,
    seed: int,
) -> tuple[np.ndarray | None, str]:
    """With several classes, the p-value of each column of A for having no effect on any; or why there is none."""
    path, _, _, columns = _run(
        table, spectrum, objective.against_first_class(), None, covariance, independent, seed
    )
    row = _sound_row(path)
    if path.flags[row] & SPOILS_INTERVALS:
        return None, _cause(path, row)
    pvalues = np.full(table.A.shape[1], np.nan)
    with warnings.catch_warnings(
        action="ignore", category=InferenceWarning
    ):  # they concern other steps
        pvalues[columns] = np.asarray(path.feature_pvalues())[row]
    return pvalues, ""


def debiased_evidence(
    table: Standardised,
    spectrum: Spectrum,
    objective: Objective,
    curve: Curve,
    covariance: np.ndarray | None,
    labels: bool,
    seed: int,
) -> tuple[Evidence, np.ndarray]:
    """The evidence for some columns of A, with NaN for those that are collinear, and which columns those are."""
    path, chosen, design, columns = _run(
        table, spectrum, objective, curve.path, covariance, False, seed
    )
    shrink = (table.A.shape[1] / len(columns)) ** 0.5
    # A robust fit counts its steps from a warm start, and this run from 0.
    row = _sound_row(path, None if objective.robust else curve.best)

    evidence = _read(path, row, chosen, objective, design, labels)
    if evidence.estimate is not None and evidence.classical is not None:
        evidence.estimate = evidence.estimate * shrink / table.unit[columns]
        evidence.classical.stderr = evidence.classical.stderr * shrink / table.unit[columns]
        if objective.linear and not labels:
            reach = chosen if design is None else np.linalg.solve(design.covariance, chosen.T).T
            held_out = path.loo_predictions[row - 1] if row else path.initial_predictions
            score = objective.row_weights * objective.derivatives(np.asarray(held_out))[1]
            _allow_unequal_noise(evidence, evidence.classical, reach, score)
    return evidence, columns


def _allow_unequal_noise(
    evidence: Evidence, classical: Errors, reach: np.ndarray, score: np.ndarray
) -> None:
    """A debiased coefficient's error is near Σᵢ reachᵢ·scoreᵢ, with held-out scores. Take each row's own variance."""
    shares = reach**2 / (reach**2).sum(0)
    ratio = score**2 @ shares / np.mean(score**2) if score.any() else np.ones(reach.shape[1])
    evidence.robust = Errors(classical.stderr * np.sqrt(ratio), 1 / (shares**2).sum(0))
    if exceeds(ratio, np.minimum(evidence.robust.freedom, steadiness(score[:, None] * reach))):
        evidence.unequal = UNEQUAL_NOISE


def _read(
    path: Path, row: int, A: np.ndarray, objective: Objective, design: Any, labels: bool
) -> Evidence:
    """Inference at one step of a path, on the scale that the loss and the data allow."""
    if path.flags[row] & SPOILS_INTERVALS:
        return Evidence(reasons=[f"No intervals are given. {_cause(path, row)}"])
    linear, freedom = objective.linear and not labels, path.freedom or np.inf
    with warnings.catch_warnings(
        action="ignore", category=InferenceWarning
    ):  # they concern other steps too
        found = jax.device_get(
            path.intervals(bias=1.0) if linear else path.intervals(signal_strength=1.0)
        )
    debiased, spread = np.asarray(path.debiased[row]), np.asarray(path.sigma[row] * path.scale)
    tests = Evidence(estimate=debiased, classical=Errors(spread, freedom))
    if not found.valid[row]:
        tests.reasons.append(
            "Only p-values are given: the data show no clear signal to set the scale of intervals by."
        )
        return tests
    estimate, noise = found.estimate[row], found.stderr[row]
    if linear:
        return Evidence(units="y per unit", estimate=estimate, classical=Errors(noise, freedom))
    strength, reason = (
        _strength(A, objective, design)
        if labels
        else (None, "this loss is not one of the residual")
    )
    evidence = Evidence(units="direction" if strength is None else "log-odds")
    if strength is None:
        evidence.reasons.append(
            f"The estimates give the direction alone, scaled so that the linear predictor has variance 1: {reason}."
        )
        strength = SignalStrength(*jax.device_put((1.0, 0.0, 0.0)))
    elif (distortion := _distortion(A @ np.nan_to_num(estimate), strength, objective)) > 1:
        verdict = "Only p-values are given" if distortion > 3 else "The intervals may be too narrow"
        (tests if distortion > 3 else evidence).reasons.append(
            f"{verdict}: the linear predictor is far from normal, as with a few binary or skewed features, which "
            "distorts the log-odds. Collect more rows, or keep fewer features."
        )
        if distortion > 3:
            return tests
    evidence.uncertainty = float(bias_uncertainty(PathEvidence.of(path), strength)[row])
    evidence.estimate = estimate * float(strength.value)
    evidence.classical = Errors(noise * float(strength.value), freedom)
    return evidence


def _strength(
    A: np.ndarray, objective: Objective, design: Any
) -> tuple[SignalStrength | None, str]:
    """The signal strength in the logistic model, or why there is none."""
    try:
        strength = signal_strength(
            models.logistic(),
            A,
            np.sign(objective.y + objective.shift),
            design=design,
            intercept=True,
        )
    except ValueError:
        return (
            None,
            "the size of the log-odds cannot be estimated, as when the classes are separable or barely differ",
        )
    if strength.stderr > _LOOSEST_STRENGTH * strength.value:
        return (
            None,
            "the size of the log-odds is too uncertain, as when the classes are nearly separable",
        )
    return strength, ""


def _distortion(index: np.ndarray, strength: SignalStrength, objective: Objective) -> float:
    """By how many standard errors the strength would move, were its moment taken under the index's actual law."""
    mean, value, stderr = (
        np.sign(objective.y + objective.shift).mean(),
        float(strength.value),
        float(strength.stderr),
    )

    def moment(draws: np.ndarray, size: float) -> float:
        draws = (draws - draws.mean()) / draws.std()
        reach = 50 + size * np.abs(draws).max()
        offset = optimize.brentq(
            lambda c: np.tanh((size * draws + c) / 2).mean() - mean, -reach, reach
        )
        return float(np.mean(draws * np.tanh((size * draws + offset) / 2)))

    normal = special.ndtri((np.arange(4000) + 0.5) / 4000)
    assumed = moment(normal, value)
    return abs(moment(index, value) - assumed) / (assumed - moment(normal, value - stderr))
