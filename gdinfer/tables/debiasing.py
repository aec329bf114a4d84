"""Debiased estimates from held-out predictions, for any loss.

The *working response* of a row is its held-out prediction, plus its score over the mean curvature.
It is linear in the features, with the true coefficients times a common factor b, and for the
squared loss it is y. So any method for a linear model applies to it: least squares, the mixed
model, or, with a known covariance, the run's own debiased iterate. In the linear model b is 1;
otherwise `calibration` removes it.
"""

import dataclasses

import jax
import numpy as np
from jax import Array
from scipy import stats

from gdinfer.inference.path import Path
from gdinfer.tables.compiling import run_compiled
from gdinfer.tables.mixed_model import fit_mixed_model, near_copies
from gdinfer.tables.newton import Basis, inverse
from gdinfer.tables.objective import Objective
from gdinfer.tables.regression import regression_findings
from gdinfer.tables.sandwich import UNEQUAL_NOISE, Errors, exceeds, freedom_of_squares
from gdinfer.tables.selection import FittedStep
from gdinfer.tables.setting import FitSetting
from gdinfer.tables.summary import Findings

_SIGNAL_SHOWN = 2e-4  # the p-value, over all features together, below which there is a signal
_LEAST_SIGNAL = 0.05  # of the working response's variance: the mixed model's floor for the scale
RANDOM_EFFECTS = (
    "There are too few rows to adjust each feature for all the others, so the others are taken as "
    "random effects. The results hold on average over the features, and not for each: a feature "
    "that resembles many others with an effect can look significant without one. They are not "
    "corrected for multiple testing, and there are no q-values."
)


@dataclasses.dataclass
class Uncalibrated:
    """Estimates of b times the coefficients, for one working response.

    Attributes:
        findings: In the user's units, with the intercept's entry first.
        energy: An estimate of b² times the variance of the true linear predictor.
        energy_stderr: Its standard error.
        has_signal: Whether the energy can be told from 0.
    """

    findings: Findings
    energy: float
    energy_stderr: float
    has_signal: bool


def working_responses(objective: Objective, held_out: np.ndarray) -> np.ndarray | None:
    """As columns: one, or one for each class after the first. None if the loss has no curvature."""
    if objective.name == "squared" and objective.outputs == 1:
        return objective.y[:, None]  # with no rounding, which would pass for noise
    m = len(held_out)
    weights = objective.weights
    terms = objective.terms(held_out)
    held_out = held_out.reshape(m, -1)
    score = terms.score.reshape(m, -1)
    curvature = weights @ terms.curvature.reshape(m, -1) / m
    if not (curvature > 1e-6 * objective.curvature).all() and objective.name != "poisson":
        return None
    if objective.outputs > 1 and objective.name == "logistic":
        chances = (objective.indicators - score)[:, 1:]
        hessian = np.diag(weights @ chances / m) - (weights * chances.T) @ chances / m
        return held_out[:, 1:] - held_out[:, :1] + score[:, 1:] @ inverse(hessian)
    responses = held_out + score / curvature
    return responses if objective.outputs == 1 else responses[:, 1:] - responses[:, :1]


def _without_intercept(values: np.ndarray) -> np.ndarray:
    return np.r_[np.nan, values]


def by_least_squares(setting: FitSetting, basis: Basis, response: np.ndarray) -> Uncalibrated:
    """For more rows than features. It assumes nothing of their covariance."""
    weights = setting.objective.weights
    squares = Objective.of("squared", response, ("squared",), weights)
    findings = regression_findings(basis, squares, np.zeros(len(response)), 0.0)
    assert findings is not None and findings.estimate is not None  # the squared loss is not flat
    findings.estimate[0] = np.nan
    findings.method = "least squares on the working response"
    findings.identified = np.r_[True, basis.identified[1:]]

    rank = setting.spectrum.rank
    freedom = basis.cases - rank - 1
    explained = np.sum(((weights * squares.y) @ basis.Z / len(response)) ** 2)
    noise = max(np.average(squares.y**2, weights=weights) - explained, 0) / freedom
    return Uncalibrated(
        findings=findings,
        energy=explained - rank * noise,
        energy_stderr=rank * noise * np.sqrt(2 / rank + 2 / freedom),
        has_signal=explained > rank * noise * stats.f.isf(_SIGNAL_SHOWN, rank, freedom),
    )


