"""The checks of the data and the descent with which a `State` goes on."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from gdinfer._flags import Flag
from gdinfer._kernels import finite_or_zero, quotient
from gdinfer._keys import fixed_signs
from gdinfer._types import Numeric, PyTree
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.diagnostics.flags import raised

UNKNOWN_RATE = -1.0
_PROJECTIONS = 3


class Marks(NamedTuple):
    """By what a `State` knows the piece of the run that made it.

    Attributes:
        responses: The sketch of y.
        arrays: The sketch of the arrays that `step` is going through.
        rate: The latest step size, or what stands for an optimiser's; or `UNKNOWN_RATE`.
    """

    responses: Numeric
    arrays: Numeric
    rate: Numeric

    @classmethod
    def unknown(cls, dtype: DTypeLike, batch: tuple[int, ...] = ()) -> Self:
        """Marks that agree with anything."""
        return cls(
            responses=np.zeros((*batch, _PROJECTIONS + 1), dtype),
            arrays=np.zeros((*batch, _PROJECTIONS + 1), dtype),
            rate=np.full(batch, UNKNOWN_RATE, dtype),
        )


def _scrambled(size: int, salt: int, dtype: DTypeLike) -> Array:
    """(projections, size) numbers that look uniform on [−1, 1]. Saved states depend on them."""
    bits = jnp.arange(_PROJECTIONS * size, dtype=jnp.uint32) + np.uint32(7919 * salt + 1)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * np.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    return ((bits >> 8).astype(dtype) / 2**23 - 1).reshape(_PROJECTIONS, size)


@jax.jit(static_argnums=1)
def sketch_of(arrays: PyTree, dtype: DTypeLike) -> Array:
    """A few numbers that tell these arrays from others, up to rounding.

    They are random projections, in which each array counts alike whatever its scale. A last entry
    of 1 says that the sketch is known.
    """
    total = jnp.zeros(_PROJECTIONS, dtype)
    for salt, array in enumerate(jax.tree.leaves(jax.lax.stop_gradient(arrays))):
        values = finite_or_zero(jnp.ravel(array).astype(dtype))
        length = jnp.linalg.norm(values)
        probes = _scrambled(len(values) + 1, salt, dtype)
        direction = (probes[:, 1:] * values[None]).sum(1) * quotient(1, length)
        total += direction + probes[:, 0] * jnp.log(jnp.where(length > 0, length, 1))
    return jnp.append(total, jnp.ones(1, dtype))


def differ(old: Numeric, new: Array) -> Array:
    """Whether an old sketch is known, and is of other arrays than the new one."""
    tolerance = max(3e-7, 200 * float(jnp.finfo(new.dtype).eps))
    return (old[-1] != 0) & (jnp.abs(new - old).max() > tolerance)


def arrays_by_step(descent: Descent, data: Data) -> list[Numeric]:
    """The arguments that have an entry for each step. Of row weights, a few steps stand for all."""
    given = (descent.step_size, descent.momentum)
    arrays = [array for array in given if array is not None and np.ndim(array)]
    if data.weights is not None and data.weights.ndim == 2:
        arrays.append(data.weights[np.linspace(0, len(data.weights) - 1, 4).astype(int)])
    return arrays


def response_flags(old: Numeric, new: Array) -> Array:
    """The flag for a y whose sketch is not the one that a state was trained on."""
    return raised(differ(old, new), Flag.OTHER_RESPONSES)


def fingerprint_of(A: Array) -> Array:
    """A few numbers by which a `State` knows its A."""
    rows = np.linspace(0, len(A) - 1, 8).astype(int)
    return jax.lax.stop_gradient(A[rows] @ fixed_signs(A.shape[1], A.dtype))


def handover_flags(descent: Descent, data: Data, fingerprint: Array, *, linearised: bool) -> Array:
    """The flags of the descent and the data with which a state goes on."""
    gap = jnp.abs(fingerprint_of(data.A) - fingerprint).max()
    flags = raised(gap > 1e-3 * jnp.abs(fingerprint).max(), Flag.OTHER_DATA)
    return flags
