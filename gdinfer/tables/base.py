"""What the regressor and the classifier share: checking a table, fitting it, and summarising the fit."""

import sys
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from gdinfer._arguments import count, nonnegative, parameter
from gdinfer._reporting import warn
from gdinfer._wording import listing
from gdinfer.intervals.designs import Correlated
from gdinfer.tables.encoding import Encoder, Standardised
from gdinfer.tables.evidence import gather
from gdinfer.tables.fitting import fit_path
from gdinfer.tables.frames import as_table, numbers_per_row, per_row, require_aligned
from gdinfer.tables.holdout import Holdout
from gdinfer.tables.objective import Objective
from gdinfer.tables.sample import Sample
from gdinfer.tables.spectrum import Spectrum

NO_OFFSET = (
    "An offset has no meaning with more than two classes. Drop it, or make it a column of X."
)


class GDEstimator(BaseEstimator):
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

    def _responses(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        raise NotImplementedError

    def _objective(self, sample: Sample) -> Objective:
        return Objective.of(self.loss, sample.y, self._losses, sample.shares, sample.offset)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit to a matrix or a frame X, whose text and categorical columns become indicators.

        Args:
            X: An array, a sparse matrix, or a frame of pandas, polars or Arrow.
            y: One response for each row.
            sample_weight: The weight of each row's loss, at least 0.
            offset: A known term of each row's linear predictor, such as the log of a count's exposure.
        """
        alphas = np.atleast_1d(nonnegative(self.alpha, "alpha")).tolist()
        l1_ratio = parameter(
            self.l1_ratio, "l1_ratio", lambda r: r.ndim == 0 and 0 <= r <= 1, "a number from 0 to 1"
        )
        max_steps = count(self.max_steps, "max_steps")
        if not alphas:
            raise ValueError(
                "alpha is empty. Give one penalty strength, or several to choose from."
            )
        if self.treatment not in ("auto", "independent", "correlated"):
            raise ValueError(
                f'treatment must be "auto", "independent" or "correlated", but is {self.treatment!r}.'
            )
        if self.treatment == "independent" and self.covariance is not None:
            raise ValueError(
                'A covariance has no use with treatment="independent". Drop one of the two.'
            )
        seed = int(check_random_state(self.random_state).randint(2**31))

        labels, frame = isinstance(self, ClassifierMixin), as_table(X, 3)
        validate_data(self, frame, y, skip_check_array=True)
        require_aligned(X, y, "y")
        y = per_row(y, "y", len(frame))
        weights = numbers_per_row(sample_weight, "sample_weight", X, frame)
        offset = numbers_per_row(offset, "offset", X, frame)
        if weights is not None and (weights.min() < 0 or np.count_nonzero(weights) < 3):
            raise ValueError(
                "sample_weight must be at least 0 in every row, with 3 or more weights above zero."
            )
        responses, encoder = self._responses(y, weights), Encoder.of(frame)
        sample = Sample.of(encoder.encode(frame), responses, weights, offset, labels)
        table = Standardised.of(sample.X, sample.shares)
        if not table.varies.any():
            raise ValueError("Every column of X is constant, so there is nothing to fit.")
        covariance = self._known_covariance(encoder.names)
        spectrum = Spectrum.of(table.A, sample.shares, table.rounding)
        independent = self.treatment == "independent"
        if self.treatment == "auto" and covariance is None:
            independent = spectrum.looks_independent()
        elif independent and not spectrum.looks_independent():
            warn(
                'The features do not look independent, so the results may be wrong. Use treatment="auto".'
            )

        with jax.enable_x64(True):
            objective = self._objective(sample)
            fit = fit_path(
                spectrum, objective, alphas, float(l1_ratio), max_steps, independent, seed
            )
            curve = fit.curve
            self._evidence = gather(
                sample, table, spectrum, objective, curve, covariance, independent, labels, seed
            )
        self._encoder, self._counts, self._had_offset = (
            encoder,
            objective.name == "poisson",
            offset is not None,
        )
        if not labels:
            index = curve.held_out + objective.row_offsets
            self._holdout = Holdout.of(objective.y, index, objective.row_weights, self._counts)
        self.coef_ = table.spread_out(curve.coefficients.T / table.unit, 0.0)
        intercept = objective.shift + curve.intercept - self.coef_[..., table.varies] @ table.centre
        self.intercept_ = intercept if np.ndim(intercept) else float(intercept)
        self.coef_names_ = np.array(encoder.names, object)
        self.best_step_, self.risk_, self.risk_stderr_ = (
            curve.best + 1,
            np.array(curve.risk),
            curve.stderr,
        )
        self.alpha_, self.risk_method_ = fit.alpha, fit.method
        self.treatment_ = "independent" if independent else "correlated"
        if curve.falling:
            message = f"The estimated risk was still falling after {max_steps} steps. Raise max_steps, or add a penalty."
            warn(message, ConvergenceWarning)
        return self

    def _known_covariance(self, names: list[str]) -> np.ndarray | None:
        covariance = self.covariance
        if covariance is None:
            return None
        if isinstance(covariance, pd.DataFrame) and set(names) == set(covariance.columns) == set(
            covariance.index
        ):
            covariance = covariance.loc[names, names]
        if np.shape(covariance) != (len(names), len(names)):
            raise ValueError(
                f"covariance has shape {np.shape(covariance)}, but needs a row and a column for each of the "
                f"{len(names)} encoded features: {listing(names)}."
            )
        return np.asarray(Correlated(covariance).covariance, float)

    @property
    def coef_(self) -> np.ndarray:
        """The coefficients at the best step, one per encoded feature."""
        if "coef_" not in vars(self):
            raise AttributeError(f"This {type(self).__name__} has no coef_ until it is fitted.")
        # scikit-learn's selectors take any coef_ to have one entry per column, and offer an estimator no way to say
        # otherwise. Finding none, they use feature_importances_.
        selector = (
            sys._getframe(1).f_globals.get("__name__", "").startswith("sklearn.feature_selection")
        )
        if selector and self._encoder.levels:
            raise AttributeError(
                "coef_ has one entry per indicator. Select by feature_importances_."
            )
        return vars(self)["coef_"]

    @coef_.setter
    def coef_(self, value: np.ndarray) -> None:
        self.__dict__["coef_"] = value

    @property
    def feature_importances_(self) -> np.ndarray:
        """For each column of X, its coefficient's size or the range of its levels' effects, summed over classes."""
        coefficients, sources = np.atleast_2d(self.coef_), self._encoder.sources
        starts = np.flatnonzero(np.diff(sources, prepend=-1))
        high, low = (
            extreme(extreme.reduceat(coefficients, starts, 1), 0)
            for extreme in (np.maximum, np.minimum)
        )
        return (high - low).sum(0)

    def _index(self, X: Any, offset: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        frame = as_table(X, 1)
        validate_data(self, frame, reset=False, skip_check_array=True)
        index = self._encoder.encode(frame) @ self.coef_.T + self.intercept_
        if (offset := numbers_per_row(offset, "offset", X, frame)) is None:
            if self._had_offset:
                warn(
                    "The fit had an offset and these rows have none, so it was taken as 0. Pass offset, or offset=0."
                )
            return index
        if index.ndim > 1:
            raise ValueError(NO_OFFSET)
        return index + offset

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², or a classifier's accuracy. As in `fit`, pandas' row labels must not contradict the order of the rows."""
        require_aligned(X, y, "y")
        require_aligned(X, sample_weight, "sample_weight")
        metric = accuracy_score if isinstance(self, ClassifierMixin) else r2_score
        return metric(y, self.predict(X), sample_weight=sample_weight)

    def summary(
        self, level: float = 0.95, *, errors: str = "auto", intercept: bool = False
    ) -> pd.DataFrame:
        """Inference by feature, in the user's units, with a warning for whatever does not hold.

        `coef` is the shrunken coefficient that predicts. Where inference holds there are also the
        debiased `estimate`, its `stderr`, `lower` and `upper`, `pvalue`, the Benjamini–Hochberg `qvalue`,
        and their `units`: "y per unit", "log-odds", "log rate ratio" or "direction". A `note` marks constant,
        collinear, one-row and separating columns. With more than two classes the index is (class, feature),
        and each class is compared with the first.

        Args:
            level: The confidence level.
            errors: "classical" trusts the model's noise. "robust" allows its size to differ between rows.
                "auto" turns robust, with a warning, where the two differ by more than chance. The result's
                `attrs["errors"]` says which were used.
            intercept: Whether to put a row for the intercept first.
        """
        check_is_fitted(self, "coef_")
        coefficients, classes = (
            np.c_[np.atleast_1d(self.intercept_), np.atleast_2d(self.coef_)],
            None,
        )
        if len(coefficients) > 1:
            coefficients, classes = coefficients[1:] - coefficients[0], self.classes_[1:]
        return self._evidence.table(
            list(self.coef_names_), classes, coefficients, level, errors, intercept
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.categorical = True
        return tags
