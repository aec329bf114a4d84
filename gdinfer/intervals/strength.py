"""Estimating the signal strength σ* from data, with no fit, by inverting q(σ) = (E[G·F(σG + c, ξ)])²."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import cast_floats, count, require_finite, traced
from gdinfer.descent.inputs import design_matrix, vector
from gdinfer.intervals.class_strength import Calibration, fit_classes
from gdinfer.intervals.debiasing import Evidence
from gdinfer.intervals.designs import ColumnSpace, Correlated, invert, require_design
from gdinfer.models import Model, is_multi_index, is_multinomial, require_model

_FAILURES = (
    "the model's mean response is uncorrelated with its index, as for an even link. No first-order moment "
    "can find the signal",
    "the data show no signal: the moment cannot be told from 0. More samples would help",
    "the moment is above what the model can give at any strength (saturation). The signal may be very strong, "
    "or the model or the scaling of A wrong",
    "more than one strength, or none, gives this moment and mean of y. Check the model and the coding of y",
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SignalStrength:
    """An estimate of σ*, to pass to `Path.intervals`.

    For the multinomial model, `value`, `stderr` and `intercept` have an entry for each of the classes 1…k*.

    Attributes:
        value: The estimate, or NaN if the moment could not be inverted in a traced call.
        stderr: Its standard error.
        intercept: The model's intercept, estimated or taken as given.
        contrast: (m,), the centred responses over m, with the sign of the model's slope.
        pull: (n,), Aᵀ times the contrast.
        gram: For the multinomial model, the (k*, k*) covariance of the indices: μ*ᵀμ*/n for independent features.
        calibration: For the multinomial model, what the bias matrix and its error are estimated from.
    """

    value: Array
    stderr: Array
    intercept: Array
    contrast: Any = None
    pull: Any = None
    gram: Any = None
    calibration: Calibration | None = None

    def require_fits(self, path: Evidence, needs_data: bool) -> None:
        """Check that the path has the shape of the data that this came from, and enough outputs."""
        if self.calibration is not None:
            (n, k), m = self.calibration.pull.shape[-2:], self.calibration.scores.shape[-2]
            if k > (path.outputs or 1):
                raise ValueError(
                    f"{k + 1} classes need a descent with outputs={k} or more, for intervals."
                )
            if path.scores is None:
                raise ValueError("This path was saved without its scores. Run infer again.")
        elif self.pull is not None and needs_data and path.scores is not None:
            n, m = self.pull.shape[-1], self.contrast.shape[-1]
        else:
            return
        if (m, n) != (path.scores.shape[path.flags.ndim], path.scale.shape[-1]):
            remedy = " Or give sign." * (self.calibration is None)
            raise ValueError(
                f"This signal strength is from other data. Estimate it on the path's A and y.{remedy}"
            )

    def alignment(self, debiased: Array, scores: Array) -> Array:
        """By step, the covariance of the contrast with a new row's debiased prediction, which has the sign of b."""
        return (debiased * self.pull[..., None, :]).sum(-1, where=~jnp.isnan(debiased)) + (
            scores * self.contrast[..., None, :]
        ).sum(-1)

    @property
    def valid(self) -> Array:
        """Whether there is an estimate."""
        return jnp.isfinite(self.value if self.gram is None else self.value.sum(-1))


def signal_strength(
    model: Model,
    A: Any,
    y: Any,
    *,
    design: Correlated | None = None,
    intercept: bool | None = None,
    classes: int | None = None,
) -> SignalStrength:
    """Estimate σ*, the standard deviation of the index ⟨A_i, μ*⟩, for a known model.

    It needs no maximum-likelihood estimate, so it works on separable data.

    Args:
        model: The model of the data.
        A: The design, as for `infer`.
        y: The m responses.
        design: `Correlated(...)` if the features are correlated. With no covariance, m must exceed n.
        intercept: Whether to estimate an intercept from the mean of y, or to take the model's own.
            By default it is estimated if the mean of y is over three standard errors from the model's,
            and always for the multinomial model.
        classes: For the multinomial model in a traced call, the number of classes, which y then cannot tell.

    Raises:
        ValueError: If the moment cannot be inverted: no signal, an even link, or saturation.
            A traced call gives NaN instead.
    """
    require_model(model)
    if is_multi_index(model):
        raise ValueError(
            "The signal of a multi_index model cannot be estimated from one moment. Give intervals a bias matrix, "
            "such as that of state evolution, or use feature_pvalues()."
        )
    A = design_matrix(A)
    if not is_multinomial(model):
        _require_one_response(model, A.dtype)
    y = vector(y, "y", len(A), "row of A", A.dtype)
    require_design(design, A.shape[1])
    if design is not None and design.covariance is None and len(A) <= A.shape[1] + 1:
        raise ValueError(
            "With correlated features and an unknown covariance, the signal strength needs more samples than "
            "features. Give Correlated(covariance=...), or keep fewer features."
        )
    if is_multinomial(model):
        result, failure = _estimate_classes(
            model, A, y, design, intercept, _class_count(model, y, classes) - 1
        )
        remedy = "feature_pvalues() needs no signal strength."
    elif classes is not None:
        raise ValueError("classes is for models.multinomial() only. Drop it.")
    else:
        result, failure = _estimate(model, A, y, design, intercept)
        remedy = "Pass signal_strength=1.0 to `intervals` for the direction alone."
    if not traced(failure) and failure:
        require_finite(A, "A")
        require_finite(y, "y")
        raise ValueError(
            f"The signal strength cannot be estimated: {_FAILURES[int(failure) - 1]}. {remedy}"
        )
    return result


