"""Is A scaled as assumed, and does it look like independent entries?"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from gdinfer._arguments import numeric, require_finite
from gdinfer._flags import Flag
from gdinfer._keys import fixed_signs
from gdinfer.diagnostics.flags import raised

_FALSE_ALARM = 1e-4  # of each test in `check_design`, for Gaussian entries


def _scale_tolerance(m: int, n: int) -> float:
    return 0.03 + 1 / m + 8 / np.sqrt(m * n)


def _spectral_excess(A: Array, precision: Array | None) -> tuple[Array, float]:
    """A one-probe ratio of the first two moments of the spectrum to its Marchenko–Pastur value, and its noise."""
    m, n = A.shape
    pulled = fixed_signs(m, A.dtype) @ A
    whitened = pulled if precision is None else precision @ pulled
    pushed = A @ whitened
    return pushed @ pushed / (pulled @ whitened * (1 + m / n)), 0.05 + 8 / np.sqrt(max(m, n))


def independence_flags(A: Array) -> Array:
    """The quick check that rides along with every run: three passes over A."""
    m, n = A.shape
    scale = jnp.einsum("ij,ij->", A, A) / m
    excess, noise = _spectral_excess(A, None)
    return (
        raised(jnp.abs(scale - 1) > _scale_tolerance(m, n), Flag.BAD_SCALE)
        | raised(excess > scale * (1 + noise), Flag.CORRELATED)
        | raised(excess > scale * (5 + noise), Flag.STRONGLY_CORRELATED)
    )


def covariance_flags(A: Array, covariance: Array, precision: Array) -> Array:
    """The same check for a given covariance, on the whitened A."""
    m, n = A.shape
    scale = jnp.einsum("ij,ij->", A, A) / m / jnp.mean(jnp.diag(covariance))
    effective = jnp.trace(covariance) ** 2 / jnp.sum(covariance**2)
    excess, noise = _spectral_excess(A, precision)
    off_scale = jnp.abs(scale - 1) > _scale_tolerance(m, n) + 8 / jnp.sqrt(m * effective)
    return raised(off_scale | (excess > 1 + noise), Flag.WRONG_COVARIANCE)


@dataclasses.dataclass(frozen=True)
class DesignCheck:
    """What `check_design` found. It prints as a short report.

    Attributes:
        independent: Whether A looks like independent entries of mean 0 and equal variance, whatever its scale.
        scaled: Whether that variance is 1/n.
        scale: n times the mean square entry; 1 is right.
        largest_mean: The largest column mean in size, in units of the typical entry.
        variance_range: The smallest and the largest column variance, over their mean.
        correlation_excess: The sum of a column's squared correlations with the others, beyond chance,
            averaged over columns. It estimates tr(Σ²)/n − 1.
        largest_correlation: The largest correlation of two columns in size.
        largest_share: The largest share of a column's sum of squares that one row holds.
        problems: One sentence for each failed test.
    """

    independent: bool
    scaled: bool
    scale: float
    largest_mean: float
    variance_range: tuple[float, float]
    correlation_excess: float
    largest_correlation: float
    largest_share: float
    problems: tuple[str, ...]

    def __str__(self) -> str:
        return (
            "\n".join(self.problems)
            or "A looks like independent entries of mean 0 and variance 1/n."
        )


def _correlations(unit: np.ndarray) -> tuple[float, float]:
    """The sum of squares, and the largest size, of the correlations of distinct unit columns."""
    total = largest = 0.0
    for start in range(0, unit.shape[1], 512):
        block = np.triu(unit[:, start : start + 512].T @ unit[:, start:], 1)
        total, largest = (
            total + 2 * float(np.vdot(block, block)),
            max(largest, block.max(), -block.min()),
        )
    return total, float(largest)


def check_design(A: Any) -> DesignCheck:
    """Test the assumptions that `infer` makes of A by default.

    It takes O(mn²) time and runs on the host. Each test allows for chance and for deviations too
    small to matter; passing them is evidence, not proof.
    """
    A = numeric(A, "A")
    if isinstance(A, jax.core.Tracer):
        raise TypeError("check_design needs the values of A. Call it outside jit and vmap.")
    if A.ndim != 2 or A.shape[0] < 4 or A.shape[1] < 1:
        raise ValueError(
            f"A must be a matrix with at least 4 rows and 1 column, but has shape {A.shape}."
        )
    require_finite(A, "A")
    A = np.asarray(A, float)
    m, n = A.shape
    scale, means = float(np.vdot(A, A) / m), A.mean(0)
    unit = A - means
    squares = np.einsum("ij,ij->j", unit, unit)
    typical = max(squares.mean(), np.finfo(float).tiny)
    unit /= np.sqrt(np.where(squares > 0, squares, 1))
    shares = np.square(unit)
    kurtosis, share = float(m * np.vdot(shares, shares) / n), float(shares.max())
    total, largest = _correlations(unit)
    excess = total / n - (n - 1) / (m - 1)
    mean = float(np.abs(means).max() / np.sqrt(typical / m))
    spread = (float(squares.min() / typical), float(squares.max() / typical))

    z = -special.ndtri(_FALSE_ALARM / (2 * n))
    t = -special.stdtrit(m - 2, _FALSE_ALARM / n**2)
    tests = {
        f"The features are not independent: a column's squared correlations exceed chance by {excess:.2f} in "
        f"all, and the largest correlation is {largest:.2f}. Pass design=gdinfer.Correlated().": (
            excess > 0.02 + 10 / m or largest > max(0.1, 1.1 * t / np.sqrt(m - 2 + t**2))
        ),
        f"The columns are not centred: one has mean {mean:.2f} standard deviations. Subtract the means.": (
            mean > 0.02 + z / np.sqrt(m)
        ),
        f"The columns differ in variance, from {spread[0]:.2g} to {spread[1]:.2g} times the mean. "
        "Standardise them, and drop constant ones.": (
            spread[0] == 0
            or np.abs(np.log(spread)).max() > 0.05 + 1.5 * z * np.sqrt(max(kurtosis - 1, 2) / m)
        ),
        f"One row holds {share:.0%} of a column's variation, so that column is far from normal. "
        "Drop such rare or outlying columns, or pass design=gdinfer.Correlated().": share
        > max(0.5, 40 / m),
    }
    problems = [message for message, failed in tests.items() if failed]
    independent, scaled = not problems, bool(abs(scale - 1) <= _scale_tolerance(m, n))
    if not scaled:
        problems.append(
            f"The entries have mean square {scale:.3g}/n, not 1/n. Standardise and divide by sqrt(n)."
        )
    return DesignCheck(
        independent, scaled, scale, mean, spread, excess, largest, share, tuple(problems)
    )
