"""scikit-learn estimators for raw tables."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import type_of_target

from gdinfer._wording import listing
from gdinfer.intervals.confidence import require_level
from gdinfer.tables.base import NO_OFFSET, GDEstimator
from gdinfer.tables.frames import TableLike, as_numbers
from gdinfer.tables.objective import CLASSIFICATION_LOSSES, REGRESSION_LOSSES, LossLike, Objective
from gdinfer.tables.sample import Sample

_MOST_CLASSES = 1000


def _loss_name(estimator: GDEstimator) -> LossLike:
    """The name of a loss, whether it was given by name or as one of `gdinfer.losses`."""
    return getattr(estimator.loss, "name", estimator.loss)


class GDRegressor(RegressorMixin, GDEstimator):
    """Linear regression by accelerated gradient descent, stopped at the least test error.

    It standardises the features, fits an intercept, picks its own step size, and estimates the
    test error of every step by cross-validation.

    Args:
        loss: "squared", "huber", "pseudo_huber", "log_cosh", "cauchy", "tukey",
            "smoothed_quantile", "poisson", or a smooth scalar JAX function `(prediction, target)`.
            The robust losses take their scale from the held-out residuals.
        alpha: The strength of the penalty on the standardised coefficients, on the scale of
            scikit-learn's `ElasticNet`, or several strengths to choose from by test error.
        l1_ratio: 1 for the lasso and 0 for ridge.
        max_steps: The most steps to take.
        treatment: "independent" lets intervals rest on the features being independent, which you
            must know from how they were made. "auto" and "correlated" assume no such thing.
        covariance: The true covariance of the encoded features, if known, in their own units.
        random_state: Seeds the folds.
        weighting: "counts" if `sample_weight` counts identical rows, "relative" if each row is one
            observation whatever its weight, or "auto" to take whole numbers in what looks like a
            table of counts as counts.

    Attributes:
        coef_: The coefficients at the best step, one per encoded feature.
        coef_names_: Their names, with "column=level" for indicators.
        feature_importances_: One number per column of X.
        intercept_: The intercept.
        best_step_: The step, counted from 1, of least estimated test error.
        risk_: The estimated test error at each step under the training loss (half the mean squared
            error for "squared").
        risk_stderr_: The standard error of the least, as a mean over rows. It understates the gap
            to the true test error.
        risk_method_: How the test error was estimated.
        treatment_: "independent" or "correlated".
        alpha_: The chosen penalty strength.
        weighting_: "counts" or "relative", or None without weights.
    """

    score = GDEstimator.score  # not the mixin's

    def __init__(
        self,
        loss: LossLike = "squared",
        *,
        alpha: ArrayLike = 0.0,
        l1_ratio: float = 0.5,
        max_steps: int = 2000,
        treatment: str = "auto",
        covariance: ArrayLike | None = None,
        random_state: int | np.random.RandomState | None = 0,
        weighting: str = "auto",
    ) -> None:
        super().__init__(
            loss,
            alpha=alpha,
            l1_ratio=l1_ratio,
            max_steps=max_steps,
            treatment=treatment,
            covariance=covariance,
            random_state=random_state,
            weighting=weighting,
        )

    def _responses(self, y: np.ndarray, cases: int) -> tuple[np.ndarray, int]:
        return as_numbers(y, "y", "For labels, use GDClassifier."), 1

    def _objective(self, sample: Sample) -> Objective:
        return Objective.of(
            self._loss_for(sample), sample.y, REGRESSION_LOSSES, sample.shares, sample.offset
        )

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The linear predictor plus any offset, or the exponential of that for the Poisson loss."""
        index = self._index(X, offset)
        return np.exp(index) if self._poisson else index

    def predict_interval(
        self, X: TableLike, level: float = 0.9, *, offset: ArrayLike | None = None
    ) -> np.ndarray:
        """Lower and upper bounds for new responses, as (rows, 2), from the held-out residuals.

        They hold a share `level` of rows like those fitted, on average and not for each row.
        """
        predictions = self.predict(X, offset)
        return self._holdout.around(predictions, require_level(level))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = _loss_name(self) == "poisson"
        return tags


