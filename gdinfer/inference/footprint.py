"""How many bytes a run will need, so that one that cannot fit is refused before it starts."""

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from gdinfer._devices import require_bytes
from gdinfer._recording import Recording
from gdinfer.descent.description import Descent
from gdinfer.descent.update import fresh_learner, initial_parameters
from gdinfer.intervals.designs import Correlated
from gdinfer.intervals.held_out import has_many_outputs
from gdinfer.onsager.linearisation import state_components
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.probed import probe_count
from gdinfer.onsager.tables import ERROR_DRAWS


def _components(descent: Descent, n: int, dtype: DTypeLike) -> int:
    """How many numbers the update rule keeps for each coordinate."""
    k = descent.outputs or 1
    if descent.optimizer is None:
        return k if descent.momentum is None else 2 * k

    def first_state(init: Array) -> Array:
        return state_components(descent, fresh_learner(descent, initial_parameters(descent, init)))

    init = jax.ShapeDtypeStruct((n, *descent.prediction_shape), dtype)
    return len(jax.eval_shape(first_state, init))


def _fold_numbers(
    descent: Descent, m: int, n: int, components: int, folds: int, kept: int
) -> float:
    """The fits before and after a step, a head's activations, and the kept heads."""
    k = descent.outputs or 1
    head = sum(np.size(leaf) for leaf in descent.head_values)
    # A head of p numbers has about √p units in a layer.
    one_fit = m * (6 * k + 2 + 4 * head**0.5) + (2 * components + 2 * k) * n + 8 * head
    smoothing = 0 if has_many_outputs(descent, m, n) else m * k * (2 * k + 128)
    return (folds + 1) * (one_fit + kept * head) + smoothing


def _recursion_numbers(
    descent: Descent,
    m: int,
    n: int,
    dtype: DTypeLike,
    components: int,
    design: Correlated | None,
    memory: Memory,
) -> float:
    """The recursion's tables, in numbers of this dtype."""
    k = descent.outputs or 1
    slots = memory.size
    sums = slots * k * (2 * m + n)
    if design is not None:
        tangents = slots * k * min(k, 2) * probe_count(design.probes, m, n)
        return sums + tangents * (2 * k * m + 3 * components * n)
    if memory.exact:
        histories = slots * (2 * k**2 * (m + n) + components * (components + k) * n)
        return sums + histories + (3 + ERROR_DRAWS) * (slots * k) ** 2
    # The coordinates need no table of their own where all respond alike. A merge holds part of each
    # table twice.
    coordinates = 0 if descent.prox is None and descent.optimizer is None else n
    tables = 1.5 * (slots * k) ** 2 * (m + coordinates) + 2 * components * slots * k * coordinates
    return sums + tables * memory.table_dtype(dtype).itemsize / np.dtype(dtype).itemsize


def _geometry_numbers(m: int, n: int, design: Correlated | None) -> int:
    if design is None:
        return 0
    if design.covariance is not None:
        return 5 * n**2
    return 5 * min(m, n) ** 2 + 2 * m * n


def run_bytes(
    descent: Descent,
    m: int,
    n: int,
    dtype: DTypeLike,
    design: Correlated | None,
    memory: Memory | None,
    recording: Recording,
    folds: int | None = None,
) -> int:
    """An estimate of the bytes that one run needs, apart from A.

    Give the recursion's `memory` or the number of `folds`. With neither, only the records count.
    """
    k = descent.outputs or 1
    components = _components(descent, n, dtype)
    numbers: float = recording.kept * k * (3 * m + 5 * n) + _geometry_numbers(m, n, design)
    if folds is not None:
        numbers += _fold_numbers(descent, m, n, components, folds, recording.kept)
    else:
        numbers += 3 * (recording.kept * k) ** 2
    if folds is None and memory is not None:
        numbers += _recursion_numbers(descent, m, n, dtype, components, design, memory)
    return int(numbers * np.dtype(dtype).itemsize)


def require_room(
    descent: Descent,
    A: Array,
    design: Correlated | None,
    memory: Memory | None,
    recording: Recording,
    folds: int | None,
) -> None:
    """Refuse a run that cannot fit. The arguments are those of `run_bytes`."""
    m, n = A.shape
    what = f"Running {descent.steps:,} steps"
    if descent.outputs:
        what += f" with {descent.outputs} outputs"
    what += f" on a {m:,} x {n:,} design"
    if folds is None:
        remedy = (
            "Keep fewer steps with record=, give memory= fewer slots, or use float32. With many "
            "outputs, folds=10 needs far less."
        )
    else:
        what += f" in {folds:,} folds"
        remedy = (
            "Keep fewer steps with record=, use float32, or give fewer folds: each distinct label "
            "is one, so merge groups, as in folds=labels % 10. cross_validate takes many folds in "
            "turn."
        )
    size = A.nbytes + run_bytes(descent, m, n, A.dtype, design, memory, recording, folds)
    require_bytes(size, what, remedy, placed_like=A)
