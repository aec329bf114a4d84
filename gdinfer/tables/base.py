"""What the regressor and the classifier share: checking a table, fitting it, and the summary."""

from typing import Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from gdinfer._arguments import count, nonnegative, parameter
from gdinfer._functions import Function, require_length, take, vector_lengths
from gdinfer._reporting import warn
from gdinfer._wording import listing
from gdinfer.diagnostics.design import check_design
from gdinfer.intervals.confidence import require_level
from gdinfer.intervals.designs import Correlated
from gdinfer.tables.encoding import Encoder, Standardised
from gdinfer.tables.fitting import Fit, fit_path
from gdinfer.tables.frames import (
    TableLike,
    as_features,
    numbers_per_row,
    per_row,
    require_aligned,
    select_rows,
)
from gdinfer.tables.holdout import Holdout
from gdinfer.tables.methods import draw_conclusions
from gdinfer.tables.objective import LossLike, Objective
from gdinfer.tables.sample import WEIGHTINGS, Sample, Weighting, arrange
from gdinfer.tables.selectors import select_by_feature_importances
from gdinfer.tables.setting import FitSetting
from gdinfer.tables.spectrum import Spectrum

NO_OFFSET = (
    "An offset has no meaning with more than two classes. Drop it, or make it a column of X."
)
_TREATMENTS = ("auto", "independent", "correlated")


