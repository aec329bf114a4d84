"""How much memory a run will need, so that one that cannot fit is refused before it starts."""

from typing import Any

import jax
import numpy as np
from jax import Array

from gdinfer._devices import require_bytes
from gdinfer._recording import Recording
from gdinfer.descent import Descent
from gdinfer.descent.update import fresh_learner, initial_parameters
from gdinfer.intervals.designs import Correlated
from gdinfer.onsager.linearisation import state_components
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.probed import probe_count
from gdinfer.onsager.sides import ERROR_DRAWS


def _state_size(descent: Descent, n: int, dtype: Any) -> int:
    k = descent.outputs or 1
    if descent.optimizer is None:
        return k * (1 + (descent.momentum is not None))
    init = jax.ShapeDtypeStruct((n, *descent.prediction_shape), dtype)
    return len(
        jax.eval_shape(
            lambda x: state_components(
                descent, fresh_learner(descent, initial_parameters(descent, x))
            ),
            init,
        )
    )


def run_bytes(
    descent: Descent,
    m: int,
    n: int,
    dtype: Any,
    design: Correlated | None,
    memory: Memory,
    recording: Recording,
) -> int:
    """An estimate of the bytes that one run needs beside A."""
    k, rows, slots = descent.outputs or 1, _state_size(descent, n, dtype), memory.size
    size = (
        recording.kept * k * (3 * m + 5 * n)
        + 3 * (recording.kept * k) ** 2
        + slots * k * (2 * m + n)
    )
    if design is not None:
        size += (
            slots * k * min(k, 2) * probe_count(design.probes, m, n) * (2 * k * m + 3 * rows * n)
        )
        if design.covariance is not None or m > n:
            size += 5 * n**2 + 2 * m * n * (design.covariance is None)
    elif memory.exact:
        size += (
            slots * (2 * k**2 * (m + n) + rows * (rows + k) * n)
            + (3 + ERROR_DRAWS) * (slots * k) ** 2
        )
    else:
        # The coordinates need no table of their own where all respond alike; a join holds part of each table twice.
        coordinates = n * (descent.prox is not None or descent.optimizer is not None)
        tables = 1.5 * (slots * k) ** 2 * (m + coordinates) + 2 * rows * slots * k * coordinates
        size += int(tables * memory.table_dtype(dtype).itemsize / np.dtype(dtype).itemsize)
    return size * np.dtype(dtype).itemsize


def require_room(
    descent: Descent, A: Array, design: Correlated | None, memory: Memory, recording: Recording
) -> None:
    outputs = f" with {descent.outputs} outputs" if descent.outputs else ""
    require_bytes(
        A.nbytes + run_bytes(descent, len(A), A.shape[1], A.dtype, design, memory, recording),
        f"Running {descent.steps:,} steps{outputs} on a {A.shape[0]:,} x {A.shape[1]:,} design",
        "Keep fewer steps with record=, give memory= fewer slots, or use float32. cross_validate needs far less.",
    )
