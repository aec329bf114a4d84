"""The checks of where a run starts, and of the data and the descent that it goes on with."""

import jax.numpy as jnp
from jax import Array

from gdinfer._flags import Flag
from gdinfer._kernels import by_output
from gdinfer._keys import fixed_signs
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.rows import derivatives
from gdinfer.descent.step import Position
from gdinfer.diagnostics.departures import Departures
from gdinfer.diagnostics.design import covariance_flags
from gdinfer.diagnostics.flags import raised
from gdinfer.intervals.debiasing import Geometry
from gdinfer.intervals.designs import Correlated
from gdinfer.intervals.held_out import has_many_outputs

_DEVIATIONS = 4.5  # passed by chance about once in 100,000 starts


def check_start(
    descent: Descent,
    data: Data,
    position: Position,
    design: Correlated | None,
    geometry: Geometry,
    *,
    linearised: bool,
    held_out: bool,
) -> tuple[Array, Departures | None]:
    """The flags of a run's design and start, and what later steps must know of A to be judged.

    Args:
        descent: The algorithm.
        data: The data set.
        position: Where descent starts.
        design: What the user says of the features.
        geometry: What debiasing made of that.
        linearised: Whether the engine needs derivatives. If not, only the intervals depend on A.
        held_out: Whether intervals come from the held-out predictions.
    """
    A = data.A
    flags = jnp.zeros((), jnp.int32)
    departures = None
    if design is None:
        departures = Departures.from_independence(A)
        flags = departures.start_flags(A.shape[1])
        if not linearised:
            flags = raised(flags != 0, Flag.NOT_INDEPENDENT)
    elif geometry.covariance is not None and geometry.precision is not None:
        flags = covariance_flags(A, geometry.covariance, geometry.precision)

    if data.init is not None:
        head = position.learner.point.head
        slope = derivatives(
            descent, position.fitted, data.y, head, data.weights_at(0), 0, second_order=False
        ).slope
        independent = (design is None) & (flags & Flag.NOT_INDEPENDENT == 0)
        flags |= raised(_looks_fitted(A, data.init, slope, independent), Flag.FITTED_START)
    if held_out:
        flags |= raised(has_many_outputs(descent, *A.shape), Flag.MANY_OUTPUTS)
    if not linearised:
        return flags, None
    return flags, Departures.from_equal_leverage(A) if departures is None else departures


def _looks_fitted(A: Array, init: Array, slope: Array, independent: Array) -> Array:
    """Two signs that `init` has seen A. Neither is sure to show.

    An independent start has predictions of its own mean square. Its gradient Aᵀu is noise of u's
    size plus a signal, so it is no shorter than the gradient of the same u with random signs.
    """
    m, n = A.shape
    start = by_output(init)
    u = by_output(slope - slope.mean(0, keepdims=True))
    gradient = ((u @ A) ** 2).sum(1)

    # Correlation leaves few effective directions, so that only a gross shortfall counts.
    scrambled = (((u * fixed_signs(m, A.dtype)[None]) @ A) ** 2).sum(1)
    far_too_short = (n >= 20) & (gradient < 0.01 * scrambled)

    scale = jnp.einsum("ij,ij->", A, A) / m
    squares = (start @ A.T) ** 2
    expected = scale * (start**2).mean(1)
    spread = jnp.maximum(2**0.5 * expected, squares.std(1)) / m**0.5
    stretched = jnp.abs(squares.mean(1) - expected) > _DEVIATIONS * spread + 0.03 * expected
    # The cube root of a χ² variable is close to normal.
    floor = max(1 - 2 / (9 * n) - _DEVIATIONS * (2 / (9 * n)) ** 0.5, 0) ** 3
    short = gradient < 0.95 * floor * scale * (u**2).sum(1)
    return (start.any(1) & jnp.where(independent, stretched | short, far_too_short)).any()


def identical_units(iterate: Array, slope: Array) -> Array:
    """Whether two outputs have the same (n, k) coefficients and (m, k) slopes, up to rounding."""

    def same(array: Array) -> Array:
        gaps = jnp.abs(array[:, :, None] - array[:, None]).max(0)
        return gaps <= 100 * jnp.finfo(array.dtype).eps * jnp.abs(array).max()

    return jnp.triu(same(iterate) & same(slope), 1).any()
