"""The two sides in alternation: one step of the Onsager recursion, on data or on particles."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gdinfer._arrays import finite_or_zero, put
from gdinfer._step import Block, extrapolate
from gdinfer.descent import Descent
from gdinfer.diagnostics.flags import Flag, raised
from gdinfer.onsager.extrapolation import TOLERANCE
from gdinfer.onsager.linearisation import point_index, state_size, uniform_curvature, uniform_update
from gdinfer.onsager.sides import CoordinateSide, SampleSide
from gdinfer.onsager.sweep import padded


class Recursion(NamedTuple):
    """What the recursion carries. Rows are padded to whole tiles.

    Attributes:
        samples: The sample side.
        coordinates: The coordinate side.
        iterate_row: The latest iterate's row of ρ̃.
        point_row: The next gradient point's row of ρ̃.
    """

    samples: SampleSide
    coordinates: CoordinateSide
    iterate_row: Array
    point_row: Array

    @classmethod
    def start(cls, descent: Descent, block: Block, y: Any, rows: int, weighted: bool, approximate: bool) -> "Recursion":
        size, dtype = padded(descent.steps), block.iterate.dtype
        same_rows = not weighted and uniform_curvature(descent, y, dtype)
        width = None if uniform_update(descent, dtype) else block.iterate.size
        # Under a nonlinear update, rows jump whenever a coordinate meets a kink, and do not extrapolate.
        return cls(
            SampleSide.start(size, None if same_rows else rows, dtype, approximate and width is None),
            CoordinateSide.start(size, width, state_size(block), dtype),
            jnp.zeros(size, dtype),
            jnp.zeros(size, dtype),
        )

    @property
    def flags(self) -> Array:
        """Whether the latest exact row showed the approximation to be poor."""
        anchors = self.samples.sweeper and self.samples.sweeper.anchors
        return raised(anchors.error > TOLERANCE if anchors else False, Flag.POOR_APPROXIMATION)

    def tau_row(self, descent: Descent, t: Array, curvature: Array, ratio: Any) -> tuple["Recursion", Array]:
        """Row t of τ̃, which leaves out the step size."""
        samples, row = self.samples.extend(t, descent.steps - 1, curvature, self.point_row)
        return self._replace(samples=samples), ratio * row

    def rho_row(self, descent: Descent, t: Array, jacobian: Array, tau: Array) -> tuple["Recursion", Array]:
        """Row t of the paper's ρ, given row t of τ̃. Times the step sizes it is ρ̃."""
        step_sizes = descent.step_size_at(jnp.minimum(jnp.arange(len(tau)), descent.steps - 1)).astype(tau.dtype)
        coordinates, row = self.coordinates.extend(
            t, descent.steps - 1, jacobian, step_sizes[t] * tau, point_index(descent)
        )
        scaled = row * step_sizes
        return Recursion(self.samples, coordinates, scaled, extrapolate(descent, scaled, self.iterate_row, t)), row


def extend_inverse(inverse: Array, row: Array, t: Array) -> Array:
    """Add row t to the inverse of a lower triangular matrix.

    A step with no curvature has a zero row and column in τ̃. It gets a zero row here, and later
    steps do not depend on it.
    """
    new = ((jnp.arange(len(row)) == t) - row @ inverse) / row[t]
    return put(inverse, t, finite_or_zero(new))


def lower_inverse(matrix: Array) -> Array:
    """The inverse of a lower triangular matrix, with the same treatment of zero rows."""
    return lax.fori_loop(0, len(matrix), lambda t, x: extend_inverse(x, matrix[t], t), jnp.zeros_like(matrix))