def _require_one_response(model: Model, dtype: Any) -> None:
    def draw(key: Array) -> Any:
        return model.respond(jnp.zeros(2, dtype), model.draw_noise(key, 2, dtype))

    if model.mean is None and getattr(jax.eval_shape(draw, jax.random.key(0)), "shape", None) != (
        2,
    ):
        raise ValueError(
            "The signal strength comes from one number per row, and this model gives several. Pass a Model of one "
            "of its responses, and that column as y."
        )


def _class_count(model: Model, y: Array, classes: int | None) -> int:
    shape = jnp.shape(model.intercept)
    if classes is None and not shape and traced(y):
        raise TypeError("Traced labels do not tell the number of classes. Give classes=.")
    require_finite(y, "y")
    if classes is None:
        classes = shape[0] + 1 if shape else max(int(np.max(np.asarray(y))) + 1, 2)
    if shape not in ((), (count(classes, "classes", 2) - 1,)):
        raise ValueError(
            f"The model has {shape[0]} intercepts, but {classes} classes need {classes - 1}."
        )
    if not traced(y) and (classes > len(y) or not np.array_equal(np.unique(y), np.arange(classes))):
        raise ValueError(
            f"The multinomial model needs each of the labels 0 to {classes - 1} in y, and no others. "
            "Number them with numpy.unique(y, return_inverse=True)[1]."
        )
    return classes


@functools.partial(jax.jit, static_argnums=(4, 5))
@jax.default_matmul_precision("highest")
def _estimate_classes(
    model: Model, A: Array, y: Array, design: Correlated | None, intercept: bool | None, k: int
) -> tuple[SignalStrength, Array]:
    given = None if intercept is None or intercept else jnp.full(k, model.intercept, A.dtype)
    A, design, given = jax.lax.stop_gradient((A, design, given))
    fit = fit_classes(A, y, k, design, given)
    value = jnp.sqrt(jnp.diag(fit.gram))
    stderr = jnp.linalg.norm(jnp.diagonal(fit.gram_errors, axis1=1, axis2=2), axis=0) / (2 * value)
    failure = jnp.select(
        [~jnp.isin(y, jnp.arange(k + 1)).all(), ~fit.detected, ~fit.solved], [4, 2, 3], 0
    )
    result = SignalStrength(
        value, stderr, fit.intercept, gram=fit.gram, calibration=fit.calibration
    )
    return jax.tree.map(lambda x: jnp.where(failure > 0, jnp.nan, x), result), failure


class _Moment(NamedTuple):
    """An estimate of q, each row's influence on it, its variance with no signal, and what influences overcount."""

    value: Array
    influence: Array
    null_variance: Array
    overcount: Array


def _moment(A: Array, y: Array, design: Correlated | None, centre: bool) -> _Moment:
    m, n = A.shape
    y = y - y.mean() if centre else y
    if design is not None and design.covariance is None:
        space = ColumnSpace.of(A, centre)
        left, share = space.remove(y), space.freedom / m
        noise = left @ left / space.freedom
        influence = y**2 - left**2 / (share * jnp.maximum(1 - space.leverage, share / 10))
        null = 2 * (1 - share) * noise**2 / (share * m)
        return _Moment(
            (y @ y - left @ left - space.rank * noise) / m, influence, null, null / share
        )
    pulled = y @ A
    if design is None:
        pushed, own = A @ pulled, jnp.einsum("ij,ij->i", A, A)
    else:
        precision = invert(design.covariance.astype(A.dtype))
        pushed, own = A @ (precision @ pulled), jnp.einsum("ij,ij->i", A @ precision, A)
    if centre:
        # The same terms for centred columns, without a centred copy of A.
        means = A.mean(0)
        direction = means if design is None else precision @ means
        own = own - 2 * A @ direction + means @ direction
        pushed = pushed - pulled @ direction
    terms = n / m * y * (pushed - own * y)
    null = 2 * n * jnp.mean(y**2) ** 2 / m**2
    return _Moment(terms.mean(), 2 * terms, null, null)


def _mean_response(model: Model, dtype: Any) -> Callable[[Array], Array]:
    """z ↦ E F(z, ξ), without the model's intercept, for arrays."""
    if model.mean is not None:
        return jnp.vectorize(lambda z: jnp.asarray(model.mean(z), dtype))
    nodes = jnp.asarray(np.sinh(np.linspace(-16, 16, 1601)) / 100, dtype)
    noise = model.draw_noise(jax.random.key(0), 2**16, dtype)
    respond = jax.vmap(model.response, (None, 0))
    table = jax.lax.map(lambda z: jnp.asarray(respond(z, noise), dtype).mean(), nodes)
    return lambda z: jnp.interp(z, nodes, table, "extrapolate", "extrapolate")


