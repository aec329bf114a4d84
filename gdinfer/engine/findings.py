"""What an engine finds at one step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import Function
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent
from gdinfer.descent.partition import Partition, RowFunction, over_held_out_rows
from gdinfer.descent.rows import Assessment, HeadLeaves, row_loss
from gdinfer.descent.update import Parameters


class HeldOut(NamedTuple):
    """Each row's prediction by a fit that has not seen it.

    Attributes:
        predictions: (m,) or (m, k).
        fits: The parameters that the rows were held out from. With a partition they are stacked by
            fold. Without one, the iterate itself stands for every leave-one-out fit.
        partition: The folds, if there are any.
    """

    predictions: Array
    fits: Parameters
    partition: Partition | None = None

    def over_rows(
        self, function: RowFunction, loss: Function, predictions: Array, y: PyTree
    ) -> PyTree:
        """Evaluate `function(loss, prediction, target, head)` with each row's held-out head."""
        return over_held_out_rows(function, loss, predictions, y, self.fits.head, self.partition)

    def assess(self, descent: Descent, y: PyTree, t: Array) -> Assessment:
        """The loss of the held-out predictions, which estimates the test error."""

        def one_row(
            loss: Function, prediction: Array, target: PyTree, head: HeadLeaves
        ) -> tuple[Array, Array]:
            return jax.value_and_grad(row_loss, 2)(descent, loss, prediction, target, head, t)

        return Assessment.of(*self.over_rows(one_row, descent.loss, self.predictions, y))


class Mean(NamedTuple):
    """A mean over the samples or over the coordinates, such as a row of τ̃ or ρ̃.

    Attributes:
        value: The mean.
        draws: Draws of its sampling error, stacked along a first axis. None if they were not asked
            for, or if all units respond alike.
    """

    value: Array
    draws: Array | None = None


class CorrectionError(NamedTuple):
    """Draws of the sampling error of AᵀR, kept as two factors since most steps need less than all.

    Attributes:
        rows: (draws, k, slots · k), draws of the row of τ̃⁻¹δτ̃.
        sums: (slots · k, n), the sums of AᵀR, which those rows multiply.
    """

    rows: Array
    sums: Array

    def mean_square(self) -> Array:
        """(k,), over the draws and the coordinates."""
        return ((self.rows @ self.sums) ** 2).mean((0, 2))

    def along(self, vectors: Array) -> Array:
        """(draws, k), the mean over the coordinates of each output's error times its (k, n) row."""
        projected = self.sums @ vectors.T / vectors.shape[1]
        return jnp.einsum("pia,ai->pi", self.rows, projected)


class Discarded(NamedTuple):
    """What merging two blocks of slots changed.

    Attributes:
        predictions: (k, m), the change in the held-out predictions.
        scores: The change in τ̃R = U, relative to u, or to a share of R's term where u vanishes.
        row: The change in the row of ρ̃, relative to its size.
    """

    predictions: Array
    scores: Array
    row: Array


class OnsagerFinding(NamedTuple):
    """What the Onsager recursion knows of a step, beyond the held-out predictions.

    Attributes:
        tau_tilde: (k, slots, k), the step's row of τ̃.
        rho_tilde: Its row of ρ̃, with draws of all the sampling error that has reached it.
        u_sums: (slots, k, m), which that row multiplies in the Onsager term.
        scores: (k, m), R = τ̃⁻¹U.
        ratio: φ = m/n.
        jumped: Whether the optimiser's update jumped.
        discarded: What a merge at this step changed, or None with an exact memory.
        correction: (k, n), AᵀR. None on particles.
        correction_error: Its sampling error, where that is followed.
        overflowed: Whether the step lies past the end of an exact memory.
        divided_by: Where ρ̃ is found by dividing by a mean curvature, its (k, k, m) terms.
    """

    tau_tilde: Array
    rho_tilde: Mean
    u_sums: Array
    scores: Array
    ratio: Array | float
    jumped: Array
    discarded: Discarded | None
    correction: Array | None = None
    correction_error: CorrectionError | None = None
    overflowed: Array | bool = False
    divided_by: Array | None = None


class Finding(NamedTuple):
    """The held-out predictions, and the recursion's quantities if the engine has them."""

    held_out: HeldOut
    onsager: OnsagerFinding | None = None
