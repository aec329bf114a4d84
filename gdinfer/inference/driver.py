"""Many steps: as one compiled scan, or as several with a progress bar and early stopping."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from gdinfer._arguments import traced
from gdinfer._recording import Recording, Step
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.diagnostics.flags import spread_ill_posed
from gdinfer.inference.compiling import compiled
from gdinfer.inference.method import Method
from gdinfer.inference.one_step import checked, take_step
from gdinfer.inference.path import Path
from gdinfer.inference.record import Record
from gdinfer.inference.starting import at_next_entry, handed_over, initial_state
from gdinfer.inference.state import State
from gdinfer.inference.stopping import has_stalled
from gdinfer.onsager.recursion import paper_rows

_LONG = 500  # steps, from which an eager run is taken in parts


class Pacing(NamedTuple):
    """Which steps a run keeps, whether it shows a bar, and when it stops early."""

    recording: Recording
    progress: bool | None = False
    patience: int | None = None

    @property
    def in_parts(self) -> bool:
        """Whether an eager run is worth interrupting."""
        if self.progress is None and self.recording.steps >= _LONG:
            return True
        return bool(self.progress) or self.patience is not None

    @property
    def part_length(self) -> int:
        """A length that divides the run if it can, so that one program serves."""
        steps = self.recording.steps
        goal = min(max(steps // 20, 100), 1000, self.patience or 1000, steps)
        # A run can stop only at a kept step.
        unit = self.recording.every if self.patience else 1
        lengths = range(max(goal // unit, 1) * unit, goal // 3, -unit)
        return next((length for length in lengths if steps % length == 0), lengths[0])


class Tape(NamedTuple):
    """The kept steps' records and, if the engine has them, their rows of the paper's τ and ρ."""

    records: Record
    tau: Array | None = None
    rho: Array | None = None

    def cut(self, kept: int) -> "Tape":
        """The first so many kept steps."""
        records = jax.tree.map(lambda stacked: stacked[:kept], self.records)
        tau, rho = jax.tree.map(lambda matrix: matrix[:kept, :kept], (self.tau, self.rho))
        return Tape(records=records, tau=tau, rho=rho)


def _taped(descent: Descent, data: Data, recording: Recording) -> Step:
    """The body of the scan: from a state and the step's index in this run to an entry of a tape."""

    def step(state: State, index: Array) -> tuple[State, Tape]:
        kept: Array | bool = True
        if recording.every > 1:
            kept = ((index + 1) % recording.every == 0) | (index + 1 == recording.steps)
        state, info = take_step(descent, data, state, kept)
        state, record = checked(descent, data, state, info)
        if info.onsager is None:
            return state, Tape(record)

        distances = jnp.asarray(recording.numbers - 1) - index
        kept_clocks = jax.tree.map(lambda count: count + distances, info.clock)
        engine, blocks = state.engine.onsager_rows(info.onsager, info.clock.step, kept_clocks.step)
        step_sizes = descent.tick(kept_clocks, data.A.dtype).step_size
        tau, rho = paper_rows(descent, blocks, record.step_size, step_sizes)
        return dataclasses.replace(state, engine=engine), Tape(record, tau=tau, rho=rho)

    return step


def _between_runs(state: State, kept: int | None) -> State:
    """The state before a run that keeps so many steps, or with None after one."""
    clock = state.clock._replace(entry=np.int32(0) * state.steps)
    return dataclasses.replace(state, clock=clock, engine=state.engine.recording(kept))


def _path(descent: Descent, data: Data, initial: Array, state: State, tape: Tape) -> Path:
    layout = descent.head_layout
    return Path.stacked(
        dataclasses.replace(tape.records, flags=spread_ill_posed(tape.records.flags)),
        tau=tape.tau,
        rho=tape.rho,
        scale=state.geometry.scale,
        initial_predictions=initial,
        targets=data.y,
        freedom=state.freedom,
        outputs=descent.outputs,
        head_layout=layout if layout is not None and layout.has_constants else None,
        partition=state.engine.folds,
        debias=state.debias,
    )