class _Curve(NamedTuple):
    """The model's q, mean of y, intercept and signed root of q at some strengths."""

    moment: Array
    mean: Array
    intercept: Array
    slope: Array


def _curve(
    response: Callable[[Array], Array], strengths: Array, intercept: Array, goal: Array | None
) -> _Curve:
    """Gaussian integrals by the midpoint rule. With a `goal` for the mean, the intercept is solved for."""
    nodes = np.linspace(-7.5, 7.5, 500, dtype=strengths.dtype)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()

    def values(c: Array) -> Array:
        return response(strengths[:, None] * nodes + c[:, None])

    c = jnp.zeros_like(strengths) + intercept
    if goal is not None:
        rising = jnp.where(
            jnp.diff(response(jnp.array([-3.0, 3.0], strengths.dtype)))[0] >= 0, 1, -1
        )

        def halve(i: Array, x: Array) -> Array:
            return x - rising * jnp.sign(values(jnp.sinh(x)) @ weights - goal) * jnp.ldexp(
                jnp.ones_like(x), 3 - i
            )

        c = jnp.sinh(jax.lax.fori_loop(0, 32, halve, jnp.zeros_like(strengths)))
    found = values(c)
    mean = found @ weights
    slope = (found - mean[:, None]) @ (weights * nodes)
    rounding = 100 * jnp.finfo(found.dtype).eps * (jnp.abs(found) @ weights)
    return _Curve(jnp.where(jnp.abs(slope) <= rounding, 0, slope**2), mean, c, slope)


def _invert(
    model: Model, A: Array, y: Array, design: Correlated | None, centre: bool
) -> tuple[Any, ...]:
    """Return the estimate, the failure's number or 0, and how far the mean of y is off, in standard errors."""
    m, response = len(y), _mean_response(model, A.dtype)
    moment = _moment(A, y, design, centre)
    goal = y.mean() if centre else None
    grid = jnp.asarray(np.geomspace(1e-6, 1e6, 73), A.dtype)
    coarse = _curve(response, grid, model.intercept, goal).moment
    above = ~(coarse < moment.value)
    low = grid[jnp.maximum(above.argmax() - 1, 0)]
    fine = low * (grid[1] / grid[0]) ** jnp.linspace(0, 1, 33, dtype=A.dtype)
    value = jnp.interp(
        jnp.sqrt(moment.value), jnp.sqrt(_curve(response, fine, model.intercept, goal).moment), fine
    )

    # The delta method, with derivatives over a step of 1%, or of one standard error of the mean.
    mean_stderr = y.std() / m**0.5
    near = value * jnp.array([1, 0.99, 1.01, 1], A.dtype)
    goals = (
        None
        if goal is None
        else goal + mean_stderr * jnp.array([0, 0, 0, -0.1], A.dtype) * jnp.sign(goal)
    )
    local = _curve(response, near, model.intercept, goals)
    by_strength = (local.moment[2] - local.moment[1]) / (0.02 * value)
    by_mean = (
        0
        if goals is None
        else jnp.nan_to_num((local.moment[3] - local.moment[0]) / (goals[3] - goals[0]), nan=0)
    )
    variance = jnp.maximum(
        jnp.var(moment.influence - by_mean * y) / m - moment.overcount, moment.null_variance
    )
    offset = jnp.abs(local.mean[0] - y.mean()) / mean_stderr

    crossings = jnp.sum(above[1:] != above[:-1])
    failures = [
        jnp.nanmax(coarse) == 0,
        ~(moment.value > 2 * jnp.sqrt(moment.null_variance)),
        ~above.any(),
        (crossings != 1) | above[0] | ~(by_strength > 0) | (centre & (offset > 1)),
    ]
    failure = jnp.select(failures, [1, 2, 3, 4], 0)
    result = SignalStrength(value, jnp.sqrt(variance) / by_strength, local.intercept[0])
    result = jax.tree.map(lambda x: jnp.where(failure > 0, jnp.nan, x), result)
    contrast = jnp.where(local.slope[0] < 0, -1, 1) * (y - y.mean()) / m
    return dataclasses.replace(result, contrast=contrast, pull=contrast @ A), failure, offset


@functools.partial(jax.jit, static_argnums=4)
@jax.default_matmul_precision("highest")
def _estimate(
    model: Model, A: Array, y: Array, design: Correlated | None, intercept: bool | None
) -> tuple[SignalStrength, Array]:
    model = cast_floats(model, A.dtype)
    result, failure, offset = _invert(model, A, y, design, bool(intercept))
    if intercept is not None:
        return result, failure
    refit = (offset > 3) & (failure != 1)
    return jax.lax.cond(
        refit, lambda: _invert(model, A, y, design, True)[:2], lambda: (result, failure)
    )
