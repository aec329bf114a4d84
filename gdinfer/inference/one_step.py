"""One step on a data set: descend, recur, record."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import by_output, by_unit, quotient, root
from gdinfer.descent.description import Clock, Descent, Tick
from gdinfer.descent.rows import assess, row_losses, step_weights
from gdinfer.descent.step import descend
from gdinfer.diagnostics.flags import Flag, raised
from gdinfer.diagnostics.monitor import Observation, Update
from gdinfer.diagnostics.precision import measure
from gdinfer.diagnostics.stability import is_flat
from gdinfer.inference.debiasing import Debiased
from gdinfer.inference.inputs import Data
from gdinfer.inference.state import Record, State
from gdinfer.onsager.linearisation import linearise
from gdinfer.onsager.past import Past
from gdinfer.onsager.probed import Probed
from gdinfer.onsager.recursion import echo
from gdinfer.onsager.sides import nudge


class Rows(NamedTuple):
    """The step's rows of τ̃ and ρ̃, each stacked with any draws of its error, and the row that R is solved from."""

    tau_tilde: Array
    rho_tilde: Array
    divisor: Array


def take_step(descent: Descent, data: Data, state: State) -> tuple[State, Record, Rows]:
    A, y, before, outputs = data.A, data.y, state.position, descent.outputs
    tick = descent.tick(state.clock, A.dtype)

    # Descend.
    key = None if state.key_data is None else jax.random.wrap_key_data(state.key_data, impl=state.key_kind)
    weights = step_weights(descent, data.weights_at(state.clock.entry), key, tick.step, before.fitted)
    after, (derivatives, gradient, move) = descend(descent, A, y, weights, before, tick)
    iterate, point = after.learner.iterate, before.learner.point.coefficients

    # Recur.
    jacobian, twins, steep = linearise(descent, before.learner, move, tick, state.twins)
    past, slot, (errors,), discarded = state.past.opened(tick, (state.errors,))
    recursion, rows = _recur(descent, A, state, past, tick, slot, derivatives.curvature, jacobian)
    u, g = -by_output(derivatives.slope), -by_output(gradient)
    past, (scores, correction) = past.extended(slot, recursion, rows.divisor, u, g)
    held_out = after.fitted - by_unit(echo(rows.rho_tilde[0], past.u), outputs)
    debiased = state.geometry.debias(A, by_output(point), scores, correction, state.freedom)

    # Record.
    train_loss = row_losses(descent, after.fitted, y, iterate.head, tick.step).mean()
    risk, risk_stderr, test_slope = assess(descent, held_out, y, iterate.head, tick.step)
    variance = jnp.diag(debiased.covariance)
    interval_noise, energy_noise = 0.0, jnp.zeros_like(variance)
    if errors is not None:
        errors, shifts = errors.extend(slot, rows.tau_tilde)
        interval_noise, energy_noise = _noise(debiased, echo(shifts, past.solved.sums[1]))
    precision = measure(rows.rho_tilde, past.u, test_slope, risk_stderr, interval_noise, discarded)
    seen = Observation(
        Update(before.learner, move, tick), steep, derivatives, iterate.coefficients - before.learner.iterate.coefficients,
        before.fitted, after.fitted, train_loss, risk, variance.mean(), precision,
    )  # fmt: skip
    monitor = state.monitor
    if isinstance(recursion, Probed) and len(u) == 1:
        unresolved = is_flat(derivatives.curvature) & is_flat(-derivatives.curvature) & u.any()
        monitor = monitor._replace(flags=monitor.flags | raised(unresolved, Flag.UNRESOLVED))
    monitor, flags = monitor.check(descent, y, state.clock, seen)

    def per_output(values: Array) -> Array:
        return values.reshape(descent.prediction_shape)

    record = Record(
        step=tick.step + 1,
        iterate=iterate.coefficients,
        intercept=iterate.offset,
        head=descent.head_layout and descent.head_layout.filled(iterate.head, constants=False),
        debiased=by_unit(debiased.estimates, outputs),
        sigma=per_output(root(variance)),
        covariance=debiased.covariance.reshape(2 * descent.prediction_shape),
        scores=by_unit(debiased.scores, outputs),
        loo_predictions=held_out,
        risk=risk,
        risk_stderr=risk_stderr,
        train_loss=train_loss,
        flags=flags,
        signal_energy=per_output(debiased.energy),
        signal_energy_stderr=per_output(debiased.energy_stderr),
        signal_energy_noise=per_output(energy_noise),
        point=point,
        gradient=-gradient,
        step_size=tick.step_size,
    )
    clock = Clock(*(count + 1 for count in state.clock))
    changes = {"clock": clock, "position": after, "past": past, "twins": twins, "errors": errors, "monitor": monitor}
    return dataclasses.replace(state, **changes), record, rows


def _recur(
    descent: Descent, A: Array, state: State, past: Past, tick: Tick, slot: Array, curvature: Array, jacobian: Array
) -> tuple[Any, Rows]:
    """The newest rows: by Algorithm 1 for independent features, and by probes for correlated ones."""
    if not isinstance(past.recursion, Probed):
        recursion, tau_tilde = past.recursion.tau_row(slot, curvature, len(A) / A.shape[1])
        recursion, rho_tilde = recursion.rho_row(descent, tick, slot, jacobian, tau_tilde[0])
        return recursion, Rows(tau_tilde, rho_tilde, tau_tilde[0])
    probed, tau_tilde, rho_tilde, projected = past.recursion.rows(
        descent, tick, slot, A, curvature, jacobian, past.slots is None
    )
    if state.geometry.space is None:
        return probed, Rows(tau_tilde, rho_tilde, tau_tilde[0])
    # The leverages give the diagonal of tr PK exactly.
    here, diagonal = nudge(slot, len(past.u), 1, bool), -curvature @ (1 - state.geometry.space.leverage)
    return probed, Rows(tau_tilde, rho_tilde, jnp.where(here, diagonal[:, None], projected))


def _noise(debiased: Debiased, shifts: Array) -> tuple[Array, Array]:
    """From draws (draws, k, n) of the debiased iterate's error: its largest size over σ, and the energy's error."""
    estimates, covariance, shifts = jax.lax.stop_gradient((debiased.estimates, debiased.covariance, shifts))
    squares = (shifts**2).mean((0, 2))
    along = 2 * (shifts * estimates).mean(2)
    return jnp.sqrt(quotient(squares, jnp.diag(covariance)).max()), jnp.sqrt((along**2).mean(0))
