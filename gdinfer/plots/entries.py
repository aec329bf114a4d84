"""Figures of single entries: standardised errors, coefficients and the Onsager matrices."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from numpy.typing import ArrayLike
from scipy import special

from gdinfer._arguments import count
from gdinfer._steps import row_of
from gdinfer.experiments.study import Study
from gdinfer.inference.path import Path
from gdinfer.intervals.confidence import Intervals
from gdinfer.plots.canvas import (
    COLORS,
    SERIES,
    expect,
    labelled,
    legend,
    next_color,
    step_ticks,
    steps_of,
)
from gdinfer.plots.labels import short_labels
from gdinfer.state_evolution.theory import Theory

if TYPE_CHECKING:
    import pandas as pd


def qq(
    study: Study, *, step: int | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The standardised errors of a study's chosen coordinates, against normal quantiles.

    They are those of `step`, which is the last by default.
    """
    expect(study, Study)
    steps = steps_of(study)
    row = row_of(steps[-1] if step is None else step, steps)
    errors = study.standardized_errors[:, row]
    errors = np.sort(errors[np.isfinite(errors)])
    ax = labelled(ax, "normal quantile", f"standardised error, step {steps[row]}")
    if not ax.lines:
        ax.axline((0, 0), slope=1, color="black", linestyle=":", linewidth=1)
    normal = special.ndtri((np.arange(len(errors)) + 0.5) / max(len(errors), 1))
    ax.plot(normal, errors, ".", markersize=3, color=next_color(ax), label=label, gid=SERIES)
    return legend(ax)


class _CoefficientTable(NamedTuple):
    """Arrays with a row per feature and a column per column of the signal, and their axis label."""

    estimate: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None
    pvalue: np.ndarray | None
    xlabel: str


def _matrix(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    return array.reshape(len(array), -1)


def _table_of_intervals(intervals: Intervals, step: int | None) -> _CoefficientTable:
    steps = steps_of(intervals)
    row = row_of(intervals.best_step() if step is None else step, steps)
    xlabel = "coefficient up to sign" if intervals.up_to_sign else "coefficient"
    xlabel += f", step {steps[row]}"
    if not intervals.valid[row]:
        xlabel += " (intervals not valid)"
    elif intervals.random_effects:
        xlabel += "\n(random effects: valid only on average)"
    return _CoefficientTable(
        estimate=_matrix(intervals.estimate[row]),
        lower=_matrix(intervals.lower[row]),
        upper=_matrix(intervals.upper[row]),
        pvalue=_matrix(intervals.pvalue[row]),
        xlabel=xlabel,
    )


def _table_of_summary(summary: "pd.DataFrame") -> _CoefficientTable:
    def column(name: str) -> np.ndarray | None:
        return _matrix(summary[name].to_numpy()) if name in summary.columns else None

    if "lower" not in summary.columns:
        xlabel = "coefficient (no intervals hold)"
    elif "units" in summary.columns:
        xlabel = f"coefficient ({summary['units'].to_numpy()[0]})"
    else:
        xlabel = "coefficient"
    estimate = summary["estimate" if "estimate" in summary.columns else "coef"]
    return _CoefficientTable(
        estimate=_matrix(estimate.to_numpy()),
        lower=column("lower"),
        upper=column("upper"),
        pvalue=column("pvalue"),
        xlabel=xlabel,
    )


def _text(name: Hashable) -> str:
    return ": ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def coefficients(
    intervals: "Intervals | pd.DataFrame",
    *,
    step: int | None = None,
    truth: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
    top: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """The intervals of the `top` coefficients of least p-value; with `truth`, of the first `top`.

    With several outputs, a feature has an interval for each column of the signal, and is ranked by
    the least of their p-values.

    Args:
        intervals: `Intervals`, or the `summary()` of an estimator. A summary with no intervals
            shows its largest coefficients.
        step: For `Intervals`; by default the step of least width.
        truth: The true coefficients.
        names: The n names. Long ones are shortened, and stay distinct.
        top: How many to draw.
        ax: Where to draw.
    """
    if isinstance(intervals, Intervals):
        table = _table_of_intervals(intervals, step)
    elif "coef" in getattr(intervals, "columns", ()):
        table = _table_of_summary(intervals)
    else:
        raise TypeError(
            f"Expected Intervals or an estimator's summary(), not {type(intervals).__name__}."
        )
    n, columns = table.estimate.shape
    all_names = list(getattr(intervals, "index", range(n)) if names is None else names)
    if len(all_names) != n:
        raise ValueError(f"names has {len(all_names)} entries for {n} features. Give one for each.")
    if truth is not None and (np.ndim(truth) not in (1, 2) or _matrix(truth).shape != (n, columns)):
        raise ValueError(
            f"truth has shape {np.shape(truth)}, but needs an entry for each of the {n} features, "
            f"with {columns} in each."
        )
    if truth is None:
        rank = -np.abs(table.estimate) if table.pvalue is None else table.pvalue
        order = np.argsort(np.fmin.reduce(rank, axis=1), kind="stable")
    else:
        order = np.arange(n)
    shown = order[: count(top, "top")]

    inches = 1.2 + 0.1 * (1 + columns) * len(shown)
    ax = labelled(ax, table.xlabel, "feature", size=(5.2, inches))
    ax.axvline(0, color="grey", linewidth=0.8)
    ticks = -np.arange(len(shown))
    offsets = 0.7 * (np.arange(columns) - (columns - 1) / 2) / columns
    heights = ticks[:, None] - offsets
    for column, height in enumerate(heights.T):
        color = COLORS[column % len(COLORS)]
        label = "estimate" if columns == 1 else f"column {column}"
        if table.lower is not None and table.upper is not None:
            ax.hlines(height, table.lower[shown, column], table.upper[shown, column], color=color)
        ax.plot(table.estimate[shown, column], height, "o", color=color, markersize=4, label=label)
    labels = short_labels([_text(all_names[j]) for j in shown])
    ax.set_yticks(ticks, labels, parse_math=False, fontsize="small")
    if truth is not None:
        color = COLORS[1] if columns == 1 else "black"
        true_values = _matrix(truth)[shown].ravel()
        ax.plot(true_values, heights.ravel(), "x", color=color, markersize=5, label="true")
    if truth is not None or columns > 1:
        ax.legend(
            frameon=False, fontsize="small", ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98)
        )
    return ax


