"""scikit-learn estimators for raw tables."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state, column_or_1d
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from gdinfer._arguments import count, nonnegative, parameter
from gdinfer.diagnostics.flags import warn
from gdinfer.inference.correlated import Correlated
from gdinfer.tables.encoding import Encoder, Standardised, as_table
from gdinfer.tables.evidence import gather
from gdinfer.tables.fitting import fit_path
from gdinfer.tables.objective import CLASSIFICATION_LOSSES, REGRESSION_LOSSES, Objective
from gdinfer.tables.spectrum import Spectrum
from gdinfer.tables.wording import listing


class _GDEstimator(BaseEstimator):
    """What both estimators share. `GDRegressor` documents the parameters and attributes."""

    _losses: tuple[str, ...]

    def __init__(
        self,
        loss: Any,
        alpha: Any,
        l1_ratio: float,
        max_steps: int,
        treatment: str,
        covariance: Any,
        random_state: Any,
    ) -> None:
        self.loss = loss
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.max_steps = max_steps
        self.treatment = treatment
        self.covariance = covariance
        self.random_state = random_state

    def _responses(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to a matrix or DataFrame X, whose text and categorical columns become indicators."""
        alphas = np.atleast_1d(nonnegative(self.alpha, "alpha")).tolist()
        l1_ratio = parameter(self.l1_ratio, "l1_ratio", lambda r: r.ndim == 0 and 0 <= r <= 1, "a number from 0 to 1")
        max_steps = count(self.max_steps, "max_steps")
        if not alphas:
            raise ValueError("alpha is empty. Give one penalty strength, or several to choose from.")
        if self.treatment not in ("auto", "independent", "correlated"):
            raise ValueError(f'treatment must be "auto", "independent" or "correlated", but is {self.treatment!r}.')
        if self.treatment == "independent" and self.covariance is not None:
            raise ValueError('A covariance has no use with treatment="independent". Drop one of the two.')
        seed = int(check_random_state(self.random_state).randint(2**31))

        X = as_table(X, 3)
        validate_data(self, X, y, skip_check_array=True)
        y = column_or_1d(y, warn=True)
        if len(y) != len(X):
            raise ValueError(f"X has {len(X)} rows and y has {len(y)} values. They must match.")
        if (missing := pd.isna(y) | pd.Series(y).isin([np.inf, -np.inf]).to_numpy()).any():
            raise ValueError(
                f"y has missing (NaN) or infinite values, first in row {missing.argmax()}. Drop those rows."
            )
        responses, encoder = self._responses(y), Encoder.of(X)
        table = Standardised.of(encoder.encode(X))
        if not table.varies.any():
            raise ValueError("Every column of X is constant, so there is nothing to fit.")
        covariance, spectrum = self._known_covariance(encoder.names), Spectrum.of(table.A)
        independent = self.treatment == "independent"
        if self.treatment == "auto" and covariance is None:
            independent = spectrum.looks_independent()
        elif independent and not spectrum.looks_independent():
            warn('The features do not look independent, so the results may be wrong. Use treatment="auto".')

        with jax.enable_x64(True):
            objective = Objective.of(self.loss, responses, self._losses)
            fit = fit_path(spectrum, objective, alphas, float(l1_ratio), max_steps, independent, seed)
            self._evidence = gather(
                table, spectrum, objective, fit, covariance, isinstance(self, ClassifierMixin), seed
            )
        curve = fit.curve
        self._encoder, self._loss_name = encoder, objective.loss.name if objective.loss.builtin else None
        self.coef_ = table.spread_out(curve.coefficients / table.unit, 0.0)
        self.intercept_ = objective.shift + curve.intercept - float(self.coef_[table.varies] @ table.centre)
        self.coef_names_ = np.array(encoder.names, object)
        self.best_step_, self.risk_, self.risk_stderr_ = curve.best + 1, np.array(curve.risk), curve.stderr
        self.alpha_, self.risk_method_ = fit.alpha, fit.method
        self.treatment_ = "independent" if independent else "correlated"
        if curve.falling:
            message = (
                f"The estimated risk was still falling after {max_steps} steps. Raise max_steps, or add a penalty."
            )
            warn(message, ConvergenceWarning)
        return self

    def _known_covariance(self, names: list[str]) -> np.ndarray | None:
        covariance = self.covariance
        if covariance is None:
            return None
        if isinstance(covariance, pd.DataFrame) and set(names) == set(covariance.columns) == set(covariance.index):
            covariance = covariance.loc[names, names]
        if np.shape(covariance) != (len(names), len(names)):
            raise ValueError(
                f"covariance has shape {np.shape(covariance)}, but needs a row and a column for each of the "
                f"{len(names)} encoded features: {listing(names)}."
            )
        return np.asarray(Correlated(covariance).covariance, float)

    def _index(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = as_table(X, 1)
        validate_data(self, X, reset=False, skip_check_array=True)
        return self._encoder.encode(X) @ self.coef_ + self.intercept_

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Inference by feature, in the user's units, with a warning for whatever does not hold.

        `coef` is the shrunken coefficient that predicts. Where inference holds there are also the
        debiased `estimate`, its `stderr`, `lower` and `upper`, `pvalue`, the Benjamini–Hochberg `qvalue`,
        and their `units`: "y per unit", "log-odds" or "direction". A `note` marks constant, collinear
        and one-row columns.
        """
        check_is_fitted(self, "coef_")
        return self._evidence.table(self.coef_names_, self.coef_, level)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GDRegressor(RegressorMixin, _GDEstimator):
    """Linear regression by accelerated gradient descent, stopped at the least estimated test error.

    It standardises the features, fits an intercept and picks its own step size.

    Args:
        loss: "squared", "huber", "pseudo_huber", "log_cosh", "cauchy", "tukey", "smoothed_quantile",
            "poisson", or a scalar JAX function `(prediction, target)`. The robust losses take their
            scale from the spread of y.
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
        intercept_: The intercept.
        best_step_: The step, counted from 1, of least estimated risk.
        risk_: The estimated test error at each step under the training loss (half the mean squared
            error for "squared").
        risk_stderr_: The standard error of the least.
        risk_method_: How the risk was estimated.
        treatment_: "independent" or "correlated".
        alpha_: The chosen penalty strength.
    """

    _losses = REGRESSION_LOSSES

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

    def _responses(self, y: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(y, float) if y.dtype.kind not in "cmM" else np.asarray(y.astype(str), float)
        except ValueError:
            raise ValueError(
                f"y must be real numbers, but has values like {y[0]!r}. For labels, use GDClassifier."
            ) from None

    def predict(self, X: Any) -> np.ndarray:
        """The linear predictor, or its exponential for the Poisson loss."""
        index = self._index(X)
        return np.exp(index) if self._loss_name == "poisson" else index


def _is_logistic(estimator: "GDClassifier") -> bool:
    return getattr(estimator.loss, "name", estimator.loss) == "logistic"


class GDClassifier(ClassifierMixin, _GDEstimator):
    """Binary classification, with the parameters and attributes of `GDRegressor`.

    `loss` is "logistic", "squared", or a function whose target is −1 for `classes_[0]` and +1 for
    `classes_[1]`. `summary` gives log-odds of `classes_[1]` in the logistic model where the signal
    strength can be estimated, and otherwise the direction alone.
    """

    _losses = CLASSIFICATION_LOSSES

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

    def _responses(self, y: np.ndarray) -> np.ndarray:
        labels = pd.unique(y)
        if len(labels) == 1:
            raise ValueError(f"y has only one class, {labels[0]!r}. Classification needs two.")
        if len(labels) > 2:
            kind = type_of_target(y, input_name="y", raise_unknown=True)
            raise ValueError(
                f"Only binary classification is supported. y is {kind}, with values {listing(list(labels))}. "
                "Merge or drop classes, or use GDRegressor."
            )
        mixed = isinstance(labels[0], str) != isinstance(labels[1], str)
        self.classes_ = np.array(sorted(labels, key=str if mixed else None), y.dtype)
        return np.where(y == self.classes_[1], 1.0, -1.0)

    def decision_function(self, X: Any) -> np.ndarray:
        """The linear predictor, which is positive for `classes_[1]`."""
        return self._index(X)

    def predict(self, X: Any) -> np.ndarray:
        """The more likely class."""
        positive = self._index(X) > 0
        return self.classes_[positive.astype(int)]

    @available_if(_is_logistic)
    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, for the logistic loss."""
        return special.expit(np.outer(self._index(X), [-1, 1]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
