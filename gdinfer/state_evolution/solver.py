"""`solve`: independent populations of particles, and their mean and spread."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import cast_floats, count, positive, require_finite
from gdinfer._devices import require_memory
from gdinfer._functions import Function, require_length, take, vector_lengths
from gdinfer._keys import require_key
from gdinfer._sampling import sample
from gdinfer.descent.description import Descent, require_descent
from gdinfer.diagnostics.flags import Flag, raised, report
from gdinfer.inference.advice import stable_step_size
from gdinfer.inference.inputs import vector_or_sampler
from gdinfer.inference.run import run_memory
from gdinfer.models import Model, require_model
from gdinfer.state_evolution.particles import Population, evolve
from gdinfer.state_evolution.theory import Theory, monte_carlo_error


def solve(
    descent: Descent,
    model: Model,
    *,
    signal: Any,
    ratio: Any,
    key: Array,
    init: Any = None,
    particles: int = 40_000,
    populations: int = 10,
    delta_method: str = "auto",
) -> Theory:
    """Predict the Onsager matrices, bias, variance and errors of `descent` as m and n grow together.

    It works under `jit` and `vmap`, and reports trouble as `infer` does.

    Args:
        descent: The algorithm.
        model: The model of the data.
        signal: The vector μ*, or a sampler `(key, shape)` of its coordinates.
        ratio: m/n.
        key: A random key.
        init: μ⁰ as a vector, paired with a `signal` vector by coordinate, or as a sampler. Zeros by default.
        particles: The least number of particles. It is rounded up so that each population holds whole
            copies of the vectors, and at least four particles per step.
        populations: How many independent runs share the particles. Their spread gives the standard errors.
        delta_method: "derivative" differentiates the response, which must be smooth; "parts" integrates
            by parts, which suits any response but is noisier; "auto" probes the response for jumps.

    Example:
        >>> import gdinfer as gi
        >>> descent = gi.Descent(gi.losses.squared(), steps=5, step_size=0.3)
        >>> theory = solve(descent, gi.models.linear(), signal=jax.random.normal, ratio=2, key=jax.random.key(0))
        >>> round(float(theory.bias[-1]), 3)
        1.0
    """
    require_descent(descent)
    require_model(model)
    key, ratio = require_key(key, "State evolution"), positive(ratio, "ratio")
    if ratio.ndim:
        raise ValueError("ratio must be a single number. Use jax.vmap for several.")
    if delta_method not in ("auto", "derivative", "parts"):
        raise ValueError(f'delta_method must be "auto", "derivative" or "parts", but is {delta_method!r}.')
    if vector_lengths(descent.loss):
        raise ValueError("State evolution has no rows, so each parameter of the loss must be a single number.")
    signal, init = (
        vector_or_sampler(signal, "signal"),
        None if init is None else vector_or_sampler(init, "init"),
    )
    lengths = [len(v) for v in (signal, init) if v is not None and not isinstance(v, Function)]
    if len(set(lengths)) > 1:
        raise ValueError(f"signal has {lengths[0]} coordinates and init has {lengths[1]}. They must match.")
    n = [*lengths, *(vector_lengths(descent.prox) if descent.prox else []), 1][0]
    if descent.prox is not None:
        require_length(descent.prox, n, "coefficient")
    width = max(-(-count(particles, "particles") // count(populations, "populations", 2)), 4 * descent.steps + 64)
    width = -(-width // n) * n

    def attempt(descent: Descent) -> Theory:
        return _solve(descent, model, signal, init, ratio, key, n, width, populations, delta_method)

    def advise() -> str:
        require_finite(theory.signal, "signal")
        require_finite(theory.targets, "The model's response y")
        return stable_step_size(descent, 1 / (1 + float(ratio) ** 0.5) ** 2, lambda d: attempt(d).flags)

    theory = attempt(descent)
    report(theory.flags, advise)
    return theory


@functools.partial(jax.jit, static_argnums=(6, 7, 8, 9))
@jax.default_matmul_precision("highest")
def _solve(
    descent: Descent,
    model: Model,
    signal: Any,
    init: Any,
    ratio: Array,
    key: Array,
    n: int,
    width: int,
    populations: int,
    method: str,
) -> Theory:
    dtype = jnp.result_type(float) if isinstance(signal, Function) else signal.dtype
    descent, model, ratio = cast_floats((descent, model, ratio), dtype)
    T = descent.steps
    require_memory(
        run_memory(descent, width, width, dtype, None) + populations * (6 * T * width + 8 * T**2) * dtype.itemsize,
        f"State evolution for {T:,} steps with {populations * width:,} particles",
        "Take fewer particles or steps.",
    )
    index = np.arange(width) % n
    if descent.prox is not None:
        descent = descent.with_prox(take(descent.prox, index))

    def one_population(key: Array) -> tuple[Population, Array]:
        signal_key, init_key, key = jax.random.split(key, 3)

        def lay_out(value: Any, key: Array, name: str) -> Array:
            if isinstance(value, Function):
                return sample(value, key, (width,), dtype, name)
            return jnp.zeros(width, dtype) if value is None else value[index].astype(dtype)

        truth = lay_out(signal, signal_key, "signal")
        return evolve(descent, model, truth, lay_out(init, init_key, "init"), ratio, key, method), truth

    found, truth = jax.lax.map(one_population, jax.random.split(key, populations))
    mean = jax.tree.map(lambda values: values.mean(0), found.estimates)
    flags = jnp.bitwise_or.reduce(found.flags, axis=0)

    def pooled(draws: Array) -> Array:
        return draws.swapaxes(0, 1).reshape(T, -1)

    return Theory(
        **{field.name: getattr(mean, field.name) for field in dataclasses.fields(mean)},
        stderr=jax.tree.map(monte_carlo_error, found.estimates),
        flags=flags | raised((flags & Flag.COUPLED).any(), Flag.COUPLED),
        iterates=pooled(found.iterates),
        signal=truth.ravel(),
        predictions=pooled(found.predictions),
        test_predictions=pooled(found.test_predictions),
        targets=found.targets.ravel(),
        populations=populations,
    )