def _onsager_entries(
    result: Path | Theory, matrix: str, entry: tuple[int, int] | None
) -> np.ndarray:
    """(T, T), the numbers to show, with NaN above the diagonal and at steps that are not valid."""
    if matrix not in ("tau", "rho"):
        raise ValueError(f'matrix must be "tau" or "rho", but is {matrix!r}.')
    if getattr(result, matrix) is None:
        option = "folds=" if isinstance(result, Path) else "derivatives=False or a design"
        raise ValueError(
            f"This {type(result).__name__} has no {matrix}: with {option}, the Onsager matrices "
            "are not computed. Run it without, or draw its test error with plots.risk."
        )
    steps = len(steps_of(result))
    k = result.outputs or 1
    if entry is not None and entry not in np.ndindex(k, k):
        raise ValueError(
            f"entry must be a tuple of two outputs from 0 to {k - 1}, but is {entry!r}."
        )
    blocks = np.reshape(np.asarray(getattr(result, matrix)), (steps, steps, k, k))
    if entry is None:
        values = np.trace(blocks, axis1=2, axis2=3) / k
    else:
        values = blocks[:, :, entry[0], entry[1]]
    shown = np.tri(steps, dtype=bool) & np.asarray(result.valid)[:, None] & np.isfinite(values)
    return np.where(shown, values, np.nan)


def onsager(
    result: Path | Theory,
    matrix: str = "tau",
    *,
    entry: tuple[int, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of "tau" or "rho". Its scale is logarithmic if any entry is negative.

    With several outputs it shows one `entry` (i, j) of each block, or by default the mean of the
    block's diagonal. Entries that are unknown or not valid stay blank. A run with `folds` has no
    such matrices.
    """
    expect(result, Path, Theory)
    values = _onsager_entries(result, matrix, entry)
    norm = None
    if (values < 0).any():
        largest = float(np.nanmax(np.abs(values)))
        linear_below = 10 ** np.floor(np.log10(largest) - 2)
        norm = SymLogNorm(linear_below, vmin=-largest, vmax=largest)
    # A kept step's cell reaches back to the one before it. The limits cut the last cell, which may
    # be shorter.
    steps = steps_of(result)
    every = int(np.diff(steps).max(initial=1))
    low = steps[0] - every + 0.5
    high = low + every * len(steps)
    end = steps[-1] + 0.5
    ax = labelled(ax, "step s", "step t", size=(4.4, 3.5))
    image = ax.imshow(
        values,
        cmap="viridis" if norm is None else "RdBu_r",
        norm=norm,
        extent=(low, high, high, low),
        interpolation="nearest",
    )
    ax.set(xlim=(low, end), ylim=(end, low))
    ax.yaxis.set_major_locator(step_ticks())
    if np.isnan(values).all():
        ax.text(0.5, 0.5, f"no entry of {matrix} is known", ha="center", transform=ax.transAxes)
        return ax
    label = rf"$\{matrix}_{{t,s}}$"
    if (result.outputs or 1) > 1:
        label += ", mean of the diagonal" if entry is None else f", entry {entry}"
    ax.figure.colorbar(image, ax=ax, label=label)
    return ax
