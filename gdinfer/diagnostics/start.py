"""Checks of where a run starts: an `init` fitted to A, identical units, a head that is too large."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._flags import Flag
from gdinfer._kernels import by_output
from gdinfer._keys import fixed_signs
from gdinfer.descent import Descent
from gdinfer.diagnostics.flags import raised

_DEVIATIONS = 4.5  # passed by chance about once in 100,000 starts


def fitted_start_flags(A: Array, init: Array, slope: Array, independent: bool) -> Array:
    """Two signs that `init` has seen A. Neither is sure to show.

    An independent start has predictions of its own mean square. Its gradient Aᵀu is noise of u's size plus a
    signal, so it is no shorter than the gradient of the same u with random signs.
    """
    (m, n), start, u = A.shape, by_output(init), by_output(slope - slope.mean(0))
    gradient, scrambled = (((x @ A) ** 2).sum(1) for x in (u, u * fixed_signs(m, A.dtype)))
    if (
        not independent
    ):  # correlation leaves few effective directions, so only a gross shortfall counts
        return raised(
            (n >= 20) & (start.any(1) & (gradient < 0.01 * scrambled)).any(), Flag.FITTED_START
        )
    scale, squares = jnp.einsum("ij,ij->", A, A) / m, (start @ A.T) ** 2
    expected = scale * (start**2).mean(1)
    spread = jnp.maximum(2**0.5 * expected, squares.std(1)) / m**0.5
    stretched = jnp.abs(squares.mean(1) - expected) > _DEVIATIONS * spread + 0.03 * expected
    # The cube root of a χ² variable is close to normal.
    floor = max(1 - 2 / (9 * n) - _DEVIATIONS * (2 / (9 * n)) ** 0.5, 0) ** 3
    short = gradient < 0.95 * floor * scale * (u**2).sum(1)
    return raised((start.any(1) & (stretched | short)).any(), Flag.FITTED_START)


def identical_units(iterate: Array, slope: Array) -> Array:
    """Whether two outputs have the same coefficients and the same gradient, up to rounding."""

    def same(array: Array) -> Array:
        gaps = jnp.abs(array[:, :, None] - array[:, None]).max(0)
        return gaps <= 100 * jnp.finfo(array.dtype).eps * jnp.abs(array).max()

    return jnp.triu(same(iterate) & same(slope), 1).any()


def head_flags(descent: Descent, m: int) -> Array:
    """A head of p numbers is fitted in sample, which lowers the estimated risk by up to 2p/m of itself."""
    size = sum(np.size(leaf) for leaf in descent.head_values)
    return raised((size > max(m / 40, m**0.5)) & (descent.head_rate > 0), Flag.LARGE_HEAD)
