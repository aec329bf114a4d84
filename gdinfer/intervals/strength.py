"""`signal_strength`: an estimate of σ* from the data and a known model, with no fit.

The methods are in `index_strength`, for a model with one index, and in `class_strength`, for the
multinomial model.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from gdinfer._arguments import cast_floats, count, require_finite, traced
from gdinfer._types import PyTree
from gdinfer.descent.inputs import design_matrix, vector
from gdinfer.intervals.class_strength import Calibration, fit_classes
from gdinfer.intervals.designs import Correlated, require_design
from gdinfer.intervals.evidence import Evidence
from gdinfer.intervals.index_strength import IndexFit, StrengthFailure, first_failure, fit_index
from gdinfer.models import Model, is_multi_index, is_multinomial, require_model

_FAILURES = {
    StrengthFailure.EVEN_LINK: (
        "the model's mean response is uncorrelated with its index, as for an even link. No "
        "first-order moment can find the signal"
    ),
    StrengthFailure.NO_SIGNAL: (
        "the data show no signal: the moment cannot be told from 0. More samples would help"
    ),
    StrengthFailure.SATURATED: (
        "the moment is above what the model can give at any strength (saturation). The signal may "
        "be very strong, or the model or the scaling of A wrong"
    ),
    StrengthFailure.NOT_UNIQUE: (
        "more than one strength, or none, gives this moment and mean of y. Check the model and the "
        "coding of y"
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SignalStrength:
    """An estimate of σ*, to pass to `Path.intervals`.

    For the multinomial model, `value`, `stderr` and `intercept` have an entry for each of the
    classes 1…k*.

    Attributes:
        value: The estimate, or NaN if the moment could not be inverted in a traced call.
        stderr: Its standard error.
        intercept: The model's intercept, estimated or taken as given.
        contrast: (m,), the centred responses over m, with the sign of the model's slope.
        pull: (n,), Aᵀ times the contrast.
        gram: For the multinomial model, the (k*, k*) covariance of the indices: μ*ᵀμ*/n for
            independent features.
        calibration: For the multinomial model, what the bias matrix and its error are estimated
            from.
    """

    value: Array
    stderr: Array
    intercept: Array
    contrast: Array | None = None
    pull: Array | None = None
    gram: Array | None = None
    calibration: Calibration | None = None

    def require_fits(self, path: Evidence, needs_data: bool) -> None:
        """Check that the path has enough outputs, and the shape of the data that this came from.

        `needs_data` is False if the sign of the bias is given, so that any data may have served.
        """
        message = "This signal strength is from other data. Estimate it on the path's A and y."
        if self.calibration is not None:
            n, k = self.calibration.pull.shape[-2:]
            m = self.calibration.scores.shape[-2]
            if k > (path.outputs or 1):
                raise ValueError(
                    f"{k + 1} classes need a descent with outputs={k} or more, for intervals."
                )
            if path.scores is None:
                raise ValueError("This path was saved without its scores. Run infer again.")
        elif self.pull is not None and needs_data and path.scores is not None:
            assert self.contrast is not None
            n = self.pull.shape[-1]
            m = self.contrast.shape[-1]
            message += " Or give sign."
        else:
            return
        if (m, n) != (path.scores.shape[path.flags.ndim], path.scale.shape[-1]):
            raise ValueError(message)

    def alignment(self, debiased: Array, scores: Array) -> Array:
        """(T,), the covariance of the contrast with a new row's debiased prediction.

        It has the sign of the bias. `debiased` is (T, n), and `scores` is (T, m).
        """
        assert self.pull is not None and self.contrast is not None
        by_feature = jnp.multiply(*jnp.broadcast_arrays(debiased, self.pull[..., None, :]))
        by_row = jnp.multiply(*jnp.broadcast_arrays(scores, self.contrast[..., None, :]))
        return by_feature.sum(-1, where=~jnp.isnan(debiased)) + by_row.sum(-1)

    @property
    def valid(self) -> Array:
        """Whether there is an estimate."""
        return jnp.isfinite(self.value if self.gram is None else self.value.sum(-1))


def signal_strength(
    model: Model,
    A: ArrayLike,
    y: ArrayLike,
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
        design: `Correlated(...)` if the features are correlated. With no covariance, m must exceed
            n.
        intercept: Whether to estimate an intercept from the mean of y, or to take the model's own.
            By default it is estimated if the mean of y is over three standard errors from the
            model's, and always for the multinomial model.
        classes: For the multinomial model in a traced call, the number of classes, which y then
            cannot tell.

    Raises:
        ValueError: If the moment cannot be inverted: no signal, an even link, or saturation.
            A traced call gives NaN instead.
    """
    require_model(model)
    if is_multi_index(model):
        raise ValueError(
            "The signal of a multi_index model cannot be estimated from one moment. Give "
            "`intervals` a bias matrix, such as that of state evolution, or use feature_pvalues()."
        )
    A = design_matrix(A)
    if not is_multinomial(model):
        _require_one_response(model, A.dtype)
    y = vector(y, "y", len(A), "row of A", A.dtype)
    require_design(design, A.shape[1])
    if design is not None and design.covariance is None and len(A) <= A.shape[1] + 1:
        raise ValueError(
            "With correlated features and an unknown covariance, the signal strength needs more "
            "samples than features. Give Correlated(covariance=...), or keep fewer features."
        )
    if is_multinomial(model):
        k = _class_count(model, y, classes) - 1
        result, failure = _estimate_classes(model, A, y, design, intercept, k)
        remedy = "feature_pvalues() needs no signal strength."
    elif classes is not None:
        raise ValueError("classes is for models.multinomial() only. Drop it.")
    else:
        result, failure = _estimate(model, A, y, design, intercept)
        remedy = "Pass signal_strength=1.0 to `intervals` for the direction alone."
    if not traced(failure) and failure:
        require_finite(A, "A")
        require_finite(y, "y")
        cause = _FAILURES[StrengthFailure(int(failure))]
        raise ValueError(f"The signal strength cannot be estimated: {cause}. {remedy}")
    return result


