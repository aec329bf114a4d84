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
    basis: Basis, curvature: np.ndarray, reach: np.ndarray, influence: np.ndarray, dispersion: float
) -> Errors:
    """HC2 errors, with the degrees of freedom of Bell and McCaffrey.

    Args:
        basis: The design.
        curvature: (m,), each row's weight in the Hessian.
        reach: (m, coefficients), how far a unit of each row's score moves each coefficient.
        influence: Likewise, how far its actual score does.
        dispersion: The pooled variance of a score per unit of curvature. It stands in at rows that are fitted
            exactly, whose residual says nothing.
    """
    bread = inverse(basis.gram(curvature))
    leverage = curvature * quadratic_forms(basis.Z, bread)
    free = leverage < 1 - 1e-7
    inflation = free / np.where(free, 1 - leverage, 1)
    shares = curvature[:, None] * reach**2
    variance = inflation @ influence**2 + dispersion * (~free @ shares)

    total = shares.sum(0)
    shares /= np.where(total > 0, total, 1)
    top = np.argsort(leverage)[-_PAIRED_ROWS:]
    rows, inflated = basis.Z[top] * np.sqrt(curvature[top, None]), inflation[top, None] * shares[top]
    pairs = (rows @ bread @ rows.T) ** 2
    np.fill_diagonal(pairs, 0)
    spread = free @ shares**2 + quadratic_forms(inflated.T, pairs)
    most = len(leverage) - len(bread)
    return Errors(np.sqrt(variance), 1 / np.clip(spread, 1 / most, 1))


def noise_differs(robust: Errors, classical: Errors, pooled: float) -> bool:
    """Whether some robust variance is further from the classical one than equal, normal noise would put it.

    Both come from the same residuals, with `pooled` degrees of freedom, so their ratio is near a scaled beta law.
    """
    usable = (classical.stderr > 0) & (robust.freedom < pooled - 0.5)
    ratio = (robust.stderr[usable] / classical.stderr[usable]) ** 2
    own = np.broadcast_to(robust.freedom, usable.shape)[usable]
    law = stats.beta(own / 2, (pooled - own) / 2, scale=pooled / own)
    # Classical errors that are too small do the harm, so that side gets most of the allowance.
    larger = (ratio > NOTICEABLE) & (law.sf(ratio) * len(ratio) < 0.9 * FALSE_ALARM)
    smaller = (ratio < 1 / NOTICEABLE) & (law.cdf(ratio) * len(ratio) < 0.1 * FALSE_ALARM)
    return bool((larger | smaller).any())


def exceeds(robust: Errors, classical: np.ndarray, influence: np.ndarray, tables: int = 1) -> np.ndarray:
    """Which robust errors are above the classical ones by more than chance, with no law assumed for the noise.

    A sum of squared influences is as unsteady as the few that dominate it. `tables` such tests share the allowance.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, shares = (robust.stderr / classical) ** 2, influence**2 / (influence**2).sum(0)
        freedom = np.minimum(robust.freedom, 2 / (shares**2).sum(0))
    return (ratio > NOTICEABLE) & (stats.chi2.sf(ratio * freedom, freedom) * len(ratio) * tables < FALSE_ALARM / 2)