def _is_logistic(estimator: GDEstimator) -> bool:
    return _loss_name(estimator) in ("logistic", "multinomial")


class GDClassifier(ClassifierMixin, GDEstimator):
    """Classification into two or more classes, with the parameters and attributes of `GDRegressor`.

    `loss` is "logistic", "squared", or a function whose target is −1 for `classes_[0]` and +1 for
    `classes_[1]`. `summary` gives log-odds of `classes_[1]` in the logistic model where their size
    can be estimated, and otherwise the direction alone.

    With more than two classes, `coef_` and `intercept_` have a row for each. The logistic loss is
    then the multinomial one, any other sets each class against the rest, and `summary` compares
    each class with the first.
    """

    score = GDEstimator.score  # not the mixin's

    def __init__(
        self,
        loss: LossLike = "logistic",
        *,
        alpha: ArrayLike = 0.0,
        l1_ratio: float = 0.5,
        max_steps: int = 2000,
        treatment: str = "auto",
        covariance: ArrayLike | None = None,
        random_state: int | np.random.RandomState | None = 0,
        weighting: str = "auto",
    ) -> None:
        super().__init__(
            loss,
            alpha=alpha,
            l1_ratio=l1_ratio,
            max_steps=max_steps,
            treatment=treatment,
            covariance=covariance,
            random_state=random_state,
            weighting=weighting,
        )

    def _responses(self, y: np.ndarray, cases: int) -> tuple[np.ndarray, int]:
        labels = list(pd.unique(y))
        if len(labels) == 1:
            raise ValueError(f"y has only one class, {labels[0]!r}. Classification needs two.")
        text = any(isinstance(label, str) for label in labels)
        if len(labels) > 2 and not text:
            kind = type_of_target(np.array(labels), input_name="y", raise_unknown=True)
            if kind != "multiclass":
                raise ValueError(
                    f"Unknown label type: y is {kind}, with values {listing(labels)}. Use "
                    "GDRegressor, or pass y as text if these are classes."
                )
        if len(labels) > min(max(cases / 2, 20), _MOST_CLASSES):
            raise ValueError(
                f"y has {len(labels):,} classes in {len(y):,} rows; the limit is "
                f"{_MOST_CLASSES:,}, or one for every two rows. Merge the rare ones, or use "
                "regression if y is a quantity."
            )
        self.classes_ = np.array(sorted(labels, key=str if text else None), y.dtype)
        codes = pd.Index(self.classes_).get_indexer(y)
        if len(labels) == 2:
            return np.where(codes == 1, 1.0, -1.0), 1
        return codes.astype(float), len(labels)

    def _objective(self, sample: Sample) -> Objective:
        loss = self._loss_for(sample)
        if getattr(loss, "name", None) == "multinomial":
            loss = "logistic"
        if len(self.classes_) == 2:
            return Objective.of(loss, sample.y, CLASSIFICATION_LOSSES, sample.shares, sample.offset)
        if sample.offset is not None:
            raise ValueError(NO_OFFSET)
        return Objective.of_classes(loss, sample.y, sample.shares)

    def decision_function(self, X: TableLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The linear predictor, positive for `classes_[1]`; or with more classes, one for each."""
        return self._index(X, offset)

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The most likely class."""
        index = self._index(X, offset)
        codes = index.argmax(1) if index.ndim > 1 else (index > 0).astype(int)
        return self.classes_[codes]

    @available_if(_is_logistic)
    def predict_proba(self, X: TableLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The probability of each class, for the logistic loss."""
        index = self._index(X, offset)
        if index.ndim > 1:
            return special.softmax(index, axis=1)
        return special.expit(np.outer(index, [-1, 1]))
