"""An eager run, as compiled parts that do not depend on its number of steps.

So a few more steps compile little anew, and between parts there is time for a progress bar and for
early stopping. Arrays over the steps are padded to one of a few lengths, and each part is a loop
whose length is only known when it runs. Such a loop has no reverse derivative, so a traced run is
one scan instead: see `driver`.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from gdinfer._devices import with_automatic_sharding
from gdinfer._kernels import loop, put
from gdinfer._recording import Recording
from gdinfer._types import Numeric
from gdinfer.descent.description import Descent, altered
from gdinfer.descent.inputs import Data
from gdinfer.diagnostics.flags import spread_ill_posed
from gdinfer.inference.compiling import compiled
from gdinfer.inference.method import Method
from gdinfer.inference.path import Path
from gdinfer.inference.starting import handed_over, initial_state
from gdinfer.inference.state import State
from gdinfer.inference.stopping import has_stalled
from gdinfer.inference.tape import KeptSteps, Tape, between_runs, path_of, taped_step
from gdinfer.onsager.memory import EXACT_STEPS

_LONG = 500  # steps
_MOST_ENTRIES = 64  # of the tape, in one part
_MOST_NUMBERS = 2**22  # entries × outputs × (m + n), in one part
_TILE = 16  # steps, to a multiple of which a large exact memory is rounded up


class Pacing(NamedTuple):
    """Which steps a run keeps, whether it shows a bar, and when it stops early."""

    recording: Recording
    progress: bool | None = False
    patience: int | None = None

    def bar(self) -> tqdm:
        """By default only a long run has one, in a terminal or notebook, after two seconds."""
        steps = self.recording.steps
        if self.progress is None and steps >= _LONG:
            return tqdm(total=steps, unit="step", disable=None, delay=2)
        return tqdm(total=steps, unit="step", disable=not self.progress)

    @property
    def interval(self) -> int:
        """The steps from one look at the run to the next."""
        steps = self.recording.steps
        goal = min(max(steps // 20, 100), 1000, self.patience or 1000, steps)
        if self.patience is None:
            return _MOST_ENTRIES * -(-goal // _MOST_ENTRIES)
        # A run can stop only at a kept step. A length that divides the run is preferred.
        every = self.recording.every
        lengths = range(max(goal // every, 1) * every, goal // 3, -every)
        return next((length for length in lengths if steps % length == 0), lengths[0])


def _room_for(length: int) -> int:
    """64, 160, 320, 640, …, which leaves room above round numbers such as 50, 100 and 500."""
    room = EXACT_STEPS if length <= EXACT_STEPS else 160
    while room < length:
        room *= 2
    return room


def _exact_slots(descent: Descent, data: Data) -> int:
    """One size for all short runs, unless the unused slots would cost more than compiling again."""
    numbers_per_slot = (descent.outputs or 1) ** 2 * sum(data.A.shape)
    if numbers_per_slot * EXACT_STEPS <= _MOST_NUMBERS:
        return EXACT_STEPS
    return _TILE * -(-descent.steps // _TILE)


def _padded(descent: Descent, data: Data) -> tuple[Descent, Data]:
    """With room for more steps, which are never taken."""
    room = _room_for(descent.steps)

    def longer(by_step: Numeric) -> Numeric:
        widths = [(0, room - descent.steps)] + [(0, 0)] * (by_step.ndim - 1)
        if isinstance(by_step, np.ndarray):
            return np.pad(by_step, widths, mode="edge")
        return jnp.pad(by_step, widths, mode="edge")

    arrays = {}
    for name in ("step_size", "momentum"):
        if np.ndim(getattr(descent, name)):
            arrays[name] = longer(getattr(descent, name))
    if data.weights is not None and data.weights.ndim == 2:
        data = data._replace(weights=jnp.asarray(longer(data.weights)))
    return altered(descent, steps=room, **arrays), data


@compiled(3, eager=True)
def _started(descent: Descent, data: Data, method: Method, room: int) -> State:
    return between_runs(initial_state(descent, data, method), room)


@compiled(3, eager=True)
def _resumed(descent: Descent, data: Data, state: State, room: int) -> State:
    return between_runs(handed_over(state, descent, data), room)


@compiled(5, eager=True)
def _part(
    descent: Descent,
    data: Data,
    state: State,
    kept_steps: KeptSteps,
    span: Numeric,
    entries: int,
) -> tuple[State, Tape]:
    """Take the steps from index `span[0]` up to `span[1]`, with a new tape of so many entries.

    Each step writes to the entry of the next kept step, which is the last to write there.
    """
    # Compiled, the step is traced once for its shapes and for the loop.
    step = jax.jit(taped_step(descent, data, kept_steps), inline=True)
    first, last = span
    every = 1 if kept_steps.every is None else kept_steps.every

    def take(index: Array, carry: tuple[State, Tape]) -> tuple[State, Tape]:
        state, tape = carry
        state, entry = step(state, index)
        place = jax.lax.div(index, jnp.int32(every)) - jax.lax.div(first, jnp.int32(every))
        return state, jax.tree.map(lambda kept, new: put(kept, place, new), tape, entry)

    _, entry = step.eval_shape(state, first)
    blank = jax.tree.map(lambda leaf: jnp.zeros((entries, *leaf.shape), leaf.dtype), entry)
    return loop(first, last, take, (state, blank))


def _with_length(array: Array, length: int, axes: int = 1) -> Array:
    """Cut, or filled up with zeros, along the first so many axes."""
    changes = [(0, length - size if axis < axes else 0, 0) for axis, size in enumerate(array.shape)]
    return jax.lax.pad(array, jnp.zeros((), array.dtype), changes)


@functools.partial(jax.jit, static_argnums=1)
def _resized(tape: Tape, kept: int) -> Tape:
    records = jax.tree.map(lambda leaf: _with_length(leaf, kept), tape.records)
    tau, rho = jax.tree.map(lambda matrix: _with_length(matrix, kept, 2), (tape.tau, tape.rho))
    return Tape(records=records, tau=tau, rho=rho)


@functools.partial(jax.jit, donate_argnums=0)
def _pasted(tape: Tape, part: Tape, place: Array) -> Tape:
    """The tape, with a part's entries from this place on, as far as they fit."""

    def paste(whole: Array, entries: Array) -> Array:
        entries = entries[(slice(None), *(slice(size) for size in whole.shape[1:]))]
        places = place + jnp.arange(len(entries), dtype=place.dtype)
        return whole.at[places].set(
            entries, mode="drop", indices_are_sorted=True, unique_indices=True
        )

    return jax.tree.map(paste, tape, part)


