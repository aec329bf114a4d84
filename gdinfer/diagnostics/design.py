"""Is A scaled as assumed, and does it look like independent entries?"""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from gdinfer._arguments import numeric, require_finite
from gdinfer._flags import Flag
from gdinfer._kernels import quotient
from gdinfer._keys import fixed_signs
from gdinfer._types import Numeric
from gdinfer.diagnostics.flags import raised

_FALSE_ALARM = 1e-4  # of each test in `check_design`, for Gaussian entries
# The relative variance of the rows' squared norms. It can raise that of an estimate by as much.
_ROW_VARIANCE_LIMIT = 0.12


def scale_tolerance(m: int, n: int) -> float:
    """How far from 1 the mean squared norm of a row may be."""
    return 0.03 + 1 / m + 8 / (m * n) ** 0.5


def beyond_chance(factors: Numeric, normal_variance: Numeric | float) -> Array:
    """Whether (..., m) factors of mean about 1 vary clearly more than they would for normal rows.

    Entries with somewhat heavier tails, such as Student's t with 10 degrees of freedom, pass.
    """
    m = factors.shape[-1]
    return jnp.asarray(factors.var(-1) > 0.005 + (2 + 12 / m**0.5) * normal_variance)


def _spectral_excess(A: Array, precision: Array) -> tuple[Array, float]:
    """The whitened spectrum's second moment over its first, relative to Marchenko–Pastur's.

    It is estimated from one vector z of random signs, and returned with a bound on its noise.
    """
    m, n = A.shape
    on_columns = fixed_signs(m, A.dtype) @ A  # Aᵀz
    whitened = precision @ on_columns
    on_rows = A @ whitened
    excess = on_rows @ on_rows / (on_columns @ whitened * (1 + m / n))
    return excess, 0.05 + 8 / np.sqrt(max(m, n))


def covariance_flags(A: Array, covariance: Array, precision: Array) -> Array:
    """The flag for an A whose rows are not like normal ones of this (n, n) covariance."""
    m, n = A.shape
    chex.assert_shape([covariance, precision], (n, n))
    lengths = jnp.einsum("ij,ij->i", A, A)
    scale = lengths.mean() / jnp.mean(jnp.diag(covariance))
    effective_rank = jnp.trace(covariance) ** 2 / jnp.sum(covariance**2)
    excess, noise = _spectral_excess(A, precision)
    off_scale = jnp.abs(scale - 1) > scale_tolerance(m, n) + 8 / jnp.sqrt(m * effective_rank)
    unequal = has_unequal_rows(lengths, effective_rank)
    return raised(off_scale | unequal | (excess > 1 + noise), Flag.WRONG_COVARIANCE)


def has_unequal_rows(lengths: Array, rank: Array | float) -> Array:
    """Whether (m,) squared norms vary too much for intervals, in `rank` effective dimensions."""
    factors = quotient(lengths, lengths.mean())
    return beyond_chance(factors, 2 / rank) & (factors.var() > _ROW_VARIANCE_LIMIT + 2 / rank)


