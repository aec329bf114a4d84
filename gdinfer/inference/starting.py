"""Making a `State`, and handing one over to a `Descent`."""

import dataclasses

import jax
import jax.numpy as jnp

from gdinfer.descent.description import Clock, Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.step import initial_position, restarted_position, retuned_position
from gdinfer.descent.update import rule_name
from gdinfer.diagnostics.handover import (
    Marks,
    arrays_by_step,
    differ,
    fingerprint_of,
    handover_flags,
    response_flags,
    sketch_of,
)
from gdinfer.diagnostics.monitor import Monitor
from gdinfer.diagnostics.start import check_start
from gdinfer.inference.method import Method
from gdinfer.inference.state import State
from gdinfer.intervals.debiasing import Geometry, residual_freedom


def initial_state(descent: Descent, data: Data, method: Method) -> State:
    """The state before the first step."""
    A = data.A
    design = method.design
    held_out = method.debias == "held_out"
    position = initial_position(descent, A, data.init)
    iterate = position.learner.iterate
    geometry = Geometry.of(design, A, descent.intercept, held_out)
    engine = method.start_engine(descent, data, position, geometry)

    linearised = engine.needs_derivatives
    flags, departures = check_start(
        descent, data, position, design, geometry, linearised=linearised, held_out=held_out
    )
    monitor = Monitor.start(descent, position, iterate.coefficients, linearised, departures)
    zero = jnp.zeros((), jnp.int32)
    return State(
        clock=Clock(step=zero, age=zero, entry=zero),
        position=position,
        engine=engine,
        geometry=geometry,
        monitor=monitor.accepting(descent, data.y, flags),
        fingerprint=fingerprint_of(A),
        marks=Marks.unknown(A.dtype),
        key_data=None if data.key is None else jax.random.key_data(data.key),
        key_kind=None if data.key is None else str(jax.random.key_impl(data.key)),
        rule=rule_name(descent, iterate.coefficients),
        freedom=residual_freedom(design, A.shape, descent.intercept),
        debias=method.debias,
        head_layout=descent.head_layout,
    )


def handed_over(state: State, descent: Descent, data: Data) -> State:
    """The state, ready for steps of `descent` on `data`. If those made it, nothing changes."""
    if rule_name(descent, state.iterate) != state.rule:
        state = _restarted(state, descent)
    linearised = state.engine.needs_derivatives
    flags = handover_flags(descent, data, state.fingerprint, linearised=linearised)
    # A state that has taken no step has learnt nothing of y, and has no sketch of it yet.
    responses = sketch_of(data.y, data.A.dtype)
    flags |= response_flags(state.marks.responses, responses)
    return dataclasses.replace(
        state,
        position=retuned_position(descent, state.position),
        marks=state.marks._replace(responses=responses),
        engine=state.engine.adapted(descent, data),
        monitor=state.monitor.accepting(descent, data.y, flags),
    )


def at_next_entry(state: State, descent: Descent, data: Data) -> State:
    """The state for a single step, which takes new arrays of T numbers from their first entry."""
    arrays = sketch_of(arrays_by_step(descent, data), data.A.dtype)
    entry = jnp.where(differ(state.marks.arrays, arrays), 0, state.clock.entry)
    clock = state.clock._replace(entry=entry)
    return dataclasses.replace(state, clock=clock, marks=state.marks._replace(arrays=arrays))


def _restarted(state: State, descent: Descent) -> State:
    """Begin another update rule: the engine remembers, and the update does not."""
    position = restarted_position(descent, state.position)
    zero = jnp.zeros_like(state.steps)
    return dataclasses.replace(
        state,
        clock=state.clock._replace(age=zero, entry=zero),
        position=position,
        engine=state.engine.restarted(descent, state.steps, state.position, position),
        monitor=state.monitor.restarted(descent, position, state.engine.needs_derivatives),
        rule=rule_name(descent, state.iterate),
        head_layout=descent.head_layout,
    )
