"""Figures of single entries: standardised errors, coefficients and the Onsager matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.ticker import MaxNLocator
from scipy import special

from gdinfer._arguments import count
from gdinfer._steps import row_of
from gdinfer.inference.path import Path
from gdinfer.intervals.confidence import Intervals
from gdinfer.plots.canvas import (
    COLORS,
    SERIES,
    Study,
    expect,
    labelled,
    legend,
    next_color,
    steps_of,
)
from gdinfer.state_evolution.theory import Theory


def qq(
    study: Study, *, step: int | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The standardised errors of a study's chosen coordinates against normal quantiles, by default at the last step."""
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


def _table(intervals: Any, step: int | None) -> tuple[dict[str, np.ndarray], str]:
    """The estimates and any bounds and p-values, with a row per feature, and what to call their axis."""
    if isinstance(intervals, Intervals):
        steps = steps_of(intervals)
        row = row_of(intervals.best_step() if step is None else step, steps)
        found = {
            name: np.asarray(getattr(intervals, name))[row]
            for name in ("estimate", "lower", "upper", "pvalue")
        }
        note = f"{' up to sign' * intervals.up_to_sign}, step {steps[row]}"
        note += "" if intervals.valid[row] else " (intervals not valid)"
    elif "coef" in getattr(intervals, "columns", ()):
        found = {name: intervals[name].to_numpy() for name in intervals.columns}
        found.setdefault("estimate", found["coef"])
        note = f" ({found['units'][0]})" if "lower" in found else " (no intervals hold)"
    else:
        raise TypeError(
            f"Expected Intervals or an estimator's summary(), not {type(intervals).__name__}."
        )
    return {
        name: values.reshape(len(values), -1) for name, values in found.items()
    }, f"coefficient{note}"


def _name(name: Any) -> str:
    text = ": ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    return text if len(text) <= 32 else text[:31] + "…"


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

    With several outputs, a feature has an interval for each column of the signal, and is ranked by the least p-value.

    Args:
        intervals: `Intervals`, or the `summary()` of an estimator. A summary with no intervals shows
            its largest coefficients.
        step: For `Intervals`; by default the step of least width.
        truth: The true coefficients.
        names: The n names.
        top: How many to draw.
        ax: Where to draw.
    """
    found, xlabel = _table(intervals, step)
    n, columns = found["estimate"].shape
    names = list(getattr(intervals, "index", range(n)) if names is None else names)
    if len(names) != n or (
        truth is not None and np.shape(truth) not in ((n, columns), (n,) * (columns == 1))
    ):
        raise ValueError(
            f"names and truth need an entry for each of the {n} features, and truth {columns} in each."
        )
    order = np.argsort(
        np.fmin.reduce(found.get("pvalue", -np.abs(found["estimate"])), axis=1), kind="stable"
    )
    shown = (order if truth is None else np.arange(n))[: count(top, "top")]
    rows = -np.arange(len(shown))
    ax = labelled(ax, xlabel, "feature", (5.2, 1.2 + 0.1 * (1 + columns) * len(shown)))
    ax.axvline(0, color="grey", linewidth=0.8)
    heights = rows[:, None] - 0.7 * (np.arange(columns) - (columns - 1) / 2) / columns
    for column, height in enumerate(heights.T):
        color, label = (
            COLORS[column % len(COLORS)],
            "estimate" if columns == 1 else f"column {column}",
        )
        if "lower" in found:
            ax.hlines(
                height, found["lower"][shown, column], found["upper"][shown, column], color=color
            )
        ax.plot(
            found["estimate"][shown, column], height, "o", color=color, markersize=4, label=label
        )
    ax.set_yticks(rows, [_name(names[j]) for j in shown], parse_math=False, fontsize="small")
    if truth is not None:
        color = COLORS[1] if columns == 1 else "black"
        ax.plot(
            np.asarray(truth)[shown].ravel(),
            heights.ravel(),
            "x",
            color=color,
            markersize=5,
            label="true",
        )
    if truth is not None or columns > 1:
        ax.legend(
            frameon=False, fontsize="small", ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98)
        )
    return ax


def onsager(
    result: Path | Theory,
    matrix: str = "tau",
    *,
    entry: tuple[int, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of "tau" or "rho", on a signed logarithmic scale, or a linear one if no entry is negative.

    With several outputs it shows one `entry` (i, j) of each block, or by default the mean of the block's diagonal.
    """
    expect(result, Path, Theory)
    if matrix not in ("tau", "rho"):
        raise ValueError(f'matrix must be "tau" or "rho", but is {matrix!r}.')
    steps, k = steps_of(result), result.outputs or 1
    if entry is not None and entry not in np.ndindex(k, k):
        raise ValueError(
            f"entry must be a tuple of two outputs from 0 to {k - 1}, but is {entry!r}."
        )
    blocks = np.reshape(np.asarray(getattr(result, matrix)), (len(steps), len(steps), k, k))
    values = (
        np.trace(blocks, axis1=2, axis2=3) / k
        if entry is None
        else blocks[:, :, entry[0], entry[1]]
    )
    shown = np.tri(len(values), dtype=bool) & np.asarray(result.valid)[:, None]
    largest = float(np.abs(values[shown]).max(initial=0)) or 1.0
    signed = (values[shown] < 0).any()
    # A kept step's cell reaches back to the one before it. The limits cut the last cell, which may be shorter.
    every = int(np.diff(steps).max(initial=1))
    low = steps[0] - every + 0.5
    high, end = low + every * len(steps), steps[-1] + 0.5
    ax = labelled(ax, "step s", "step t", (4.4, 3.5))
    image = ax.imshow(
        np.where(shown, values, np.nan),
        cmap="RdBu_r" if signed else "viridis",
        norm=SymLogNorm(10 ** np.floor(np.log10(largest) - 2), vmin=-largest, vmax=largest)
        if signed
        else None,
        extent=(low, high, high, low),
        interpolation="nearest",
    )
    ax.set(xlim=(low, end), ylim=(end, low))
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    note = "" if k == 1 else ", mean of the diagonal" if entry is None else f", entry {entry}"
    ax.figure.colorbar(image, ax=ax, label=rf"$\{matrix}_{{t,s}}${note}")
    return ax
