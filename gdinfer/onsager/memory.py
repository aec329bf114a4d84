"""From the user's `memory=` to a number of slots."""

import math
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from gdinfer._arguments import count
from gdinfer.descent import Descent
from gdinfer.onsager.slots import BLOCK
from gdinfer.onsager.sweep import padded

EXACT_STEPS = 64
_LEAST = 3 * BLOCK


class Memory(NamedTuple):
    """How the recursion remembers.

    Attributes:
        size: The number of slots.
        exact: Whether each step keeps a slot of its own, so that the run ends when they are full.
        single: Whether the large tables are float32, whose rounding is far below the error of
            merged slots.
        resumable: Whether another `Descent` may take over.
    """

    size: int
    exact: bool
    single: bool = False
    resumable: bool = False

    def table_dtype(self, dtype: DTypeLike) -> np.dtype:
        return np.dtype(np.float32 if self.single else dtype)


def _whole_blocks(slots: float) -> int:
    return BLOCK * math.ceil(slots / BLOCK)


def default_slots(descent: Descent) -> int:
    """The default number of slots. Blocks grow geometrically with age, so it follows log T.

    With momentum, τ̃ and ρ̃ oscillate in the past step, which takes more slots. A schedule of
    momentum, such as Nesterov's, tends to 1 and oscillates longest.
    """
    if descent.momentum is not None:
        allowance = 2.2 if np.ndim(descent.momentum) else 1.3
    elif descent.optimizer is not None:
        allowance = 1.1
    else:
        allowance = 1
    plain = 12 + 9 * math.log10(max(descent.steps, 100) / 10)
    return _whole_blocks(round(plain * allowance))


def plan(memory: int | str | None, descent: Descent, resumable: bool = False) -> Memory:
    """The memory for a run.

    Args:
        memory: The user's argument: None for the default, a number of slots, or "exact".
        descent: The algorithm.
        resumable: Whether the run may go on past `descent.steps`. Unless "exact" was asked for, it
            then merges slots once they are full.
    """
    if isinstance(memory, str) and memory != "exact":
        raise ValueError(f'memory must be None, a number of slots or "exact", but is {memory!r}.')
    if memory is None and descent.steps > EXACT_STEPS:
        return Memory(size=default_slots(descent), exact=False, single=True, resumable=resumable)
    if memory != "exact":
        slots = _whole_blocks(EXACT_STEPS if memory is None else count(memory, "memory", _LEAST))
        if resumable or slots < descent.steps:
            return Memory(size=slots, exact=False, resumable=resumable)
    return Memory(size=padded(descent.steps), exact=True, resumable=resumable)
