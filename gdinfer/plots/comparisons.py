"""Theory as a line and experiments as points: over the steps, or over a parameter."""

import itertools
import operator
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from gdinfer._steps import row_of
from gdinfer.experiments.study import Study
from gdinfer.inference.path import Path
from gdinfer.plots.canvas import (
    COLORS,
    SERIES,
    curve,
    expect,
    labelled,
    legend,
    next_color,
    steps_of,
)
from gdinfer.plots.quantities import (
    AXIS_LABELS,
    Series,
    measurement,
    prediction,
    require_same_intervals,
)
from gdinfer.state_evolution.theory import Theory


def _points(ax: Axes, x: np.ndarray, series: Series, color: str, label: str | None) -> None:
    """Points, with error bars of two standard errors if the series has them."""
    if series.stderr is None:
        ax.plot(x, series.values, "o", color=color, markersize=3, label=label)
        return
    values = np.where(np.isfinite(series.values), series.values, np.nan)
    reach = 2 * series.stderr
    ax.errorbar(x, values, reach, fmt="o", color=color, markersize=3, linewidth=1, label=label)


def _by_output(series: Series) -> list[Series]:
    if series.values.ndim == 1:
        return [series]
    return [
        Series(values, None if series.stderr is None else series.stderr[:, output])
        for output, values in enumerate(series.values.T)
    ]


def theory(
    predicted: Theory, experiment: Path | Study, quantity: str = "risk", *, ax: Axes | None = None
) -> Axes:
    """A line for the theory over points for the experiment, by step.

    The line's band, and the error bars of a `Study`, reach two Monte Carlo standard errors. A
    `Path` is a single data set, and has no error bars.

    Args:
        predicted: The result of `solve`.
        experiment: A `Study`, or a `Path`, of the same `Descent`.
        quantity: "risk" or "train_loss". For a `Study` also "width", or the name of one of the
            `metrics` that both have. For a `Path` also "sigma", with a line for each output.
        ax: Where to draw.
    """
    expect(predicted, Theory)
    expect(experiment, Path, Study)
    theory_steps = steps_of(predicted)
    experiment_steps = steps_of(experiment)
    require_same_intervals(predicted, experiment, quantity)
    level = experiment.level if isinstance(experiment, Study) else 0.95
    points = _by_output(measurement(experiment, quantity))
    lines = _by_output(prediction(predicted, quantity, level))
    if len(points) != len(lines):
        raise ValueError(
            f"The theory has {len(lines)} outputs and the path {len(points)}. "
            "Use one Descent for both."
        )
    ax = labelled(ax, "step", AXIS_LABELS.get(quantity, quantity))
    if len(lines) == 1:
        curve(ax, theory_steps, lines[0].values, stderr=lines[0].stderr, label="theory")
        _points(ax, experiment_steps, points[0], COLORS[1], "experiment")
        return legend(ax)
    for output, (line, dots) in enumerate(zip(lines, points, strict=True)):
        label = f"theory, output {output}"
        color = curve(ax, theory_steps, line.values, stderr=line.stderr, label=label)
        _points(ax, experiment_steps, dots, color, None)
    ax.plot([], [], "o", color="black", markersize=3, label="experiment")
    return legend(ax)


def _theories(theory: Theory | Sequence[Theory] | None, size: int) -> list[Theory]:
    """One theory for each of `size` values, or none at all."""
    if theory is None:
        return []
    if isinstance(theory, Sequence):
        members = list(theory)
    else:
        expect(theory, Theory)
        if np.ndim(theory.flags) != 2:
            raise ValueError(
                "sweep needs a theory for each value. Map solve over the values with jax.vmap, "
                "once, or give a list of theories."
            )
        on_host = jax.device_get(theory)
        members = [jax.tree.map(operator.itemgetter(i), on_host) for i in range(len(theory.flags))]
    for member in members:
        expect(member, Theory)
    if len(members) != size:
        raise ValueError(f"There are {len(members)} theories for {size} values. Give one for each.")
    return members