def by_random_effects(setting: FitSetting, responses: np.ndarray) -> list[Uncalibrated]:
    """For too few rows, and an unknown covariance: one result for each column of `responses`."""
    unit = setting.table.unit
    weights = setting.objective.weights
    fits = [fit_mixed_model(setting.spectrum, response) for response in responses.T]
    copies = near_copies(setting.spectrum, fits)
    results = []
    for fit, response in zip(fits, responses.T, strict=True):
        findings = Findings(
            method="random effects",
            assumption=RANDOM_EFFECTS,
            estimate=_without_intercept(fit.estimate / unit),
            classical=Errors(_without_intercept(fit.stderr / unit), fit.freedom),
            group_pvalues=_without_intercept(2 * stats.t.sf(fit.group_score, fit.freedom)),
            near_copies=[[], *([1 + j for j in others] for others in copies)],
        )
        variance = float(np.cov(response, aweights=weights))
        energy = max(variance - fit.noise, _LEAST_SIGNAL * variance)
        # The scale matters little to the coefficients of a weak signal, which are all but 0. Its
        # full error would leave them with no bounds.
        energy_stderr = min(fit.noise_stderr, energy / 2)
        results.append(
            Uncalibrated(
                findings=findings, energy=energy, energy_stderr=energy_stderr, has_signal=energy > 0
            )
        )
    return results


def _covariance_findings(setting: FitSetting) -> Findings:
    if setting.independent:
        assumption = "The results rest on the features being independent, as `treatment` says."
    else:
        assumption = "The results rest on the features having the `covariance` that was given."
    return Findings(method="debiased descent", assumption=assumption)


def _one_output(path: Path) -> tuple[Array, Array, Array, Array]:
    known = path.intervals(bias=1.0)
    return known.estimate, known.stderr, known.valid, path.intervals(signal_strength=1.0).valid


def by_known_covariance(setting: FitSetting, step: FittedStep) -> Uncalibrated | None:
    """From the run's own debiased iterate, or None if the run's checks say that it fails."""
    assert step.path is not None
    by_step = jax.device_get(run_compiled(_one_output, step.path))
    estimate, stderr, valid, has_signal = (values[step.row] for values in by_step)
    if not valid:
        return None
    unit = setting.table.unit
    findings = _covariance_findings(setting)
    findings.estimate = _without_intercept(estimate / unit)
    findings.classical = Errors(_without_intercept(stderr / unit))
    if setting.linear:
        _allow_unequal_noise(setting, findings, stderr / unit, step.held_out)
    return Uncalibrated(
        findings=findings,
        energy=float(np.asarray(step.path.signal_energy)[step.row]),
        energy_stderr=float(np.asarray(step.path.signal_energy_stderr)[step.row]),
        has_signal=bool(has_signal),
    )


def _allow_unequal_noise(
    setting: FitSetting, findings: Findings, stderr: np.ndarray, held_out: np.ndarray
) -> None:
    """Add robust errors. A debiased coefficient's error is near Σᵢ sensitivityᵢ·scoreᵢ."""
    sensitivity = setting.table.A
    if setting.covariance is not None:
        covariance = np.asarray(setting.covariance.covariance)
        sensitivity = np.linalg.solve(covariance, sensitivity.T).T
    score = setting.objective.weights * setting.objective.terms(held_out).score
    shares = sensitivity**2 / (sensitivity**2).sum(0)
    ratio = score**2 @ shares / np.mean(score**2) if score.any() else np.ones(len(stderr))
    freedom = 1 / (shares**2).sum(0)
    findings.robust = Errors(
        _without_intercept(stderr * np.sqrt(ratio)), _without_intercept(freedom)
    )
    steady = freedom_of_squares(score[:, None] * sensitivity, np.ones(len(score)))
    if exceeds(ratio, np.minimum(freedom, steady)):
        findings.unequal = UNEQUAL_NOISE


def classes_by_known_covariance(setting: FitSetting, step: FittedStep) -> Findings | None:
    """The run's own test of each feature against all classes, or None if its checks fail."""
    assert step.path is not None
    pvalues = np.asarray(run_compiled(Path.feature_pvalues, step.path))[step.row]
    if np.isnan(pvalues).any():
        return None
    findings = _covariance_findings(setting)
    findings.feature_pvalues = _without_intercept(pvalues)
    debiased = np.asarray(step.path.debiased)[step.row]
    contrasts = (debiased[:, 1:] - debiased[:, :1]).T
    # A contrast of two outputs has about twice the energy of one.
    energy = 2 * float(np.asarray(step.path.signal_energy)[step.row].mean())
    if energy > 0:
        findings.units = "direction"
        slopes = contrasts / setting.table.unit / energy**0.5
        findings.estimate = np.c_[np.full(len(slopes), np.nan), slopes]
    return findings
