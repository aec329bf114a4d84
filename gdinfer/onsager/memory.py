"""From the user's `memory=` to a number of slots."""

import math
from typing import Any, NamedTuple

import numpy as np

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
        single: Whether the large tables are float32, whose rounding is far below the error of joined slots.
        resumable: Whether another `Descent` may take over.
    """

    size: int
    exact: bool
    single: bool = False
    resumable: bool = False

    def table_dtype(self, dtype: Any) -> np.dtype:
        return np.dtype(np.float32 if self.single else dtype)


def _whole_blocks(slots: float) -> int:
    return BLOCK * math.ceil(slots / BLOCK)


def default_slots(descent: Descent) -> int:
    """Blocks grow geometrically with age, so their number follows log T.

    Momentum makes rows ring, which takes more. A schedule of it, such as Nesterov's, tends to 1 and rings longest.
    """
    ringing = 1 if descent.optimizer is None else 1.1
    if descent.momentum is not None:
        ringing = 2.2 if np.ndim(descent.momentum) else 1.3
    return _whole_blocks(round((12 + 9 * math.log10(max(descent.steps, 100) / 10)) * ringing))


def plan(memory: Any, descent: Descent, resumable: bool = False) -> Memory:
    """The memory for a run. One that may go on, for however long, is exact only by request or while slots last."""
    if isinstance(memory, str) and memory != "exact":
        raise ValueError(f'memory must be None, a number of slots or "exact", but is {memory!r}.')
    if memory is None and descent.steps > EXACT_STEPS:
        return Memory(default_slots(descent), False, True, resumable)
    if memory != "exact":
        slots = _whole_blocks(EXACT_STEPS if memory is None else count(memory, "memory", _LEAST))
        if resumable or slots < descent.steps:
            return Memory(slots, False, False, resumable)
    return Memory(padded(descent.steps), True, False, resumable)
