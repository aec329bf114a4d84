"""What a piece of a run takes from its `Descent`, and the warnings for one that cannot be meant.

The docstring of `advance` states the rule. Here schedules become plain numbers before anything is
compiled, so the compiled steps know only arrays.
"""

import dataclasses

import jax
import numpy as np
from jax import Array

from gdinfer._arguments import nonnegative, traced
from gdinfer._reporting import warn
from gdinfer._types import Numeric
from gdinfer.descent.description import Descent, altered, tabulated
from gdinfer.descent.inputs import Data
from gdinfer.descent.optimizer import has_schedule, scheduled_rates
from gdinfer.descent.update import parameter_shapes, rule_name, shown
from gdinfer.diagnostics.handover import UNKNOWN_RATE, arrays_by_step, differ, sketch_of
from gdinfer.inference.state import State

_SAMPLES = 8  # counts at which a stretch of a schedule is looked at


def _first_count(descent: Descent, state: State) -> Numeric | int:
    """What the schedules of `descent` are asked for at its first step."""
    if rule_name(descent, state.iterate) != state.rule:
        return 0
    return state.clock.age if traced(state.clock.age) else int(state.clock.age)


def scheduled(descent: Descent, state: State, steps: int) -> Descent:
    """`descent` with the values of its schedules for the next steps, which number 1 or T."""
    if not any(descent.schedules):
        return descent
    counts = _first_count(descent, state) + np.arange(steps, dtype=np.int32)
    fields = {}
    for name, schedule in zip(("step_size", "momentum"), descent.schedules, strict=True):
        if schedule is not None:
            values = nonnegative(schedule.continuing(getattr(descent, name), counts), name)
            fields[name] = values[0] if steps == 1 else values
    return altered(tabulated(descent), **fields)


def _has_schedule(descent: Descent, state: State) -> bool:
    if descent.optimizer is None:
        return descent.schedules[0] is not None
    return has_schedule(descent.optimizer, shown(descent, parameter_shapes(descent, state.iterate)))


def _rates(descent: Descent, state: State, counts: np.ndarray) -> np.ndarray:
    """The schedule's values, or for an optimiser's numbers in proportion to them; else NaN."""
    schedule = descent.schedules[0]
    if descent.optimizer is not None:
        parameters = shown(descent, parameter_shapes(descent, state.iterate))
        rates: Numeric = scheduled_rates(descent.optimizer, parameters, counts)
    else:
        assert schedule is not None and descent.step_size is not None
        try:
            rates = schedule.continuing(descent.step_size, counts)
        except (ValueError, ArithmeticError):  # It need not be defined beyond the run.
            return np.full(len(counts), np.nan)
    return np.full(len(counts), np.nan) if traced(rates) else np.asarray(rates)


def _spread(first: int, last: int) -> np.ndarray:
    return np.linspace(first, last, _SAMPLES).round().astype(np.int32)


def warn_of_spent_schedule(descent: Descent, state: State, steps: int) -> None:
    """Warn if the schedule is at 0 for the next `steps`, or is new and will run past its end."""
    if traced(descent, state) or not _has_schedule(descent, state):
        return
    first = int(_first_count(descent, state))
    if first == 0:
        return
    last_rate = float(state.marks.rate)
    before, now = _rates(descent, state, np.array([first - 1, first], np.int32))
    is_new = last_rate != UNKNOWN_RATE and not np.isclose(before, last_rate, rtol=1e-4, atol=0)
    # A loop of single steps is told once, when it comes to a halt.
    halts = now == 0 and (steps > 1 or last_rate != 0)
    if not is_new and not halts:
        return

    last = first + descent.steps - 1
    earlier = _rates(descent, state, _spread(0, first - 1))
    coming = _rates(descent, state, _spread(first, last + 1))
    end = _rates(descent, state, _spread(max(last - 1, first), last + descent.steps))
    if (coming == 0).all() and (earlier > 0).any():
        fate = "is 0 from there on, so these steps change nothing"
    elif is_new and np.ptp(earlier) > 0 and np.ptp(end) == 0:
        fate = "is new to this run, so it skips its beginning and runs past its end"
    else:
        return
    warn(
        f"A schedule counts on from one piece of a run to the next. This one is read from the "
        f"count {first}, and {fate}. To begin it here, pass lambda t: schedule(t - {first})."
    )


def warn_of_interrupted_arrays(descent: Descent, data: Data, state: State) -> None:
    """Warn if `advance` is to begin anew with arrays that `step` has partly used."""
    if traced(descent, data.weights, state):
        return
    used = int(state.clock.entry) % descent.steps
    if used == 0:
        return
    step_size_schedule, momentum_schedule = descent.schedules
    own = altered(
        descent,
        step_size=None if step_size_schedule else descent.step_size,
        momentum=None if momentum_schedule else descent.momentum,
    )
    arrays = arrays_by_step(own, data)
    if not arrays:
        return
    changed = differ(state.marks.arrays, sketch_of(arrays, data.A.dtype))
    if not traced(changed) and not changed:
        warn(
            f"step has used {used} of the {descent.steps} entries of step_size, momentum or "
            "weights, and advance begins again with the first. To go on where step left off, give "
            "advance the remaining entries."
        )


def with_last_rate(descent: Descent, after: State, step_sizes: Array) -> State:
    """The state after a piece, with the rate by which the next piece can tell a new schedule."""
    rate = UNKNOWN_RATE
    eager = not traced(after, step_sizes)
    if eager and descent.optimizer is None:
        rate = np.ravel(jax.device_get(step_sizes))[-1]
    elif eager and _has_schedule(descent, after):
        counts = np.full(2, int(after.clock.age) - 1, np.int32)
        rate = np.nan_to_num(_rates(descent, after, counts)[0], nan=UNKNOWN_RATE)
    marks = after.marks._replace(rate=np.asarray(rate, after.iterate.dtype))
    return dataclasses.replace(after, marks=marks)
