"""One step on a data set: descend, recur, record."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._flags import Flag
from gdinfer._kernels import by_output, by_unit, quotient, root
from gdinfer.descent.description import Clock, Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.rows import assess, row_losses, step_weights
from gdinfer.descent.step import descend
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.monitor import Observation, Update
from gdinfer.diagnostics.precision import measure
from gdinfer.diagnostics.stability import is_flat
from gdinfer.inference.state import Record, State
from gdinfer.intervals.debiasing import Debiased
from gdinfer.onsager.errors import may_be_noisy
from gdinfer.onsager.linearisation import linearise, update_map
from gdinfer.onsager.past import Past
from gdinfer.onsager.probed import Probed
from gdinfer.onsager.recursion import contract
from gdinfer.onsager.sides import impulse
from gdinfer.onsager.twins import Twins


class Rows(NamedTuple):
    """The step's rows of τ̃ and ρ̃, each stacked with any draws of its error, and the row that R is solved from."""

    tau_tilde: Array
    rho_tilde: Array
    divisor: Array


def take_step(descent: Descent, data: Data, state: State) -> tuple[State, Record, Rows]:
    A, y, before, outputs = data.A, data.y, state.position, descent.outputs
    tick = descent.tick(state.clock, A.dtype)

    # Descend.
    key = (
        None
        if state.key_data is None
        else jax.random.wrap_key_data(state.key_data, impl=state.key_kind)
    )
    weights = step_weights(
        descent, data.weights_at(state.clock.entry), key, tick.step, before.fitted
    )
    after, (derivatives, gradient, move) = descend(descent, A, y, weights, before, tick)
    iterate, point = after.learner.iterate, before.learner.point.coefficients

    # Recur.
    past, slot, (errors, twins), discarded = state.past.opened(tick, (state.errors, state.twins))
    update, u, g = (
        Update(before.learner, move, tick),
        -by_output(derivatives.slope),
        -by_output(gradient),
    )
    if isinstance(past.recursion, Probed):
        recursion, twins, jumped, rows = _by_probes(
            descent, A, state, past, twins, slot, derivatives.curvature, update
        )
    else:
        rho_point, draws = past.recursion.rho_point, errors is not None or may_be_noisy(descent)
        recursion, tau_tilde = past.recursion.tau_row(
            slot, derivatives.curvature, len(A) / A.shape[1], draws
        )
        jacobian, twins, jumped = _jacobian(
            descent, update, twins, slot, tau_tilde[0], twins and twins.share(u, past.u)
        )
        mend = twins and (lambda means: twins.corrected(means, twins.slopes()))
        recursion, rho_tilde = recursion.rho_row(
            descent, tick, slot, jacobian, tau_tilde[0], draws, mend
        )
        rows = Rows(tau_tilde, rho_tilde, tau_tilde[0])
    past, (scores, correction) = past.extended(slot, recursion, rows.divisor, u, g)
    held_out = after.fitted - by_unit(contract(rows.rho_tilde[0], past.u), outputs)
    debiased = state.geometry.debias(A, by_output(point), scores, correction, state.freedom)

    # Record.
    train_loss = row_losses(descent, after.fitted, y, iterate.head, tick.step).mean()
    risk = assess(descent, held_out, y, iterate.head, tick.step)
    variance = jnp.diag(debiased.covariance)
    interval_noise: Array | float = 0.0
    energy_noise, rho_draws = jnp.zeros_like(variance), rows.rho_tilde
    if errors is not None:
        errors, shifts, rho_draws = errors.extend(slot, rows.tau_tilde, rho_point, rows.rho_tilde)
        interval_noise, energy_noise = _noise(debiased, contract(shifts, past.solved.sums[1]))
    precision = measure(rho_draws, past.u, risk, train_loss, interval_noise, discarded)
    seen = Observation(
        update, jumped, derivatives, iterate.coefficients - before.learner.iterate.coefficients,
        before.fitted, after.fitted, train_loss, risk.mean, variance.mean(), precision, after.fitted - held_out,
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
        risk=risk.mean,
        risk_stderr=risk.stderr,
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
    changes = {
        "clock": clock,
        "position": after,
        "past": past,
        "twins": twins,
        "errors": errors,
        "monitor": monitor,
    }
    return dataclasses.replace(state, **changes), record, rows


def _jacobian(
    descent: Descent,
    update: Update,
    twins: Twins | None,
    slot: Array,
    tau_tilde: Array | None = None,
    share: Any = 1,
) -> tuple[Array, Twins | None, Array]:
    """The update's derivative, the twins after it, and whether it jumped."""
    apply, inputs = update_map(descent, *update)
    jacobian = linearise(descent, apply, inputs)
    if twins is None:
        return jacobian, None, jnp.array(False)
    twins, jacobian, jumped = twins.follow(apply, inputs, jacobian, slot, tau_tilde, share)
    return jacobian, twins, jumped


def _by_probes(
    descent: Descent,
    A: Array,
    state: State,
    past: Past,
    twins: Twins | None,
    slot: Array,
    curvature: Array,
    update: Update,
) -> tuple[Probed, Twins | None, Array, Rows]:
    """The newest rows for correlated features."""
    jacobian, twins, jumped = _jacobian(descent, update, twins, slot)
    probed, tau_tilde, rho_tilde, projected = past.recursion.rows(
        descent, update.tick, slot, A, curvature, jacobian, past.slots is None
    )
    if state.geometry.space is None:
        return probed, twins, jumped, Rows(tau_tilde, rho_tilde, tau_tilde[0])
    # The leverages give the diagonal of tr PK exactly.
    here, diagonal = (
        impulse(slot, len(past.u), 1, bool),
        -curvature @ (1 - state.geometry.space.leverage),
    )
    return (
        probed,
        twins,
        jumped,
        Rows(tau_tilde, rho_tilde, jnp.where(here, diagonal[:, None], projected)),
    )


def _noise(debiased: Debiased, shifts: Array) -> tuple[Array, Array]:
    """From draws (draws, k, n) of the debiased iterate's error: its largest size over σ, and the energy's error."""
    estimates, covariance, shifts = jax.lax.stop_gradient(
        (debiased.estimates, debiased.covariance, shifts)
    )
    squares = (shifts**2).mean((0, 2))
    along = 2 * (shifts * estimates).mean(2)
    return jnp.sqrt(quotient(squares, jnp.diag(covariance)).max()), jnp.sqrt((along**2).mean(0))
