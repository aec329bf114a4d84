"""How far A is from what the recursion assumes, and what that does to each step's risk.

By default the recursion takes the entries as independent, with variance 1/n. With `Correlated` it
takes any covariance, but still gives all rows one leverage. A is measured once, and whatever chance
can explain is set to 0, so that a run on a design that is as assumed pays for nothing more.
"""

from typing import NamedTuple, Self

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdinfer._flags import Flag
from gdinfer._kernels import average, large_eigh, quotient
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent
from gdinfer.descent.rows import row_losses
from gdinfer.diagnostics.design import beyond_chance, has_unequal_rows, scale_tolerance
from gdinfer.diagnostics.effects import Overfit, tolerated_error
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.info import StepInfo

_DEVIATIONS = 4.2  # passed by chance by about one design in 40,000
_PAIRS = 16_000  # of rows, which measure the correlation to about 0.01
_LEAST_ROWS = 16
_GROSS_CORRELATION = 4  # the share by which it raises the second moment of A's spectrum
_VARIANCE_INFLATION = 0.12  # of the debiased iterate; 95% intervals then cover 0.936
_LIKELY_SHARE = 0.15  # It is near 0.4 where half of a row's loss grows with its length.
_PENALTIES = 24
_LARGEST_FACTOR = 4  # Ridge overstates the few highest leverages that descent reaches.


