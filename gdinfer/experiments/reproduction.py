"""Running the paper's settings, and drawing its eight figures and a table of results."""

import dataclasses
import functools
import pathlib
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from gdinfer import plots
from gdinfer._files import atomic
from gdinfer._reporting import InferenceWarning
from gdinfer.experiments.paper import DESIGNS, RATIO, STEPS, Setting, settings, signal_and_init
from gdinfer.experiments.runner import replicate
from gdinfer.experiments.study import Study
from gdinfer.experiments.truth import true_risk
from gdinfer.inference.run import infer
from gdinfer.inference.validation import cross_validate

_PANELS: tuple[Callable[..., Any], ...] = (plots.risk, plots.width, plots.coverage, plots.qq)
_HEADER = (
    "| setting | design | replications | coverage, range over steps | largest risk error | flagged | no estimate |\n"
    "|---|---|--:|--:|--:|--:|--:|"
)


def _time_ratio(slow: Callable[..., Any], fast: Callable[..., Any], *arguments: Any) -> float:
    """The ratio of the median times of two compiled functions, called in turns."""
    compiled, times = (jax.jit(slow), jax.jit(fast)), np.empty((15, 2))
    for turn, which in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(compiled[which](*arguments))
        times[turn, which] = time.perf_counter() - start
    return float(np.divide(*np.median(times, axis=0)))


def largest_error(estimate: np.ndarray, truth: np.ndarray) -> str:
    """A table's cell for two curves: their relative gap at the step where it is largest."""
    error = estimate / truth - 1
    return f"{error[np.nanargmax(np.abs(error))]:+.1%}"


def coverage_range(coverage: np.ndarray) -> str:
    return f"{np.nanmin(coverage):.3f}–{np.nanmax(coverage):.3f}"


def _table_row(setting: Setting, design: str, study: Study) -> str:
    error = largest_error(study.mean("risk_estimate")[0], study.mean("risk_true")[0])
    cells = [
        setting.title,
        design,
        len(study.coverage),
        coverage_range(study.mean("coverage")[0]),
        error,
    ]
    cells += [study.flags.any(1).sum(), np.isnan(study.coverage).all(1).sum()]
    return "| " + " | ".join(map(str, cells)) + " |"


