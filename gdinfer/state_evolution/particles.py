"""One population of particles: descent and the Onsager recursion with Gaussians in place of A."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import row_values
from gdinfer._kernels import finite_or_zero, put
from gdinfer._step import State, advance, extrapolate, initial_state, residuals, step_weights
from gdinfer.descent import Descent
from gdinfer.diagnostics.flags import Flag, raised
from gdinfer.diagnostics.smoothness import loss_flags, update_flags
from gdinfer.diagnostics.stability import Monitor, curvature_score, oscillation_flags, row_losses, stable
from gdinfer.models import Model
from gdinfer.onsager.linearisation import linearise
from gdinfer.onsager.recursion import Recursion, extend_inverse
from gdinfer.onsager.sweep import padded
from gdinfer.state_evolution.gaussians import Process, even_pairs
from gdinfer.state_evolution.information import Information
from gdinfer.state_evolution.theory import Estimates


class Population(NamedTuple):
    """What one population found, and its particles."""

    estimates: Estimates
    flags: Array
    iterates: Array
    predictions: Array
    test_predictions: Array
    targets: Array


class _Carry(NamedTuple):
    """Between steps. `gaussian` is the next gradient point's Z with its intercept; `latest`, the iterate's."""

    state: State
    recursion: Recursion
    information: Information
    monitor: Monitor
    z: Process
    w: Process
    gaussian: Array
    probed: Array
    latest: Array
    fitted: Array
    residuals: Array
    points: Array
    inverse: Array


def evolve(
    descent: Descent, model: Model, signal: Array, init: Array, ratio: Array, key: Array, method: str
) -> Population:
    """Run state evolution with one sample particle and one coordinate particle per entry of `signal`."""
    T, size, width, dtype = descent.steps, padded(descent.steps), signal.size, signal.dtype
    z_key, w_key, noise_key, pair_key, batch_key = jax.random.split(key, 5)
    direction, noise = even_pairs(pair_key, model.draw_noise(noise_key, 16 * width, dtype), width)
    ones, strength = jnp.ones_like(signal), jnp.sqrt(signal @ signal / width)
    y = model.respond(strength * direction, noise)
    # What Z^t adds to Z⁰ is independent of the response. Quantiles of the noise stand in for its heavy tails.
    quantiles = jax.scipy.special.ndtri((jnp.arange(width, dtype=dtype) + 0.5) / width)
    z, _, signal_row = Process.start(z_key, T + 1, [ones, direction, quantiles, y], direction).extend(0, signal)
    z, start, init_row = z.extend(1, init)
    state = initial_state(descent, init)
    start += state.offset

    def step(carry: _Carry, t: Array) -> tuple[_Carry, dict[str, Any]]:
        before = carry.state.coefficients
        weights = step_weights(descent, None, batch_key, t, y)
        residual, curvature = residuals(descent.loss, carry.probed, y, weights, t)
        recursion, tau = carry.recursion.tau_row(descent, t, curvature, ratio)
        points, history = put(carry.points, t, before.point), put(carry.residuals, t, residual)
        echo = tau @ points
        known = jnp.mean(echo * signal) / (ratio * strength)
        information, delta = carry.information.extend(
            descent, t, carry.gaussian, carry.probed, y, weights, carry.recursion.point_row, known
        )
        w, gaussian, w_row = carry.w.extend(t, jnp.sqrt(ratio) * residual)
        gradient = gaussian + echo + ratio * delta * signal

        state = advance(descent, carry.state, gradient, ratio * residual.mean(), t)
        iterate = state.coefficients.iterate
        jacobian, coupled = linearise(descent, before, descent.step_size_at(t).astype(dtype) * gradient, t)
        recursion, rho = recursion.rho_row(descent, t, jacobian, tau)
        z, test, z_row = carry.z.extend(t + 2, iterate)
        test += state.offset
        fitted = test + recursion.iterate_row @ history
        train_loss = row_losses(descent, fitted, y, t).mean()
        monitor = carry.monitor.observe(iterate - before.iterate, train_loss)
        record = {
            "tau": tau[:T],
            "rho": rho[:T],
            "delta": ratio * delta,
            "z_row": z_row,
            "w_row": w_row,
            "iterate": iterate,
            "gradient": gradient,
            "offset": state.offset,
            "test": test,
            "fitted": fitted,
            "train_loss": train_loss,
            "score": curvature_score(curvature),
            "swing": monitor.swing(carry.fitted, fitted),
            "flags": monitor.flags | raised(coupled, Flag.COUPLED),
        }
        point, probed = (
            extrapolate(descent, test, carry.latest, t),
            extrapolate(descent, fitted, carry.fitted, t),
        )
        inverse = extend_inverse(carry.inverse, tau[:T], t)
        carry = _Carry(
            state,
            recursion,
            information,
            monitor,
            z,
            w,
            point,
            probed,
            test,
            fitted,
            history,
            points,
            inverse,
        )
        return carry, record

    empty = jnp.zeros((size, width), dtype)
    carry = _Carry(
        state,
        Recursion.start(descent, state.coefficients, y, width, descent.minibatch, False),
        Information.start(descent, model, direction, strength, noise, size, method),
        Monitor.start(descent, init, start, y),
        z,
        Process.start(w_key, T, [ones, signal, init]),
        *(start,) * 4,
        empty,
        empty,
        jnp.zeros((T, T), dtype),
    )
    carry, found = jax.lax.scan(step, carry, jnp.arange(T))

    step_sizes = descent.step_size_at(jnp.arange(T)).astype(dtype)
    z_factor, w_factor = jnp.concatenate([jnp.stack([signal_row, init_row]), found["z_row"]]), found["w_row"]
    scaled = step_sizes[:, None] * w_factor
    estimates = Estimates(
        tau=step_sizes[:, None] * found["tau"],
        rho=found["rho"],
        delta=step_sizes * found["delta"],
        bias=-carry.inverse @ finite_or_zero(found["delta"]),
        sigma=jnp.linalg.norm(carry.inverse @ finite_or_zero(w_factor), axis=1),
        risk=row_values(descent.loss, found["test"], y).mean(1),
        train_loss=found["train_loss"],
        estimation_error=jnp.sum((found["z_row"] - signal_row) ** 2, axis=1),
        overlap=found["z_row"] @ signal_row,
        intercepts=found["offset"],
        tau_unscaled=found["tau"],
        cov_z=z_factor @ z_factor.T,
        cov_w=scaled @ scaled.T,
    )
    flags = found["flags"] | raised(~jnp.isfinite(estimates.risk), Flag.DIVERGED)
    flags |= oscillation_flags(descent, found["swing"], estimates.sigma)
    usable = stable(flags)
    flags |= raised(usable & (found["score"] <= 1), Flag.FLAT)
    flags |= loss_flags(descent, start, found["fitted"], y, usable)
    flags |= update_flags(descent, carry.points[:T], found["gradient"], usable)
    return Population(estimates, flags, found["iterate"], found["fitted"], found["test"], y)
