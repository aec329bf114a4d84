"""Fitting many tables in one process, without compiling for each or keeping all the code.

JAX compiles a program for every shape, and keeps it as long as the jitted function lives. So the
estimators pad their arrays to a few sizes, and own every jitted function that they run.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np

from gdinfer._types import PyTree

Result = TypeVar("Result")

_PROGRAMS_KEPT = 48


def padded_size(size: int) -> int:
    """The next of 8, 16, 24, … 64, 80, 96, …: four sizes to a doubling, and 16 beyond 2048."""
    sizes_per_doubling = 4 if size <= 2048 else 16
    spacing = max(2 ** (size.bit_length() - 1) // sizes_per_doubling, 8)
    return -(-size // spacing) * spacing


def padded(array: np.ndarray, shape: tuple[int, ...], fill: float) -> np.ndarray:
    """The array in the top left corner of a larger one."""
    full = np.full(shape, fill, float)
    full[tuple(slice(size) for size in array.shape)] = array
    return full


@functools.lru_cache(_PROGRAMS_KEPT)
def _program(
    function: Callable[..., PyTree], signature: Hashable, donate: int | None, **settings: Hashable
) -> Callable[..., PyTree]:
    """A jitted function for one `signature` only, so that its code is freed when it is evicted."""
    return jax.jit(functools.partial(function, **settings), donate_argnums=donate)


def run_compiled(
    function: Callable[..., Result],
    *arguments: PyTree,
    donate: int | None = None,
    **settings: Hashable,
) -> Result:
    """Call `function` under `jit`, with static keywords. Only the latest programs are kept.

    `donate` is the position of an argument whose buffers the result may take over.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(np.shape(leaf) for leaf in leaves)
    return _program(function, (structure, shapes), donate, **settings)(*arguments)
