"""The numbers that figures draw: a named quantity of a theory, a study or a path, by step."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gdinfer.experiments.study import Study
from gdinfer.inference.path import Path
from gdinfer.state_evolution.theory import Theory

AXIS_LABELS = {
    "risk": "test error",
    "train_loss": "training loss",
    "width": "interval width",
    "sigma": "σ",
    "estimation_error": "estimation error",
    "coverage": "coverage",
    "false_positives": "false positive rate",
    "power": "power",
}

_BUILT_IN = {
    Path: ("risk", "sigma", "train_loss"),
    Study: ("risk", "width", "train_loss", "coverage", "false_positives", "power"),
    Theory: ("risk", "width", "train_loss", "sigma", "estimation_error"),
}


class Series(NamedTuple):
    """A quantity by step.

    Attributes:
        values: (T,), or (T, k) for the σ of k outputs. NaN where a step is not valid.
        stderr: Their Monte Carlo standard errors, if they have any.
    """

    values: np.ndarray
    stderr: np.ndarray | None = None


def metric_names(result: object) -> list[str]:
    return list(getattr(result, "metrics", None) or ())


def _require_quantity(result: Path | Study | Theory, quantity: str) -> None:
    known = [*_BUILT_IN[type(result)], *metric_names(result)]
    if quantity not in known:
        raise ValueError(
            f"For this {type(result).__name__}, quantity is one of {known}, not {quantity!r}. "
            "To have other test errors, give metrics= to solve and replicate."
        )


def _where_valid(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return np.where(np.asarray(valid), np.asarray(values).T, np.nan).T


def median_width(study: Study) -> Series:
    """The width in the median replication.

    With an estimated signal strength some intervals are unbounded, so there is no mean. The
    standard error is a quarter of the median's distribution-free 95% interval.
    """
    medians = np.full(study.width.shape[1], np.nan)
    stderr = medians.copy()
    for row, column in enumerate(study.width.T):
        widths = column[~np.isnan(column)]
        if len(widths) > 0:
            medians[row] = np.median(widths)
        if len(widths) > 1:
            reach = min(len(widths) ** -0.5, 0.5)
            low, high = np.quantile(widths, [0.5 - reach, 0.5 + reach], method="nearest")
            stderr[row] = (high - low) / 4 if np.isfinite(high) else np.nan
    return Series(medians, stderr)


def _predicted_width(theory: Theory, level: float) -> np.ndarray:
    """The mean width over the signal's columns, or NaN where the bias does not determine them."""
    steps = len(theory.risk)
    k = theory.outputs or 1
    bias = np.reshape(theory.bias, (steps, -1, k)).astype(float)
    variances = theory.sigma**2 if k == 1 else theory.covariance
    covariance = np.asarray(variances, float).reshape(steps, k, k)
    known = np.isfinite(bias).all((1, 2)) & np.isfinite(covariance).all((1, 2))
    stderr = np.full(steps, np.nan)
    for row in np.flatnonzero(known):
        information = bias[row] @ np.linalg.pinv(covariance[row]) @ bias[row].T
        if np.linalg.matrix_rank(information) == len(information):
            stderr[row] = np.sqrt(np.diag(np.linalg.inv(information))).mean()
    return 2 * special.ndtri((1 + level) / 2) * stderr


def prediction(theory: Theory, quantity: str, level: float = 0.95) -> Series:
    """What a theory says of a quantity. `level` is that of the intervals, for their width."""
    _require_quantity(theory, quantity)
    if theory.metrics and theory.stderr.metrics and quantity in theory.metrics:
        values = _where_valid(np.asarray(theory.metrics[quantity]), np.asarray(theory.valid))
        return Series(values, np.asarray(theory.stderr.metrics[quantity]))
    needed = ("bias", "sigma") if quantity == "width" else (quantity,)
    if any(getattr(theory, name) is None for name in needed):
        raise ValueError(
            f"This theory does not predict the {AXIS_LABELS[quantity]}. Plot another quantity, "
            'such as "risk".'
        )
    valid = np.asarray(theory.valid)
    if quantity == "width":
        return Series(_where_valid(_predicted_width(theory, level), valid))
    stderr = getattr(theory.stderr, quantity)
    values = _where_valid(getattr(theory, quantity), valid)
    return Series(values, None if stderr is None else np.asarray(stderr))


def require_same_intervals(theory: Theory, experiment: Path | Study, quantity: str) -> None:
    """Refuse to compare the σ, or the width, of intervals of different kinds."""
    if quantity not in ("sigma", "width") or quantity in metric_names(theory):
        return
    if isinstance(experiment, Study):
        random_effects = experiment.random_effects
    else:
        random_effects = experiment.step_scale is not None
    if random_effects:
        raise ValueError(
            "The experiment's intervals rest on random effects, of which the theory says nothing. "
            'Plot another quantity, such as "risk".'
        )
    predicted = theory.debias or "residuals"
    found = experiment.debias or "residuals"
    if predicted != found:
        raise ValueError(
            f'The theory is for debias="{predicted}" and the experiment for debias="{found}", '
            f"whose intervals differ in {quantity}. Give both the same debias."
        )


def measurement(experiment: Path | Study, quantity: str) -> Series:
    """What an experiment found. A study's test errors are the true ones, and a path's estimates."""
    _require_quantity(experiment, quantity)
    if isinstance(experiment, Path):
        return Series(_where_valid(getattr(experiment, quantity), np.asarray(experiment.valid)))
    if experiment.metrics and quantity in experiment.metrics:
        return Series(*experiment.mean(experiment.metrics[quantity].true))
    if quantity == "width":
        return median_width(experiment)
    return Series(*experiment.mean("risk_true" if quantity == "risk" else quantity))
