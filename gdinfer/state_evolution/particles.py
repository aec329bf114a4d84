"""One step on particles: that of `inference.one_step`, with Gaussians in place of the two products with A.

Aᵀu = W + Σ_a τ̃_a v_a + δ̃ μ*        Cov(W_t, W_s) = φ E u_t u_sᵀ       v is the gradient point
Aμ  = Z + Σ_a ρ̃_a u_a               Cov(Z^t, Z^s) = E μ^t μ^sᵀ
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import by_output, by_unit, put
from gdinfer.descent.description import Clock, Descent
from gdinfer.descent.rows import assess, derivatives, row_losses, step_weights
from gdinfer.descent.step import whole_gradient
from gdinfer.descent.update import Parameters, extrapolate
from gdinfer.diagnostics.monitor import Monitor, Observation, Update
from gdinfer.diagnostics.precision import measure
from gdinfer.onsager.errors import may_be_noisy
from gdinfer.onsager.linearisation import state_components, uniform_curvature, uniform_update
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.past import Past
from gdinfer.onsager.recursion import Recursion, contract
from gdinfer.onsager.slots import Merge
from gdinfer.state_evolution.copies import Copies
from gdinfer.state_evolution.gaussians import Process
from gdinfer.state_evolution.information import Information, Truth

_RESPONSES = 16  # the most columns of y that the draws are made orthogonal to


class Setting(NamedTuple):
    """What stands in for a data set: the truth, its responses, m/n, the minibatches' key, and whether n is known."""

    truth: Truth
    y: Any
    ratio: Array
    key: Array
    sized: bool


class Points(NamedTuple):
    """(slots, k, particles), the sums of the gradient points."""

    sums: Array

    def merged(self, merge: Merge) -> "Points":
        return Points(merge.sums(self.sums))


class Particles(NamedTuple):
    """A population between two steps, with the predictions of its iterate and of its gradient point."""

    copies: Copies
    fitted: Array
    at_point: Array
    past: Past
    z: Process
    w: Process
    information: Information
    points: Points
    monitor: Monitor


class Finding(NamedTuple):
    """What one step found. `rows` stacks those of τ̃ and ρ̃; `delta` is δ̃ and `bias` is −τ̃⁻¹δ̃, both (k, k*)."""

    rows: Array
    delta: Array
    bias: Array
    covariance: Array
    iterate: Parameters
    u: Array
    fitted: Array
    held_out: Array
    risk: Array
    train_loss: Array
    flags: Array


def start(
    descent: Descent,
    setting: Setting,
    init: Array,
    length: int,
    memory: Memory,
    smooth: Array,
    keys: Array,
) -> Particles:
    """Before the first step. The update sees `length` coordinates at a time; the two keys are for Z and W."""
    truth, y, k, width, dtype = (
        setting.truth,
        setting.y,
        descent.outputs or 1,
        len(init),
        init.dtype,
    )
    copies, ones = Copies.start(descent, init, length, memory.size), jnp.ones((1, width), dtype)
    given = jnp.concatenate([by_output(truth.signal), by_output(init)])
    # What Z^t adds to Z⁰ is independent of the response. Quantiles of the noise stand in for its heavy tails.
    quantiles = jax.scipy.special.ndtri((jnp.arange(width, dtype=dtype) + 0.5) / width)
    responses = jnp.concatenate(
        [leaf.reshape(width, -1).T.astype(dtype) for leaf in jax.tree.leaves(y)]
    )
    against = jnp.concatenate([ones, truth.directions, quantiles[None], responses[:_RESPONSES]])
    z, gaussians = Process.start(keys[0], memory, k, against, given, truth.directions)
    w, _ = Process.start(keys[1], memory, k, jnp.concatenate([ones, given]), given[:0], given[:0])
    fitted = by_unit(gaussians[-k:], descent.outputs) + copies.iterate.offset

    samples = 1 if uniform_curvature(descent, y, dtype) else width
    coordinates = 1 if uniform_update(descent, dtype) else width
    recursion = Recursion.start(
        memory, k, len(state_components(descent, copies.first)), samples, coordinates, dtype
    )
    past = Past.start(memory, recursion, by_output(fitted), jnp.zeros((k, len(truth.basis)), dtype))
    information, points = (
        Information.start(truth, smooth, memory.size, k),
        Points(jnp.zeros_like(past.u)),
    )
    monitor = Monitor.start(descent, copies.first, fitted, init).facing(descent, y)
    return Particles(copies, fitted, fitted, past, z, w, information, points, monitor)


