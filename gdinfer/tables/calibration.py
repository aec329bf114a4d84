"""From estimates that share an unknown factor to log-odds, or else to a direction."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import optimize, special

from gdinfer import models
from gdinfer.intervals.designs import Correlated
from gdinfer.intervals.strength import signal_strength
from gdinfer.tables.compiling import run_compiled
from gdinfer.tables.debiasing import Uncalibrated
from gdinfer.tables.setting import FitSetting
from gdinfer.tables.summary import Findings

_LOOSEST_STRENGTH = 0.35  # the relative standard error beyond which log-odds are all but unbounded
_MOST_ENTRIES = 10**8  # of a table of counts that is written out row by row
_NOT_NORMAL = (
    "the linear predictor is far from normal, as with a few binary or skewed features, which "
    "distorts the log-odds. Collect more rows, or keep fewer features."
)


class _Strength(NamedTuple):
    """The standard deviation of the true log-odds over the rows, and its standard error."""

    value: float
    stderr: float


def _logistic_strength(A: Array, y: Array, design: Correlated | None) -> tuple[Array, Array]:
    found = signal_strength(models.logistic(), A, y, design=design, intercept=True)
    return found.value, found.stderr


def _strength(setting: FitSetting, known_covariance: bool) -> _Strength | str:
    """The signal strength in the logistic model, or why there is none."""
    sample = setting.sample
    A = setting.table.A
    design = setting.covariance
    if not known_covariance:
        A = A @ setting.spectrum.right
        design = Correlated()
    if sample.cases * A.shape[1] > max(_MOST_ENTRIES, A.size):
        return "the classes are separable, and the table is too large to estimate their log-odds"
    cases = np.repeat(np.arange(len(A)), sample.counts.astype(int))
    found = run_compiled(_logistic_strength, A[cases], sample.y[cases], design)
    value, stderr = map(float, jax.device_get(found))
    if np.isnan(value):
        return (
            "the size of the log-odds cannot be estimated, as when the classes are separable or "
            "barely differ"
        )
    if stderr > _LOOSEST_STRENGTH * value:
        return "the size of the log-odds is too uncertain, as when the classes are nearly separable"
    return _Strength(value, stderr)


def _distortion(setting: FitSetting, estimate: np.ndarray, strength: _Strength) -> float:
    """By how many standard errors the strength would move, were the predictor not taken as normal.

    `estimate` holds the slopes in the user's units, on any scale.
    """
    mean_label = np.average(setting.sample.y, weights=setting.sample.counts)

    def moment(draws: np.ndarray, weights: np.ndarray | None, size: float) -> float:
        """E[G·y] in the logistic model of this strength, with G the standardised draws."""
        draws = draws - np.average(draws, weights=weights)
        draws = draws / np.sqrt(np.average(draws**2, weights=weights))

        def expected_labels(intercept: float) -> np.ndarray:
            return np.tanh((size * draws + intercept) / 2)

        bound = 50 + size * np.abs(draws).max()
        intercept = optimize.brentq(
            lambda c: np.average(expected_labels(c), weights=weights) - mean_label, -bound, bound
        )
        return float(np.average(draws * expected_labels(intercept), weights=weights))

    normal = special.ndtri((np.arange(4000) + 0.5) / 4000)
    assumed = moment(normal, None, strength.value)
    one_stderr = assumed - moment(normal, None, strength.value - strength.stderr)
    predictor = setting.table.A @ (estimate * setting.table.unit)
    return abs(moment(predictor, setting.sample.counts, strength.value) - assumed) / one_stderr


def _as_direction(found: Uncalibrated, reason: str) -> Findings:
    return dataclasses.replace(
        found.findings.times(found.energy**-0.5),
        units="direction",
        uncertainty=found.energy_stderr / (2 * found.energy),
        reasons=[
            "The estimates give the direction alone, scaled so that the linear predictor has "
            f"variance 1: {reason}."
        ],
    )


def _only_pvalues(found: Uncalibrated, reason: str) -> Findings:
    return dataclasses.replace(
        found.findings, units="", reasons=[f"Only p-values are given: {reason}"]
    )


def calibrated(setting: FitSetting, found: Uncalibrated) -> Findings:
    """The findings for one output, on the best scale that the loss and the data allow."""
    findings = found.findings
    if setting.linear:
        return dataclasses.replace(findings, units="y per unit")
    if not found.has_signal:
        return _only_pvalues(found, "the data show no clear signal to set the scale of intervals.")
    if findings.method == "random effects":
        return _as_direction(
            found, "the rows are too few for more, and that scale is itself a rough estimate"
        )
    if not setting.labels:
        return _as_direction(found, "this loss does not depend on the residual alone")
    strength = _strength(setting, known_covariance=findings.method == "debiased descent")
    if isinstance(strength, str):
        return _as_direction(found, strength)

    assert findings.estimate is not None
    distortion = _distortion(setting, findings.estimate[1:], strength)
    if distortion > 3:
        return _only_pvalues(found, _NOT_NORMAL)
    # The two errors are positively correlated and enter with opposite signs, so this errs wide.
    uncertainty = np.hypot(
        found.energy_stderr / (2 * found.energy), strength.stderr / strength.value
    )
    return dataclasses.replace(
        findings.times(strength.value / found.energy**0.5),
        units="log-odds",
        uncertainty=float(uncertainty),
        reasons=[f"The intervals may be too narrow: {_NOT_NORMAL}"] if distortion > 1 else [],
    )
