"""The paper's eight figures, and a table of their results, for `gdinfer reproduce`."""

import pathlib
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gdinfer._files import atomic
from gdinfer.experiments.paper import DESIGNS, STEPS, Setting, settings
from gdinfer.experiments.reproduction import TABLE_HEADER, Reproduction
from gdinfer.plots.canvas import COLORS, labelled
from gdinfer.plots.curves import coverage, risk, width
from gdinfer.plots.entries import qq

_PANELS: tuple[Callable[..., Axes], ...] = (risk, width, coverage, qq)
_TIMED_STEPS = (5, 20, STEPS)


def _heading(strip: SubFigure, title: str) -> None:
    strip.suptitle(title, x=0.01, ha="left", fontweight="bold")


def _draw_ratios(strip: SubFigure, widths: np.ndarray, times: Sequence[float]) -> None:
    _heading(strip, "Logistic loss over squared loss, Gaussian design")
    left, right = strip.subplots(1, 2)
    for ax, ylabel in ((left, "ratio of widths"), (right, "ratio of times")):
        labelled(ax, "step", ylabel)
        ax.axhline(1, color="black", linestyle=":", linewidth=1)
    left.plot(np.arange(1, STEPS + 1), widths, color=COLORS[0])
    right.plot(_TIMED_STEPS, times, "o-", color=COLORS[0])


def _studies_figure(run: Reproduction, pair: Sequence[Setting], with_ratios: bool) -> Figure:
    """Risk, width, coverage and normality for two settings, each on the three designs."""
    heights = [1, 1, 0.85] if with_ratios else [1, 1]
    figure = Figure(figsize=(13, 8.8 if with_ratios else 6.2), layout="constrained")
    strips = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    gaussian_widths = []
    for strip, setting in zip(strips, pair, strict=False):
        _heading(strip, setting.title)
        axes = strip.subplots(1, len(_PANELS))
        for design, label in DESIGNS.items():
            study = run.study(setting, design)
            for ax, draw in zip(axes, _PANELS, strict=True):
                draw(study, label=label, ax=ax)
            if design == "gaussian":
                gaussian_widths.append(study.mean("width")[0])
    if with_ratios:
        squared, logistic = pair
        times = [run.time_ratio(logistic, squared, steps) for steps in _TIMED_STEPS]
        _draw_ratios(strips[2], gaussian_widths[1] / gaussian_widths[0], times)
    return figure


def _leave_one_out_figure(run: Reproduction, pair: Sequence[Setting]) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    steps = np.arange(1, STEPS + 1)
    for ax, setting in zip(figure.subplots(1, 2), pair, strict=True):
        found = run.leave_one_out(setting)
        labelled(ax, "step", "test error").set_title(setting.title)
        label = f"gdinfer ({found.speed_up:.0f} times as fast)"
        ax.plot(steps, found.estimate, color=COLORS[0], label=label)
        ax.plot(steps, found.exact, "o", color=COLORS[1], markersize=3, label="exact leave-one-out")
        ax.plot(steps, found.truth, "--", color="black", linewidth=1.2, label="true")
        ax.legend(frameon=False)
    return figure


def reproduce(
    names: Sequence[str],
    out: pathlib.Path,
    replications: int,
    features: int,
    seed: int,
    say: Callable[[str], None],
) -> None:
    """Write NAME.png for each figure, and their table as results.md, into `out`."""
    figures = settings()
    run = Reproduction(replications=replications, features=features, seed=seed, say=say)
    out.mkdir(parents=True, exist_ok=True)
    say(TABLE_HEADER)
    for name in names:
        if name == "leave-one-out":
            figure = _leave_one_out_figure(run, figures[name])
        else:
            figure = _studies_figure(run, figures[name], with_ratios=name.startswith("logistic"))
        with atomic(out / f"{name}.png") as stream:
            figure.savefig(stream, format="png", dpi=110)
        with atomic(out / "results.md") as stream:
            stream.write("\n".join([TABLE_HEADER, *run.table, ""]).encode())
