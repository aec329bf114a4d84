"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes.

Colours are from the colour-blind-safe palette of Okabe and Ito. Calling a function again on the same
axes, with another `label`, overlays a further series in the next colour.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.ticker import MaxNLocator
from scipy import special

from gdinfer.experiments.study import Study
from gdinfer.inference.intervals import Intervals
from gdinfer.inference.path import Path
from gdinfer.inference.validation import CrossValidation
from gdinfer.state_evolution.theory import Theory

__all__ = ["coefficients", "coverage", "onsager", "qq", "risk", "theory", "width"]

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_SERIES = "gdinfer series"


def _axes(ax: Axes | None, xlabel: str, ylabel: str, size: tuple[float, float] = (4.8, 3.4)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if xlabel.startswith("step"):
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    return ax


def _expect(value: Any, *kinds: type) -> None:
    if not isinstance(value, kinds):
        raise TypeError(f"Expected a {' or '.join(k.__name__ for k in kinds)}, not {type(value).__name__}.")


def _next_color(ax: Axes) -> str:
    return COLORS[sum(line.get_gid() == _SERIES for line in ax.lines) % len(COLORS)]


def _legend(ax: Axes) -> Axes:
    entries = sorted(zip(*ax.get_legend_handles_labels(), strict=True), key=lambda entry: entry[1] == "true")
    if not entries:
        return ax
    crowded = len(entries) >= 4 and ax.get_xlabel() == "step"
    if crowded:  # no gap between the curves would hold the legend, so make room above their right-hand part
        ax.autoscale(axis="y")
        low, high = ax.get_ylim()
        curves = [np.asarray(line.get_ydata(), float) for line in ax.lines]
        peak = np.nanmax(np.concatenate([[low], *(curve[len(curve) // 4 :] for curve in curves)]))
        ax.set_ylim(low, max(high, low + (peak - low) / max(1 - 0.09 * len(entries), 0.4)), auto=None)
    handles, labels = zip(*entries, strict=True)
    place: Any = "upper right" if crowded else "best"
    for text in ax.legend(handles, labels, frameon=False, fontsize="small", loc=place).get_texts():
        text.set_parse_math(False)
    return ax


def _curve(ax: Axes, values: Any, stderr: Any, label: str | None, valid: Any = True, mark: bool = False) -> str:
    """Draw a new series with a band of two standard errors, and perhaps mark its minimum. Return its colour."""
    if np.ndim(values) != 1:
        raise ValueError("This result is a batch. Plot one of its members.")
    values = np.where(np.asarray(valid) & np.isfinite(values), values, np.nan)
    steps, color = np.arange(1, len(values) + 1), _next_color(ax)
    if mark and not np.isnan(values).all():
        best = int(np.nanargmin(values))
        ax.plot(best + 1, values[best], "o", color=color, markeredgecolor="white", markersize=7, zorder=3)
        label = f"{label}, least at {best + 1}" if label else f"least at step {best + 1}"
    ax.plot(steps, values, color=color, label=label, gid=_SERIES)
    if stderr is not None:
        margin = 2 * np.asarray(stderr)
        ax.fill_between(steps, values - margin, values + margin, color=color, alpha=0.18, linewidth=0)
    return color


def risk(
    result: Any,
    *,
    truth: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The test error by step, with its minimum marked and a band of two standard errors.

    `result` is a `Path`, `CrossValidation`, `Theory`, `Study` or fitted estimator. The true test error is
    dashed: a `Study`'s own, or the T values of `truth`.
    """
    if not hasattr(result, "risk_"):
        _expect(result, Path, CrossValidation, Theory, Study)
    ax = _axes(ax, "step", "test error")
    if hasattr(result, "risk_"):
        color = _curve(ax, result.risk_, None, label or "estimated", mark=True)
    elif isinstance(result, Study):
        color = _curve(ax, *result.mean("risk_estimate"), label or "estimated", mark=True)
        truth = result.mean("risk_true")[0] if truth is None else truth
    else:
        stderr = result.stderr.risk if isinstance(result, Theory) else result.risk_stderr
        name = label or ("theory" if isinstance(result, Theory) else "estimated")
        color = _curve(ax, result.risk, stderr, name, result.valid, mark=True)
    if truth is not None:
        ax.plot(np.arange(1, len(truth) + 1), truth, "--", color=color if label else "black", linewidth=1.2)
        if "true" not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], "--", color="black", linewidth=1.2, label="true")
    return _legend(ax)


def _median_width(study: Study) -> np.ndarray:
    """With an estimated signal strength some intervals are unbounded, so there is no mean."""
    return np.ma.median(np.ma.masked_where(np.isnan(study.width), study.width), axis=0).filled(np.nan)


def width(result: Intervals | Study, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The mean width of the intervals by step, with its minimum marked; a `Study`'s median replication."""
    _expect(result, Intervals, Study)
    ax = _axes(ax, "step", "interval width")
    if isinstance(result, Study):
        _curve(ax, _median_width(result), None, label, mark=True)
    else:
        _curve(ax, result.width, None, label, result.valid, mark=True)
    return _legend(ax)


def coverage(study: Study, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The coverage by step, with a band of two Monte Carlo standard errors, against the nominal level."""
    _expect(study, Study)
    ax = _axes(ax, "step", f"coverage of {100 * study.level:g}% intervals")
    if not ax.lines:
        ax.axhline(study.level, color="black", linestyle=":", linewidth=1)
        ax.update_datalim([(1, study.level - 0.03), (1, min(study.level + 0.03, 1))])
    _curve(ax, *study.mean("coverage"), label)
    return _legend(ax)


def _row(step: int | None, steps: int, default: int) -> int:
    step = default if step is None else step
    if not 1 <= step <= steps:
        raise ValueError(f"step counts from 1 and must be at most {steps}, but is {step}.")
    return step - 1


def qq(study: Study, *, step: int | None = None, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The standardised errors of a study's chosen coordinates against normal quantiles, by default at the last step."""
    _expect(study, Study)
    steps = study.coverage.shape[1]
    row = _row(step, steps, steps)
    errors = study.standardized_errors[:, row]
    errors = np.sort(errors[np.isfinite(errors)])
    ax = _axes(ax, "normal quantile", f"standardised error, step {row + 1}")
    if not ax.lines:
        ax.axline((0, 0), slope=1, color="black", linestyle=":", linewidth=1)
    normal = special.ndtri((np.arange(len(errors)) + 0.5) / max(len(errors), 1))
    ax.plot(normal, errors, ".", markersize=3, color=_next_color(ax), label=label, gid=_SERIES)
    return _legend(ax)


def coefficients(
    intervals: Any,
    *,
    step: int | None = None,
    truth: Any = None,
    names: Sequence[Any] | None = None,
    top: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """The intervals of the `top` coefficients of least p-value, or of the first `top` if `truth` is given.

    Args:
        intervals: `Intervals`, or the `summary()` of an estimator. A summary with no intervals shows
            its largest coefficients.
        step: For `Intervals`; by default the step of least width.
        truth: The n true coefficients.
        names: The n names.
        top: How many to draw.
        ax: Where to draw.
    """
    xlabel = "coefficient"
    if isinstance(intervals, Intervals):
        row = _row(step, len(intervals.valid), intervals.best_step() if step is None else step)
        found = {name: np.asarray(getattr(intervals, name)[row]) for name in ("estimate", "lower", "upper", "pvalue")}
        xlabel += f", step {row + 1}" + ("" if intervals.valid[row] else " (intervals not valid)")
    elif "coef" not in getattr(intervals, "columns", ()):
        raise TypeError(f"Expected Intervals or an estimator's summary(), not {type(intervals).__name__}.")
    else:
        names = list(intervals.index) if names is None else names
        found = {name: intervals[name].to_numpy() for name in intervals.columns}
        xlabel += f" ({found['units'][0]})" if "lower" in found else " (no intervals hold)"
    estimate = found["estimate" if "estimate" in found else "coef"]
    order = np.argsort(found["pvalue"] if "pvalue" in found else -np.abs(estimate), kind="stable")
    shown = (order if truth is None else np.arange(len(order)))[:top]
    rows = -np.arange(len(shown))
    ax = _axes(ax, xlabel, "feature", (5.2, 1.2 + 0.2 * len(shown)))
    ax.axvline(0, color="grey", linewidth=0.8)
    if "lower" in found:
        ax.hlines(rows, found["lower"][shown], found["upper"][shown], color=COLORS[0])
    ax.plot(estimate[shown], rows, "o", color=COLORS[0], markersize=4, label="estimate")
    labels = [str(j if names is None else names[j]) for j in shown]
    ax.set_yticks(rows, [x if len(x) <= 32 else x[:31] + "…" for x in labels], parse_math=False, fontsize="small")
    if truth is not None:
        ax.plot(np.asarray(truth)[shown], rows, "x", color=COLORS[1], markersize=5, label="true")
        ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98))
    return ax


def onsager(result: Path | Theory, matrix: str = "tau", *, ax: Axes | None = None) -> Axes:
    """A heat map of "tau" or "rho", on a signed logarithmic scale, or a linear one if no entry is negative."""
    _expect(result, Path, Theory)
    if matrix not in ("tau", "rho"):
        raise ValueError(f'matrix must be "tau" or "rho", but is {matrix!r}.')
    values = np.asarray(getattr(result, matrix))
    shown = np.tri(len(values), dtype=bool) & np.asarray(result.valid)[:, None]
    largest = float(np.abs(values[shown]).max(initial=0)) or 1.0
    signed = (values[shown] < 0).any()
    ax = _axes(ax, "step s", "step t", (4.4, 3.5))
    image = ax.imshow(
        np.where(shown, values, np.nan),
        cmap="RdBu_r" if signed else "viridis",
        norm=SymLogNorm(10 ** np.floor(np.log10(largest) - 2), vmin=-largest, vmax=largest) if signed else None,
        extent=(0.5, len(values) + 0.5, len(values) + 0.5, 0.5),
        interpolation="nearest",
    )
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    ax.figure.colorbar(image, ax=ax, label=rf"$\{matrix}_{{t,s}}$")
    return ax


def theory(predicted: Theory, experiment: Path | Study, quantity: str = "risk", *, ax: Axes | None = None) -> Axes:
    """A line for the theory over points for the experiment.

    `quantity` is "risk", "sigma" or "train_loss" for a `Path`, and "risk" or "width" for a `Study`.
    """
    _expect(predicted, Theory)
    _expect(experiment, Path, Study)
    labels = {"risk": "test error"}
    labels |= (
        {"width": "interval width"} if isinstance(experiment, Study) else {"sigma": "σ", "train_loss": "training loss"}
    )
    if quantity not in labels:
        raise ValueError(f"For a {type(experiment).__name__}, quantity is one of {list(labels)}, not {quantity!r}.")
    if isinstance(experiment, Study):
        found = experiment.mean("risk_true")[0] if quantity == "risk" else _median_width(experiment)
    else:
        found = np.where(experiment.valid, getattr(experiment, quantity), np.nan)
    ax = _axes(ax, "step", labels[quantity])
    if isinstance(experiment, Study) and quantity == "width":
        expected = 2 * special.ndtri((1 + experiment.level) / 2) * predicted.sigma / np.abs(predicted.bias)
        _curve(ax, expected, None, "theory", predicted.valid)
    else:
        _curve(ax, getattr(predicted, quantity), getattr(predicted.stderr, quantity), "theory", predicted.valid)
    ax.plot(np.arange(1, len(found) + 1), found, "o", color=COLORS[1], markersize=3, label="experiment")
    return _legend(ax)