def _require_choice(value: str, name: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        *others, last = (f'"{choice}"' for choice in choices)
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, but is {value!r}.")


class GDEstimator(BaseEstimator):
    """What both estimators share. `GDRegressor` documents the parameters and attributes."""

    def __init__(
        self,
        loss: LossLike,
        *,
        alpha: ArrayLike,
        l1_ratio: float,
        max_steps: int,
        treatment: str,
        covariance: ArrayLike | None,
        random_state: int | np.random.RandomState | None,
        weighting: str,
    ) -> None:
        self.loss = loss
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.max_steps = max_steps
        self.treatment = treatment
        self.covariance = covariance
        self.random_state = random_state
        self.weighting = weighting

    def _responses(self, y: np.ndarray, cases: int) -> tuple[np.ndarray, int]:
        """y as floats, and the number of predictions per row."""
        raise NotImplementedError

    def _objective(self, sample: Sample) -> Objective:
        raise NotImplementedError

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit to a matrix or a frame X, whose text and categorical columns become indicators.

        Args:
            X: An array, a sparse matrix, or a frame of pandas, polars or Arrow.
            y: One response for each row.
            sample_weight: The weight of each row's loss, at least 0. A row of weight 0 is absent.
            offset: A known term of each row's linear predictor, such as the log of an exposure.
        """
        alphas = np.atleast_1d(nonnegative(self.alpha, "alpha")).tolist()
        if not alphas:
            raise ValueError("alpha is empty. Give a penalty strength, or several to choose from.")
        l1_ratio = parameter(
            self.l1_ratio, "l1_ratio", lambda r: r.ndim == 0 and 0 <= r <= 1, "a number from 0 to 1"
        )
        max_steps = count(self.max_steps, "max_steps")
        _require_choice(self.treatment, "treatment", _TREATMENTS)
        _require_choice(self.weighting, "weighting", WEIGHTINGS)
        if self.treatment == "independent" and self.covariance is not None:
            raise ValueError(
                'A covariance has no use with treatment="independent". Drop one of the two.'
            )

        sparse = max(alphas) > 0 and l1_ratio > 0
        in_row_space = not sparse and self.treatment != "independent" and self.covariance is None
        encoder, sample, weighting = self._read(X, y, sample_weight, offset, in_row_space)
        with jax.enable_x64(True):
            setting = self._setting(sample, weighting, encoder.names)
            fit = fit_path(setting, alphas, float(l1_ratio), max_steps)
            self._findings = draw_conclusions(setting, fit.curve)
        self._encoder = encoder
        self._keep(setting, fit)
        if fit.curve.falling:
            warn(
                f"The estimated risk was still falling after {max_steps} steps. Raise max_steps, "
                "or add a penalty.",
                ConvergenceWarning,
            )
        return self

    def _read(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        offset: ArrayLike | None,
        in_row_space: bool,
    ) -> tuple[Encoder, Sample, Weighting]:
        """Check and encode the rows that have a weight."""
        features = as_features(X)
        validate_data(self, features, y, skip_check_array=True)
        used = np.ones(len(features), bool)
        cases = len(features)
        weights = numbers_per_row(sample_weight, "sample_weight", X, used)
        if weights is not None:
            if weights.min() < 0 or weights.max() == 0:
                raise ValueError("sample_weight must be at least 0 in every row, and not all zero.")
            used = weights > 0
            weights = weights[used]
            may_count = self.weighting != "relative" and not (weights % 1).any()
            cases = int(weights.sum()) if may_count else len(weights)
        responses = per_row(y, "y", X, used)
        if cases < 3:
            raise ValueError(f"X has {cases} sample(s) to fit; at least 3 are needed.")
        responses, outputs = self._responses(responses, cases)
        features = select_rows(features, used)
        encoder = Encoder.of(features, cases)
        sample, weighting = arrange(
            encoder.encode(features, np.flatnonzero(used)),
            responses,
            weights=weights,
            offset=numbers_per_row(offset, "offset", X, used),
            weighting=self.weighting,
            labels=isinstance(self, ClassifierMixin),
            outputs=outputs,
            seed=int(check_random_state(self.random_state).randint(2**31)),
            in_row_space=in_row_space,
            sources=self._sources(used),
        )
        return encoder, sample, weighting

    def _sources(self, used: np.ndarray) -> np.ndarray | None:
        """If the loss has a parameter for each row, the places of the rows that are used."""
        if not isinstance(self.loss, Function) or not vector_lengths(self.loss):
            return None
        require_length(self.loss, len(used), "row")
        return np.flatnonzero(used)

    def _loss_for(self, sample: Sample) -> LossLike:
        """The loss, with any parameters for each row in the sample's order."""
        if sample.sources is None or not isinstance(self.loss, Function):
            return self.loss
        return take(self.loss, sample.sources)

    def _setting(self, sample: Sample, weighting: Weighting, names: list[str]) -> FitSetting:
        table = Standardised.of(sample.X, sample.shares)
        if not table.varies.any():
            raise ValueError("Every column of X is constant, so there is nothing to fit.")
        setting = FitSetting(
            sample=sample,
            weighting=weighting,
            table=table,
            covariance=self._known_covariance(names, table),
            spectrum=Spectrum.of(table.A, sample.shares, table.rounding),
            objective=self._objective(sample),
            labels=isinstance(self, ClassifierMixin),
            independent=self.treatment == "independent",
        )
        # Passing this check shows nothing, but failing it does.
        checkable = setting.independent and len(table.A) > 3
        if checkable and not check_design(table.A).independent:
            warn(
                "The features do not look independent, so the results may be wrong. Use "
                'treatment="auto".'
            )
        return setting

    def _known_covariance(self, names: list[str], table: Standardised) -> Correlated | None:
        """The user's covariance, as that of a row of √n·A."""
        given = self.covariance
        if given is None:
            return None
        if isinstance(given, pd.DataFrame) and set(names) == set(given.columns) == set(given.index):
            given = given.loc[names, names]
        if np.shape(given) != (len(names), len(names)):
            raise ValueError(
                f"covariance has shape {np.shape(given)}, but needs a row and a column for each of "
                f"the {len(names)} encoded features: {listing(names)}."
            )
        covariance = np.asarray(Correlated(np.asarray(given)).covariance, float)
        covariance = covariance[np.ix_(table.varies, table.varies)]
        return Correlated(covariance * len(table.unit) / np.outer(table.unit, table.unit))

    def _keep(self, setting: FitSetting, fit: Fit) -> None:
        """Set the attributes of a fitted estimator."""
        table = setting.table
        objective = setting.objective
        best = fit.curve.best
        self._poisson = setting.poisson
        self._had_offset = setting.sample.offset is not None
        if not setting.labels:
            index = best.held_out + objective.offset
            self._holdout = Holdout.of(setting.sample, objective.y, index, setting.poisson)
        slopes = best.coefficients.T / table.unit
        intercept = objective.shift + best.intercept - slopes @ table.centre
        self.coef_ = table.for_every_column(slopes, 0.0)
        self.intercept_ = intercept if np.ndim(intercept) else float(intercept)
        self.coef_names_ = np.array(self._encoder.names, object)
        self.risk_ = fit.curve.risk
        self.best_step_ = int(self.risk_.argmin()) + 1
        self.risk_stderr_ = fit.risk_stderr
        self.risk_method_ = fit.risk_method
        self.alpha_ = fit.alpha
        self.treatment_ = "independent" if setting.independent else "correlated"
        self.weighting_ = setting.weighting.kind

    @property
    def feature_importances_(self) -> np.ndarray:
        """For each column of X, its coefficient's size or the range of its levels' effects.

        With more than two classes it is the sum over them.
        """
        coefficients = np.atleast_2d(self.coef_)
        starts = self._encoder.starts
        highest = np.maximum.reduceat(coefficients, starts, axis=1).clip(min=0)
        lowest = np.minimum.reduceat(coefficients, starts, axis=1).clip(max=0)
        return (highest - lowest).sum(0)

    def _index(self, X: TableLike, offset: ArrayLike | None) -> np.ndarray:
        """The linear predictor, with the offset."""
        check_is_fitted(self, "coef_")
        features = as_features(X)
        validate_data(self, features, reset=False, skip_check_array=True)
        encoded = self._encoder.encode(features, np.arange(len(features)))
        index = encoded @ self.coef_.T + self.intercept_
        offsets = numbers_per_row(offset, "offset", X, np.ones(len(features), bool))
        if offsets is None:
            if self._had_offset:
                warn(
                    "The fit had an offset and these rows have none, so it was taken as 0. Pass "
                    "offset, or offset=0."
                )
            return index
        if index.ndim > 1:
            raise ValueError(NO_OFFSET)
        return index + offsets

    def score(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """R², or a classifier's accuracy. The arguments are those of `fit`."""
        require_aligned(X, y, "y")
        weights = None
        if sample_weight is not None:
            features = as_features(X)
            everywhere = np.ones(len(features), bool)
            weights = numbers_per_row(sample_weight, "sample_weight", X, everywhere)
        if weights is not None and weights.any() and not weights.all():
            used = weights != 0
            y = per_row(y, "y", X, used)
            offset = numbers_per_row(offset, "offset", X, used)
            X = select_rows(features, used)
            weights = weights[used]
        metric = accuracy_score if isinstance(self, ClassifierMixin) else r2_score
        return metric(y, self.predict(X, offset), sample_weight=weights)

    def summary(
        self, level: float = 0.95, *, errors: str = "auto", intercept: bool = False
    ) -> pd.DataFrame:
        """Inference by feature, in the user's units, with a warning for whatever does not hold.

        `coef` is the shrunken coefficient that predicts. Where inference holds there are also the
        debiased `estimate`, its `stderr`, `lower` and `upper`, `pvalue`, the Benjamini–Hochberg
        `qvalue`, and their `units`: "y per unit", "log-odds", "log rate ratio" or "direction". A
        `note` marks constant, collinear, one-row and separating columns. With more than two
        classes the index is (class, feature), and each class is compared with the first.

        A table too wide for least squares gets `near_copies`, the features that resemble each, and
        `group_pvalue`, which tests a feature together with those that could take its place. It
        gets no q-values.

        The result's `attrs` give the "method", any "assumption" of it, and the kind of "errors".

        Args:
            level: The confidence level.
            errors: "classical" trusts the model's noise. "robust" allows its size to differ
                between rows. "auto" turns robust, with a warning, where the two differ by more
                than chance.
            intercept: Whether to put a row for the intercept first.
        """
        check_is_fitted(self, "coef_")
        coefficients = np.c_[np.atleast_1d(self.intercept_), np.atleast_2d(self.coef_)]
        classes = None
        if len(coefficients) > 1:
            coefficients = coefficients[1:] - coefficients[0]
            classes = self.classes_[1:]
        return self._findings.table(
            names=list(self.coef_names_),
            classes=classes,
            coefficients=coefficients,
            level=require_level(level),
            errors=errors,
            intercept=intercept,
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.categorical = True
        return tags


def _has_indicators(estimator: object) -> bool:
    """Whether this is one of our estimators, fitted to a table with text."""
    is_fitted = isinstance(estimator, GDEstimator) and hasattr(estimator, "coef_")
    return is_fitted and bool(vars(estimator)["_encoder"].levels)


select_by_feature_importances(_has_indicators)
