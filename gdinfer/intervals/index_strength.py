"""The signal strength σ* of a model with one index, from the data alone.

For a response F, an intercept c and a standard normal G, let q(σ) = (E[G · F(σG + c, ξ)])². The
data give an unbiased estimate of q(σ*), the "moment". The model gives q by quadrature, and
inverting it gives σ*.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from gdinfer.intervals.designs import ColumnSpace, Correlated, invert
from gdinfer.models import Model


class StrengthFailure(enum.IntEnum):
    """Why a signal strength could not be estimated."""

    NONE = 0
    EVEN_LINK = 1
    NO_SIGNAL = 2
    SATURATED = 3
    NOT_UNIQUE = 4


def first_failure(conditions: dict[StrengthFailure, Array]) -> Array:
    """The code of the first failure whose condition holds, or 0."""
    return jnp.select(list(conditions.values()), [int(code) for code in conditions], 0)


class IndexFit(NamedTuple):
    """The result of `fit_index`. The first three fields are NaN after a failure.

    Attributes:
        value: The estimate of σ*.
        stderr: Its standard error.
        intercept: The model's intercept, estimated or as given.
        contrast: (m,), the centred responses over m, with the sign of the model's slope.
        failure: A code of `StrengthFailure`.
        mean_gap: How far the mean of y is from the fitted model's, in standard errors.
    """

    value: Array
    stderr: Array
    intercept: Array
    contrast: Array
    failure: Array
    mean_gap: Array


class _Moment(NamedTuple):
    """An estimate of q(σ*).

    Attributes:
        value: The estimate.
        influence: (m,), each row's influence on it.
        null_variance: Its variance if there is no signal.
        overcount: By how much the influences overstate its variance.
    """

    value: Array
    influence: Array
    null_variance: Array
    overcount: Array


def _moment_by_regression(A: Array, y: Array, centre: bool) -> _Moment:
    """For an unknown covariance: the variance that least squares explains, beyond chance."""
    m = len(A)
    space = ColumnSpace.of(A, centre)
    residuals = space.remove(y)
    share = space.freedom / m
    noise = residuals @ residuals / space.freedom
    null_variance = 2 * (1 - share) * noise**2 / (share * m)
    return _Moment(
        value=(y @ y - residuals @ residuals - space.rank * noise) / m,
        influence=y**2 - residuals**2 / (share * jnp.maximum(1 - space.leverage, share / 10)),
        null_variance=null_variance,
        overcount=null_variance / share,
    )


def _moment_by_pairs(A: Array, y: Array, precision: Array | None, centre: bool) -> _Moment:
    """For a known precision P: the sum of y_i y_j A_i P A_jᵀ over pairs of distinct rows."""
    m, n = A.shape
    correlations = y @ A  # Aᵀy
    if precision is None:
        with_all_rows = A @ correlations
        with_itself = jnp.einsum("ij,ij->i", A, A)
    else:
        with_all_rows = A @ (precision @ correlations)
        with_itself = jnp.einsum("ij,ij->i", A @ precision, A)
    if centre:
        # The same terms for centred columns, without a centred copy of A.
        means = A.mean(0)
        direction = means if precision is None else precision @ means
        with_itself = with_itself - 2 * A @ direction + means @ direction
        with_all_rows = with_all_rows - correlations @ direction
    terms = n / m * y * (with_all_rows - with_itself * y)
    null_variance = 2 * n * jnp.mean(y**2) ** 2 / m**2
    return _Moment(
        value=terms.mean(),
        influence=2 * terms,
        null_variance=null_variance,
        overcount=null_variance,
    )


def _moment(A: Array, y: Array, design: Correlated | None, centre: bool) -> _Moment:
    if centre:
        y = y - y.mean()
    if design is None:
        return _moment_by_pairs(A, y, None, centre)
    if design.covariance is None:
        return _moment_by_regression(A, y, centre)
    return _moment_by_pairs(A, y, invert(design.covariance.astype(A.dtype)), centre)


def _mean_response(model: Model, dtype: DTypeLike) -> Callable[[Array], Array]:
    """z ↦ E F(z, ξ), without the model's intercept, for arrays."""
    mean = model.mean
    if mean is not None:
        return jnp.vectorize(lambda z: jnp.asarray(mean(z), dtype))
    nodes = jnp.asarray(np.sinh(np.linspace(-16, 16, 1601)) / 100, dtype)
    noise = model.draw_noise(jax.random.key(0), 2**16, dtype)
    respond = jax.vmap(model.response, (None, 0))
    table = jax.lax.map(lambda z: jnp.asarray(respond(z, noise), dtype).mean(), nodes)
    return lambda z: jnp.interp(z, nodes, table, left="extrapolate", right="extrapolate")


class _Curve(NamedTuple):
    """The model's q, mean of y, intercept and signed root of q, each at some strengths."""

    moment: Array
    mean: Array
    intercept: Array
    slope: Array


