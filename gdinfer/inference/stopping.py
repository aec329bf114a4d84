"""Early stopping: `patience=`."""

import numpy as np

from gdinfer._arguments import count, traced
from gdinfer.inference.record import Record

# A gain is too small to wait for if it is under both of these.
_SHARE_OF_FALL = 1e-3  # of the risk's fall so far
_SHARE_OF_STDERR = 0.05  # of its standard error, were the gain to go on for the rest of the run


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


def has_stalled(records: Record, kept: int, patience: int, remaining: int) -> bool:
    """Whether the last `patience` steps gained nothing, or next to nothing, on the valid before.

    The standard error is the yardstick because it shrinks with the risk, and ignores a constant in
    the loss.

    Args:
        records: Stacked by step.
        kept: How many of them are filled.
        patience: The number of steps to look back.
        remaining: How many steps the run has left.
    """
    steps = np.asarray(records.step)[:kept]
    risk = np.asarray(records.risk)[:kept]
    risk = np.where(np.asarray(records.valid)[:kept] & np.isfinite(risk), risk, np.inf)
    earlier = risk[(steps <= steps[-1] - patience) & np.isfinite(risk)]
    if not earlier.size:
        return False
    gain = earlier.min() - risk.min()
    fall = earlier.max() - risk.min()
    still_to_gain = gain * max(remaining / patience, 1)
    stderr = np.asarray(records.risk_stderr)[risk.argmin()]
    return bool(gain <= _SHARE_OF_FALL * fall and still_to_gain <= _SHARE_OF_STDERR * stderr)
