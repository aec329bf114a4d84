"""Early stopping: `patience=`."""

import numpy as np

from gdinfer._arguments import count, traced
from gdinfer.inference.record import Record

_TRIFLE = 1e-3  # of the risk's fall so far: a gain that does not count as still falling


def checked_patience(patience: int | None, *inputs: object) -> int | None:
    """Check the user's `patience`, for a run on these inputs."""
    if patience is None:
        return None
    if traced(inputs):
        raise TypeError(
            "patience makes the length of the result depend on the data. Drop it under jit, vmap "
            "and grad."
        )
    return count(patience, "patience")


def has_stalled(records: Record, kept: int, patience: int) -> bool:
    """Whether the last `patience` steps gained next to nothing on the valid steps before them.

    `records` are stacked by step, and the first `kept` of them are filled.
    """
    steps = np.asarray(records.step)[:kept]
    risk = np.where(np.asarray(records.valid)[:kept], np.asarray(records.risk)[:kept], np.inf)
    earlier = risk[(steps <= steps[-1] - patience) & np.isfinite(risk)]
    if not earlier.size:
        return False
    return bool(earlier.min() - risk.min() <= _TRIFLE * (earlier.max() - risk.min()))
