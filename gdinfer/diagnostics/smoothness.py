"""Probes for the jumps and kinks that autodiff gets wrong."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from gdinfer._flags import Flag
from gdinfer._functions import Function, over_rows, take
from gdinfer._kernels import by_output, by_unit, quotient
from gdinfer._keys import fixed_normals
from gdinfer._roughness import Curve, roughness, with_derivative
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.rows import off_zero, row_derivatives
from gdinfer.descent.update import Learner, Parameters, apply_prox
from gdinfer.diagnostics.flags import raised
from gdinfer.onsager.linearisation import update_map

_ROWS = 32  # how many rows, or at most how many coordinates, a probe looks at
_SLIGHT = 0.05  # of an update's range: the jump that is too small to matter


def _misleads(curve: Curve, zeros: Array) -> Array:
    """Whether the value or derivative at exactly 0 differs from limits that both sides agree on."""
    near_zero = off_zero(zeros)
    points = jnp.stack([-near_zero, zeros, near_zero])
    left, centre, right = jnp.stack(jax.vmap(curve)(points), axis=1)
    tolerance = 1e-3 * jnp.abs(right) + 1e-6
    sides_agree = jnp.abs(left - right) <= tolerance
    centre_agrees = jnp.abs(centre - right) <= tolerance
    return jnp.any(sides_agree & ~centre_agrees)


def _directions(number: int, descent: Descent, dtype: DTypeLike) -> np.ndarray:
    """(k, number) directions in the space of outputs, whose entries are 1 or more in size."""
    draws = fixed_normals((descent.outputs or 1, number), dtype)
    return np.ones_like(draws) if len(draws) == 1 else draws + np.sign(draws)


def target_flags(descent: Descent, y: PyTree) -> Array:
    """The flag for a y outside what a built-in loss accepts."""
    if descent.loss.targets == "any":
        return jnp.zeros((), np.int32)
    labels = jax.tree.leaves(y)[0]
    if descent.loss.targets == "classes":
        rejected = (labels < 0) | (labels > descent.outputs) | (labels % 1 != 0)
        return raised(rejected.any(), Flag.BAD_LABELS)
    accepted = jnp.abs(labels) == 1 if descent.loss.targets == "signs" else labels >= 0
    return raised(~accepted.all(), Flag.BAD_TARGETS)


def probe_loss(
    descent: Descent, predictions: Array, y: PyTree, head: tuple[Array, ...], t: Array
) -> tuple[Array, Array]:
    """The flags of a loss not known to be continuous, and whether its derivative has kinks.

    Args:
        descent: The algorithm.
        predictions: The search covers their range.
        y: The responses, of which a few evenly spaced rows are used.
        head: The trained leaves of the head.
        t: A step's index. The rows are searched at steps spread from 0 to t.
    """
    m = len(jax.tree.leaves(y)[0])
    rows = np.linspace(0, m - 1, _ROWS).astype(int)
    loss = take(descent.loss, rows)
    targets = jax.tree.map(lambda column: column[rows], y)
    steps = t - t * jnp.arange(_ROWS, dtype=jnp.int32) // (_ROWS - 1)
    directions = _directions(_ROWS, descent, predictions.dtype)

    def one_row(function: Function, prediction: Array, row: PyTree) -> tuple[Array, ...]:
        target, step = row
        return row_derivatives(descent, function, prediction, target, head, step.astype(int))[:2]

    def curve(x: Array) -> tuple[Array, Array]:
        points = by_unit(x[None] * directions, descent.outputs)
        slope, curvature = over_rows(one_row, loss, points, (targets, steps))
        slope_along = (by_output(slope) * directions).sum(0)
        curvature_along = jnp.einsum("rij,ir,jr->r", curvature, directions, directions)
        return slope_along, curvature_along

    low = predictions.min()
    high = predictions.max()
    if len(directions) > 1:  # the directions have both signs, so the range is made symmetric
        high = jnp.maximum(-low, high)
        low = -high
    found = roughness(curve, jnp.full(_ROWS, low), jnp.full(_ROWS, high))
    at_zero = (predictions == 0).any() & _misleads(curve, jnp.zeros(_ROWS, predictions.dtype))
    flags = raised(found.jump.any(), Flag.LOSS_JUMPS) | raised(at_zero, Flag.KINK)
    return flags, found.kink.any()


def _few(n: int) -> np.ndarray:
    """The coordinates to vary. The others stay fixed, so that the norm of all hardly changes."""
    return np.unique(np.linspace(0, n - 1, np.clip(n // 4, 1, _ROWS)).astype(int))


def probe_prox(descent: Descent, inputs: Array, tick: Tick) -> tuple[Array, Array]:
    """The flags of a prox not known to be continuous, and whether it has kinks.

    The search covers the range of the prox's (n,) or (n, k) `inputs`, at this step's size and at
    the largest of the run.
    """
    few = _few(len(inputs))
    reach = jnp.abs(inputs).max()
    directions = _directions(len(few), descent, inputs.dtype)
    ones = jnp.ones(len(few), inputs.dtype)

    def curve(step_size: Array) -> Curve:
        def along(x: Array) -> Array:
            varied = inputs.at[few].set(by_unit(x[None] * directions, descent.outputs))
            result = apply_prox(descent, varied, tick._replace(step_size=step_size))
            return (by_output(result[few]) * directions).sum(0)

        return with_derivative(along)

    largest = descent.step_size_at(jnp.arange(descent.steps)).max().astype(inputs.dtype)
    sizes = jnp.stack([tick.step_size, largest])
    found = jax.lax.map(lambda size: roughness(curve(size), -reach * ones, reach * ones), sizes)
    at_zero = (inputs == 0).any() & _misleads(curve(tick.step_size), 0 * ones)
    flags = raised(found.jump.any(), Flag.UPDATE_JUMPS) | raised(at_zero, Flag.KINK)
    return flags, found.kink.any()


def probe_optimizer(
    descent: Descent, learner: Learner, move: Parameters, tick: Tick
) -> tuple[Array, Array]:
    """Whether this step's update jumps as the gradient varies, and whether it has kinks.

    Every component of a coordinate's state counts, in units of its range. The arguments are those
    of `update`, and both results are boolean scalars.
    """
    apply, inputs = update_map(descent, learner, move, tick)
    few = _few(inputs.shape[1])
    reach = jnp.full(len(few), jnp.abs(move.coefficients).max())

    def state(x: Array) -> Array:
        return apply(inputs.at[0, few].set(x))[:, few]

    spans = jnp.ptp(jax.vmap(state)(jnp.stack([-reach, 0 * reach, reach])), axis=0).mean(1)
    weights = quotient(1, spans)
    found = roughness(with_derivative(lambda x: weights @ state(x)), -reach, reach)
    return (found.jump > _SLIGHT).mean() > 0.5, found.kink.any()
