"""`infer`: descent and the Onsager recursion in one compiled scan."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arrays import average, cast_floats, derived_key, finite_or_zero, require_memory
from gdinfer._step import data_step, initial_position, initial_state, step_weights
from gdinfer.descent import Descent
from gdinfer.diagnostics.design import independence_flags
from gdinfer.diagnostics.flags import Flag, raised, report
from gdinfer.diagnostics.smoothness import loss_flags, update_flags
from gdinfer.diagnostics.stability import Monitor, curvature_score, oscillation_flags, row_losses, stable
from gdinfer.inference.advice import step_size_advice
from gdinfer.inference.correlated import Correlated, require_design
from gdinfer.inference.debiasing import debias, probe_and_debias, residual_freedom
from gdinfer.inference.inputs import Data, prepare, with_automatic_sharding
from gdinfer.inference.path import Path, mean_and_stderr
from gdinfer.onsager.extrapolation import spread_back
from gdinfer.onsager.linearisation import linearise, state_size
from gdinfer.onsager.probed import TANGENTS, probe_count
from gdinfer.onsager.recursion import Recursion, extend_inverse


def infer(
    descent: Descent,
    A: Any,
    y: Any,
    *,
    init: Any = None,
    weights: Any = None,
    design: Correlated | None = None,
    key: Array | None = None,
    approximate: bool = False,
) -> Path:
    """Run `descent` on one data set, with debiased coefficients and the test error at every step.

    It computes in A's dtype and on A's devices, and works under `jit` and `vmap`. Called eagerly it
    raises or warns when an assumption fails; traced, it reports through `Path.valid` and `Path.flags`.

    Args:
        descent: The algorithm.
        A: (m, n), by default with independent entries of mean 0 and variance 1/n. Its rows may be
            sharded over devices.
        y: The m responses. For other per-row data, give a tuple or dict of arrays; the loss then
            gets a tuple or dict of one row's entries as its target.
        init: The starting coefficients, zeros by default. They must not be fitted to this A and y.
        weights: Row weights of shape (m,) or (T, m), such as minibatch masks, chosen without looking
            at A. They weight the gradient; risks remain plain means over rows.
        design: `Correlated(...)` if the features are correlated.
        key: A random key, needed for `batch_fraction`. It also seeds the probes of `Correlated`,
            which are otherwise fixed.
        approximate: For runs of hundreds of steps on independent features: compute ever fewer rows of τ
            exactly and extrapolate the others, so that their cost grows as T² and not T³. Each exact row
            checks the extrapolation, and steps where it failed are flagged. It has no effect with an optimiser
            or a prox other than `l2`, and saves nothing under `vmap`.

    Example:
        >>> import gdinfer as gi
        >>> A, y = gi.models.linear().sample(jax.random.key(0), np.ones(100), 150)
        >>> path = infer(gi.Descent(gi.losses.squared(), steps=20, step_size=0.2), A, y)
        >>> path.intervals(bias=1.0).lower.shape
        (20, 100)
    """
    data = prepare(descent, A, y, init, weights, key)
    require_design(design, data.A.shape[1])
    if approximate and design is not None:
        raise ValueError("approximate=True is for independent features. Lower the probes of Correlated instead.")
    path = with_automatic_sharding(lambda *args: run(*args, approximate), data.A, descent, data, design)
    report(path.flags, lambda: step_size_advice(descent, data, lambda d: run(d, data, design, approximate).flags))
    return path


def run_memory(descent: Descent, m: int, n: int, dtype: Any, design: Correlated | None) -> int:
    """An estimate of the bytes that one run needs beside A."""
    T = descent.steps
    k = state_size(jax.eval_shape(initial_state, descent, jax.ShapeDtypeStruct((n,), dtype)).coefficients)
    size = T * (7 * m + (7 + k * (k + 1)) * n) + 10 * T**2
    if design is not None:
        size += max(TANGENTS, probe_count(design.probes, m)) * (4 * m + 2 * (k + 1) * n)
        if design.covariance is not None or m > n:
            size += 5 * n**2 + 2 * m * n * (design.covariance is None)
    return size * np.dtype(dtype).itemsize


class _Record(NamedTuple):
    """What one step leaves behind. The last four depend on the design."""

    iterate: Array
    point: Array
    offset: Array
    fitted: Array
    residual: Array
    gradient: Array
    train_loss: Array
    score: Array
    swing: Array
    flags: Array
    tau: Any = None
    rho: Any = None
    curvature: Any = None
    jacobian: Any = None


def _descend(descent: Descent, data: Data, independent: bool, approximate: bool) -> tuple[Array, _Record, Array]:
    """Return the initial predictions, the records, and τ̃⁻¹ for independent features."""
    A, y, T = data.A, data.y, descent.steps
    m, n = A.shape
    start = initial_position(descent, A, data.init)
    weighted = data.weights is not None or descent.minibatch

    def step(carry: tuple[Any, ...], t: Array) -> tuple[tuple[Any, ...], _Record]:
        position, monitor, recursion, inverse = carry
        before, earlier = position.state.coefficients, position.fitted
        weights = step_weights(descent, data.weights, data.key, t, position.fitted)
        position, (residual, curvature, gradient) = data_step(descent, A, y, weights, position, t)
        iterate = position.state.coefficients.iterate
        jacobian, coupled = linearise(descent, before, descent.step_size_at(t).astype(A.dtype) * gradient, t)
        train_loss = average(row_losses(descent, position.fitted, y, t))
        monitor = monitor.observe(iterate - before.iterate, train_loss)
        # Later rows meet earlier ones in matrix products, where 0 × NaN would spoil the valid steps.
        record = _Record(
            iterate,
            before.point,
            position.state.offset,
            position.fitted,
            finite_or_zero(residual),
            finite_or_zero(gradient),
            train_loss,
            curvature_score(curvature),
            monitor.swing(earlier, position.fitted),
            monitor.flags | raised(coupled, Flag.COUPLED),
        )
        if not independent:
            return (position, monitor, None, inverse), record._replace(curvature=curvature, jacobian=jacobian)
        recursion, tau = recursion.tau_row(descent, t, curvature, m / n)
        recursion, rho = recursion.rho_row(descent, t, jacobian, tau)
        inverse = extend_inverse(inverse, tau[:T], t)
        return (position, monitor, recursion, inverse), record._replace(
            tau=tau[:T], rho=rho[:T], flags=record.flags | recursion.flags
        )

    block = start.state.coefficients
    carry = (
        start,
        Monitor.start(descent, block.iterate, start.fitted, y),
        Recursion.start(descent, block, y, m, weighted, approximate) if independent else None,
        jnp.zeros((T, T), A.dtype),
    )
    (*_, inverse), records = jax.lax.scan(step, carry, jnp.arange(T))
    return start.fitted, records, inverse


@functools.partial(jax.jit, static_argnums=3)
@jax.default_matmul_precision("highest")
def run(descent: Descent, data: Data, design: Correlated | None, approximate: bool = False) -> Path:
    """The compiled part of `infer`."""
    A, y, T = data.A, data.y, descent.steps
    descent = cast_floats(descent, A.dtype)
    require_memory(
        A.nbytes + run_memory(descent, len(A), A.shape[1], A.dtype, design),
        f"Running {T:,} steps on a {A.shape[0]:,} x {A.shape[1]:,} design",
        "Take fewer steps (momentum helps), or use float32.",
    )
    initial, records, inverse = _descend(descent, data, design is None, approximate)
    step_sizes = descent.step_size_at(jnp.arange(T)).astype(A.dtype)
    flags = records.flags
    if design is None:
        tau, rho = records.tau, records.rho
        debiased = debias(inverse, records.point, records.residual, records.gradient)
        flags |= independence_flags(A) | (spread_back(flags) if approximate else 0)
    else:
        key = derived_key(jax.random.key(0) if data.key is None else data.key, T)
        history = (records.point, records.residual, records.gradient, records.curvature, records.jacobian)
        tau, rho, debiased, design_flags = probe_and_debias(descent, design, A, key, *history)
        rho = jnp.where(step_sizes > 0, rho / step_sizes, 0)
        unresolved = (jnp.abs(records.score) <= 1) & records.residual.any(1)
        flags |= design_flags | raised(jnp.cumsum(unresolved) > 0, Flag.UNRESOLVED)

    held_out = records.fitted - (rho * step_sizes) @ records.residual
    risk, risk_stderr = mean_and_stderr(descent.loss, held_out, y)
    flags |= raised(~jnp.isfinite(risk), Flag.DIVERGED) | oscillation_flags(descent, records.swing, debiased.sigma)
    usable = stable(flags)
    flags |= raised(usable & (records.score <= 1), Flag.FLAT)
    flags |= loss_flags(descent, initial, records.fitted, y, usable)
    flags |= update_flags(descent, records.point, records.gradient, usable)
    flags |= raised((flags & Flag.COUPLED).any(), Flag.COUPLED)
    return Path(
        iterates=records.iterate,
        intercepts=records.offset,
        tau=step_sizes[:, None] * tau,
        rho=rho,
        debiased=debiased.estimates,
        sigma=debiased.sigma,
        loo_predictions=held_out,
        risk=risk,
        risk_stderr=risk_stderr,
        train_loss=records.train_loss,
        flags=flags,
        scale=debiased.scale,
        signal_energy=debiased.energy,
        signal_energy_stderr=debiased.energy_stderr,
        points=records.point,
        gradients=records.gradient,
        step_sizes=step_sizes,
        initial_predictions=initial,
        targets=y,
        freedom=residual_freedom(design, A.shape, descent.intercept),
    )
