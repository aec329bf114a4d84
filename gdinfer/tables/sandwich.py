"""Standard errors that allow for unequal noise, and whether they differ from the classical ones.

A row's *sensitivity* is how far a unit of its score moves each coefficient, and its *influence*
is how far its actual score does. Both are (m, coefficients), and are those of one case.
"""

import dataclasses

import numpy as np
from scipy import stats

from gdinfer.tables.newton import Basis, inverse, quadratic_forms

_PAIRED_ROWS = 1500  # of highest leverage; the residuals of the others are all but uncorrelated
NOTICEABLE = 1.05**2  # the least ratio of variances that is worth a change
FALSE_ALARM = 0.01  # per table
UNEQUAL_NOISE = "the size of the noise differs between rows"


@dataclasses.dataclass
class Errors:
    """Standard errors, with the degrees of freedom of their t law: one each, or one for all."""

    stderr: np.ndarray
    freedom: np.ndarray | float = np.inf


def sandwich(
    basis: Basis,
    *,
    curvature: np.ndarray,
    sensitivity: np.ndarray,
    influence: np.ndarray,
    dispersion: float,
    order: int = 2,
) -> Errors:
    """HC2 or HC3 errors, with the degrees of freedom of Bell and McCaffrey.

    Args:
        basis: The design.
        curvature: (m,), the weight in the Hessian of a case of each row.
        sensitivity: See the module.
        influence: See the module.
        dispersion: The pooled variance of a score per unit of curvature. It stands in at rows that
            are fitted exactly, whose residual says nothing.
        order: 2 is unbiased for least squares. Other likelihoods need 3 where events are rare.
    """
    counts = basis.counts
    bread = inverse(basis.gram(curvature))
    leverage = curvature * quadratic_forms(basis.Z, bread)
    free = leverage < 1 - 1e-7
    inflation = free / np.where(free, 1 - leverage, 1)
    shares = curvature[:, None] * sensitivity**2
    variance = (counts * inflation ** (order - 1)) @ influence**2 + dispersion * (~free @ shares)

    total = counts @ shares
    shares /= np.where(total > 0, total, 1)
    top = np.argsort(counts * leverage)[-_PAIRED_ROWS:]
    rows = basis.Z[top] * np.sqrt(curvature[top, None])
    pairs = rows @ bread @ rows.T
    pairs **= 2
    # On the diagonal, only the pairs of two different cases of a row are left.
    np.fill_diagonal(pairs, pairs.diagonal() * (1 - 1 / counts[top]))
    inflated = (counts * inflation)[top, None] * shares[top]
    spread = (counts * free) @ shares**2 + quadratic_forms(inflated.T, pairs)
    most = basis.cases - len(bread)
    return Errors(np.sqrt(variance), 1 / np.clip(spread, 1 / most, 1))


def noise_differs(robust: Errors, classical: Errors, shares: np.ndarray, basis: Basis) -> bool:
    """Whether some robust variance is further from the classical one than equal noise explains.

    Both come from the same residuals, so under normal noise their ratio is near a scaled beta law.
    Its upper tail is longer where a few rows hold most of the (m, coefficients) `shares` of the
    variance.
    """
    pooled = classical.freedom
    usable = basis.identified & (classical.stderr > 0) & (robust.freedom < pooled - 0.5)
    ratio = (robust.stderr[usable] / classical.stderr[usable]) ** 2
    own = np.broadcast_to(robust.freedom, usable.shape)[usable]
    law = stats.beta(own / 2, (pooled - own) / 2, scale=pooled / own)
    uneven = shares[:, usable] - basis.counts @ shares[:, usable] / basis.cases
    second = np.einsum("i,ij,ij->j", basis.counts, uneven, uneven)
    third = np.einsum("i,ij,ij,ij->j", basis.counts, uneven, uneven, uneven)
    skew = 8 * third / (2 * second).clip(1e-200) ** 1.5
    above = stats.pearson3.sf(ratio, np.maximum(skew, 0), loc=1, scale=law.std())
    # Classical errors that are too small do the harm, so that side gets most of the allowance.
    larger = (ratio > NOTICEABLE) & (above * len(ratio) < 0.9 * FALSE_ALARM)
    smaller = (ratio < 1 / NOTICEABLE) & (law.cdf(ratio) * len(ratio) < 0.1 * FALSE_ALARM)
    return bool((larger | smaller).any())


def freedom_of_squares(influence: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The degrees of freedom of each sum of squared influences: few, if a few terms dominate it."""
    shares = influence**2 / (counts @ influence**2).clip(1e-300)
    return 2 / (counts @ shares**2).clip(1e-300)


def exceeds(ratio: np.ndarray, freedom: np.ndarray) -> bool:
    """Whether some ratio of a robust variance to the classical one is above 1 beyond chance."""
    chance = stats.chi2.sf(ratio * freedom, freedom) * ratio.size
    return bool(((ratio > NOTICEABLE) & (chance < FALSE_ALARM / 2)).any())
