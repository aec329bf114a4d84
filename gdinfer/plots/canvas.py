"""What all figures share: axes, colours, legends and a curve over the steps."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gdinfer._steps import step_numbers

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
SERIES = "gdinfer series"


@runtime_checkable
class Study(Protocol):
    """What the figures read of `gdinfer.Study`."""

    @property
    def width(self) -> np.ndarray: ...
    @property
    def standardized_errors(self) -> np.ndarray: ...
    @property
    def level(self) -> float: ...
    def mean(self, name: str) -> tuple[np.ndarray, np.ndarray]: ...


def steps_of(result: Any) -> np.ndarray:
    """The numbers of the kept steps of a result that is not a batch."""
    if isinstance(result, Study):
        return np.atleast_2d(step_numbers(result))[0]
    if np.ndim(result.valid) != 1:
        raise ValueError("This result is a batch. Plot one of its members.")
    steps = getattr(result, "steps", None)
    return np.arange(1, len(result.valid) + 1) if steps is None else np.asarray(steps)


def labelled(
    ax: Axes | None, xlabel: str, ylabel: str, size: tuple[float, float] = (4.8, 3.4)
) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if xlabel.startswith("step"):
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    return ax


def expect(value: Any, *kinds: type) -> None:
    if not isinstance(value, kinds):
        raise TypeError(
            f"Expected a {' or '.join(k.__name__ for k in kinds)}, not {type(value).__name__}."
        )


def next_color(ax: Axes) -> str:
    return COLORS[sum(line.get_gid() == SERIES for line in ax.lines) % len(COLORS)]


def legend(ax: Axes) -> Axes:
    entries = sorted(
        zip(*ax.get_legend_handles_labels(), strict=True), key=lambda entry: entry[1] == "true"
    )
    if not entries:
        return ax
    crowded = len(entries) >= 4 and ax.get_xlabel() == "step"
    if (
        crowded
    ):  # no gap between the curves would hold the legend, so make room above their right-hand part
        ax.autoscale(axis="y")
        low, high = ax.get_ylim()
        x, y = np.concatenate([line.get_xydata() for line in ax.lines]).T
        peak = np.nanmax(y[x >= x.min() + np.ptp(x) / 4], initial=low)
        ax.set_ylim(
            low, max(high, low + (peak - low) / max(1 - 0.09 * len(entries), 0.4)), auto=None
        )
    handles, labels = zip(*entries, strict=True)
    place: Any = "upper right" if crowded else "best"
    for text in ax.legend(handles, labels, frameon=False, fontsize="small", loc=place).get_texts():
        text.set_parse_math(False)
    return ax


def curve(
    ax: Axes,
    steps: np.ndarray,
    values: Any,
    stderr: Any,
    label: str | None,
    valid: Any = True,
    mark: bool = False,
) -> str:
    """Draw a new series, perhaps with a band of two standard errors and its minimum marked. Return its colour."""
    values, color = (
        np.where(np.asarray(valid) & np.isfinite(values), values, np.nan),
        next_color(ax),
    )
    if mark and not np.isnan(values).all():
        best = int(np.nanargmin(values))
        ax.plot(
            steps[best],
            values[best],
            "o",
            color=color,
            markeredgecolor="white",
            markersize=7,
            zorder=3,
        )
        label = f"{label}, least at {steps[best]}" if label else f"least at step {steps[best]}"
    # A line shows nothing of a value whose neighbours are missing.
    shown = np.pad(~np.isnan(values), 1)
    alone = shown[1:-1] & ~shown[:-2] & ~shown[2:]
    ax.plot(
        steps,
        values,
        ".-" if alone.any() else "-",
        markevery=alone.tolist(),
        color=color,
        label=label,
        gid=SERIES,
    )
    if stderr is not None:
        margin = 2 * np.asarray(stderr)
        ax.fill_between(
            steps, values - margin, values + margin, color=color, alpha=0.18, linewidth=0
        )
    return color
