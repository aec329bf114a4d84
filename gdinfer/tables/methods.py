"""Which inference a fitted table allows, or the reasons why there is none."""

import dataclasses

import numpy as np

from gdinfer.tables import debiasing
from gdinfer.tables.calibration import calibrated
from gdinfer.tables.debiasing import Uncalibrated
from gdinfer.tables.likelihood import Likelihood, likelihood_findings
from gdinfer.tables.newton import Basis
from gdinfer.tables.regression import regression_findings
from gdinfer.tables.selection import Curve, FittedStep
from gdinfer.tables.setting import FitSetting
from gdinfer.tables.summary import Findings

_LEAST_CLASS = 20  # cases, for a test that rests on a normal approximation in every class
_COVARIANCE_UNUSED = (
    "The results do not rest on the independence or the covariance that was given: debiased "
    "descent failed its checks, as it does when the features do not match them."
)


def _nothing(reason: str) -> Findings:
    return Findings(reasons=[f"No intervals are given: {reason}"])


def _basis(setting: FitSetting) -> Basis:
    return Basis.of(setting.table, setting.spectrum, setting.sample.counts)


def _by_regression(setting: FitSetting, best: FittedStep) -> Findings:
    table = setting.table
    rounding = float(np.minimum(table.rounding, 1e-9) @ np.abs(best.coefficients)) / 16
    predictions = table.A @ best.coefficients + best.intercept
    basis = _basis(setting)
    findings = regression_findings(basis, setting.objective, predictions, rounding)
    if findings is None:
        return _nothing("the loss is too flat at its minimum. Use more rows, or a wider loss.")
    return dataclasses.replace(findings, identified=basis.identified)


def _one_column_separates(A: np.ndarray, positive: np.ndarray) -> bool:
    ones = A[positive]
    others = A[~positive]
    return bool(((ones.min(0) >= others.max(0)) | (ones.max(0) <= others.min(0))).any())


def _by_likelihood(setting: FitSetting) -> Findings | None:
    """None if the classes are separable. Debiasing then still finds the direction."""
    sample = setting.sample
    y = sample.y[:, None]
    if setting.labels:
        y = (y == np.unique(y)[1:]).astype(float)
    basis = _basis(setting)
    model = Likelihood(
        basis=basis,
        y=y,
        # Weights that average less than 1 cannot count rows, and the penalty would swamp them.
        weights=sample.weights / min(sample.weights.mean(), 1),
        offset=np.zeros(len(y)) if sample.offset is None else sample.offset,
        poisson=not setting.labels,
    )
    findings, separable = likelihood_findings(model)
    can_debias = setting.spectrum.rank > 1 and y.shape[1] == 1 and not _obstacle(setting)
    if separable and can_debias and not _one_column_separates(setting.table.A, sample.y > 0):
        return None
    if findings is None:
        return _nothing("the likelihood's maximum was not found. Look for extreme values.")
    return dataclasses.replace(findings, identified=basis.identified)


def _obstacle(setting: FitSetting) -> str:
    """Why a model that is not linear cannot be debiased, or ""."""
    sample = setting.sample
    if setting.linear:
        return ""
    if sample.offset is not None and np.ptp(sample.offset):
        return (
            "with an offset they need a built-in loss and several rows for each feature. Keep "
            "fewer features."
        )
    if setting.labels and setting.weighting.kind == "relative" and np.ptp(sample.weights):
        return (
            "with weights, log-odds need four rows for each of them. Drop the weights, or keep "
            "fewer features."
        )
    if setting.objective.outputs > 1:
        smallest = np.bincount(sample.y.astype(int), sample.counts).min()
        if smallest < _LEAST_CLASS:
            return f"{_too_many_log_odds(setting)} Tests need {_LEAST_CLASS} rows of every class."
    return ""


def _too_many_log_odds(setting: FitSetting) -> str:
    limit = f"need {setting.rows_for_likelihood:,.0f} rows"
    if setting.sample.cases >= setting.rows_for_likelihood:
        limit = "take too long to estimate"
    return f"{setting.coefficients:,} log-odds {limit}. Merge classes, or keep fewer features."


def _from_working_responses(setting: FitSetting, step: FittedStep) -> list[Uncalibrated]:
    """One result for each working response, or none if the loss has no curvature."""
    responses = debiasing.working_responses(setting.objective, step.held_out)
    if responses is None:
        return []
    if not setting.allows_least_squares:
        return debiasing.by_random_effects(setting, responses)
    basis = _basis(setting)
    return [debiasing.by_least_squares(setting, basis, response) for response in responses.T]