_spread_ill_posed = jax.jit(spread_ill_posed)


def from_start(descent: Descent, data: Data, method: Method, pacing: Pacing) -> tuple[State, Path]:
    """A whole run."""
    memory = method.memory
    if memory is not None and memory.exact and memory.size <= EXACT_STEPS:
        size = _exact_slots(descent, data)
        method = dataclasses.replace(method, memory=memory._replace(size=size))
    descent, data = _padded(descent, data)
    state = _started(descent, data, method, _room_for(pacing.recording.kept))
    state = dataclasses.replace(state, monitor=state.monitor.pruned())
    return _in_parts(descent, data, state, pacing)


def go_on(descent: Descent, data: Data, state: State, pacing: Pacing) -> tuple[State, Path]:
    """The steps of `descent`, from `state`."""
    state = _resumed(descent, data, state, _room_for(pacing.recording.kept))
    state, path = _in_parts(*_padded(descent, data), state, pacing)
    return between_runs(state, None), path


def _in_parts(descent: Descent, data: Data, first: State, pacing: Pacing) -> tuple[State, Path]:
    recording, _, patience = pacing
    steps, every = recording
    kept_steps = KeptSteps.of(recording, _room_for(recording.kept))
    numbers_per_entry = (descent.outputs or 1) * sum(data.A.shape)
    entries = int(np.clip(_MOST_NUMBERS // numbers_per_entry, 1, _MOST_ENTRIES))
    interval = pacing.interval
    state = first
    tape = None
    done = 0
    with pacing.bar() as bar:
        while done < steps:
            place = done // every
            end = min((place + entries) * every, (done // interval + 1) * interval, steps)
            span = np.array([done, end], np.int32)
            state, part = _part(descent, data, state, kept_steps, span, entries)
            if tape is None:
                tape = with_automatic_sharding(lambda part: _resized(part, recording.kept), part)
            else:
                tape = with_automatic_sharding(_pasted, tape, part, np.int32(place))
            jax.block_until_ready(state.steps)
            bar.update(end - done)
            done = end
            if patience is None or done % interval or done == steps:
                continue
            if has_stalled(tape.records, done // every, patience, steps - done):
                tape = _resized(tape, done // every)
                break
    assert tape is not None
    return state, path_of(descent, data, first, tape, _spread_ill_posed(tape.records.flags))
