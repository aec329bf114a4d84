"""Per-coordinate derivatives of the update, from autodiff."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._arrays import finite_or_zero, fixed_signs
from gdinfer._functions import is_constant, vector_lengths
from gdinfer._step import Block, off_zero, slopes, update
from gdinfer.descent import Descent


class Linearisation(NamedTuple):
    """The update's derivatives at one step.

    Attributes:
        jacobian: (k + 1, k, width). Entry [a, b] is the derivative of state array b after the step by
            state array a before it, or by the move for a = k. Array 0 is the iterate and, with
            momentum, array 1 the gradient point.
        coupled: Whether one coordinate's input reached another's output.
    """

    jacobian: Array
    coupled: Array


def point_index(descent: Descent) -> int:
    """Which state array the gradient is taken at."""
    return 0 if descent.momentum is None else 1


def _own_leaves(block: Block) -> list[int]:
    return [
        i
        for i, leaf in enumerate(jax.tree.leaves(block))
        if leaf.shape == block.iterate.shape and jnp.issubdtype(leaf.dtype, jnp.floating)
    ]


def state_size(block: Block) -> int:
    """The number k of per-coordinate state arrays."""
    return len(_own_leaves(block))


def linearise(descent: Descent, block: Block, move: Array, t: Any, penalised: bool = True) -> Linearisation:
    leaves, structure = jax.tree.flatten(block)
    own = _own_leaves(block)
    unvetted = penalised and descent.prox is not None and not descent.prox.vetted
    if unvetted and descent.optimizer is None:
        move = jnp.where(block.point == 0, off_zero(move), move)

    def run(inputs: list[Array]) -> tuple[Array, list[Array]]:
        replaced = dict(zip(own, inputs, strict=False))
        before = jax.tree.unflatten(structure, [replaced.get(i, x).astype(x.dtype) for i, x in enumerate(leaves)])
        after = jax.tree.leaves(update(descent, before, inputs[-1], t, penalised))
        shared = [x for i, x in enumerate(after) if i not in own and jnp.issubdtype(x.dtype, jnp.floating)]
        return jnp.stack([after[i].astype(move.dtype) for i in own]), shared

    inputs = [*(leaves[i].astype(move.dtype) for i in own), move]
    _, push = jax.linearize(run, inputs)
    columns = [push([jnp.full_like(move, a == b) for b in range(len(inputs))])[0] for a in range(len(inputs))]
    jacobian = jnp.stack(columns)
    if descent.optimizer is None and not unvetted:
        return Linearisation(jacobian, jnp.array(False))

    # Perturb about half of the moves. A coordinate-wise update leaves the other half exactly alone.
    touched = fixed_signs(move.size, move.dtype) > 0
    touched[:2] = [True, False][: move.size]
    response, shared = push([jnp.zeros_like(move)] * len(own) + [jnp.asarray(touched, move.dtype)])
    leaks = [jnp.where(touched, 0, response), *shared]
    coupled = jnp.array([(jnp.abs(leak) > 0).any() for leak in leaks]).any()
    if descent.optimizer is None:
        return Linearisation(jacobian, coupled)
    # Adaptive optimisers take the square root of 0 for a coordinate whose gradients were all 0.
    jacobian = finite_or_zero(jacobian)
    if penalised:
        slope = jacobian[-1, 0]
        slope = jax.lax.cond(t == 0, lambda: _across_zero(descent, block, move, slope), lambda: slope)
        jacobian = jacobian.at[-1, 0].set(slope)
    return Linearisation(jacobian, coupled)


def _across_zero(descent: Descent, block: Block, move: Array, slope: Array) -> Array:
    """Count the jump in an adaptive optimiser's first step.

    From an empty memory Adam and RMSProp move by the sign of the gradient, whose autodiff derivative
    is 0. Where the update jumps at 0, coordinates near 0 take the secant across it instead, which
    makes the mean slope a kernel estimate of jump × density.
    """
    window = jnp.mean(jnp.abs(move)) * move.size**-0.2
    ends = window * jnp.array([-1, -1 / 16, 1 / 16, 1], move.dtype)
    values = jax.vmap(lambda end: update(descent, block, jnp.full_like(move, end), 0).iterate)(ends)
    wide, narrow = values[3] - values[0], values[2] - values[1]
    jumps = (jnp.abs(narrow) > jnp.abs(wide) / 2) & (jnp.abs(move) < window)
    return jnp.where(jumps, wide / (2 * window), slope)


def uniform_curvature(descent: Descent, y: Any, dtype: Any) -> bool:
    """Whether ∂₁₁L is provably the same for every row."""
    if vector_lengths(descent.loss):
        return False
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), y)
    return is_constant(
        lambda prediction, target: slopes(descent.loss, prediction, target, jnp.zeros((), int))[1],
        jax.ShapeDtypeStruct((), dtype),
        row,
    )


def uniform_update(descent: Descent, dtype: Any) -> bool:
    """Whether the update's derivative is provably the same for every coordinate.

    An optimiser sees whole vectors and may treat positions differently, so none qualifies.
    """
    prox = descent.prox
    if descent.optimizer is not None or (prox is not None and vector_lengths(prox)):
        return False
    if prox is None:
        return True
    slope = jax.grad(lambda x: prox(x, jnp.ones((), dtype), step=jnp.ones((), int)))
    return is_constant(slope, jax.ShapeDtypeStruct((), dtype))