@dataclasses.dataclass
class Reproduction:
    """Draws figures, and collects the rows of the table."""

    replications: int
    features: int
    seed: int
    say: Callable[[str], None]
    rows: list[str] = dataclasses.field(default_factory=list)

    def _record(self, row: str) -> None:
        self.rows.append(row)
        self.say(row)

    def _study(self, setting: Setting, design: str, key: Array) -> Study:
        signal, init = signal_and_init(self.features, self.seed)
        with warnings.catch_warnings(
            action="ignore", category=InferenceWarning
        ):  # the table counts them
            study = replicate(
                setting.descent,
                setting.model,
                signal=signal,
                init=init,
                n_samples=round(RATIO * self.features),
                replications=self.replications,
                design=design,
                signal_strength=setting.signal_strength,
                key=key,
            )
        self._record(_table_row(setting, DESIGNS[design], study))
        return study

    def figure(self, name: str, rows: Sequence[Setting]) -> Figure:
        """Risk, width, coverage and normality for two settings, each on the three designs."""
        extra = name.startswith("logistic")
        figure = Figure(figsize=(13, 6.2 + 2.6 * extra), layout="constrained")
        panels: Any = figure.subfigures(2 + extra, height_ratios=[1, 1, 0.85][: 2 + extra])
        widths = []
        for panel, setting in zip(panels, rows, strict=False):
            panel.suptitle(setting.title, x=0.01, ha="left", fontweight="bold")
            axes = panel.subplots(1, 4)
            for i, (design, label) in enumerate(DESIGNS.items()):
                study = self._study(
                    setting, design, jax.random.fold_in(jax.random.key(self.seed), i)
                )
                for ax, draw in zip(axes, _PANELS, strict=True):
                    draw(study, label=label, ax=ax)
                widths.append(study.mean("width")[0])
        if extra:
            self._ratios(panels[2], rows, widths[len(DESIGNS)] / widths[0])
        return figure

    def _ratios(self, panel: Any, rows: Sequence[Setting], widths: np.ndarray) -> None:
        signal, init = signal_and_init(self.features, self.seed)
        A, y = rows[0].model.sample(jax.random.key(self.seed), signal, round(RATIO * self.features))
        steps = [5, 20, STEPS]
        times = []
        for T in steps:
            squared, logistic = (
                functools.partial(infer, dataclasses.replace(row.descent, steps=T), init=init)
                for row in rows
            )
            times.append(_time_ratio(logistic, squared, A, y))
        panel.suptitle(
            "Logistic loss over squared loss, Gaussian design", x=0.01, ha="left", fontweight="bold"
        )
        curves = (
            ("ratio of widths", np.arange(1, STEPS + 1), widths, "-"),
            ("ratio of times", steps, times, "o-"),
        )
        for ax, (label, x, ratio, style) in zip(panel.subplots(1, 2), curves, strict=True):
            ax.axhline(1, color="black", linestyle=":", linewidth=1)
            ax.plot(x, ratio, style, color=plots.COLORS[0])
            ax.set(xlabel="step", ylabel=label)
            ax.spines[["top", "right"]].set_visible(False)

    def leave_one_out(self, rows: Sequence[Setting]) -> Figure:
        """The risk estimate beside exact leave-one-out, at a tenth of the size of the other figures."""
        signal, init = signal_and_init(max(self.features // 10, 10), self.seed)
        m = round(RATIO * len(signal))
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        for ax, (title, descent, model, _) in zip(figure.subplots(1, 2), rows, strict=True):

            def ours(A: Array, y: Array, descent: Any = descent) -> Any:
                return infer(descent, A, y, init=init)

            def exact(A: Array, y: Array, descent: Any = descent) -> Any:
                return cross_validate(descent, A, y, folds=m, init=init)

            def curves(key: Array, descent: Any = descent, model: Any = model) -> list[Array]:
                data_key, test_key = jax.random.split(key)
                A, y = model.sample(data_key, signal, m)
                path = ours(A, y)
                truth = true_risk(
                    descent.loss, model, path, jax.numpy.asarray(signal), test_key, 4096
                )
                return [path.risk, exact(A, y).risk, truth]

            keys = jax.random.split(jax.random.key(self.seed), self.replications)
            estimate, left_out, truth = (np.mean(x, 0) for x in jax.lax.map(curves, keys))
            data = model.sample(keys[0], signal, m)
            speed, steps = _time_ratio(exact, ours, *data), np.arange(1, STEPS + 1)
            ax.plot(
                steps, estimate, color=plots.COLORS[0], label=f"gdinfer ({speed:.0f} times as fast)"
            )
            ax.plot(
                steps,
                left_out,
                "o",
                color=plots.COLORS[1],
                markersize=3,
                label="exact leave-one-out",
            )
            ax.plot(steps, truth, "--", color="black", linewidth=1.2, label="true")
            ax.set(title=title, xlabel="step", ylabel="test error")
            ax.spines[["top", "right"]].set_visible(False)
            ax.legend(frameon=False)
            error = (
                f"{largest_error(estimate, truth)} (leave-one-out {largest_error(left_out, truth)})"
            )
            self._record(
                f"| {title}, {m} × {len(signal)} | Gaussian | {self.replications} | | {error} | | |"
            )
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
    figures, run = settings(), Reproduction(replications, features, seed, say)
    out.mkdir(parents=True, exist_ok=True)
    say(_HEADER)
    for name in names:
        figure = (
            run.leave_one_out(figures[name])
            if name == "leave-one-out"
            else run.figure(name, figures[name])
        )
        with atomic(out / f"{name}.png") as stream:
            figure.savefig(stream, format="png", dpi=110)
        with atomic(out / "results.md") as stream:
            stream.write("\n".join([_HEADER, *run.rows, ""]).encode())
