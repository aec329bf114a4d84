"""Many steps as one compiled scan, or as several with a progress bar and a look at the risk between them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from gdinfer._arguments import cast_floats, traced
from gdinfer._devices import with_automatic_sharding
from gdinfer._flags import Flag
from gdinfer._recording import Recording, Step
from gdinfer.descent import Descent
from gdinfer.descent.inputs import Data
from gdinfer.diagnostics.flags import spread_ill_posed
from gdinfer.inference.one_step import take_step
from gdinfer.inference.path import Path
from gdinfer.inference.starting import handed_over, initial_state
from gdinfer.inference.state import Record, State
from gdinfer.intervals.designs import Correlated
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.recursion import paper_rows

_LONG = 500  # steps, from which an eager run is taken in parts
_TRIFLE = 1e-3  # of the risk's fall so far: a gain that does not count as still falling


class Tape(NamedTuple):
    """The kept steps' records, and their rows of the paper's τ and ρ."""

    records: Record
    tau: Array
    rho: Array


def compiled(*static: int, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function of (descent, data, ...) in the data's dtype, at full precision, on any mesh."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.partial(jax.jit, static_argnums=static, **options)
        @functools.wraps(function)
        def inner(descent: Descent, data: Data, *others: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(cast_floats(descent, data.A.dtype), data, *others)

        def outer(*arguments: Any) -> Any:
            def call(arrays: dict[int, Any]) -> Any:
                return inner(*(arrays.get(i, argument) for i, argument in enumerate(arguments)))

            return with_automatic_sharding(
                call, {i: x for i, x in enumerate(arguments) if i not in static}
            )

        return outer

    return decorate


def _taped(descent: Descent, data: Data, recording: Recording) -> Step:
    def step(state: State, index: Array) -> tuple[State, Tape]:
        state, record, rows = take_step(descent, data, state)
        first = record.step - 1 - index
        stacked = jnp.stack([rows.tau_tilde[0], rows.rho_tilde[0]])
        past, blocks = state.past.expanded(stacked, record.step - 1, first + recording.numbers - 1)
        ahead = jnp.asarray(recording.numbers - 1) - index
        sizes = descent.tick(
            jax.tree.map(lambda count: count - 1 + ahead, state.clock), data.A.dtype
        ).step_size
        return dataclasses.replace(state, past=past), Tape(
            record, *paper_rows(descent, blocks, record.step_size, sizes)
        )

    return step


def _begin(state: State, recording: Recording, dtype: Any) -> State:
    clock = state.clock._replace(entry=jnp.zeros_like(state.steps))
    return dataclasses.replace(state, clock=clock, past=state.past.recording(recording.kept, dtype))


def _end(
    descent: Descent, data: Data, initial: Array, state: State, tape: Tape
) -> tuple[State, Path]:
    found = tape.records
    path = Path(
        iterates=found.iterate,
        intercepts=found.intercept,
        tau=tape.tau,
        rho=tape.rho,
        debiased=found.debiased,
        sigma=found.sigma,
        loo_predictions=found.loo_predictions,
        risk=found.risk,
        risk_stderr=found.risk_stderr,
        train_loss=found.train_loss,
        flags=spread_ill_posed(found.flags),
        scale=state.geometry.scale,
        signal_energy=found.signal_energy,
        signal_energy_stderr=found.signal_energy_stderr,
        points=found.point,
        gradients=found.gradient,
        step_sizes=found.step_size,
        initial_predictions=initial,
        targets=data.y,
        freedom=state.freedom,
        steps=found.step,
        heads=found.head,
        covariance=found.covariance,
        scores=found.scores,
        signal_energy_noise=found.signal_energy_noise,
        outputs=descent.outputs,
        head_layout=descent.head_layout
        if descent.head_layout and descent.head_layout.has_constants
        else None,
    )
    clock = state.clock._replace(entry=np.int32(0) * state.steps)
    return dataclasses.replace(state, clock=clock, past=state.past.recording(None)), path


def _all_steps(
    descent: Descent, data: Data, state: State, recording: Recording
) -> tuple[State, Path]:
    after, tape = recording.run(
        _taped(descent, data, recording), _begin(state, recording, state.past.table_dtype)
    )
    return _end(descent, data, state.position.fitted, after, tape)


start_state = compiled(3)(initial_state)


@compiled(3, 4)
def whole_run(
    descent: Descent, data: Data, design: Correlated | None, memory: Memory, recording: Recording
) -> tuple[Path, Array]:
    """A run from its start, in one program, and whether it met a kink."""
    state, path = _all_steps(descent, data, initial_state(descent, data, design, memory), recording)
    return path, state.monitor.kinked


@compiled(3)
def _rest_of_run(
    descent: Descent, data: Data, state: State, recording: Recording
) -> tuple[State, Path]:
    return _all_steps(descent, data, handed_over(state, descent, data), recording)


@compiled()
def single_step(descent: Descent, data: Data, state: State) -> tuple[State, Record]:
    state = handed_over(state, descent, data)
    if state.past.slots is None:
        full = jnp.where(state.steps >= len(state.past.u), Flag.MEMORY_FULL.value, 0)
        state = dataclasses.replace(state, monitor=state.monitor._replace(flags=state.flags | full))
    return take_step(descent, data, state)[:2]


@compiled(3)
def _prepared(
    descent: Descent, data: Data, state: State, recording: Recording
) -> tuple[State, Tape]:
    state = _begin(handed_over(state, descent, data), recording, state.past.table_dtype)
    return state, recording.blank(_taped(descent, data, recording), state)


def _part(
    descent: Descent,
    data: Data,
    state: State,
    tape: Tape,
    first: Array,
    recording: Recording,
    length: int,
) -> Any:
    return recording.scan(_taped(descent, data, recording), state, tape, first, length)


_part_in_place, _traced_part = compiled(5, 6, donate_argnums=3)(_part), compiled(5, 6)(_part)


def in_parts(steps: int, progress: bool | None, patience: int | None) -> bool:
    """Whether an eager run is worth interrupting."""
    return patience is not None or bool(progress) or (progress is None and steps >= _LONG)


def _part_length(recording: Recording, patience: int | None) -> int:
    """A whole number of kept steps, which divides the run if it can, so that one program serves."""
    goal = min(max(recording.steps // 20, 100), 1000, patience or 1000, recording.steps)
    unit = recording.every if patience else 1
    lengths = range(max(goal // unit, 1) * unit, goal // 3, -unit)
    return next((length for length in lengths if recording.steps % length == 0), lengths[0])


def _stalled(records: Record, rows: int, patience: int) -> bool:
    """Whether the last `patience` steps gained next to nothing on the valid steps before them."""
    steps = np.asarray(records.step)[:rows]
    risk = np.where(np.asarray(records.valid)[:rows], np.asarray(records.risk)[:rows], np.inf)
    earlier = risk[steps <= steps[-1] - patience]
    if not np.isfinite(earlier).any():
        return False
    return bool(
        earlier.min() - risk.min() <= _TRIFLE * (earlier[np.isfinite(earlier)].max() - risk.min())
    )


def go_on(
    descent: Descent,
    data: Data,
    state: State,
    recording: Recording,
    progress: bool | None,
    patience: int | None,
) -> tuple[State, Path]:
    """The steps of `descent`, from `state`."""
    if traced(descent, data, state) or not in_parts(recording.steps, progress, patience):
        return _rest_of_run(descent, data, state, recording)
    state, tape = _prepared(descent, data, state, recording)
    initial, length, done = state.position.fitted, _part_length(recording, patience), 0
    hidden = None if progress is None else not progress
    with tqdm(
        total=recording.steps, unit="step", disable=hidden, delay=2 * (progress is None)
    ) as display:
        while done < recording.steps:
            # A tracer may hide in a closure, and show only now.
            part, size = (
                (_traced_part, recording.steps) if traced(state, tape) else (_part_in_place, length)
            )
            size = min(size, recording.steps - done)
            state, tape = jax.block_until_ready(
                part(descent, data, state, tape, np.int32(done), recording, size)
            )
            done += size
            display.update(size)
            if (
                patience
                and not traced(tape)
                and _stalled(tape.records, -(-done // recording.every), patience)
            ):
                break
    if done < recording.steps:
        rows = done // recording.every
        tape = Tape(
            jax.tree.map(lambda x: x[:rows], tape.records),
            tape.tau[:rows, :rows],
            tape.rho[:rows, :rows],
        )
    return _end(descent, data, initial, state, tape)
