"""One replication: draw data on the device, infer, and keep only summaries."""

import dataclasses
from collections.abc import Hashable
from typing import Literal

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._devices import no_mesh
from gdinfer._functions import Function, static
from gdinfer._sampling import sample
from gdinfer._steps import step_numbers
from gdinfer._types import Numeric, PyTree
from gdinfer.descent import Descent
from gdinfer.experiments.rejections import rejection_rates
from gdinfer.experiments.truth import RowLaw, fresh_rows, index_covariance, true_bias
from gdinfer.inference.method import Debias
from gdinfer.inference.path import Path
from gdinfer.inference.run import advance, infer
from gdinfer.inference.state import State
from gdinfer.intervals.confidence import Intervals
from gdinfer.intervals.designs import Correlated
from gdinfer.intervals.strength import signal_strength
from gdinfer.models import Model, is_multinomial

BiasSource = Literal["bias", "strength", "estimate", "truth"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """Everything that determines a replication, apart from its number.

    The fields that are not listed here are the checked arguments of `replicate`.

    Attributes:
        design: The law of a row of A, or None if that has a name.
        design_name: That name.
        folds: A number, or a tuple of labels.
        debias: The way of debiasing, which is "residuals" by default.
        random_effects: Whether the intervals take the other coefficients as random effects.
        key_data: The study's random key, as plain numbers that can be sent to every process.
        key_kind: The name of its generator.
        bias_source: Where the intervals get their bias from: the given "bias", the given signal
            "strength", an "estimate" from the data, or the "truth". None if there are no intervals.
    """

    descent: Descent
    model: Model
    signal: Array
    init: Array | Function | None
    start: Function | None
    design: RowLaw
    assume: Correlated | None
    metrics: dict[str, Function]
    bias: Numeric | None
    strength: Numeric | None
    coordinates: Numeric
    key_data: Array
    key_kind: str = static()
    bias_source: BiasSource | None = static(None)
    random_effects: bool = static(False)
    design_name: str | None = static()
    n_samples: int = static()
    test_samples: int = static()
    level: float = static()
    folds: int | tuple[Hashable, ...] | None = static()
    debias: Debias = static()
    memory: int | str | None = static()
    record: int | None = static()


def _draw_data(experiment: Experiment, key: Array) -> tuple[Array, PyTree]:
    """One data set: A of shape (m, n), and its responses."""
    design = experiment.design_name or experiment.design
    return experiment.model.sample(key, experiment.signal, experiment.n_samples, design)


def _run_from_start(experiment: Experiment, A: Array, y: PyTree, key: Array) -> tuple[State, Path]:
    """Descend from the state that the user's `start` makes of this data set."""
    assert experiment.start is not None
    state = experiment.start(A, y, key)
    if not isinstance(state, State):
        raise TypeError(
            "start must return a State, such as that of gdinfer.spectral_start, but returned "
            f"{type(state).__name__}. gdinfer.advance returns a pair, whose first item is the "
            "State. For coefficients that do not depend on the data, use init."
        )
    return advance(experiment.descent, state, A, y, record=experiment.record)


def shapes_after_start(experiment: Experiment) -> tuple[State, Path]:
    """The last state and the path of a run from the user's `start`, with shapes for arrays.

    Nothing else tells which engine and which design that state was given.
    """

    def run(key: Array) -> tuple[State, Path]:
        A, y = _draw_data(experiment, key)
        return _run_from_start(experiment, A, y, key)

    with no_mesh():
        return jax.eval_shape(run, jax.random.key(0, impl=experiment.key_kind))


def _run(experiment: Experiment, A: Array, y: PyTree, init_key: Array, run_key: Array) -> Path:
    if experiment.start is not None:
        return _run_from_start(experiment, A, y, run_key)[1]
    init = experiment.init
    if isinstance(init, Function):
        shape = (len(experiment.signal), *experiment.descent.prediction_shape)
        init = sample(init, init_key, shape, A.dtype, "init")
    folds = experiment.folds
    return infer(
        experiment.descent,
        A,
        y,
        init=init,
        design=experiment.assume,
        key=run_key,
        folds=np.asarray(folds) if isinstance(folds, tuple) else folds,
        debias=experiment.debias,
        memory=experiment.memory,
        record=experiment.record,
    )


def _no_intervals(path: Path, signal: Array) -> Intervals:
    unknown = jnp.full((len(path.risk), *signal.shape), jnp.nan, signal.dtype)
    return Intervals(
        estimate=unknown,
        stderr=unknown,
        lower=unknown,
        upper=unknown,
        pvalue=unknown,
        bias=unknown,
        valid=jnp.zeros_like(path.valid),
    )


def _intervals(experiment: Experiment, path: Path, A: Array, y: PyTree) -> Intervals:
    signal = experiment.signal
    level = experiment.level
    if experiment.bias_source is None:
        return _no_intervals(path, signal)
    if experiment.bias_source == "bias":
        return path.intervals(level, bias=experiment.bias)
    if experiment.bias_source == "estimate":
        estimated = signal_strength(
            experiment.model,
            A,
            y,
            design=experiment.assume,
            intercept=experiment.descent.intercept,
            classes=signal[0].size + 1 if is_multinomial(experiment.model) else None,
        )
        return path.intervals(level, signal_strength=estimated)
    bias = true_bias(path, signal, experiment.design)
    if bias[0].size > 1:
        return path.intervals(level, bias=bias)
    strength: ArrayLike | None = experiment.strength
    if strength is None:
        strength = jnp.sqrt(index_covariance(experiment.design, signal, signal)[0, 0])
    sign = jnp.where(bias[:, 0, 0] < 0, -1, 1)
    return path.intervals(level, signal_strength=strength, sign=sign)


def _interval_summaries(experiment: Experiment, intervals: Intervals) -> dict[str, Array]:
    signal = experiment.signal
    if intervals.lower[0].size != signal.size:
        raise ValueError(
            f"The bias gives intervals of shape {intervals.lower.shape[1:]}, but the signal has "
            f"shape {signal.shape}. Give a bias with a row for each column of the signal, or none."
        )
    steps = len(intervals.valid)
    shape = (steps, *signal.shape)
    lower = intervals.lower.reshape(shape)
    upper = intervals.upper.reshape(shape)
    covered = (lower <= signal[None]) & (signal[None] <= upper)
    width = jnp.nanmean((upper - lower).reshape(steps, -1), 1)
    coverage = covered.reshape(steps, -1).mean(1, signal.dtype)
    chosen = experiment.coordinates
    errors = intervals.estimate.reshape(shape)[:, chosen] - signal[None, chosen]
    return {
        "coverage": jnp.where(jnp.isnan(width), jnp.nan, coverage),
        "width": width,
        "standardized_errors": errors / intervals.stderr.reshape(shape)[:, chosen],
        "intervals_valid": intervals.valid,
        "covered": covered,
    }


def replication(experiment: Experiment, number: Array) -> dict[str, Array]:
    """Run one replication.

    Args:
        experiment: What to run.
        number: Which replication, as an integer of shape ().

    Returns:
        Its row of each (B, T, ...) field of a `Study`, under that field's name. Metrics are stacked
        as (T, metrics), in the order of their names. In addition, "steps" is (T,), and "covered"
        is a mask of shape (T, n) or (T, n, k*).
    """
    chex.assert_shape(number, ())
    study_key = jax.random.wrap_key_data(experiment.key_data, impl=experiment.key_kind)
    keys = jax.random.split(jax.random.fold_in(study_key, number), 4)
    data_key, init_key, run_key, test_key = keys
    A, y = _draw_data(experiment, data_key)
    path = _run(experiment, A, y, init_key, run_key)
    test_set = fresh_rows(
        model=experiment.model,
        path=path,
        signal=experiment.signal,
        key=test_key,
        samples=experiment.test_samples,
        design=experiment.design,
    )
    false_positives, power = rejection_rates(path, experiment.signal, experiment.level)
    summaries = {
        "steps": jnp.asarray(step_numbers(path)),
        "flags": path.flags,
        "risk_estimate": path.risk,
        "risk_true": test_set.risk(experiment.descent.loss, path),
        "train_loss": path.train_loss,
        "false_positives": false_positives,
        "power": power,
    }
    chex.assert_equal_shape(list(summaries.values()))
    metrics = [experiment.metrics[name] for name in sorted(experiment.metrics)]
    if metrics:
        summaries["metric_estimates"] = jnp.stack([path.risk_of(metric) for metric in metrics], 1)
        truths = [test_set.risk(metric, path) for metric in metrics]
        summaries["metric_truths"] = jnp.stack(truths, 1)
    return summaries | _interval_summaries(experiment, _intervals(experiment, path, A, y))