def _studies(
    studies: Sequence[Study | None] | Mapping[float, Study] | None, values: np.ndarray
) -> list[tuple[float, Study]]:
    """Each study, after the value at which it was run."""
    if studies is None:
        return []
    if isinstance(studies, Study):
        raise TypeError("studies must be a list with a Study for each value, not a single Study.")
    if isinstance(studies, Mapping):
        pairs: list[tuple[float, Study | None]] = list(studies.items())
    elif len(studies) in (0, len(values)):
        pairs = list(zip(values, studies, strict=False))
    else:
        raise ValueError(
            f"There are {len(studies)} studies for {len(values)} values. Give one for each, or a "
            "dict from the values that were run to their studies."
        )
    found = [(float(value), study) for value, study in pairs if study is not None]
    for _, study in found:
        expect(study, Study)
    return found


def _at_step(results: Sequence[Theory | Study], series: list[Series], step: int | None) -> Series:
    """One entry of each result's series: that of `step`, or else the last."""
    values = []
    stderr = []
    for result, one in zip(results, series, strict=True):
        if one.values.ndim != 1:
            raise ValueError("sweep draws one number for each value, and σ has one per output.")
        row = -1 if step is None else row_of(step, steps_of(result))
        values.append(one.values[row])
        stderr.append(np.nan if one.stderr is None else one.stderr[row])
    return Series(np.array(values), np.array(stderr))


def sweep(
    values: ArrayLike,
    theory: Theory | Sequence[Theory] | None,
    studies: Sequence[Study | None] | Mapping[float, Study] | None = None,
    quantity: str = "risk",
    step: int | None = None,
    *,
    xlabel: str = "parameter",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A quantity at one step, over m/n or any other parameter: theory as a line, studies as points.

    The line's band and the error bars reach two Monte Carlo standard errors.

    Args:
        values: The parameter's values.
        theory: The result of `solve` mapped over them by `jax.vmap`, or a list with a `Theory` for
            each, or None.
        studies: A list with a `Study`, or None, for each value. Or a dict from any values to
            studies, so that a fine curve can go with a few points.
        quantity: "risk", "train_loss", "width", or the name of one of the `metrics`. Without
            studies also "sigma" and "estimation_error"; without a theory also "coverage",
            "false_positives" and "power".
        step: Which step. By default the last; where the theories share one, the studies are
            taken at that step too.
        xlabel: The parameter's name.
        label: The name of the series, for overlays.
        ax: Where to draw.
    """
    x = np.asarray(values, float)
    if x.ndim != 1:
        raise ValueError(f"values must be a vector, but has shape {x.shape}.")
    theories = _theories(theory, len(x))
    pairs = _studies(studies, x)
    runs = [study for _, study in pairs]
    if not theories and not runs:
        raise ValueError("There is nothing to draw. Give a theory, some studies, or both.")
    levels = {study.level for study in runs} or {0.95}
    if len(levels) > 1 and theories and quantity == "width":
        raise ValueError(f"The studies have different levels, {sorted(levels)}. Use one for all.")
    for one, study in itertools.product(theories, runs):
        require_same_intervals(one, study, quantity)
    last_steps = {int(steps_of(result)[-1]) for result in theories or runs}
    if step is None and len(last_steps) == 1:
        step = last_steps.pop()
    level = min(levels)
    line = _at_step(theories, [prediction(one, quantity, level) for one in theories], step)
    points = _at_step(runs, [measurement(study, quantity) for study in runs], step)

    when = "the last step" if step is None else f"step {step}"
    name = AXIS_LABELS.get(quantity, quantity)
    ylabel = f"{name} at {when}"
    if ax is not None and ax.lines and ax.get_ylabel() != ylabel:
        ylabel = name  # This overlays a series of another step.
    ax = labelled(ax, xlabel, ylabel)
    color = next_color(ax)
    points_label = label
    if theories:
        order = np.argsort(x)
        stderr = np.asarray(line.stderr)[order]
        curve(ax, x[order], line.values[order], stderr=stderr, label=label or "theory")
        color = COLORS[1] if label is None else color
        points_label = "experiment" if label is None else None
    else:
        ax.plot([], [], gid=SERIES)  # The points use up a colour, as a line would.
    if runs:
        at = np.array([value for value, _ in pairs])
        _points(ax, at, points, color, points_label)
    return legend(ax)
