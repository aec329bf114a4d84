"""`solve`: independent populations of particles, and their mean and spread."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import cast_floats, positive, require_finite
from gdinfer._caching import jit
from gdinfer._devices import with_automatic_sharding
from gdinfer._functions import Function, take
from gdinfer._keys import require_key
from gdinfer._recording import Recording
from gdinfer._sampling import Sampler
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, require_descent, tabulated
from gdinfer.descent.inputs import coefficients
from gdinfer.descent.metrics import row_values
from gdinfer.diagnostics.advice import stable_step_size
from gdinfer.diagnostics.flags import spread_ill_posed
from gdinfer.diagnostics.populations import parted, pooled_flags, with_parting
from gdinfer.diagnostics.stability import stable
from gdinfer.intervals.designs import Correlated
from gdinfer.models import Model, is_multinomial, require_model
from gdinfer.onsager.memory import plan
from gdinfer.state_evolution import checks, inputs, lazy_descent
from gdinfer.state_evolution import particles as recursion
from gdinfer.state_evolution.by_parts import without_noisy_rows
from gdinfer.state_evolution.debiasing import debiased_by_held_out
from gdinfer.state_evolution.features import Features
from gdinfer.state_evolution.population import Layout, Problem, estimates_of
from gdinfer.state_evolution.theory import Estimates, Theory, monte_carlo_error


class _Arguments(NamedTuple):
    """The checked arguments of `solve` whose values can change with no new compilation."""

    descent: Descent
    model: Model
    signal: inputs.Law
    init: inputs.Law | None
    ratio: ArrayLike
    covariance: ArrayLike | None
    metrics: dict[str, Function] | None
    by_parts: Array
    key: Array

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(float) if isinstance(self.signal, Function) else self.signal.dtype


class _Population(NamedTuple):
    """What one population adds to a `Theory`, and what its probes for kinks found, if any ran."""

    estimates: Estimates
    flags: Array
    iterates: Array
    signal: Array
    predictions: Array
    test_predictions: Array
    targets: PyTree
    kinks: checks.Kinks | None


class _Solution(NamedTuple):
    """A theory, the kinks that any population met, and the steps at which they had parted."""

    theory: Theory
    kinks: checks.Kinks | None
    apart: Array


def solve(
    descent: Descent,
    model: Model,
    *,
    signal: ArrayLike | Sampler,
    ratio: ArrayLike,
    key: Array,
    init: ArrayLike | Sampler | None = None,
    particles: int = 40_000,
    populations: int = 10,
    delta_method: str = "auto",
    memory: int | str | None = None,
    record: int | None = None,
    derivatives: bool | None = None,
    design: Correlated | None = None,
    debias: str | None = None,
    metrics: Mapping[str, Callable[..., ArrayLike]] | None = None,
) -> Theory:
    """Predict what `descent` does on m samples of n features, as m and n grow together.

    It works under `jit` and `vmap`, and with derivatives under `grad`. It reports trouble as
    `infer` does.

    Args:
        descent: The algorithm.
        model: The model of the data.
        signal: The true coefficients μ*: a vector, an (n, k*) matrix, or a sampler `(key, shape)`
            of their entries. For k* columns the sampler adds a last axis of that length; for
            `models.multinomial`, one that adds none gets k* = `outputs`.
        ratio: m/n.
        key: A random key.
        init: The start μ⁰, as an array that is paired with a `signal` array row by row, or as a
            sampler. Zeros by default.
        particles: The least number of particles. It is rounded up so that each population holds
            whole copies of the n features, and a few particles for each Gaussian that it remembers.
        populations: How many independent runs share the particles. Their spread gives the
            standard errors.
        delta_method: How the solver with derivatives finds δ. "derivative" differentiates the
            model's response, which must be smooth. "parts" integrates by parts, which suits any
            response but is noisier. "auto" probes the response for jumps, and chooses.
        memory: As for `infer`: by default exact for up to 64 steps, and a fixed cost per step
            beyond. With `derivatives=False` it is always exact.
        record: Keep only every so-many-th step, and the last.
        derivatives: True, the default for independent features, runs the Onsager recursion, which
            needs a smooth loss and update. False runs descent on a lazily drawn Gaussian matrix,
            which takes any loss and update; its time grows as (steps × outputs)², and it gives
            τ, ρ and δ only in part.
        design: `Correlated(covariance)`, for Gaussian features with that (n, n) covariance, which
            may be singular. It implies `derivatives=False`.
        debias: Which of `infer`'s intervals `bias` and `sigma` describe: "residuals", the default
            with derivatives, or "held_out", the only choice without.
        metrics: More test errors, as functions `(prediction, target)` by name. Their values are
            in `theory.metrics`, and their standard errors in `theory.stderr.metrics`.

    Example:
        >>> import gdinfer as gi
        >>> descent = gi.Descent(gi.losses.squared(), steps=5, step_size=0.3)
        >>> model = gi.models.linear()
        >>> theory = solve(descent, model, signal=jax.random.normal, ratio=2, key=jax.random.key(0))
        >>> round(float(theory.bias[-1]), 3)
        1.0
    """
    require_descent(descent)
    require_model(model)
    key = require_key(key, "State evolution")
    checked_ratio = positive(ratio, "ratio")
    if checked_ratio.ndim:
        raise ValueError("ratio must be a single number. Use jax.vmap for several.")
    inputs.require_no_rows(descent.loss, "the loss")
    covariance = inputs.known_covariance(design)
    method = inputs.choose_method(derivatives, design, debias, delta_method, memory)
    descent = tabulated(descent)
    signal_law, init_law, n = inputs.coordinates(descent, signal, init, covariance)
    layout = inputs.lay_out(
        descent,
        n,
        particles=particles,
        populations=populations,
        memory=plan(memory, descent) if method.derivatives else None,
        recording=Recording.of(descent.steps, record),
        debias=method.debias,
    )
    arguments = _Arguments(
        descent=descent,
        model=model,
        signal=signal_law,
        init=init_law,
        ratio=checked_ratio,
        covariance=covariance,
        metrics=inputs.named_metrics(metrics),
        by_parts=jnp.asarray(method.by_parts),
        key=key,
    )
    inputs.require_room(descent, layout, arguments.dtype)

    def attempt(descent: Descent) -> _Solution:
        compiled = functools.partial(_solve, layout)
        return with_automatic_sharding(compiled, arguments._replace(descent=descent))

    def advise() -> str:
        require_finite(theory.signal, "signal")
        require_finite(theory.targets, "The model's response y")
        safe_for_least_squares = 1 / (1 + float(checked_ratio) ** 0.5) ** 2
        return stable_step_size(descent, safe_for_least_squares, lambda d: attempt(d).theory.flags)

    theory, kinks, apart = attempt(descent)
    checks.report_flags(theory, checked_ratio, advise)
    checks.warn_if_parted(apart, theory.steps)
    theory = dataclasses.replace(theory, flags=with_parting(theory.flags, apart))
    if kinks is not None and delta_method == "derivative":
        checks.warn_if_jumps(kinks.response.jump)
    return checks.guard_derivatives(theory, descent, (signal_law, model), kinks)


def _population(
    arguments: _Arguments, features: Features, layout: Layout, key: Array
) -> _Population:
    """Draw one population and evolve it."""
    descent = arguments.descent
    model = arguments.model
    dtype = arguments.dtype
    width = layout.width
    row = descent.prediction_shape
    signal_key, init_key, key = jax.random.split(key, 3)
    signal_row = row if is_multinomial(model) else ()
    signal = inputs.particles_of(arguments.signal, "signal", signal_key, width, signal_row, dtype)
    init = inputs.particles_of(arguments.init, "init", init_key, width, row, dtype)
    problem = Problem(
        signal=signal,
        init=coefficients(init, "init", width, descent, dtype),
        ratio=jnp.asarray(arguments.ratio, dtype),
        features=features,
    )

    kinks = None
    if layout.memory is None:
        history = lazy_descent.evolve(descent, model, problem, layout, key)
    else:
        history, kinks = recursion.evolve(descent, model, problem, layout, key, arguments.by_parts)
    steps = jnp.asarray(layout.recording.numbers)
    if layout.debias == "held_out":
        history = debiased_by_held_out(descent, problem.ratio, steps, history)

    snapshots = history.snapshots
    estimates = estimates_of(descent, problem, layout.recording, history)

    def test_error(metric: Function) -> Array:
        return row_values(
            metric, snapshots.held_out, history.targets, steps, estimates.heads, descent.head_layout
        ).mean(1)

    if arguments.metrics is not None:
        errors = {name: test_error(metric) for name, metric in arguments.metrics.items()}
        estimates = dataclasses.replace(estimates, metrics=errors)
    return _Population(
        estimates=estimates,
        flags=spread_ill_posed(snapshots.flags),
        iterates=snapshots.iterate.coefficients,
        signal=signal,
        predictions=snapshots.fitted,
        test_predictions=snapshots.held_out,
        targets=history.targets,
        kinks=kinks,
    )


def _pool(descent: Descent, layout: Layout, found: _Population) -> Theory:
    """The theory, from populations that are stacked along a first axis."""
    mean = jax.tree.map(lambda values: values.mean(0), found.estimates)
    stderr = jax.tree.map(monte_carlo_error, found.estimates)
    if layout.memory is None:
        mean, stderr = without_noisy_rows(mean, stderr, layout.populations)

    def pooled(draws: Array) -> Array:
        return draws.reshape(-1, *draws.shape[2:])

    pooled_by_step = jax.vmap(pooled, in_axes=1)
    head_layout = descent.head_layout
    has_constants = head_layout is not None and head_layout.has_constants
    return Theory(
        **{field.name: getattr(mean, field.name) for field in dataclasses.fields(mean)},
        stderr=stderr,
        flags=pooled_flags(found.flags),
        iterates=pooled_by_step(found.iterates),
        signal=pooled(found.signal),
        predictions=pooled_by_step(found.predictions),
        test_predictions=pooled_by_step(found.test_predictions),
        targets=jax.tree.map(pooled, found.targets),
        populations=layout.populations,
        steps=jnp.asarray(layout.recording.numbers),
        population_heads=jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found.estimates.heads),
        outputs=descent.outputs,
        head_layout=head_layout if has_constants else None,
        derivatives=layout.memory is not None,
        debias=layout.debias,
    )


@functools.partial(jit, static_argnums=(0,), holder=1)
@jax.default_matmul_precision("highest")
def _solve(layout: Layout, arguments: _Arguments) -> _Solution:
    dtype = arguments.dtype
    descent = cast_floats(arguments.descent, dtype)
    if descent.prox is not None and layout.n is not None:
        descent = descent.with_prox(take(descent.prox, np.arange(layout.length) % layout.n))
    arguments = arguments._replace(
        descent=descent,
        model=cast_floats(arguments.model, dtype),
    )
    covariance = arguments.covariance
    features = Features.of(None if covariance is None else jnp.asarray(covariance, dtype))

    # The checkpoint lets a gradient hold the steps of one population at a time.
    one_population = jax.checkpoint(functools.partial(_population, arguments, features, layout))
    found = jax.lax.map(one_population, jax.random.split(arguments.key, layout.populations))
    theory = _pool(descent, layout, found)
    apart = parted(*jax.lax.stop_gradient((found.iterates, found.signal)))
    return _Solution(
        theory=theory,
        kinks=jax.tree.map(jnp.any, found.kinks),
        apart=apart & stable(theory.flags),
    )