def _curve(
    response: Callable[[Array], Array], strengths: Array, intercept: ArrayLike, goal: Array | None
) -> _Curve:
    """The model's Gaussian integrals, by the midpoint rule.

    Args:
        response: From `_mean_response`.
        strengths: A vector of values of σ.
        intercept: The model's own.
        goal: A mean of y, or one per strength. If it is given, the intercept is solved for.
    """
    nodes = np.linspace(-7.5, 7.5, 500, dtype=strengths.dtype)
    density = np.exp(-(nodes**2) / 2)
    weights = density / density.sum()

    def responses_at(intercepts: Array) -> Array:
        return response(strengths[:, None] * nodes[None] + intercepts[:, None])

    intercepts = jnp.zeros_like(strengths) + intercept
    if goal is not None:
        ends = response(jnp.array([-3.0, 3.0], strengths.dtype))
        rising = jnp.where(ends[1] - ends[0] >= 0, 1, -1)

        # Bisection in x = asinh(intercept), which covers small and huge intercepts alike.
        def halve(i: Array, x: Array) -> Array:
            excess = responses_at(jnp.sinh(x)) @ weights - goal
            return x - rising * jnp.sign(excess) * jnp.ldexp(jnp.ones_like(x), 3 - i)

        intercepts = jnp.sinh(jax.lax.fori_loop(0, 32, halve, jnp.zeros_like(strengths)))
    responses = responses_at(intercepts)
    mean = responses @ weights
    slope = (responses - mean[:, None]) @ (weights * nodes)
    rounding = 100 * jnp.finfo(responses.dtype).eps * (jnp.abs(responses) @ weights)
    moment = jnp.where(jnp.abs(slope) <= rounding, 0, slope**2)
    return _Curve(moment=moment, mean=mean, intercept=intercepts, slope=slope)


def fit_index(
    model: Model, A: Array, y: Array, design: Correlated | None, centre: bool
) -> IndexFit:
    """Estimate σ* by inverting the moment.

    Args:
        model: A model with one index and one response.
        A: (m, n).
        y: (m,).
        design: None for independent entries.
        centre: Whether to estimate the intercept from the mean of y.
    """
    m = len(A)
    chex.assert_shape(y, (m,))
    response = _mean_response(model, A.dtype)
    moment = _moment(A, y, design, centre)
    goal = y.mean() if centre else None

    # Bracket the strength on a coarse grid, and interpolate on a fine one.
    grid = jnp.asarray(np.geomspace(1e-6, 1e6, 73), A.dtype)
    coarse = _curve(response, grid, model.intercept, goal).moment
    above = ~(coarse < moment.value)
    low = grid[jnp.maximum(above.argmax() - 1, 0)]
    fine_grid = low * (grid[1] / grid[0]) ** jnp.linspace(0, 1, 33, dtype=A.dtype)
    fine = _curve(response, fine_grid, model.intercept, goal).moment
    value = jnp.interp(jnp.sqrt(moment.value), jnp.sqrt(fine), fine_grid)

    # The delta method needs the model at four points: the estimate, 1% below and above it, and
    # the estimate with the mean of y moved by a tenth of its standard error.
    mean_stderr = y.std() / m**0.5
    strengths = value * jnp.array([1, 0.99, 1.01, 1], A.dtype)
    goals = None
    if goal is not None:
        goals = goal + mean_stderr * jnp.array([0, 0, 0, -0.1], A.dtype) * jnp.sign(goal)
    local = _curve(response, strengths, model.intercept, goals)
    by_strength = (local.moment[2] - local.moment[1]) / (0.02 * value)
    by_mean: Array | float = 0
    if goals is not None:
        by_mean = jnp.nan_to_num((local.moment[3] - local.moment[0]) / (goals[3] - goals[0]), nan=0)
    variance = jnp.var(moment.influence - by_mean * y) / m - moment.overcount
    stderr = jnp.sqrt(jnp.maximum(variance, moment.null_variance)) / by_strength

    mean_gap = jnp.abs(local.mean[0] - y.mean()) / mean_stderr
    crossings = jnp.sum(above[1:] != above[:-1])
    not_unique = (crossings != 1) | above[0] | ~(by_strength > 0) | (centre & (mean_gap > 1))
    failure = first_failure(
        {
            StrengthFailure.EVEN_LINK: jnp.nanmax(coarse) == 0,
            StrengthFailure.NO_SIGNAL: ~(moment.value > 2 * jnp.sqrt(moment.null_variance)),
            StrengthFailure.SATURATED: ~above.any(),
            StrengthFailure.NOT_UNIQUE: not_unique,
        }
    )
    failed = failure > 0
    return IndexFit(
        value=jnp.where(failed, jnp.nan, value),
        stderr=jnp.where(failed, jnp.nan, stderr),
        intercept=jnp.where(failed, jnp.nan, local.intercept[0]),
        contrast=jnp.where(local.slope[0] < 0, -1, 1) * (y - y.mean()) / m,
        failure=failure,
        mean_gap=mean_gap,
    )
