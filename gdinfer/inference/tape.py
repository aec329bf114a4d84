"""The body of a run's loop, what it writes for each kept step, and the `Path` made of that."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._recording import Recording, Step
from gdinfer._types import Numeric
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.inference.one_step import checked, take_step
from gdinfer.inference.path import Path
from gdinfer.inference.record import Record
from gdinfer.inference.state import State
from gdinfer.onsager.recursion import paper_rows


class Tape(NamedTuple):
    """The kept steps' records and, if the engine has them, their rows of the paper's τ and ρ."""

    records: Record
    tau: Array | None = None
    rho: Array | None = None


class KeptSteps(NamedTuple):
    """A `Recording` as arrays, so that one compiled program can serve runs of several lengths.

    Attributes:
        numbers: The kept steps, counted from 1. The last step may be repeated.
        every: Their spacing, or None if all are kept.
    """

    numbers: Numeric
    every: Numeric | None

    @classmethod
    def of(cls, recording: Recording, room: int) -> "KeptSteps":
        """With `room` numbers in all."""
        numbers = np.pad(recording.numbers, (0, room - recording.kept), mode="edge")
        every = None if recording.every == 1 else np.asarray(recording.every, np.int32)
        return cls(numbers=numbers, every=every)


def taped_step(descent: Descent, data: Data, kept_steps: KeptSteps) -> Step:
    """From a state and the step's index in this run to the next state and an entry of a tape."""
    numbers = jnp.asarray(kept_steps.numbers)

    def step(state: State, index: Array) -> tuple[State, Tape]:
        last = index + 1 == numbers[-1]
        kept: Array | bool = True
        if kept_steps.every is not None:
            kept = ((index + 1) % kept_steps.every == 0) | last
        state, info = take_step(descent, data, state, kept)
        state, record = checked(descent, data, state, info, last)
        if info.onsager is None:
            return state, Tape(record)

        kept_clocks = jax.tree.map(lambda count: count + (numbers - 1 - index), info.clock)
        engine, blocks = state.engine.onsager_rows(info.onsager, info.clock.step, kept_clocks.step)
        step_sizes = descent.tick(kept_clocks, data.A.dtype).step_size
        tau, rho = paper_rows(descent, blocks, record.step_size, step_sizes)
        return dataclasses.replace(state, engine=engine), Tape(record, tau=tau, rho=rho)

    return step


def between_runs(state: State, kept: int | None) -> State:
    """The state before a run that keeps so many steps, or with None after one."""
    clock = state.clock._replace(entry=np.int32(0) * state.steps)
    return dataclasses.replace(state, clock=clock, engine=state.engine.recording(kept))


def path_of(descent: Descent, data: Data, first: State, tape: Tape, flags: Array) -> Path:
    """The result of the run that began at `first`, with these flags in place of the records'."""
    layout = descent.head_layout
    return Path.stacked(
        dataclasses.replace(tape.records, flags=flags),
        tau=tape.tau,
        rho=tape.rho,
        scale=first.geometry.scale,
        initial_predictions=first.position.fitted,
        targets=data.y,
        freedom=first.freedom,
        outputs=descent.outputs,
        head_layout=layout if layout is not None and layout.has_constants else None,
        partition=first.engine.folds,
        debias=first.debias,
    )
