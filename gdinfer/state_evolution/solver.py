"""`solve`: independent populations of particles, and their mean and spread."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import cast_floats, positive, require_finite
from gdinfer._devices import with_automatic_sharding
from gdinfer._flags import Flag
from gdinfer._functions import Function, take, vector_lengths
from gdinfer._keys import require_key
from gdinfer._recording import Recording
from gdinfer._reporting import report
from gdinfer._roughness import Roughness
from gdinfer.descent.description import Descent, require_descent, tabulated
from gdinfer.descent.inputs import coefficients
from gdinfer.diagnostics.advice import stable_step_size
from gdinfer.diagnostics.derivatives import guarded, refuse_derivatives
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.stability import stable
from gdinfer.models import Model, is_multinomial, require_model
from gdinfer.onsager.memory import plan
from gdinfer.state_evolution import checks
from gdinfer.state_evolution.inputs import coordinates, lay_out, particles_of, require_room
from gdinfer.state_evolution.population import Layout, Population, evolve
from gdinfer.state_evolution.theory import Theory, monte_carlo_error

_BY_PARTS = {"auto": (False, True), "derivative": (False, False), "parts": (True, True)}


class _Solution(NamedTuple):
    """A theory, whether descent met a kink, how rough the response is, and where the populations have parted."""

    theory: Theory
    kinked: Array
    response: Roughness
    apart: Array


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
    memory: int | str | None = None,
    record: int | None = None,
    metrics: Any = None,
) -> Theory:
    """Predict the Onsager matrices, bias, variance and errors of `descent` as m and n grow together.

    It works under `jit`, `vmap` and `grad`, and reports trouble as `infer` does.

    Args:
        descent: The algorithm.
        model: The model of the data.
        signal: μ* as a vector or an (n, k*) matrix, or a sampler `(key, shape)` of its coordinates. For k* indices the
            sampler adds a last axis of that length; for `models.multinomial`, one that adds none gets k* = `outputs`.
        ratio: m/n.
        key: A random key.
        init: μ⁰ as an array, paired with a `signal` array by coordinate, or as a sampler. Zeros by default.
        particles: The least number of particles. It is rounded up so that each population holds whole
            copies of the arrays, and at least four particles for each Gaussian that it remembers.
        populations: How many independent runs share the particles. Their spread gives the standard errors.
        delta_method: "derivative" differentiates the response, which must be smooth; "parts" integrates
            by parts, which suits any response but is noisier; "auto" probes the response for jumps.
        memory: As for `infer`: by default exact for up to 64 steps, and a fixed cost per step beyond.
        record: Keep only every so-many-th step, and the last.
        metrics: More test errors, as a dict of functions `(prediction, target)` by name.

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
    if delta_method not in tuple(_BY_PARTS):
        raise ValueError(
            f'delta_method must be "auto", "derivative" or "parts", but is {delta_method!r}.'
        )
    if vector_lengths(descent.loss):
        raise ValueError(
            "State evolution has no rows, so each parameter of the loss must be a single number."
        )
    descent, recording = tabulated(descent), Recording.of(descent.steps, record)
    signal, init, n = coordinates(descent, signal, init)
    layout = lay_out(descent, n, particles, populations, plan(memory, descent), recording)
    require_room(descent, layout, _dtype(signal))

    def attempt(descent: Descent) -> _Solution:
        arguments = (descent, model, signal, init, ratio, key, np.array(_BY_PARTS[delta_method]))
        return with_automatic_sharding(functools.partial(_solve, layout), *arguments)

    def advise() -> str:
        require_finite(theory.signal, "signal")
        require_finite(theory.targets, "The model's response y")
        return stable_step_size(
            descent, 1 / (1 + float(ratio) ** 0.5) ** 2, lambda d: attempt(d).theory.flags
        )

    theory, kinked, response, apart = attempt(descent)
    report(theory.flags, advise, theory.steps)
    if metrics is not None:
        errors = {name: theory.risk_stderr_of(metric) for name, metric in metrics.items()}
        theory = dataclasses.replace(
            theory,
            metrics={name: theory.risk_of(metric) for name, metric in metrics.items()},
            stderr=dataclasses.replace(theory.stderr, metrics=errors),
        )
    checks.warn_if_parted(apart, theory.steps)
    checks.warn_if_jumps(response.jump & (delta_method == "derivative"))
    refuse_derivatives((signal, model), response.jump | response.kink, checks.ROUGH_RESPONSE)
    refuse_derivatives(descent.batch_fraction, descent.minibatch, checks.BATCH_FRACTION)
    return guarded(
        descent, kinked, dataclasses.replace(theory, flags=theory.flags | raised(apart, Flag.NOISY))
    )


def _dtype(signal: Any) -> np.dtype:
    return jnp.result_type(float) if isinstance(signal, Function) else signal.dtype


@functools.partial(jax.jit, static_argnums=0)
@jax.default_matmul_precision("highest")
def _solve(
    layout: Layout,
    descent: Descent,
    model: Model,
    signal: Any,
    init: Any,
    ratio: Array,
    key: Array,
    by_parts: Array,
) -> _Solution:
    dtype, width, row = _dtype(signal), layout.width, descent.prediction_shape
    descent, model, ratio = cast_floats((descent, model, ratio), dtype)
    if descent.prox is not None and layout.n:
        descent = descent.with_prox(take(descent.prox, np.arange(layout.length) % layout.n))

    @jax.checkpoint  # so that a gradient holds the steps of one population at a time
    def one_population(key: Array) -> Population:
        signal_key, init_key, key = jax.random.split(key, 3)
        truth = particles_of(
            signal, "signal", signal_key, width, row if is_multinomial(model) else (), dtype
        )
        start = coefficients(
            particles_of(init, "init", init_key, width, row, dtype), "init", width, descent, dtype
        )
        return evolve(descent, model, truth, start, ratio, key, layout, by_parts)

    found = jax.lax.map(one_population, jax.random.split(key, layout.populations))
    mean = jax.tree.map(lambda values: values.mean(0), found.estimates)

    def pooled(draws: Array) -> Array:
        return draws.reshape(-1, *draws.shape[2:])

    by_step = jax.vmap(pooled, 1)
    theory = Theory(
        **{field.name: getattr(mean, field.name) for field in dataclasses.fields(mean)},
        stderr=jax.tree.map(monte_carlo_error, found.estimates),
        flags=checks.pooled_flags(found.flags),
        iterates=by_step(found.iterates),
        signal=pooled(found.signal),
        predictions=by_step(found.predictions),
        test_predictions=by_step(found.test_predictions),
        targets=jax.tree.map(pooled, found.targets),
        populations=layout.populations,
        steps=jnp.asarray(layout.recording.numbers),
        population_heads=jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found.estimates.heads),
        outputs=descent.outputs,
        head_layout=descent.head_layout
        if descent.head_layout and descent.head_layout.has_constants
        else None,
    )
    apart = checks.parted(*jax.lax.stop_gradient((found.iterates, found.signal))) & stable(
        theory.flags
    )
    return _Solution(theory, found.kinked.any(), jax.tree.map(jnp.any, found.response), apart)
