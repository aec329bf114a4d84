"""State evolution with derivatives: the Onsager recursion, run on particles.

A step is that on data, with Gaussians in place of the two products with A:

Aᵀu = W + Σ_a τ̃_a v_a + δ̃ μ*      Cov(W_t, W_s) = φ E u_t u_sᵀ     v is the gradient point
Aμ  = Z + Σ_a ρ̃_a u_a             Cov(Z^t, Z^s) = E μ^t μ^sᵀ
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import by_output, by_unit, put
from gdinfer._types import PyTree
from gdinfer.descent.description import Clock, Descent
from gdinfer.descent.rows import assess, derivatives, row_losses, step_weights
from gdinfer.descent.step import Position, Transition, whole_gradient
from gdinfer.descent.update import extrapolate
from gdinfer.diagnostics.info import StepInfo
from gdinfer.diagnostics.monitor import Monitor
from gdinfer.engine.findings import OnsagerFinding
from gdinfer.models import Model
from gdinfer.onsager.errors import may_be_noisy
from gdinfer.onsager.linearisation import state_components, uniform_curvature, uniform_update
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.past import Past
from gdinfer.onsager.recursion import Recursion
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.tables import contract
from gdinfer.onsager.twins import Feedback
from gdinfer.state_evolution.checks import Kinks
from gdinfer.state_evolution.copies import Copies
from gdinfer.state_evolution.gaussians import Process
from gdinfer.state_evolution.information import Information, Truth, probe_response
from gdinfer.state_evolution.population import DebiasedLaw, History, Layout, Problem, Snapshot


class ParticleSetting(NamedTuple):
    """What stands in for a data set.

    Attributes:
        truth: The signal and the model.
        y: The particles' responses.
        ratio: m/n.
        key: That of the minibatches.
        sized: Whether n is known.
    """

    truth: Truth
    y: PyTree
    ratio: Array
    key: Array
    sized: bool


class Points(NamedTuple):
    """(slots, k, particles), the sums of the gradient points."""

    sums: Array

    def merged(self, merge: Merge) -> Self:
        return self._replace(sums=merge.sums(self.sums))


class Particles(NamedTuple):
    """A population between two steps, with the predictions of its iterate and gradient point."""

    copies: Copies
    fitted: Array
    at_point: Array
    past: Past
    recursion: Recursion
    z: Process
    w: Process
    information: Information
    points: Points
    monitor: Monitor

    @property
    def position(self) -> Position:
        """Where descent is, with the learner of the first copy."""
        return Position(learner=self.copies.first, fitted=self.fitted, at_point=self.at_point)


class ParticleRecord(NamedTuple):
    """What one step found.

    Attributes:
        snapshot: The particles.
        rows: The step's rows of τ̃ and ρ̃, stacked.
        delta: (k, k*), δ̃.
        debiased: The law of the paper's debiased iterate, whose bias is −τ̃⁻¹δ̃.
    """

    snapshot: Snapshot
    rows: Array
    delta: Array
    debiased: DebiasedLaw


def start(
    descent: Descent,
    setting: ParticleSetting,
    init: Array,
    length: int,
    memory: Memory,
    smooth: Array,
    keys: Array,
) -> Particles:
    """The particles before the first step.

    Args:
        descent: The algorithm.
        setting: What stands in for the data.
        init: (particles,) or (particles, k).
        length: How many coordinates the update sees at a time.
        memory: The recursion's.
        smooth: Whether δ is found by differentiating the response.
        keys: Two, for Z and for W.
    """
    truth = setting.truth
    k = descent.outputs or 1
    width = len(init)
    dtype = init.dtype
    copies = Copies.start(descent, init, length, memory.size)
    ones = jnp.ones((1, width), dtype)
    given = jnp.concatenate([by_output(truth.signal), by_output(init)])
    against = truth.independent_of_draws(setting.y)
    z, gaussians = Process.start(keys[0], memory, k, against, given, truth.directions)
    w, _ = Process.start(keys[1], memory, k, jnp.concatenate([ones, given]), given[:0], given[:0])
    fitted = by_unit(gaussians[-k:], descent.outputs) + copies.iterate.offset[None]

    recursion = Recursion.start(
        memory,
        k=k,
        components=len(state_components(descent, copies.first)),
        samples=1 if uniform_curvature(descent, setting.y, dtype) else width,
        coordinates=1 if uniform_update(descent, dtype) else width,
        dtype=dtype,
    )
    past = Past.start(memory, by_output(fitted), jnp.zeros((k, len(truth.basis)), dtype))
    position = Position(learner=copies.first, fitted=fitted, at_point=fitted)
    return Particles(
        copies=copies,
        fitted=fitted,
        at_point=fitted,
        past=past,
        recursion=recursion,
        z=z,
        w=w,
        information=Information.start(truth, smooth, memory.size, k),
        points=Points(jnp.zeros_like(past.u)),
        monitor=Monitor.start(descent, position, init).accepting(descent, setting.y),
    )


def take_step(
    descent: Descent, setting: ParticleSetting, before: Particles, t: Array
) -> tuple[Particles, ParticleRecord]:
    """The step of index t."""
    truth, y, ratio, key, sized = setting
    outputs = descent.outputs
    clock = Clock(step=t, age=t, entry=t)
    tick = descent.tick(clock, ratio.dtype)
    point = before.copies.point
    slots, _, width = before.past.u.shape
    by_slot = (
        before.recursion,
        before.copies,
        before.z,
        before.w,
        before.information,
        before.points,
    )
    past, slot, by_slot, discarded = before.past.opened(tick, before.recursion.rho_iterate, by_slot)
    recursion, copies, z, w, information, points = by_slot

    # The samples give the gradient.
    weights = step_weights(descent, None, key, t, before.fitted)
    found = derivatives(descent, before.at_point, y, point.head, weights, t)
    assert found.curvature is not None
    u = -by_output(found.slope)

    def u_of(shift: Array, y: PyTree) -> Array:
        predictions = before.at_point + by_unit(shift, outputs)
        return -by_output(derivatives(descent, predictions, y, point.head, weights, t).slope)

    recursion, (tau_tilde, _) = recursion.tau_row(slot, found.curvature, ratio, draws=False)
    points = Points(put(points.sums, slot, by_output(point.coefficients)))
    onsager_term = contract(tau_tilde, points.sums)
    information, delta = information.extend(
        slot, truth, u_of, u, recursion.rho_point, onsager_term / ratio
    )
    w, gaussian = w.extend(slot, slots, jnp.sqrt(ratio) * u)
    g = gaussian + onsager_term + ratio * delta @ by_output(truth.signal)

    # The coordinates give the predictions.
    gradient = whole_gradient(descent, found, -by_unit(g, outputs), width / ratio)
    feedback = Feedback(tau_tilde=tau_tilde, u=u, u_sums=past.u)
    copies, move, jacobian, jumped = copies.stepped(descent, gradient, tick, slot, feedback)
    recursion, rho_tilde = recursion.rho_row(
        descent, tick, slot, jacobian, tau_tilde, may_be_noisy(descent), copies.corrected
    )
    past, scores, solved_delta = past.extended(slot, tau_tilde, u, ratio * delta)
    iterate = copies.iterate
    z, gaussian = z.extend(slot, slots, by_output(iterate.coefficients))
    held_out = by_unit(gaussian, outputs) + iterate.offset[None]
    fitted = held_out + by_unit(contract(rho_tilde.value, past.u), outputs)
    after = before._replace(
        copies=copies,
        fitted=fitted,
        at_point=extrapolate(descent, fitted, before.fitted, tick),
        past=past,
        recursion=recursion,
        z=z,
        w=w,
        information=information,
        points=points,
    )

    # Record. The sampling error of τ̃ shows in the spread of the populations.
    info = StepInfo(
        clock=clock,
        transition=Transition(
            before=before.position,
            after=after.position,
            tick=tick,
            derivatives=found,
            gradient=gradient.coefficients,
            move=move,
        ),
        change=iterate.coefficients - before.copies.iterate.coefficients,
        train_loss=row_losses(descent, fitted, y, iterate.head, t).mean(),
        risk=assess(descent, held_out, y, iterate.head, t),
        onsager=OnsagerFinding(
            tau_tilde=tau_tilde,
            rho_tilde=rho_tilde,
            u_sums=past.u,
            scores=scores,
            ratio=ratio,
            jumped=jumped,
            discarded=discarded,
        ),
    )
    monitor, flags = before.monitor.check(descent, y, info, sized)
    record = ParticleRecord(
        snapshot=Snapshot(
            iterate=iterate,
            u=u,
            fitted=fitted,
            held_out=held_out,
            risk=info.risk.mean,
            train_loss=info.train_loss,
            flags=flags,
        ),
        rows=jnp.stack([tau_tilde, rho_tilde.value]),
        delta=ratio * delta,
        debiased=DebiasedLaw(bias=-solved_delta, covariance=ratio * scores @ scores.T / width),
    )
    return after._replace(monitor=monitor), record


def evolve(
    descent: Descent, model: Model, problem: Problem, layout: Layout, key: Array, by_parts: Array
) -> tuple[History, Kinks]:
    """Run the recursion on one population.

    `by_parts` says whether to find δ by parts for a smooth response, and for one that jumps.
    """
    assert layout.memory is not None
    keys = jax.random.split(key, 5)
    recording = layout.recording
    truth = Truth.draw(model, problem.signal, keys[2], keys[3])
    setting = ParticleSetting(
        truth=truth,
        y=truth.respond(truth.indices),
        ratio=problem.ratio,
        key=keys[4],
        sized=layout.n is not None,
    )
    response = probe_response(*jax.lax.stop_gradient((descent, truth)))
    smooth = ~jnp.where(response.jump, by_parts[1], by_parts[0])
    first = start(descent, setting, problem.init, layout.length, layout.memory, smooth, keys[:2])
    first = first._replace(past=first.past.recording(recording.kept, first.recursion.table_dtype))

    def step(particles: Particles, t: Array) -> tuple[Particles, ParticleRecord]:
        particles, record = take_step(descent, setting, particles, t)
        past, blocks = particles.past.expanded(record.rows, t, jnp.asarray(recording.numbers - 1))
        return particles._replace(past=past), record._replace(rows=blocks)

    last, records = recording.run(step, first)
    history = History(
        snapshots=records.snapshot,
        rows=records.rows,
        delta=records.delta,
        debiased=records.debiased,
        indices=truth.indices,
        targets=setting.y,
    )
    return history, Kinks(descent=last.monitor.kinked, response=response)