def _require_one_response(model: Model, dtype: DTypeLike) -> None:
    if model.mean is not None:
        return

    def two_rows(key: Array) -> PyTree:
        return model.respond(jnp.zeros(2, dtype), model.draw_noise(key, 2, dtype))

    responses = jax.eval_shape(two_rows, jax.random.key(0))
    if getattr(responses, "shape", None) != (2,):
        raise ValueError(
            "The signal strength comes from one number per row, and this model gives several. Pass "
            "a Model of one of its responses, and that column as y."
        )


def _class_count(model: Model, y: Array, classes: int | None) -> int:
    """The number of classes: as given, or else from the model's intercepts or from the labels."""
    shape = jnp.shape(model.intercept)
    if classes is None and not shape and traced(y):
        raise TypeError("Traced labels do not tell the number of classes. Give classes=.")
    require_finite(y, "y")
    if classes is None:
        classes = shape[0] + 1 if shape else max(int(np.max(np.asarray(y))) + 1, 2)
    classes = count(classes, "classes", 2)
    if shape not in ((), (classes - 1,)):
        raise ValueError(
            f"The model has {shape[0]} intercepts, but {classes} classes need {classes - 1}."
        )
    if not traced(y) and (classes > len(y) or not np.array_equal(np.unique(y), np.arange(classes))):
        raise ValueError(
            f"The multinomial model needs each of the labels 0 to {classes - 1} in y, and no "
            "others. Number them with numpy.unique(y, return_inverse=True)[1]."
        )
    return classes


@functools.partial(jax.jit, static_argnums=(4, 5))
@jax.default_matmul_precision("highest")
def _estimate_classes(
    model: Model, A: Array, y: Array, design: Correlated | None, intercept: bool | None, k: int
) -> tuple[SignalStrength, Array]:
    """The strengths of the classes 1…k, and a code of `StrengthFailure`."""
    given = None if intercept is None or intercept else jnp.full(k, model.intercept, A.dtype)
    A, design, given = jax.lax.stop_gradient((A, design, given))
    fit = fit_classes(A, y, k, design, given)
    value = jnp.sqrt(jnp.diag(fit.gram))
    stderr = jnp.linalg.norm(jnp.diagonal(fit.gram_errors, axis1=1, axis2=2), axis=0) / (2 * value)
    failure = first_failure(
        {
            StrengthFailure.NOT_UNIQUE: ~jnp.isin(y, jnp.arange(k + 1)).all(),
            StrengthFailure.NO_SIGNAL: ~fit.detected,
            StrengthFailure.SATURATED: ~fit.solved,
        }
    )
    result = SignalStrength(
        value=value,
        stderr=stderr,
        intercept=fit.intercept,
        gram=fit.gram,
        calibration=fit.calibration,
    )
    return jax.tree.map(lambda x: jnp.where(failure > 0, jnp.nan, x), result), failure


@functools.partial(jax.jit, static_argnums=4)
@jax.default_matmul_precision("highest")
def _estimate(
    model: Model, A: Array, y: Array, design: Correlated | None, intercept: bool | None
) -> tuple[SignalStrength, Array]:
    """The strength for a model with one index, and a code of `StrengthFailure`."""
    model = cast_floats(model, A.dtype)
    first = fit_index(model, A, y, design, centre=bool(intercept))
    fit: IndexFit = first
    if intercept is None:
        # The model's own intercept stands unless the mean of y contradicts it.
        refit = (first.mean_gap > 3) & (first.failure != int(StrengthFailure.EVEN_LINK))
        fit = jax.lax.cond(
            refit, lambda: fit_index(model, A, y, design, centre=True), lambda: first
        )
    result = SignalStrength(
        value=fit.value,
        stderr=fit.stderr,
        intercept=fit.intercept,
        contrast=fit.contrast,
        pull=fit.contrast @ A,
    )
    return result, fit.failure