@dataclasses.dataclass(frozen=True)
class DesignCheck:
    """What `check_design` found. It prints as a short report.

    Attributes:
        independent: Whether A looks like independent entries of mean 0 and equal variance,
            whatever its scale.
        scaled: Whether that variance is 1/n.
        scale: n times the mean square entry; 1 is right.
        largest_mean: The largest column mean in size, in units of the typical entry.
        variance_range: The smallest and the largest column variance, over their mean.
        correlation_excess: The sum of a column's squared correlations with the others, beyond
            chance, averaged over columns. It estimates tr(Σ²)/n − 1.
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
        if self.problems:
            return "\n".join(self.problems)
        return "A looks like independent entries of mean 0 and variance 1/n."


def _correlations(unit: np.ndarray) -> tuple[float, float]:
    """The sum of squares, and the largest size, of the correlations of distinct unit columns."""
    total = 0.0
    largest = 0.0
    for start in range(0, unit.shape[1], 512):
        block = np.triu(unit[:, start : start + 512].T @ unit[:, start:], 1)
        total += 2 * float(np.vdot(block, block))
        largest = max(largest, block.max(), -block.min())
    return total, float(largest)


def _host_matrix(A: ArrayLike) -> np.ndarray:
    matrix = numeric(A, "A")
    if isinstance(matrix, jax.core.Tracer):
        raise TypeError("check_design needs the values of A. Call it outside jit and vmap.")
    if matrix.ndim != 2 or matrix.shape[0] < 4 or matrix.shape[1] < 1:
        raise ValueError(
            f"A must be a matrix with at least 4 rows and 1 column, but has shape {matrix.shape}."
        )
    require_finite(matrix, "A")
    return np.asarray(matrix, float)


def check_design(A: ArrayLike) -> DesignCheck:
    """Test the assumptions that `infer` makes of the (m, n) matrix A by default.

    It takes O(mn²) time and runs on the host. Each test allows for chance and for deviations too
    small to matter; passing them is evidence, not proof.
    """
    A = _host_matrix(A)
    m, n = A.shape
    means = A.mean(0)
    unit = A - means
    squares = np.einsum("ij,ij->j", unit, unit)
    typical = max(squares.mean(), np.finfo(float).tiny)
    unit /= np.sqrt(np.where(squares > 0, squares, 1))
    shares = np.square(unit)
    # Critical values that allow for testing every column, and every pair of columns.
    z = -special.ndtri(_FALSE_ALARM / (2 * n))
    t = -special.stdtrit(m - 2, _FALSE_ALARM / n**2)
    problems = []

    total, largest_correlation = _correlations(unit)
    excess = total / n - (n - 1) / (m - 1)
    correlation_limit = max(0.1, 1.1 * t / np.sqrt(m - 2 + t**2))
    if excess > 0.02 + 10 / m or largest_correlation > correlation_limit:
        problems.append(
            "The features are not independent: a column's squared correlations exceed chance by "
            f"{excess:.2f} in all, and the largest correlation is {largest_correlation:.2f}. "
            "Pass design=gdinfer.Correlated()."
        )

    largest_mean = float(np.abs(means).max() / np.sqrt(typical / m))
    if largest_mean > 0.02 + z / np.sqrt(m):
        problems.append(
            f"The columns are not centred: one has mean {largest_mean:.2f} standard deviations. "
            "Subtract the means."
        )

    least = float(squares.min() / typical)
    most = float(squares.max() / typical)
    kurtosis = float(m * np.vdot(shares, shares) / n)
    log_variance_limit = 0.05 + 1.5 * z * np.sqrt(max(kurtosis - 1, 2) / m)
    if least == 0 or np.abs(np.log([least, most])).max() > log_variance_limit:
        problems.append(
            f"The columns differ in variance, from {least:.2g} to {most:.2g} times the mean. "
            "Standardise them, and drop constant ones."
        )

    largest_share = float(shares.max())
    if largest_share > max(0.5, 40 / m):
        problems.append(
            f"One row holds {largest_share:.0%} of a column's variation, so that column is far "
            "from normal. Drop such rare or outlying columns, or pass design=gdinfer.Correlated()."
        )

    lengths = np.einsum("ij,ij->i", A, A)
    relative = lengths / max(lengths.mean(), np.finfo(float).tiny)
    if has_unequal_rows(jnp.asarray(relative), n / (1 + max(excess, 0))):
        problems.append(
            "The rows differ in length: their squared norms vary by "
            f"{relative.std():.0%}. Pass folds=10 for the risk."
        )
    independent = not problems

    scale = float(np.vdot(A, A) / m)
    scaled = bool(abs(scale - 1) <= scale_tolerance(m, n))
    if not scaled:
        problems.append(
            f"The entries have mean square {scale:.3g}/n, not 1/n. "
            "Standardise and divide by sqrt(n)."
        )
    return DesignCheck(
        independent=independent,
        scaled=scaled,
        scale=scale,
        largest_mean=largest_mean,
        variance_range=(least, most),
        correlation_excess=excess,
        largest_correlation=largest_correlation,
        largest_share=largest_share,
        problems=tuple(problems),
    )
