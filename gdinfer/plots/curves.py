"""Figures of one result over the steps."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from gdinfer.experiments.study import Study
from gdinfer.inference.path import Path
from gdinfer.inference.risk import RiskInterval
from gdinfer.inference.validation import CrossValidation
from gdinfer.intervals.confidence import Intervals
from gdinfer.plots.canvas import curve, expect, in_legend, labelled, legend, steps_of
from gdinfer.plots.quantities import Series, median_width, metric_names, prediction
from gdinfer.state_evolution.theory import Theory


class FittedEstimator(Protocol):
    """What the figures read of a `GDRegressor` or `GDClassifier`."""

    risk_: np.ndarray


_WithRisk = Path | CrossValidation | Theory | Study | FittedEstimator


def _estimated_risk(result: _WithRisk, metric: str | None) -> tuple[np.ndarray, Series]:
    """The kept steps, and the test error that the result estimates or predicts at each."""
    if isinstance(result, Study):
        estimates = result.risk_estimate
        if result.metrics and metric is not None:
            estimates = result.metrics[metric].estimate
        return steps_of(result), Series(*result.mean(estimates))
    if isinstance(result, Theory):
        return steps_of(result), prediction(result, metric or "risk")
    if isinstance(result, Path | CrossValidation):
        return steps_of(result), Series(np.where(result.valid, result.risk, np.nan))
    return np.arange(1, len(result.risk_) + 1), Series(result.risk_)


def risk(
    result: _WithRisk,
    *,
    truth: ArrayLike | None = None,
    interval: RiskInterval | Sequence[RiskInterval] = (),
    metric: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The test error by step, with its minimum marked.

    Args:
        result: A `Path`, `CrossValidation` or fitted estimator; or a `Theory` or `Study`, which
            gets a band of two Monte Carlo standard errors.
        truth: The true test error at each step or each kept step, drawn dashed. By default a
            `Study`'s own.
        interval: One or more results of `gdinfer.risk_interval`, drawn as error bars where they
            are valid.
        metric: The name of one of the `metrics` of a `Study` or `Theory`, to draw in place of the
            loss. Its minimum is not marked, since more may be better.
        label: The name of the series.
        ax: Where to draw.
    """
    if not hasattr(result, "risk_"):
        expect(result, Path, CrossValidation, Theory, Study)
    if metric is not None and metric not in metric_names(result):
        raise ValueError(
            f"metric must be one of the names given as metrics= to replicate or solve, here "
            f"{metric_names(result)}, but is {metric!r}. For a Path, draw path.risk_of(function)."
        )
    steps, series = _estimated_risk(result, metric)
    if truth is None and isinstance(result, Study):
        true_values = result.risk_true
        if result.metrics and metric is not None:
            true_values = result.metrics[metric].true
        truth = result.mean(true_values)[0]
    if truth is not None and np.ndim(truth) != 1:
        raise ValueError(
            f"truth has shape {np.shape(truth)}. Give one value for each of the {len(steps)} "
            "kept steps."
        )
    ax = labelled(ax, "step", metric or "test error")
    default_label = "theory" if isinstance(result, Theory) else "estimated"
    color = curve(
        ax,
        steps,
        series.values,
        stderr=series.stderr,
        label=label or default_label,
        mark_least=metric is None,
    )
    for found in interval if isinstance(interval, Sequence) else [interval]:
        _error_bars(ax, found, color)
    if truth is not None:
        _dashed_truth(ax, steps, np.asarray(truth), color if label else "black")
    return legend(ax)


def _dashed_truth(ax: Axes, steps: np.ndarray, truth: np.ndarray, color: str) -> None:
    if len(truth) != len(steps):
        steps = np.arange(1, len(truth) + 1)
    ax.plot(steps, truth, "--", color=color, linewidth=1.2)
    if not in_legend(ax, "true"):
        ax.plot([], [], "--", color="black", linewidth=1.2, label="true")


def _error_bars(ax: Axes, found: RiskInterval, color: str) -> None:
    expect(found, RiskInterval)
    valid = np.ravel(found.valid)
    if not valid.any():
        return
    steps = np.ravel(found.step)[valid]
    estimate = np.ravel(found.estimate)[valid]
    bounds = np.stack([np.ravel(found.lower)[valid], np.ravel(found.upper)[valid]])
    name = f"{100 * found.level:g}% interval"
    label = None if in_legend(ax, name) else name
    reach = np.abs(bounds - estimate)
    ax.errorbar(steps, estimate, reach, fmt="none", color=color, capsize=3, label=label)


def width(result: Intervals | Study, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The mean width of the intervals by step, with its minimum marked.

    Of a `Study` it shows the median replication.
    """
    expect(result, Intervals, Study)
    steps = steps_of(result)
    ylabel = "interval width (random effects)" if result.random_effects else "interval width"
    ax = labelled(ax, "step", ylabel)
    if isinstance(result, Intervals):
        curve(ax, steps, result.width, label=label, valid=result.valid, mark_least=True)
    else:
        curve(ax, steps, median_width(result).values, label=label, mark_least=True)
    return legend(ax)


def coverage(study: Study, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The coverage by step, with a band of two Monte Carlo standard errors, against the level."""
    expect(study, Study)
    level = study.level
    steps = steps_of(study)
    ax = labelled(ax, "step", f"coverage of {100 * level:g}% intervals")
    if not ax.lines:
        ax.axhline(level, color="black", linestyle=":", linewidth=1)
        ax.update_datalim([(1, level - 0.03), (1, min(level + 0.03, 1))], updatex=False)
    mean, stderr = study.mean("coverage")
    curve(ax, steps, mean, stderr=stderr, label=label)
    return legend(ax)
