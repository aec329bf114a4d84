"""The borders of `valid`: what is right over the steps that it marks, as each assumption gives way.

Each cell draws many data sets from one population. The truth is the loss on fresh rows, in NumPy.
`python -m benchmarks.validity heads rows` runs only some of the sweeps.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import signal as filters
from scipy import special

import gdinfer as gi
from benchmarks.common import table
from gdinfer._types import PyTree
from gdinfer.experiments import paper
from gdinfer.inference.method import Debias

POOL = 40_000  # fresh rows for a cell, of which each data set is judged on a fifth
KEPT = 20  # steps of each run

Rng = np.random.Generator
Features = Callable[[Rng, int, int], np.ndarray]


def independent(rng: Rng, m: int, n: int) -> np.ndarray:
    return rng.standard_normal((m, n)) / n**0.5


def autoregressive(correlation: float) -> Features:
    def draw(rng: Rng, m: int, n: int) -> np.ndarray:
        innovations = independent(rng, m, n)
        innovations[:, 1:] *= (1 - correlation**2) ** 0.5
        return filters.lfilter([1], [1, -correlation], innovations)

    return draw


def log_normal_rows(spread: float) -> Features:
    def draw(rng: Rng, m: int, n: int) -> np.ndarray:
        return independent(rng, m, n) * np.exp(spread * rng.standard_normal((m, 1)) - spread**2)

    return draw


def column_units(ratio: float) -> Features:
    """Standard deviations that span this ratio, with a mean variance of 1/n."""

    def draw(rng: Rng, m: int, n: int) -> np.ndarray:
        units = np.geomspace(1, ratio, n)
        return independent(rng, m, n) * units / np.mean(units**2) ** 0.5

    return draw


def scaled(variance: float) -> Features:
    return lambda rng, m, n: independent(rng, m, n) * variance**0.5


class Task(NamedTuple):
    """How responses arise from (m, k*) or (m,) indices, and the loss of (m, steps, …) predictions.

    Attributes:
        respond: `(rng, index)` gives y.
        losses: `(predictions, y, heads)` gives the (m, steps) losses.
        linear: Whether the bias is 1, so that intervals are judged. Otherwise tests are.
    """

    respond: Callable[[Rng, np.ndarray], PyTree]
    losses: Callable[[np.ndarray, PyTree, PyTree], np.ndarray]
    linear: bool


LINEAR = Task(
    respond=lambda rng, index: index + rng.standard_normal(len(index)),
    losses=lambda predictions, y, _: (predictions - y[:, None]) ** 2 / 2,
    linear=True,
)
LOGISTIC = Task(
    respond=lambda rng, index: np.where(rng.random(len(index)) < special.expit(index), 1.0, -1.0),
    losses=lambda predictions, y, _: np.logaddexp(0, -predictions * y[:, None]),
    linear=False,
)
NETWORK = Task(
    respond=lambda rng, index: np.tanh(2 * index) @ [1, -0.7] + rng.normal(0, 0.4, len(index)),
    losses=lambda hidden, y, heads: ((np.tanh(hidden) * heads).sum(-1) - y[:, None]) ** 2 / 2,
    linear=False,
)


def partially_linear(size: int) -> Task:
    """The linear model, fitted with so many further covariates that have no effect."""

    def respond(rng: Rng, index: np.ndarray) -> PyTree:
        return {"y": LINEAR.respond(rng, index), "side": rng.standard_normal((len(index), size))}

    def losses(predictions: np.ndarray, row: PyTree, heads: np.ndarray) -> np.ndarray:
        return LINEAR.losses(predictions + row["side"] @ heads.T, row["y"], None)

    return Task(respond=respond, losses=losses, linear=True)


def side_loss(prediction: jax.Array, row: PyTree, head: jax.Array) -> jax.Array:
    return (prediction + row["side"] @ head - row["y"]) ** 2 / 2


def network_loss(hidden: jax.Array, target: jax.Array, head: jax.Array) -> jax.Array:
    return (jnp.tanh(hidden) @ head - target) ** 2 / 2


class Cell(NamedTuple):
    """One row of the table."""

    name: str
    descent: gi.Descent
    shape: tuple[int, int]
    runs: int = 80
    task: Task = LINEAR
    features: Features = independent
    design: gi.Correlated | None = None
    debias: Debias | None = None
    memory: int | None = None


class Runs(NamedTuple):
    """(runs, kept steps) arrays. `covered` is NaN where intervals or tests are withheld."""

    risk: np.ndarray
    truth: np.ndarray
    valid: np.ndarray
    covered: np.ndarray
    flags: np.ndarray


@functools.partial(jax.jit, static_argnames=("debias", "memory", "linear"))
def _run(
    descent: gi.Descent,
    data: PyTree,
    signal: jax.Array,
    *,
    design: gi.Correlated | None,
    debias: Debias | None,
    memory: int | None,
    linear: bool,
) -> tuple[gi.Path, jax.Array]:
    record = max(descent.steps // KEPT, 1)
    path = gi.infer(descent, **data, design=design, debias=debias, memory=memory, record=record)
    if linear:
        found = path.intervals(bias=1.0)
        covered = ((found.lower < signal[None]) & (signal[None] < found.upper)).mean(1)
        return path, jnp.where(found.valid, covered, jnp.nan)
    idle = path.feature_pvalues()[:, : len(signal) // 2]
    return path, jnp.where(jnp.isnan(idle[:, 0]), jnp.nan, (idle > 0.05).mean(1))


def simulate(cell: Cell, seed: int = 0) -> Runs:
    """The cell's runs. The first half of the features have no effect."""
    m, n = cell.shape
    k = cell.descent.outputs
    rng = np.random.default_rng(seed)
    signal = 2**0.5 * rng.standard_normal((n,) if k is None else (n, 2))
    signal[: n // 2] = 0
    pool = cell.features(rng, POOL, n)
    pool_responses = cell.task.respond(rng, pool @ signal)
    pool = pool.astype(np.float32)

    found = []
    for run in range(cell.runs):
        A = cell.features(rng, m, n)
        data = {"A": A, "y": cell.task.respond(rng, A @ signal), "key": jax.random.key(run)}
        if k is not None:
            data["init"] = 0.5 * rng.standard_normal((n, k))
        options = {"design": cell.design, "debias": cell.debias, "memory": cell.memory}
        results = _run(cell.descent, data, signal, **options, linear=cell.task.linear)
        path, covered = jax.device_get(results)
        fresh = slice(run % 5 * POOL // 5, (run % 5 + 1) * POOL // 5)
        predictions = np.tensordot(pool[fresh], path.iterates.astype(np.float32), (1, 1))
        responses = jax.tree.map(lambda leaf, rows=fresh: leaf[rows], pool_responses)
        truth = cell.task.losses(predictions, responses, path.heads).mean(0)
        found.append((path.risk, truth, path.valid, covered, path.flags))
    return Runs(*map(np.array, zip(*found, strict=True)))


def _mean_and_stderr(values: np.ndarray, counted: np.ndarray) -> tuple[float, float]:
    """Over the counted steps of all runs. Only the runs are independent."""
    mean = values[counted].mean()
    by_run = np.where(counted, values - mean, 0).sum(1)
    return mean, np.linalg.norm(by_run) / counted.sum()


def summary(runs: Runs) -> list[str]:
    """The columns of `HEADER` after the first."""
    errors = (runs.risk - runs.truth) / runs.truth.mean(0)
    by_step = errors.mean(0)
    given = np.isfinite(runs.covered)
    error = "–"
    coverage = "–"
    if runs.valid.any():
        error = "{:+.1%} ± {:.1%}".format(*_mean_and_stderr(errors, runs.valid))
    if given.any():
        coverage = "{:.3f} ± {:.3f}".format(*_mean_and_stderr(runs.covered, given))
    worst = by_step[np.abs(by_step).argmax()]
    return [f"{worst:+.0%}", f"{runs.valid.mean():.0%}", error, f"{given.mean():.0%}", coverage]


HEADER = (
    "setting",
    "error at the worst step, ignoring flags",
    "steps valid",
    "their error",
    "steps with intervals",
    "their coverage",
)
SQUARED = gi.Descent(gi.losses.squared(), steps=60, step_size=0.1)
TALL = (300, 200)
WIDE = (150, 300)


def heads() -> Iterator[Cell]:
    def cell(size: int, m: int, note: str = "", **options: PyTree) -> Cell:
        options = options if "optimizer" in options else {"step_size": 30 / m} | options
        descent = gi.Descent(side_loss, head=np.zeros(size), steps=40, **options)
        name = f"head of {size}, {m} × 60{note}"
        return Cell(name, descent, (m, 60), task=partially_linear(size))

    yield cell(2, 200)
    yield cell(14, 200)
    yield cell(14, 200, ", head_rate=0.02", head_rate=0.02)
    yield cell(14, 200, ", Adam", optimizer=optax.adam(0.05))
    yield cell(14, 1000)


def networks() -> Iterator[Cell]:
    def cell(units: int, shape: tuple[int, int], steps: int, runs: int) -> Cell:
        m, n = shape
        head = np.resize([1.0, -1.0], units) / units**0.5
        step_size = 1.2 * n / m
        descent = gi.Descent(
            network_loss, outputs=units, head=head, steps=steps, step_size=step_size
        )
        name = f"{units} tanh units, {m} × {n}, {steps} steps"
        return Cell(name, descent, shape, runs=runs, task=NETWORK)

    yield cell(2, (400, 100), 120, runs=20)
    yield cell(4, (400, 100), 120, runs=12)
    yield cell(8, (400, 100), 40, runs=8)._replace(memory=15)


def late_steps() -> Iterator[Cell]:
    long = gi.Descent(gi.losses.squared(), steps=20_000, step_size=0.3)
    yield Cell("least squares, 150 × 300, 20,000 steps", long, WIDE, runs=6)
    logistic = gi.Descent(gi.losses.logistic(), steps=600, step_size=1.0)
    yield Cell("separable logistic, 300 × 200, 600 steps", logistic, TALL, runs=24, task=LOGISTIC)
    small = gi.Descent(gi.losses.squared(), steps=600, step_size=0.5, batch_fraction=4 / 300)
    yield Cell("batches of 4, 300 × 200", small, TALL, runs=12)
    yield Cell('batches of 4, `debias="held_out"`', small, TALL, runs=12, debias="held_out")


def correlation() -> Iterator[Cell]:
    for m, n in (TALL, WIDE):
        for strength in (0.0, 0.2, 0.3, 0.6):
            name = f"AR({strength:g}), {m} × {n}"
            yield Cell(name, SQUARED, (m, n), features=autoregressive(strength))
    logistic = gi.Descent(gi.losses.logistic(), steps=60, step_size=0.5)
    for strength in (0.3, 0.6):
        name = f"AR({strength:g}), logistic, 300 × 200"
        yield Cell(name, logistic, TALL, runs=40, task=LOGISTIC, features=autoregressive(strength))


def units() -> Iterator[Cell]:
    for ratio in (1.5, 4):
        name = f"columns' scales span {ratio:g}×, 300 × 200"
        yield Cell(name, SQUARED, TALL, features=column_units(ratio))
    for variance in (0.94, 1.06):
        yield Cell(f"variance {variance:g}/n, 150 × 300", SQUARED, WIDE, features=scaled(variance))


def rows() -> Iterator[Cell]:
    for m, n in (TALL, WIDE):
        for spread in (0.1, 0.2, 0.4):
            name = f"sd of log length {spread:g}, {m} × {n}"
            yield Cell(name, SQUARED, (m, n), features=log_normal_rows(spread))
    correlated = Cell("", SQUARED, TALL, runs=20, design=gi.Correlated(), memory=15)
    for spread in (0.1, 0.2, 0.4):
        name = f"sd of log length {spread:g}, `Correlated()`"
        yield correlated._replace(name=name, features=log_normal_rows(spread))
    yield correlated._replace(name="AR(0.6), `Correlated()`", features=autoregressive(0.6))


SWEEPS = {
    sweep.__name__: sweep for sweep in (heads, networks, late_steps, correlation, units, rows)
}


@jax.jit
def _has_flag(
    descent: gi.Descent, A: jax.Array, y: jax.Array, init: jax.Array, key: jax.Array
) -> jax.Array:
    return gi.infer(descent, A, y, init=init, key=key).flags.any()


def false_alarms(runs: int = 20) -> Iterator[list[str]]:
    """How many runs get any flag, with the paper's models and ratio m/n, on normal entries."""
    m = 360
    signal, init = paper.signal_and_init(300, 0)
    settings = [setting for pair in paper.settings().values() for setting in pair]
    squared = functools.partial(gi.Descent, gi.losses.squared(), steps=paper.STEPS)
    sgd = squared(step_size=0.3, batch_fraction=0.2)
    adam = squared(optimizer=optax.adam(0.1))
    groups = {
        f"the paper's {len(settings)} settings": settings,
        "SGD, 20% batches": [paper.Setting("", sgd, gi.models.linear())] * 5,
        "Adam": [paper.Setting("", adam, gi.models.linear())] * 5,
    }
    for name, group in groups.items():
        flagged = []
        for index, setting in enumerate(group):
            for key in jax.random.split(jax.random.key(index), runs):
                A, y = setting.model.sample(key, signal, m)
                flagged.append(bool(_has_flag(setting.descent, A, y, init, key)))
        yield [name, f"{sum(flagged)} of {len(flagged)}"]


def main(*names: str) -> None:
    warnings.simplefilter("ignore", gi.InferenceWarning)
    for name in names or (*SWEEPS, "false_alarms"):
        if name == "false_alarms":
            table("False alarms at 360 × 300", ("setting", "runs with a flag"), false_alarms())
            continue
        cells = ([cell.name, *summary(simulate(cell))] for cell in SWEEPS[name]())
        table(f"The borders of valid: {name.replace('_', ' ')}", HEADER, cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
