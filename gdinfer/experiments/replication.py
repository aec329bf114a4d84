"""One replication: draw data on the device, infer, and keep only summaries."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import Function, static
from gdinfer._sampling import sample
from gdinfer.descent import Descent
from gdinfer.experiments.truth import index_covariance, true_bias, true_risk
from gdinfer.inference.path import Path
from gdinfer.inference.run import infer
from gdinfer.intervals.confidence import Intervals
from gdinfer.intervals.designs import Correlated
from gdinfer.intervals.strength import signal_strength
from gdinfer.models import Model, is_multinomial


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """Everything that determines a replication, apart from its number. `replicate` describes the fields.

    The design is `design_name` if it has one. `calibration` says what the intervals rest on: the given "bias" or
    "strength", an "estimate" from the data, or the "truth". It is None where there are no intervals.
    """

    descent: Descent
    model: Model
    signal: Array
    init: Any
    design: Any
    assume: Correlated | None
    bias: Any
    strength: Any
    coordinates: Any
    key_data: Any
    key_kind: str = static()
    calibration: str | None = static()
    design_name: str | None = static()
    n_samples: int = static()
    test_samples: int = static()
    level: float = static()
    memory: int | str | None = static()
    record: int | None = static()


def _intervals(e: Experiment, path: Path, A: Array, y: Any) -> Intervals:
    if e.calibration is None:
        unknown = jnp.full((len(path.risk), *e.signal.shape), jnp.nan, A.dtype)
        return Intervals(
            unknown, unknown, unknown, unknown, unknown, unknown, jnp.zeros_like(path.valid)
        )
    if e.calibration == "bias":
        return path.intervals(e.level, bias=e.bias)
    if e.calibration == "estimate":
        labels: Any = {"classes": e.signal[0].size + 1} if is_multinomial(e.model) else {}
        strength = signal_strength(
            e.model, A, y, design=e.assume, intercept=e.descent.intercept, **labels
        )
        return path.intervals(e.level, signal_strength=strength)
    bias = true_bias(path, e.signal, e.design)
    if bias[0].size > 1:
        return path.intervals(e.level, bias=bias)
    known = (
        jnp.sqrt(index_covariance(e.design, e.signal, e.signal)[0, 0])
        if e.strength is None
        else e.strength
    )
    return path.intervals(e.level, signal_strength=known, sign=jnp.where(bias[:, 0, 0] < 0, -1, 1))


def replication(experiment: Experiment, number: Array) -> dict[str, Array]:
    """The per-replication fields of a `Study`, and under "covered" a mask by step and coefficient."""
    e, signal = experiment, experiment.signal
    key = jax.random.fold_in(jax.random.wrap_key_data(e.key_data, impl=e.key_kind), number)
    data_key, init_key, run_key, test_key = jax.random.split(key, 4)
    A, y = e.model.sample(data_key, signal, e.n_samples, e.design_name or e.design)
    shape = (len(signal), *e.descent.prediction_shape)
    init = (
        sample(e.init, init_key, shape, signal.dtype, "init")
        if isinstance(e.init, Function)
        else e.init
    )
    path = infer(
        e.descent, A, y, init=init, design=e.assume, key=run_key, memory=e.memory, record=e.record
    )
    found, rows = _intervals(e, path, A, y), len(path.risk)
    if found.lower[0].size != signal.size:
        raise ValueError(
            f"The bias gives intervals of shape {found.lower.shape[1:]}, but the signal has shape {signal.shape}. "
            "Give a bias with a row for each column of the signal, or none."
        )
    lower, upper, estimate, stderr = (
        x.reshape(rows, *signal.shape)
        for x in (found.lower, found.upper, found.estimate, found.stderr)
    )
    covered, width = (
        (lower <= signal) & (signal <= upper),
        jnp.nanmean((upper - lower).reshape(rows, -1), 1),
    )
    return {
        "coverage": jnp.where(
            jnp.isnan(width), jnp.nan, covered.reshape(rows, -1).mean(1, signal.dtype)
        ),
        "width": width,
        "risk_estimate": path.risk,
        "risk_true": true_risk(
            e.descent.loss, e.model, path, signal, test_key, e.test_samples, e.design
        ),
        "standardized_errors": ((estimate - signal) / stderr)[:, e.coordinates],
        "flags": path.flags,
        "intervals_valid": found.valid,
        "covered": covered,
    }
