"""Figures over the steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from gdinfer.inference.path import Path
from gdinfer.inference.risk import RiskInterval
from gdinfer.inference.validation import CrossValidation
from gdinfer.intervals.confidence import Intervals
from gdinfer.plots.canvas import COLORS, Study, curve, expect, labelled, legend, steps_of
from gdinfer.state_evolution.theory import Theory


def risk(
    result: Any,
    *,
    truth: Any = None,
    interval: RiskInterval | Sequence[RiskInterval] = (),
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The test error by step, with its minimum marked.

    Args:
        result: A `Path`, `CrossValidation` or fitted estimator; or a `Theory` or `Study`, which has a band of two
            Monte Carlo standard errors.
        truth: The true test error at each step or each kept step, drawn dashed. By default a `Study`'s own.
        interval: One or more results of `gdinfer.risk_interval`, drawn as error bars where they are valid.
        label: The name of the series.
        ax: Where to draw.
    """
    stderr: Any
    if hasattr(result, "risk_"):
        steps, values, stderr, valid = np.arange(1, len(result.risk_) + 1), result.risk_, None, True
    elif isinstance(result, Study):
        steps, (values, stderr), valid = steps_of(result), result.mean("risk_estimate"), True
        truth = result.mean("risk_true")[0] if truth is None else truth
    else:
        expect(result, Path, CrossValidation, Theory, Study)
        steps, values, valid = steps_of(result), result.risk, result.valid
        stderr = result.stderr.risk if isinstance(result, Theory) else None
    if truth is not None and np.ndim(truth) != 1:
        raise ValueError(
            f"truth has shape {np.shape(truth)}. Give one value for each of the {len(steps)} kept steps."
        )
    ax = labelled(ax, "step", "test error")
    name = label or ("theory" if isinstance(result, Theory) else "estimated")
    color = curve(ax, steps, values, stderr, name, valid, mark=True)
    for found in interval if isinstance(interval, Sequence) else [interval]:
        _error_bars(ax, found, color)
    if truth is not None:
        at = steps if len(truth) == len(steps) else np.arange(1, len(truth) + 1)
        ax.plot(at, truth, "--", color=color if label else "black", linewidth=1.2)
        if "true" not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], "--", color="black", linewidth=1.2, label="true")
    return legend(ax)


def _error_bars(ax: Axes, found: RiskInterval, color: str) -> None:
    expect(found, RiskInterval)
    valid, name = np.ravel(found.valid), f"{100 * found.level:g}% interval"
    step, estimate, lower, upper = (
        np.ravel(x)[valid] for x in (found.step, found.estimate, found.lower, found.upper)
    )
    if valid.any():
        label = None if name in ax.get_legend_handles_labels()[1] else name
        reach = np.abs([lower, upper] - estimate)
        ax.errorbar(step, estimate, reach, fmt="none", color=color, capsize=3, label=label)


def _median_width(study: Study) -> np.ndarray:
    """With an estimated signal strength some intervals are unbounded, so there is no mean."""
    return np.ma.median(np.ma.masked_where(np.isnan(study.width), study.width), axis=0).filled(
        np.nan
    )


def width(result: Intervals | Study, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The mean width of the intervals by step, with its minimum marked; a `Study`'s median replication."""
    expect(result, Intervals, Study)
    steps, ax = steps_of(result), labelled(ax, "step", "interval width")
    if isinstance(result, Intervals):
        curve(ax, steps, result.width, None, label, result.valid, mark=True)
    else:
        curve(ax, steps, _median_width(result), None, label, mark=True)
    return legend(ax)


def coverage(study: Study, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The coverage by step, with a band of two Monte Carlo standard errors, against the nominal level."""
    expect(study, Study)
    ax = labelled(ax, "step", f"coverage of {100 * study.level:g}% intervals")
    if not ax.lines:
        ax.axhline(study.level, color="black", linestyle=":", linewidth=1)
        ax.update_datalim([(1, study.level - 0.03), (1, min(study.level + 0.03, 1))], updatex=False)
    curve(ax, steps_of(study), *study.mean("coverage"), label)
    return legend(ax)


def _predicted_width(predicted: Theory, level: float) -> np.ndarray:
    """The mean width over the signal's columns, or NaN where the bias does not determine them."""
    T, k = len(predicted.risk), predicted.outputs or 1
    bias = np.reshape(predicted.bias, (T, -1, k)).astype(float)
    covariance = np.reshape(
        predicted.sigma**2 if k == 1 else predicted.covariance, (T, k, k)
    ).astype(float)
    widths = np.full(T, np.nan)
    for row in np.flatnonzero(np.isfinite(bias).all((1, 2)) & np.isfinite(covariance).all((1, 2))):
        information = bias[row] @ np.linalg.pinv(covariance[row]) @ bias[row].T
        if np.linalg.matrix_rank(information) == len(information):
            widths[row] = np.sqrt(np.diag(np.linalg.inv(information))).mean()
    return 2 * special.ndtri((1 + level) / 2) * widths


def theory(
    predicted: Theory, experiment: Path | Study, quantity: str = "risk", *, ax: Axes | None = None
) -> Axes:
    """A line for the theory over points for the experiment.

    `quantity` is "risk", "sigma" or "train_loss" for a `Path`, and "risk" or "width" for a `Study`.
    "sigma" has a line for each output.
    """
    expect(predicted, Theory)
    expect(experiment, Path, Study)
    labels = {"risk": "test error"}
    labels |= (
        {"width": "interval width"}
        if isinstance(experiment, Study)
        else {"sigma": "σ", "train_loss": "training loss"}
    )
    if quantity not in labels:
        raise ValueError(
            f"For a {type(experiment).__name__}, quantity is one of {list(labels)}, not {quantity!r}."
        )
    steps, measured = steps_of(predicted), steps_of(experiment)
    if isinstance(experiment, Study):
        found = experiment.mean("risk_true")[0] if quantity == "risk" else _median_width(experiment)
    else:
        found = np.where(experiment.valid, np.transpose(getattr(experiment, quantity)), np.nan)
    if isinstance(experiment, Study) and quantity == "width":
        lines, errors = [_predicted_width(predicted, experiment.level)], [None]
    else:
        lines, errors = (
            list(np.atleast_2d(getattr(x, quantity).T)) for x in (predicted, predicted.stderr)
        )
    points = np.atleast_2d(found)
    if len(points) != len(lines):
        raise ValueError(
            f"The theory has {len(lines)} outputs and the path {len(points)}. Use one Descent for both."
        )
    ax = labelled(ax, "step", labels[quantity])
    for output, (line, error, dots) in enumerate(zip(lines, errors, points, strict=True)):
        name = "theory" if len(lines) == 1 else f"theory, output {output}"
        color = curve(ax, steps, line, error, name, predicted.valid)
        if len(lines) == 1:
            ax.plot(measured, dots, "o", color=COLORS[1], markersize=3, label="experiment")
        else:
            ax.plot(measured, dots, "o", color=color, markersize=3)
    if len(lines) > 1:
        ax.plot([], [], "o", color="black", markersize=3, label="experiment")
    return legend(ax)
