"""One replication: draw data on the device, infer, and keep only summaries."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._arguments import cast_floats
from gdinfer._functions import Function, row_values, static
from gdinfer._kernels import average
from gdinfer._sampling import sample
from gdinfer.descent import Descent
from gdinfer.inference.correlated import Correlated
from gdinfer.inference.path import Path
from gdinfer.inference.run import infer
from gdinfer.inference.strength import signal_strength
from gdinfer.models import Model


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """Everything that determines a replication, apart from its number. `replicate` describes the fields.

    The design is `design_name` if it has one. With neither `bias` nor `strength`, the strength is estimated.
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
    design_name: str | None = static()
    n_samples: int = static()
    test_samples: int = static()
    level: float = static()


def covariance_product(design: Any, vectors: Array) -> Array:
    """Multiply by Σ/n, the covariance of a row of a named or `Correlated` design."""
    product = vectors @ design.covariance.astype(vectors.dtype) if isinstance(design, Correlated) else vectors
    return product / vectors.shape[-1]


def true_risk(
    loss: Function, model: Model, path: Path, signal: Array, key: Array, samples: int, design: Any = None
) -> Array:
    """The test error of every iterate, from `samples` fresh draws.

    A new row acts through two inner products only. They are drawn as the normal pair that they are for
    Gaussian rows and tend to for the other named designs. A user's sampler draws whole rows instead.
    """
    if isinstance(design, Function):
        A, y = model.sample(key, signal, samples, design)
        predictions = path.iterates @ A.T
    else:
        normal_key, noise_key = jax.random.split(key)
        along, across = jax.random.normal(normal_key, (2, samples), signal.dtype)
        along = (along - along.mean()) / along.std()
        across = across - across.mean() - jnp.mean(across * along) * along
        weighted = covariance_product(design, signal)
        strength = jnp.sqrt(signal @ weighted)
        shared = jnp.where(strength > 0, path.iterates @ weighted / strength, 0)
        rest = jnp.einsum("tj,tj->t", path.iterates, covariance_product(design, path.iterates)) - shared**2
        predictions = shared[:, None] * along + jnp.sqrt(jnp.maximum(rest, 0))[:, None] * across / across.std()
        y = model.respond(strength * along, model.draw_noise(noise_key, samples, signal.dtype))
    values = row_values(cast_floats(loss, signal.dtype), predictions + path.intercepts[:, None], y)
    return average(values)


def replication(experiment: Experiment, number: Array) -> dict[str, Array]:
    """The per-replication fields of a `Study`, and under "covered" a (T, n) mask."""
    e, signal = experiment, experiment.signal
    key = jax.random.fold_in(jax.random.wrap_key_data(e.key_data, impl=e.key_kind), number)
    data_key, init_key, run_key, test_key = jax.random.split(key, 4)
    A, y = e.model.sample(data_key, signal, e.n_samples, e.design_name or e.design)
    init = sample(e.init, init_key, signal.shape, signal.dtype, "init") if isinstance(e.init, Function) else e.init
    path = infer(e.descent, A, y, init=init, design=e.assume, key=run_key)
    strength = e.strength
    if e.bias is None and strength is None:
        strength = signal_strength(e.model, A, y, design=e.assume, intercept=e.descent.intercept)
    intervals = path.intervals(e.level, bias=e.bias, signal_strength=strength)
    covered = (intervals.lower <= signal) & (signal <= intervals.upper)
    errors = (intervals.estimate - signal) / intervals.stderr
    return {
        "coverage": jnp.where(jnp.isnan(intervals.width), jnp.nan, covered.mean(1, signal.dtype)),
        "width": intervals.width,
        "risk_estimate": path.risk,
        "risk_true": true_risk(e.descent.loss, e.model, path, signal, test_key, e.test_samples, e.design),
        "standardized_errors": errors[:, e.coordinates],
        "flags": path.flags,
        "intervals_valid": intervals.valid,
        "covered": covered,
    }