def _all_steps(
    descent: Descent, data: Data, state: State, recording: Recording
) -> tuple[State, Path]:
    step = _taped(descent, data, recording)
    after, tape = recording.run(step, _between_runs(state, recording.kept))
    return _between_runs(after, None), _path(descent, data, state.position.fitted, after, tape)


start_state = compiled()(initial_state)


@compiled(3)
def _whole_run(
    descent: Descent, data: Data, method: Method, recording: Recording
) -> tuple[Path, Array]:
    state, path = _all_steps(descent, data, initial_state(descent, data, method), recording)
    return path, state.monitor.kinked


@compiled(3)
def _rest_of_run(
    descent: Descent, data: Data, state: State, recording: Recording
) -> tuple[State, Path]:
    return _all_steps(descent, data, handed_over(state, descent, data), recording)


@compiled()
def single_step(descent: Descent, data: Data, state: State) -> tuple[State, Record]:
    state = at_next_entry(handed_over(state, descent, data), descent, data)
    state, info = take_step(descent, data, state)
    return checked(descent, data, state, info)


def _before_parts(
    descent: Descent, data: Data, state: State, recording: Recording
) -> tuple[State, Tape]:
    state = _between_runs(state, recording.kept)
    return state, recording.blank(_taped(descent, data, recording), state)


@compiled(3)
def _started(
    descent: Descent, data: Data, method: Method, recording: Recording
) -> tuple[State, Tape]:
    return _before_parts(descent, data, initial_state(descent, data, method), recording)


@compiled(3)
def _resumed(
    descent: Descent, data: Data, state: State, recording: Recording
) -> tuple[State, Tape]:
    return _before_parts(descent, data, handed_over(state, descent, data), recording)


def _part(
    descent: Descent,
    data: Data,
    state: State,
    tape: Tape,
    first: Array | np.int32,
    recording: Recording,
    length: int,
) -> tuple[State, Tape]:
    return recording.scan(_taped(descent, data, recording), state, tape, first, length)


_part_in_place = compiled(5, 6, donated=(3,))(_part)
_traced_part = compiled(5, 6)(_part)


def from_start(descent: Descent, data: Data, method: Method, pacing: Pacing) -> tuple[Path, Array]:
    """A whole run, and whether it met a kink."""
    if traced(descent, data, method) or not pacing.in_parts:
        return _whole_run(descent, data, method, pacing.recording)
    state, tape = _started(descent, data, method, pacing.recording)
    state, path = _in_parts(descent, data, state, tape, pacing)
    return path, state.monitor.kinked


def go_on(descent: Descent, data: Data, state: State, pacing: Pacing) -> tuple[State, Path]:
    """The steps of `descent`, from `state`."""
    if traced(descent, data, state) or not pacing.in_parts:
        return _rest_of_run(descent, data, state, pacing.recording)
    state, tape = _resumed(descent, data, state, pacing.recording)
    return _in_parts(descent, data, state, tape, pacing)


def _in_parts(
    descent: Descent, data: Data, state: State, tape: Tape, pacing: Pacing
) -> tuple[State, Path]:
    recording, progress, patience = pacing
    initial = state.position.fitted
    done = 0
    bar = tqdm(
        total=recording.steps,
        unit="step",
        disable=None if progress is None else not progress,
        delay=2 if progress is None else 0,
    )
    with bar:
        while done < recording.steps:
            part = _part_in_place
            length = min(pacing.part_length, recording.steps - done)
            if traced(state, tape):  # A tracer may hide in a closure, and show only now.
                part = _traced_part
                length = recording.steps - done
            after = part(descent, data, state, tape, np.int32(done), recording, length)
            state, tape = jax.block_until_ready(after)
            done += length
            bar.update(length)
            if patience is None or traced(tape) or done == recording.steps:
                continue
            if has_stalled(tape.records, done // recording.every, patience, recording.steps - done):
                tape = tape.cut(done // recording.every)
                break
    return _between_runs(state, None), _path(descent, data, initial, state, tape)
