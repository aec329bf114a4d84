"""Making a `State`, and handing one over to a `Descent`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._flags import Flag
from gdinfer._kernels import by_output
from gdinfer._keys import derived_key, fixed_signs
from gdinfer.descent.description import Clock, Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.rows import derivatives
from gdinfer.descent.step import Position, initial_position
from gdinfer.descent.update import Parameters, fresh_learner, initial_parameters, rule_name
from gdinfer.diagnostics.design import covariance_flags, independence_flags
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.monitor import Monitor
from gdinfer.diagnostics.start import fitted_start_flags, head_flags
from gdinfer.inference.state import State
from gdinfer.intervals.debiasing import Geometry, residual_freedom
from gdinfer.intervals.designs import Correlated
from gdinfer.onsager.errors import TauErrors, may_be_noisy
from gdinfer.onsager.linearisation import (
    restart_jacobian,
    state_components,
    uniform_curvature,
    uniform_update,
)
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.past import Past
from gdinfer.onsager.probed import Probed, draw_probes, probe_count
from gdinfer.onsager.recursion import Recursion
from gdinfer.onsager.sweep import padded
from gdinfer.onsager.twins import Twins


def _fingerprint(A: Array) -> Array:
    """A few numbers by which a `State` knows its A."""
    rows = np.linspace(0, len(A) - 1, 8).astype(int)
    return jax.lax.stop_gradient(A[rows] @ fixed_signs(A.shape[1], A.dtype))


def _distinct_units(descent: Descent, data: Data) -> tuple[int, int]:
    """How many samples, and how many coordinates, the recursion must follow: 1 where all respond alike."""
    (m, n), dtype = data.A.shape, data.A.dtype
    alike = data.weights is None and uniform_curvature(descent, data.y, dtype)
    return 1 if alike else m, 1 if uniform_update(descent, dtype) else n


def _empty_memory(
    memory: Memory, recursion: Any, position: Position, noisy: bool
) -> tuple[Past, TauErrors | None]:
    u, g = by_output(position.fitted), by_output(position.learner.iterate.coefficients)
    errors = TauErrors.start(memory.size, len(u), memory.table_dtype(u.dtype)) if noisy else None
    return Past.start(memory, recursion, u, g), errors


def initial_state(descent: Descent, data: Data, design: Correlated | None, memory: Memory) -> State:
    A, k, zero = data.A, descent.outputs or 1, jnp.zeros((), jnp.int32)
    position, geometry = (
        initial_position(descent, A, data.init),
        Geometry.of(design, A, descent.intercept),
    )
    rows = len(state_components(descent, position.learner))
    if design is None:
        samples, coordinates = (
            A.shape if memory.exact and memory.resumable else _distinct_units(descent, data)
        )
        plain = descent.optimizer is None and descent.momentum is None and not memory.resumable
        recursion: Any = Recursion.start(memory, k, rows, samples, coordinates, A.dtype, plain)
        noisy = memory.resumable or (
            samples > 1 and (may_be_noisy(descent) or data.weights is not None)
        )
        flags = independence_flags(A)
    else:
        # Probes that depend on the number of steps would tell a run in parts from the same run in one.
        key = derived_key(jax.random.key(0) if data.key is None else data.key, -1)
        probes = draw_probes(key, probe_count(design.probes, *A.shape), len(A), A.dtype)
        projected = probes if geometry.space is None else geometry.space.remove(probes)
        recursion, noisy, flags = (
            Probed.start(memory.size, k, rows, A, probes, projected),
            False,
            zero,
        )
        if geometry.covariance is not None and geometry.precision is not None:
            flags = covariance_flags(A, geometry.covariance, geometry.precision)
    if data.init is not None:
        head, weights = position.learner.point.head, data.weights_at(0)
        slope = derivatives(descent, position.fitted, data.y, head, weights, zero).slope
        flags |= fitted_start_flags(A, data.init, slope, design is None)
    past, errors = _empty_memory(memory, recursion, position, noisy)
    monitor = Monitor.start(
        descent, position.learner, position.fitted, position.learner.iterate.coefficients
    )
    return State(
        Clock(zero, zero, zero),
        position,
        past,
        Twins.start(descent, position.learner, memory.size),
        errors,
        geometry,
        monitor._replace(flags=flags | head_flags(descent, len(A))).facing(descent, data.y),
        _fingerprint(A),
        None if data.key is None else jax.random.key_data(data.key),
        None if data.key is None else str(jax.random.key_impl(data.key)),
        rule_name(descent, position.learner.iterate),
        residual_freedom(design, A.shape, descent.intercept),
    )


def handed_over(state: State, descent: Descent, data: Data) -> State:
    """The state, ready for steps of `descent` on `data`. If those made it, nothing changes."""
    old = state.position.learner.iterate
    new = initial_parameters(descent, old.coefficients)
    same_head = [leaf.shape for leaf in old.head] == [leaf.shape for leaf in new.head]
    intercept = new.intercept if old.intercept is None or not descent.intercept else old.intercept
    parameters = Parameters(old.coefficients, intercept, old.head if same_head else new.head)
    if rule_name(descent, parameters) != state.rule:
        state = _restarted(state, descent, parameters)
    recursion, (samples, coordinates) = state.past.recursion, _distinct_units(descent, data)
    if not isinstance(recursion, Probed):
        recursion = recursion.widened(samples, coordinates)
    scale = jnp.abs(state.fingerprint).max()
    flags = raised(
        jnp.abs(_fingerprint(data.A) - state.fingerprint).max() > 1e-3 * scale, Flag.OTHER_DATA
    )
    monitor = state.monitor._replace(flags=state.flags | flags | head_flags(descent, len(data.A)))
    return dataclasses.replace(
        state,
        past=state.past._replace(recursion=recursion),
        monitor=monitor.facing(descent, data.y),
    )


def _restarted(state: State, descent: Descent, parameters: Parameters) -> State:
    """Begin another update rule: the recursion remembers, and the update does not."""
    before, learner = state.position.learner, fresh_learner(descent, parameters)
    fitted = state.position.fitted + (parameters.offset - before.iterate.offset)
    jacobian = restart_jacobian(descent, before._replace(iterate=parameters))
    monitor = Monitor.start(descent, learner, fitted, parameters.coefficients)
    return dataclasses.replace(
        state,
        clock=state.clock._replace(
            age=jnp.zeros_like(state.steps), entry=jnp.zeros_like(state.steps)
        ),
        position=Position(learner, fitted, fitted),
        past=state.past._replace(recursion=state.past.recursion.restarted(state.steps, jacobian)),
        twins=Twins.start(descent, learner, len(state.past.u)),
        monitor=monitor._replace(
            flags=state.flags, kinked=state.monitor.kinked, correction=state.monitor.correction
        ),
        rule=rule_name(descent, parameters),
    )


def with_room(state: State, steps: int) -> State:
    """An exact memory, grown to hold so many steps in all."""
    size, k = state.past.u.shape[:2]
    if state.past.slots is not None or steps <= size:
        return state

    def shapes(size: int) -> Any:
        memory, old, dtype = Memory(size, True), state.past.recursion, state.past.u.dtype
        if isinstance(old, Probed):
            recursion: Any = Probed.start(
                size, k, 1, jnp.outer(old.probes[0], old.pulled[0]), old.probes, old.probes
            )
        else:
            recursion = Recursion.start(
                memory, k, 1, len(state.position.fitted), len(state.iterate), dtype
            )
        return _empty_memory(memory, recursion, state.position, state.errors is not None)

    def grown(array: Array, small: Any, large: Any) -> Array:
        return jnp.pad(
            array, [(0, more - fewer) for fewer, more in zip(small.shape, large.shape, strict=True)]
        )

    templates = (jax.eval_shape(lambda size=size: shapes(size)) for size in (size, padded(steps)))
    past, errors = jax.tree.map(grown, (state.past, state.errors), *templates)
    twins = state.twins and state.twins.with_room(len(past.u))
    return dataclasses.replace(state, past=past, errors=errors, twins=twins)
