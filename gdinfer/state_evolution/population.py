"""One population of particles, from its draws to its estimates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import by_output, root
from gdinfer._recording import Recording
from gdinfer._roughness import Roughness
from gdinfer.descent import Descent
from gdinfer.diagnostics.flags import spread_ill_posed
from gdinfer.models import Model
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.recursion import paper_rows
from gdinfer.state_evolution.information import Truth, probe_response
from gdinfer.state_evolution.particles import ParticleRecord, Particles, Setting, start, take_step
from gdinfer.state_evolution.theory import Estimates


class Layout(NamedTuple):
    """What fixes the compiled program.

    Attributes:
        n: The number of coordinates, if a vector told it.
        width: The number of sample particles in a population, and of coordinate particles.
        length: How many coordinates the update sees at a time.
        populations: How many there are.
        memory: The recursion's.
        recording: The steps to keep.
    """

    n: int | None
    width: int
    length: int
    populations: int
    memory: Memory
    recording: Recording


class Population(NamedTuple):
    """What one population found, its particles, whether descent met a kink, and how rough the response is."""

    estimates: Estimates
    flags: Array
    iterates: Array
    signal: Array
    predictions: Array
    test_predictions: Array
    targets: Any
    kinked: Array
    response: Roughness


def evolve(
    descent: Descent,
    model: Model,
    signal: Array,
    init: Array,
    ratio: Array,
    key: Array,
    layout: Layout,
    by_parts: Any,
) -> Population:
    """Run state evolution with one sample particle and one coordinate particle per row of `signal`.

    `by_parts` says whether to find δ by parts for a smooth response, and whether for one that jumps.
    """
    keys, recording = jax.random.split(key, 5), layout.recording
    truth = Truth.draw(model, signal, keys[2], keys[3])
    setting = Setting(truth, truth.respond(truth.indices), ratio, keys[4], layout.n is not None)
    response = probe_response(*jax.lax.stop_gradient((descent, truth)))
    smooth = ~jnp.where(response.jump, by_parts[1], by_parts[0])
    first = start(descent, setting, init, layout.length, layout.memory, smooth, keys[:2])

    def step(particles: Particles, t: Array) -> tuple[Particles, ParticleRecord]:
        particles, found = take_step(descent, setting, particles, t)
        past, blocks = particles.past.expanded(found.rows, t, jnp.asarray(recording.numbers - 1))
        return particles._replace(past=past), found._replace(rows=blocks)

    last, found = recording.run(
        step, first._replace(past=first.past.recording(recording.kept, first.recursion.table_dtype))
    )
    estimates, flags = (
        _estimates(descent, signal, init, ratio, recording, found),
        spread_ill_posed(found.flags),
    )
    draws = (found.iterate.coefficients, signal, found.fitted, found.held_out, setting.y)
    return Population(estimates, flags, *draws, last.monitor.kinked, response)


def _estimates(
    descent: Descent,
    signal: Array,
    init: Array,
    ratio: Array,
    recording: Recording,
    found: ParticleRecord,
) -> Estimates:
    (T, k, width), row = found.u.shape, descent.prediction_shape
    sizes = descent.step_size_at(recording.numbers - 1).astype(signal.dtype)
    tau, rho = jax.vmap(lambda blocks, size: paper_rows(descent, blocks, size, sizes))(
        found.rows, sizes
    )
    iterates, truth = jax.vmap(by_output)(found.iterate.coefficients), by_output(signal)
    vectors = jnp.concatenate([truth, by_output(init), iterates.reshape(-1, width)])
    moves = (sizes[:, None, None] * found.u).reshape(-1, width)

    def by_signal(blocks: Array) -> Array:
        return blocks if row or signal.ndim > 1 else blocks[:, 0, 0]

    return Estimates(
        tau=tau,
        rho=rho,
        delta=by_signal(sizes[:, None, None] * found.delta),
        bias=by_signal(found.bias.swapaxes(1, 2)),
        sigma=root(jnp.diagonal(found.covariance, axis1=1, axis2=2)).reshape(T, *row),
        risk=found.risk,
        train_loss=found.train_loss,
        estimation_error=((iterates - truth) ** 2).mean(2).sum(1)
        if len(truth) == k
        else jnp.full_like(sizes, jnp.nan),
        overlap=by_signal(iterates @ truth.T / width),
        intercepts=jax.vmap(lambda iterate: iterate.offset)(found.iterate),
        tau_unscaled=found.rows[:, 0].reshape(tau.shape),
        cov_z=vectors @ vectors.T / width,
        cov_w=(ratio * (moves @ moves.T) / width)
        .reshape(T, k, T, k)
        .swapaxes(1, 2)
        .reshape(tau.shape),
        covariance=found.covariance.reshape(T, *row, *row),
        heads=descent.head_layout
        and descent.head_layout.filled(found.iterate.head, constants=False),
    )
