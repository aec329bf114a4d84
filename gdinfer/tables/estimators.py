"""scikit-learn estimators for raw tables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import type_of_target

from gdinfer._wording import listing
from gdinfer.tables.base import NO_OFFSET, GDEstimator
from gdinfer.tables.objective import CLASSIFICATION_LOSSES, REGRESSION_LOSSES, Objective
from gdinfer.tables.sample import Sample

_MOST_CLASSES = 1000


class GDRegressor(RegressorMixin, GDEstimator):
    """Linear regression by accelerated gradient descent, stopped at the least estimated test error.

    It standardises the features, fits an intercept and picks its own step size.

    Args:
        loss: "squared", "huber", "pseudo_huber", "log_cosh", "cauchy", "tukey", "smoothed_quantile",
            "poisson", or a scalar JAX function `(prediction, target)`. The robust losses take their
            scale from the held-out residuals.
        alpha: The strength of the penalty on the standardised coefficients, on the scale of scikit-learn's
            `ElasticNet`, or several strengths to choose from by estimated risk.
        l1_ratio: 1 for the lasso and 0 for ridge.
        max_steps: The most steps to take.
        treatment: "independent", "correlated", or "auto" to decide from X.
        covariance: The true covariance of the encoded features, if known, in their own units.
        random_state: Seeds the folds and the probes.

    Attributes:
        coef_: The coefficients at the best step, one per encoded feature.
        coef_names_: Their names, with "column=level" for indicators.
        feature_importances_: One number per column of X, which scikit-learn's selectors use if X has text.
        intercept_: The intercept.
        best_step_: The step, counted from 1, of least estimated risk.
        risk_: The estimated test error at each step under the training loss (half the mean squared
            error for "squared").
        risk_stderr_: The standard error over rows of the least, which understates its gap to the true test error.
        risk_method_: How the risk was estimated.
        treatment_: "independent" or "correlated".
        alpha_: The chosen penalty strength.
    """

    _losses = REGRESSION_LOSSES
    score = GDEstimator.score  # not the mixin's

    def __init__(
        self,
        loss: str | Callable[..., Any] = "squared",
        *,
        alpha: Any = 0.0,
        l1_ratio: float = 0.5,
        max_steps: int = 2000,
        treatment: str = "auto",
        covariance: Any = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(loss, alpha, l1_ratio, max_steps, treatment, covariance, random_state)

    def _responses(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        try:
            return (
                np.asarray(y, float)
                if y.dtype.kind not in "cmM"
                else np.asarray(y.astype(str), float)
            )
        except ValueError:
            raise ValueError(
                f"y must be real numbers, but has values like {y[0]!r}. For labels, use GDClassifier."
            ) from None

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The linear predictor plus any offset, or the exponential of that for the Poisson loss."""
        index = self._index(X, offset)
        return np.exp(index) if self._counts else index

    def predict_interval(self, X: Any, level: float = 0.9, *, offset: Any = None) -> np.ndarray:
        """Lower and upper bounds for new responses, as (rows, 2), from the quantiles of the held-out residuals.

        They hold a share `level` of rows like those fitted, on average over such rows and not for each.
        """
        predictions = self.predict(X, offset)
        return self._holdout.around(predictions, level)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = getattr(self.loss, "name", self.loss) == "poisson"
        return tags


def _is_logistic(estimator: "GDClassifier") -> bool:
    return getattr(estimator.loss, "name", estimator.loss) in ("logistic", "multinomial")


class GDClassifier(ClassifierMixin, GDEstimator):
    """Classification into two or more classes, with the parameters and attributes of `GDRegressor`.

    `loss` is "logistic", "squared", or a function whose target is −1 for `classes_[0]` and +1 for
    `classes_[1]`. `summary` gives log-odds of `classes_[1]` in the logistic model where their size
    can be estimated, and otherwise the direction alone.

    With more than two classes, `coef_` and `intercept_` have a row for each. The logistic loss is then the
    multinomial one, any other sets each class against the rest, and `summary` compares each class with the first.
    """

    _losses = CLASSIFICATION_LOSSES
    score = GDEstimator.score  # not the mixin's

    def __init__(
        self,
        loss: str | Callable[..., Any] = "logistic",
        *,
        alpha: Any = 0.0,
        l1_ratio: float = 0.5,
        max_steps: int = 2000,
        treatment: str = "auto",
        covariance: Any = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(loss, alpha, l1_ratio, max_steps, treatment, covariance, random_state)

    def _responses(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        labels = pd.unique(y if weights is None else y[weights > 0])
        if len(labels) == 1:
            raise ValueError(f"y has only one class, {labels[0]!r}. Classification needs two.")
        text = [isinstance(label, str) for label in labels]
        if len(labels) > 2 and not any(text):
            kind = type_of_target(np.array(list(labels)), input_name="y", raise_unknown=True)
            if kind != "multiclass":
                raise ValueError(
                    f"Unknown label type: y is {kind}, with values {listing(list(labels))}. Use GDRegressor, or "
                    "pass y as text if these are classes."
                )
        if len(labels) > min(max(len(y) / 2, 20), _MOST_CLASSES):
            raise ValueError(
                f"y has {len(labels):,} classes in {len(y):,} rows; the limit is {_MOST_CLASSES:,}, or one for every "
                "two rows. Merge the rare ones, or use regression if y is a quantity."
            )
        self.classes_ = np.array(sorted(labels, key=str if any(text) else None), y.dtype)
        codes = pd.Index(self.classes_).get_indexer(y)
        return codes.astype(float) if len(labels) > 2 else np.where(codes == 1, 1.0, -1.0)

    def _objective(self, sample: Sample) -> Objective:
        loss = "logistic" if getattr(self.loss, "name", None) == "multinomial" else self.loss
        if len(self.classes_) == 2:
            return Objective.of(loss, sample.y, self._losses, sample.shares, sample.offset)
        if sample.offset is not None:
            raise ValueError(NO_OFFSET)
        return Objective.of_classes(loss, sample.y, sample.shares)

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The linear predictor, which is positive for `classes_[1]`; or, with more classes, one for each."""
        return self._index(X, offset)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The most likely class."""
        index = self._index(X, offset)
        return self.classes_[index.argmax(1) if index.ndim > 1 else (index > 0).astype(int)]

    @available_if(_is_logistic)
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The probability of each class, for the logistic loss."""
        index = self._index(X, offset)
        return (
            special.softmax(index, axis=1)
            if index.ndim > 1
            else special.expit(np.outer(index, [-1, 1]))
        )
