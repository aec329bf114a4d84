"""Standard errors that allow for unequal noise, and whether they differ from the classical ones."""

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
    curvature: np.ndarray,
    reach: np.ndarray,
    influence: np.ndarray,
    dispersion: float,
    order: int = 2,
) -> Errors:
    """HC2 or HC3 errors, with the degrees of freedom of Bell and McCaffrey.

    Args:
        basis: The design.
        curvature: (m,), each row's weight in the Hessian.
        reach: (m, coefficients), how far a unit of each row's score moves each coefficient.
        influence: Likewise, how far its actual score does.
        dispersion: The pooled variance of a score per unit of curvature. It stands in at rows that are fitted
            exactly, whose residual says nothing.
        order: 2 is unbiased for least squares. Other likelihoods need 3 to cover where events are rare.
    """
    bread = inverse(basis.gram(curvature))
    leverage = curvature * quadratic_forms(basis.Z, bread)
    free = leverage < 1 - 1e-7
    inflation = free / np.where(free, 1 - leverage, 1)
    shares = curvature[:, None] * reach**2
    variance = inflation ** (order - 1) @ influence**2 + dispersion * (~free @ shares)

    total = shares.sum(0)
    shares /= np.where(total > 0, total, 1)
    top = np.argsort(leverage)[-_PAIRED_ROWS:]
    rows, inflated = (
        basis.Z[top] * np.sqrt(curvature[top, None]),
        inflation[top, None] * shares[top],
    )
    pairs = (rows @ bread @ rows.T) ** 2
    np.fill_diagonal(pairs, 0)
    spread = free @ shares**2 + quadratic_forms(inflated.T, pairs)
    most = len(leverage) - len(bread)
    return Errors(np.sqrt(variance), 1 / np.clip(spread, 1 / most, 1))


def noise_differs(robust: Errors, classical: np.ndarray, pooled: int, shares: np.ndarray) -> bool:
    """Whether some robust variance is further from the classical one than equal, normal noise would put it.

    Both come from the same residuals, with `pooled` degrees of freedom, so their ratio is near a scaled beta law.
    Its upper tail is longer where a few rows hold most of the (m, coefficients) `shares` of the variance.
    """
    usable = (classical > 0) & (robust.freedom < pooled - 0.5)
    ratio = (robust.stderr[usable] / classical[usable]) ** 2
    own = np.broadcast_to(robust.freedom, usable.shape)[usable]
    law = stats.beta(own / 2, (pooled - own) / 2, scale=pooled / own)
    uneven = shares[:, usable] - shares.mean(0)[usable]
    skew = (
        8
        * np.einsum("ij,ij,ij->j", uneven, uneven, uneven)
        / (2 * (uneven**2).sum(0)).clip(1e-200) ** 1.5
    )
    above = stats.pearson3.sf(ratio, np.maximum(skew, 0), loc=1, scale=law.std())
    # Classical errors that are too small do the harm, so that side gets most of the allowance.
    larger = (ratio > NOTICEABLE) & (above * len(ratio) < 0.9 * FALSE_ALARM)
    smaller = (ratio < 1 / NOTICEABLE) & (law.cdf(ratio) * len(ratio) < 0.1 * FALSE_ALARM)
    return bool((larger | smaller).any())


def steadiness(influence: np.ndarray) -> np.ndarray:
    """The degrees of freedom of each sum of squared influences, which is as unsteady as the few that dominate it."""
    shares = influence**2 / (influence**2).sum(0).clip(1e-300)
    return 2 / (shares**2).sum(0).clip(1e-300)


def exceeds(ratio: np.ndarray, freedom: np.ndarray) -> bool:
    """Whether some ratio of a robust variance to the classical one is above 1 by more than chance."""
    chance = stats.chi2.sf(ratio * freedom, freedom) * ratio.size
    return bool(((ratio > NOTICEABLE) & (chance < FALSE_ALARM / 2)).any())