def _simes(pvalues: np.ndarray) -> np.ndarray:
    """Simes's p-value, along the first axis, for all of some hypotheses being true."""
    k = len(pvalues)
    return (np.sort(pvalues, axis=0) * k / np.arange(1, k + 1)[:, None]).min(0)


def _for_several_classes(results: list[Uncalibrated]) -> Findings:
    """A direction for each class, and one test of each feature.

    Each class's working response mixes in a little of the other classes' coefficients. That spoils
    intervals by class, but not the test that a feature has no effect on any.
    """
    by_class = [result.findings for result in results]
    energy = float(np.mean([result.energy for result in results]))
    findings = dataclasses.replace(
        by_class[0],
        estimate=None,
        classical=None,
        robust=None,
        unequal="",
        feature_pvalues=_simes(np.array([found.default_pvalues() for found in by_class])),
    )
    if findings.group_pvalues is not None:
        findings.group_pvalues = _simes(np.array([found.group_pvalues for found in by_class]))
    if energy > 0 and any(result.has_signal for result in results):
        findings.estimate = np.array([found.estimate for found in by_class]) / energy**0.5
    findings.units = "" if findings.estimate is None else "direction"
    return findings


def _by_covariance(setting: FitSetting, step: FittedStep) -> Findings | None:
    if setting.objective.outputs > 1:
        return debiasing.classes_by_known_covariance(setting, step)
    found = debiasing.by_known_covariance(setting, step)
    return None if found is None else calibrated(setting, found)


def _by_debiasing(setting: FitSetting, step: FittedStep) -> Findings:
    """Without any assumption on the features' covariance."""
    results = _from_working_responses(setting, step)
    if not results:
        return _nothing("the loss is flat at the held-out predictions. Use a wider loss.")
    if setting.objective.outputs > 1:
        return _for_several_classes(results)
    return calibrated(setting, results[0])


def _typical_stderr(findings: Findings) -> float:
    if findings.classical is None:
        return np.inf
    return float(np.median(findings.classical.stderr[1:]))


def _findings(setting: FitSetting, curve: Curve) -> Findings:
    if setting.tall and (setting.labels or setting.poisson):
        findings = _by_likelihood(setting)
        if findings is not None:
            return findings
    obstacle = _obstacle(setting)
    if obstacle:
        return _nothing(obstacle)

    assumed = _by_covariance(setting, curve.for_inference) if setting.uses_covariance else None
    if setting.linear and setting.allows_least_squares:
        findings = _by_regression(setting, curve.best)
        # Both hold. With little noise, the unpenalised fit is far more precise.
        if assumed is not None and _typical_stderr(assumed) < _typical_stderr(findings):
            findings = assumed
    else:
        findings = assumed or _by_debiasing(setting, curve.for_inference)
    if setting.uses_covariance and assumed is None:
        findings.reasons.append(_COVARIANCE_UNUSED)
    if findings.feature_pvalues is not None:
        findings.reasons.append(
            f"No intervals are given: {_too_many_log_odds(setting)} `feature_pvalue` tests for an "
            "effect on any class."
        )
    return findings


def _lone_cases(setting: FitSetting) -> np.ndarray:
    """Which columns have one value in all cases but one."""
    A = setting.table.A
    counts = setting.sample.counts
    sharing = [np.einsum("i,ij->j", counts, value == A) for value in (A.min(0), A.max(0))]
    return np.maximum(*sharing) == setting.sample.cases - 1


def draw_conclusions(setting: FitSetting, curve: Curve) -> Findings:
    """Run the inference that the table allows, with an entry for the intercept and each feature."""
    table = setting.table
    findings = _findings(setting, curve)
    notes = np.where(np.r_[False, _lone_cases(setting)], "one row", "").astype(object)
    if findings.identified is not None:
        notes[~findings.identified] = "collinear"
    notes = np.r_[notes[:1], table.for_every_column(notes[1:], "constant")]
    withheld = notes == "collinear"
    if setting.labels:
        withheld |= notes == "one row"  # one label says too little for a normal approximation
    if setting.weighting.doubt:
        findings.reasons.append(setting.weighting.doubt)
    return findings.placed(np.flatnonzero(np.r_[True, table.varies]), notes, withheld)
