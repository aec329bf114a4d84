"""Small array operations, in the forms that XLA runs best and that autodiff survives.

"Units" are the m rows or the n coordinates, whichever an array runs over. A "table" is one of the
recursion's large arrays, whose first axis runs over slots and whose last runs over units.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gdinfer._types import PyTree

_WORTH_A_KERNEL = 2**13  # numbers


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def at(array: Array, index: ArrayLike) -> Array:
    """`array[index]` for an index known to be in range, which compiles to less."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: ArrayLike, rows: Array) -> Array:
    """Write one entry of the first axis, or several, from an index known to be in range.

    `.at[].set` would make a slower, checked scatter.
    """
    return jax.lax.dynamic_update_index_in_dim(array, rows, index, 0, allow_negative_indices=False)


def as_matrix(table: Array) -> Array:
    """A table as the (slots · k, rest) matrix that a product with a row of τ̃ or ρ̃ reads.

    Tables are (slots, k, units) or (slots, k, ·, ·, units). Other arrays come back unchanged.
    """
    if table.ndim not in (3, 5) or table.size == 0:
        return table
    return table.reshape(table.shape[0] * table.shape[1], -1)


def stored(table: Array, slot: ArrayLike, entry: Array) -> Array:
    """`put` for a table that is read next.

    It writes to the matrix, since XLA repeats a write that is followed by a reshape, on a copy.
    """
    matrix = as_matrix(table)
    per_slot = len(matrix) // len(table)
    return put(matrix, slot * per_slot, as_matrix(entry[None])).reshape(table.shape)


def _carrying_matrices(
    function: Callable[..., tuple[PyTree, PyTree]], carry: PyTree
) -> tuple[Callable[..., PyTree], PyTree]:
    """Recast a function from (carry, ...) to (carry, result) for a carry of `as_matrix` views.

    Returns:
        The recast function, and one that gives such a carry its shapes back.
    """

    def shaped(matrices: PyTree) -> PyTree:
        return jax.tree.map(lambda matrix, like: matrix.reshape(like.shape), matrices, carry)

    def recast(matrices: PyTree, *others: PyTree) -> tuple[PyTree, PyTree]:
        after, result = function(shaped(matrices), *others)
        return jax.tree.map(as_matrix, after), result

    return recast, shaped


def scan(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    carry: PyTree,
    inputs: PyTree,
    length: int,
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, with tables carried as matrices so that `stored` writes them in place."""
    recast, shaped = _carrying_matrices(step, carry)
    last, results = jax.lax.scan(recast, jax.tree.map(as_matrix, carry), inputs, length)
    return shaped(last), results


def loop(
    first: Array, last: Array, step: Callable[[Array, PyTree], PyTree], carry: PyTree
) -> PyTree:
    """`lax.fori_loop`, with tables carried likewise."""
    recast, shaped = _carrying_matrices(lambda carry, index: (step(index, carry), None), carry)
    start = jax.tree.map(as_matrix, carry)
    return shaped(jax.lax.fori_loop(first, last, lambda i, carry: recast(carry, i)[0], start))


def when(
    condition: Array,
    change: Callable[[PyTree], tuple[PyTree, PyTree]],
    carry: PyTree,
    otherwise: PyTree,
) -> tuple[PyTree, PyTree]:
    """`change(carry)` if the condition holds, and else `(carry, otherwise)`.

    Tables are carried as matrices, as in `scan`.
    """
    recast, shaped = _carrying_matrices(change, carry)
    after, result = jax.lax.cond(
        condition, recast, lambda same: (same, otherwise), jax.tree.map(as_matrix, carry)
    )
    return shaped(after), result


def unfused(function: Callable[..., Array], index: Array, *arrays: Array) -> Array:
    """`function(*arrays)`, which on a CPU is not fused with the operations around it.

    XLA's CPU compiler copies a cheap operation into each operation that uses its result, and a
    copy inside the write to a table is not vectorised. `optimization_barrier` does not help, since
    it is removed before fusion. Nothing is fused across a conditional, so `function` runs in one
    whose condition always holds.

    Args:
        function: The computation to keep apart.
        index: Any traced integer that is never negative. The condition is `index >= 0`.
        *arrays: The arguments of `function`. If all are small, it is simply called.
    """
    if max(array.size for array in arrays) < _WORTH_A_KERNEL:
        return function(*arrays)
    function = jax.jit(function, inline=True)  # So that it is traced once.
    result = jax.eval_shape(function, *arrays)

    def in_conditional(*arrays: Array) -> Array:
        return jax.lax.cond(index >= 0, function, lambda *_: jnp.zeros_like(result), *arrays)

    return jax.lax.platform_dependent(*arrays, cpu=in_conditional, default=function)


def average(array: Array) -> Array:
    """The mean over the last axis, as a product: one kernel, where a reduction takes several."""
    return array @ jnp.full(array.shape[-1], 1 / array.shape[-1], array.dtype)


def each_times(matrices: Array, columns: Array) -> Array:
    """A small matrix product per unit: (i, j, units) times (j, ..., units) is (i, ..., units).

    Spelt out, it is one fused loop over the units. An einsum would be a batch of tiny products.
    """
    terms = [
        jnp.expand_dims(matrices[:, j], range(1, columns.ndim - 1)) * columns[j][None]
        for j in range(len(columns))
    ]
    return sum(terms[1:], terms[0])


def quotient(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0, with a finite derivative there."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def root(square: Array) -> Array:
    """The square root, or 0 where the argument is not positive, with a finite derivative there."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def pseudo_inverse(block: Array) -> Array:
    """The inverse of a k × k block, leaving out the directions in which it is singular."""
    return quotient(1, block) if len(block) == 1 else jnp.linalg.pinv(block)


def by_output(array: Array) -> Array:
    """(k, units) from the user's (units,) or (units, k). The recursion keeps its long axis last."""
    return array[None] if array.ndim == 1 else array.T


def by_unit(array: Array, outputs: int | None) -> Array:
    """The user's (units,) or (units, k) from (k, units)."""
    return array[0] if outputs is None else array.T


def pasted(small: Array, large: Array) -> Array:
    """`large` with `small` written into its first corner."""
    return jax.lax.dynamic_update_slice(large, small.astype(large.dtype), (0,) * large.ndim)


@jax.custom_jvp
@jax.custom_batching.sequential_vmap
def large_eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix; under `vmap`, of one at a time.

    On a CPU, jaxlib spreads a batch of large decompositions over XLA's threads, and waits for them
    in one of those threads. Two such batches at once can take all threads, and then hang.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@large_eigh.defjvp
def _large_eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[PyTree, PyTree]:
    """`sequential_vmap` has no reverse derivative."""
    return jax.jvp(lambda matrix: tuple(jnp.linalg.eigh(matrix)), primals, tangents)