def take_step(
    descent: Descent, setting: Setting, before: Particles, t: Array
) -> tuple[Particles, Finding]:
    (truth, y, ratio, key, sized), outputs, clock = setting, descent.outputs, Clock(t, t, t)
    tick, point, (slots, _, width) = (
        descent.tick(clock, ratio.dtype),
        before.copies.point,
        before.past.u.shape,
    )
    remembered = (before.copies, before.z, before.w, before.information, before.points)
    past, slot, (copies, z, w, information, points), discarded = before.past.opened(
        tick, remembered
    )

    # The samples give the gradient.
    weights = step_weights(descent, None, key, t, before.fitted)
    found = derivatives(descent, before.at_point, y, point.head, weights, t)

    def u_of(shift: Array, y: Any) -> Array:
        predictions = before.at_point + by_unit(shift, outputs)
        return -by_output(derivatives(descent, predictions, y, point.head, weights, t).slope)

    recursion, tau_tilde = past.recursion.tau_row(slot, found.curvature, ratio, draws=False)
    u, points = (
        -by_output(found.slope),
        Points(put(points.sums, slot, by_output(point.coefficients))),
    )
    echoed = contract(tau_tilde[0], points.sums)
    information, delta = information.extend(
        slot, truth, u_of, u, recursion.rho_point, echoed / ratio
    )
    w, gaussian = w.extend(slot, slots, jnp.sqrt(ratio) * u)
    g = gaussian + echoed + ratio * delta @ by_output(truth.signal)

    # The coordinates give the predictions.
    gradient = whole_gradient(descent, found, -by_unit(g, outputs), width / ratio)
    copies, move, jacobian, jumped = copies.stepped(
        descent, gradient, tick, slot, tau_tilde[0], u, past.u
    )
    draws = may_be_noisy(descent)
    recursion, rho_tilde = recursion.rho_row(
        descent, tick, slot, jacobian, tau_tilde[0], draws, copies.corrected
    )
    past, (scores, solved) = past.extended(slot, recursion, tau_tilde[0], u, ratio * delta)
    iterate = copies.iterate
    z, gaussian = z.extend(slot, slots, by_output(iterate.coefficients))
    held_out = by_unit(gaussian, outputs) + iterate.offset
    fitted = held_out + by_unit(contract(rho_tilde[0], past.u), outputs)

    # Record. The sampling error of τ̃ shows in the spread of the populations.
    train_loss, covariance = (
        row_losses(descent, fitted, y, iterate.head, t).mean(),
        ratio * scores @ scores.T / width,
    )
    risk = assess(descent, held_out, y, iterate.head, t)
    change = iterate.coefficients - before.copies.iterate.coefficients
    seen = Observation(
        Update(before.copies.first, move, tick), jumped, found, change,
        before.fitted, fitted, train_loss, risk.mean, jnp.diag(covariance).mean(),
        measure(rho_tilde, past.u, risk, train_loss, 0.0, discarded),
    )  # fmt: skip
    monitor, flags = before.monitor.check(descent, y, clock, seen, sized)
    at_point, rows = (
        extrapolate(descent, fitted, before.fitted, tick),
        jnp.stack([tau_tilde[0], rho_tilde[0]]),
    )
    after = Particles(copies, fitted, at_point, past, z, w, information, points, monitor)
    return after, Finding(
        rows,
        ratio * delta,
        -solved,
        covariance,
        iterate,
        u,
        fitted,
        held_out,
        risk.mean,
        train_loss,
        flags,
    )