def _correlation(A: Array, lengths: Array, scale: Array) -> Array:
    """An estimate of tr(Σ²)/n − 1 for a covariance of mean variance 1, or 0 if chance explains it.

    The squared inner product of two rows has this excess over its mean for independent entries. A
    few rows are paired with all the others, in one pass over A. Their squared norms are `lengths`
    times `scale`.
    """
    m, n = A.shape
    number = min(m, max(min(n, _PAIRS // min(m, n)), _LEAST_ROWS))
    rows = np.linspace(0, m - 1, number).astype(np.int32)
    distinct = jnp.arange(m)[:, None] != rows[None]
    products = jnp.where(distinct, A @ quotient(A[rows], scale).T, 0)
    # Centring the columns gives the products a negative mean, which does no harm.
    centring = jnp.minimum(products.sum() / max(number * (m - 1), 1), 0)
    expected = jnp.where(distinct, jnp.outer(lengths, lengths[rows]), 0)
    excess = jnp.where(distinct, n * (products - centring) ** 2, 0) - expected
    repeats = 1 + number / m  # A pair of chosen rows appears twice.
    noise = jnp.sqrt(repeats * jnp.maximum(jnp.sum(excess**2), 2 * jnp.sum(expected**2)))
    total = excess.sum()
    return jnp.where(jnp.abs(total) > _DEVIATIONS * noise, quotient(total, expected.sum()), 0)


def _ridge_complements(A: Array) -> tuple[Array, Array]:
    """One less the leverages of ridge regression, for penalties that fall from large to none.

    Returns:
        (penalties, m), 1 − h_i; and (penalties,), the mean of the squared eigenvalues of I − H.
    """
    m, n = A.shape
    eigenvalues, vectors = large_eigh(A @ A.T if m <= n else A.T @ A)
    eigenvalues = jnp.maximum(eigenvalues, 0)
    relative = np.geomspace(10, float(jnp.finfo(A.dtype).eps) ** 0.7, _PENALTIES).astype(A.dtype)
    penalties = eigenvalues[-1] * relative[:, None]
    inverse = quotient(1, eigenvalues[None] + penalties)
    kept = penalties * inverse
    if m <= n:
        complements = kept @ (vectors**2).T
    else:
        complements = jnp.maximum(1 - inverse @ ((A @ vectors) ** 2).T, 0)
    return complements, ((kept**2).sum(1) + max(m - n, 0)) / m


class Departures(NamedTuple):
    """What was measured of A. Each is at its assumed value unless chance cannot explain it.

    Attributes:
        scale: The mean squared norm of a row, less 1.
        correlation: The variance of the covariance's eigenvalues, over their squared mean. Unequal
            variances and columns that are not centred add to it.
        row_factors: (levels, m), each row's Onsager term over the one that the recursion gives it.
        levels: With `Correlated`, the rising mean leverages at which those factors hold. Otherwise
            None: the one level of factors is then the rows' squared norms over their mean.
    """

    scale: Array
    correlation: Array
    row_factors: Array
    levels: Array | None

    @classmethod
    def from_independence(cls, A: Array) -> Self:
        """For the default design. It takes two passes over the (m, n) A."""
        chex.assert_rank(A, 2)
        A = lax.stop_gradient(A)
        m, n = A.shape
        lengths = jnp.einsum("ij,ij->i", A, A)
        scale = average(lengths)  # With `mean`, XLA would store the squares of A.
        factors = quotient(lengths, scale)
        stderr = jnp.sqrt(jnp.minimum(factors.var(), 3 / n) / m)
        by_chance = jnp.maximum(_DEVIATIONS * stderr, 1.5 / m)  # Standardising can take off 1/m.
        return cls(
            scale=jnp.where(jnp.abs(scale - 1) > by_chance, scale - 1, 0),
            correlation=_correlation(A, factors, scale),
            row_factors=jnp.where(beyond_chance(factors, 2 / n), factors, 1)[None],
            levels=None,
        )

    @classmethod
    def from_equal_leverage(cls, A: Array) -> Self:
        """For `Correlated`. It takes one eigendecomposition of the smaller Gram matrix."""
        chex.assert_rank(A, 2)
        m = len(A)
        complements, second_moment = _ridge_complements(lax.stop_gradient(A))
        mean = complements.mean(1, keepdims=True)
        # A row's Onsager term is its residual times h / (1 − h).
        factors = quotient((1 - complements) * mean, (1 - mean) * complements)
        factors = jnp.where(complements > 0, jnp.minimum(factors, _LARGEST_FACTOR), 1)
        levels = 1 - mean[:, 0]
        # The variance of those factors for normal rows with the same spectrum.
        normal = quotient(2 * (quotient(second_moment, mean[:, 0] ** 2) - 1), m * levels**2)
        unequal = beyond_chance(factors, normal)
        zero = jnp.zeros((), A.dtype)
        return cls(
            scale=zero,
            correlation=zero,
            row_factors=jnp.where(unequal[:, None], factors, 1),
            levels=levels,
        )

    def any(self) -> Array:
        """Whether A departs at all."""
        return (self.scale != 0) | (self.correlation != 0) | (self.row_factors != 1).any()

    def start_flags(self, n: int) -> Array:
        """For the default design with n features, the flags that hold from the first step."""
        m = self.row_factors.shape[1]
        correlated = self.correlation * m / n > _VARIANCE_INFLATION
        unequal = has_unequal_rows(self.row_factors[0], n)
        gross = self.correlation * m / (m + n) > _GROSS_CORRELATION
        return (
            raised(jnp.abs(self.scale) > scale_tolerance(m, n), Flag.BAD_SCALE)
            | raised(correlated | unequal, Flag.CORRELATED)
            | raised(gross, Flag.STRONGLY_CORRELATED)
        )

    def step_flags(self, descent: Descent, y: PyTree, info: StepInfo) -> Array:
        """If the departures together spoil this step's risk, the flag of the one that does most."""

        def judged() -> Array:
            errors = self._errors(descent, y, info)
            causes = np.array([Flag.BAD_SCALE, Flag.STRONGLY_CORRELATED, Flag.UNEQUAL_ROWS], "i4")
            harmless = errors.sum() <= tolerated_error(info)
            return jnp.where(harmless, 0, jnp.asarray(causes)[errors.argmax()])

        return lax.cond(self.any(), judged, lambda: jnp.zeros((), jnp.int32))

    def _errors(self, descent: Descent, y: PyTree, info: StepInfo) -> Array:
        """(3,), the sizes of the risk's errors from the scale, the correlation and the rows."""
        overfit = Overfit.of(descent, y, info)
        # The outputs may share the degrees of freedom. Take the share that does most harm.
        share = jnp.clip(0.5, overfit.fitted_share / (descent.outputs or 1), overfit.fitted_share)
        per_scale = overfit.sensitivity * overfit.feedback * (1 - share)
        factors = self._factors_at(overfit)
        # A few rows of high leverage decide this error. If their residuals happen to be small, the
        # sample does not show it, though fresh rows will.
        likely = _LIKELY_SHARE * jnp.abs(overfit.sensitivity) * factors.var()
        errors = [
            per_scale * self.scale,
            per_scale * share * self.correlation,
            jnp.maximum(jnp.abs(_row_error(descent, y, info, factors)), likely),
        ]
        return jnp.abs(jnp.stack(errors))

    def _factors_at(self, overfit: Overfit) -> Array:
        """(m,), the rows' factors at this step."""
        h = overfit.leverage
        if self.levels is None:
            # Unequal rows also lower τ, and so raise ρ for all.
            lengths = self.row_factors[0]
            rise = lengths.var() * h * (1 - h) * overfit.fitted_share * overfit.feedback
            return lengths * (1 + rise)
        places = jnp.arange(len(self.levels), dtype=self.levels.dtype)
        place = jnp.interp(h, self.levels, places)
        return jnp.maximum(1 - jnp.abs(places - place), 0) @ self.row_factors


def _row_error(descent: Descent, y: PyTree, info: StepInfo, factors: Array) -> Array:
    """The change of the risk if each row's Onsager term is multiplied by its factor."""
    term = info.onsager_term
    assert term is not None
    after = info.transition.after
    predictions = after.fitted - jnp.expand_dims(factors, range(1, term.ndim)) * term
    t = info.transition.tick.step
    losses = row_losses(descent, predictions, y, after.learner.iterate.head, t)
    return losses.mean() - info.risk.mean
