"""Many steps: as one scan where the run is traced, and otherwise in the parts of `eager`."""

from jax import Array

from gdinfer._arguments import under_transformation
from gdinfer._recording import Recording
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.diagnostics.flags import spread_ill_posed
from gdinfer.inference import eager
from gdinfer.inference.compiling import compiled
from gdinfer.inference.eager import Pacing
from gdinfer.inference.method import Method
from gdinfer.inference.one_step import checked, take_step
from gdinfer.inference.path import Path
from gdinfer.inference.record import Record
from gdinfer.inference.starting import at_next_entry, handed_over, initial_state
from gdinfer.inference.state import State
from gdinfer.inference.tape import KeptSteps, between_runs, path_of, taped_step


def _scanned(
    descent: Descent, data: Data, state: State, recording: Recording
) -> tuple[State, Path]:
    step = taped_step(descent, data, KeptSteps.of(recording, recording.kept))
    after, tape = recording.run(step, between_runs(state, recording.kept))
    path = path_of(descent, data, state, tape, spread_ill_posed(tape.records.flags))
    return between_runs(after, None), path


start_state = compiled()(initial_state)


@compiled(3)
def _whole_run(
    descent: Descent, data: Data, method: Method, recording: Recording
) -> tuple[Path, Array]:
    state, path = _scanned(descent, data, initial_state(descent, data, method), recording)
    return path, state.monitor.kinked


@compiled(3)
def _rest_of_run(
    descent: Descent, data: Data, state: State, recording: Recording
) -> tuple[State, Path]:
    return _scanned(descent, data, handed_over(state, descent, data), recording)


@compiled()
def single_step(descent: Descent, data: Data, state: State) -> tuple[State, Record]:
    state = at_next_entry(handed_over(state, descent, data), descent, data)
    state, info = take_step(descent, data, state)
    return checked(descent, data, state, info)


def from_start(descent: Descent, data: Data, method: Method, pacing: Pacing) -> tuple[Path, Array]:
    """A whole run, and whether it met a kink."""
    if under_transformation():
        return _whole_run(descent, data, method, pacing.recording)
    state, path = eager.from_start(descent, data, method, pacing)
    return path, state.monitor.kinked


def go_on(descent: Descent, data: Data, state: State, pacing: Pacing) -> tuple[State, Path]:
    """The steps of `descent`, from `state`."""
    if under_transformation():
        return _rest_of_run(descent, data, state, pacing.recording)
    return eager.go_on(descent, data, state, pacing)
