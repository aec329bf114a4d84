"""What all figures share: axes, colours, legends and a curve with its band."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from gdinfer._steps import step_numbers
from gdinfer.experiments.study import Study
from gdinfer.inference.path import Path
from gdinfer.inference.validation import CrossValidation
from gdinfer.intervals.confidence import Intervals
from gdinfer.state_evolution.theory import Theory

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")

# The id of the lines that use up a colour.
SERIES = "gdinfer series"


def steps_of(result: Path | CrossValidation | Intervals | Theory | Study) -> np.ndarray:
    """The numbers of the kept steps of a result that is not a batch."""
    if isinstance(result, Study):
        return np.atleast_2d(step_numbers(result))[0]
    if np.ndim(result.valid) != 1:
        raise ValueError("This result is a batch, as from jax.vmap. Plot one of its members.")
    steps = getattr(result, "steps", None)
    return np.arange(1, len(result.valid) + 1) if steps is None else np.asarray(steps)


def step_ticks() -> MaxNLocator:
    return MaxNLocator(6, steps=[1, 2, 5, 10], integer=True)


def labelled(
    ax: Axes | None, xlabel: str, ylabel: str, size: tuple[float, float] = (4.8, 3.4)
) -> Axes:
    """The axes, or those of a new figure of `size` inches, with these labels as plain text."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if xlabel in ("step", "step s"):
        ax.xaxis.set_major_locator(step_ticks())
    return ax


def expect(value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"Expected a {names}, not {type(value).__name__}.")


def next_color(ax: Axes) -> str:
    used = sum(line.get_gid() == SERIES for line in ax.lines)
    return COLORS[used % len(COLORS)]


def in_legend(ax: Axes, label: str) -> bool:
    return label in ax.get_legend_handles_labels()[1]


def _make_room(ax: Axes, entries: int) -> None:
    """Raise the upper limit, so that a legend fits above the right-hand part of the curves."""
    ax.autoscale(axis="y")
    low, high = ax.get_ylim()
    x, y = np.concatenate([line.get_xydata() for line in ax.lines]).T
    peak = np.nanmax(y[x >= x.min() + np.ptp(x) / 4], initial=low)
    share_for_curves = max(1 - 0.09 * entries, 0.4)
    ax.set_ylim(low, max(high, low + (peak - low) / share_for_curves), auto=None)


def legend(ax: Axes) -> Axes:
    """Add a legend, with the truth last, if anything has a label."""
    entries = list(zip(*ax.get_legend_handles_labels(), strict=True))
    if not entries:
        return ax
    entries.sort(key=lambda entry: entry[1] == "true")
    handles, labels = zip(*entries, strict=True)
    # No gap between so many curves would hold the legend.
    crowded = len(entries) >= 4 and ax.get_xlabel() == "step"
    if crowded:
        _make_room(ax, len(entries))
    box = ax.legend(
        handles, labels, frameon=False, fontsize="small", loc="upper right" if crowded else "best"
    )
    for text in box.get_texts():
        text.set_parse_math(False)
    return ax


def curve(
    ax: Axes,
    x: np.ndarray,
    values: ArrayLike,
    *,
    stderr: ArrayLike | None = None,
    label: str | None = None,
    valid: ArrayLike = True,
    mark_least: bool = False,
) -> str:
    """Draw a new series, perhaps with a band of two standard errors, and return its colour."""
    y = np.where(np.asarray(valid) & np.isfinite(values), values, np.nan)
    color = next_color(ax)
    if mark_least and not np.isnan(y).all():
        best = int(np.nanargmin(y))
        ax.plot(x[best], y[best], "o", color=color, markeredgecolor="white", markersize=7, zorder=3)
        label = f"{label}, least at {x[best]}" if label else f"least at step {x[best]}"
    # A line shows nothing of a value whose neighbours are missing.
    shown = np.pad(~np.isnan(y), 1)
    alone = shown[1:-1] & ~shown[:-2] & ~shown[2:]
    style = ".-" if alone.any() else "-"
    ax.plot(x, y, style, markevery=alone.tolist(), color=color, label=label, gid=SERIES)
    if stderr is not None:
        margin = 2 * np.asarray(stderr)
        ax.fill_between(x, y - margin, y + margin, color=color, alpha=0.18, linewidth=0)
    return color
