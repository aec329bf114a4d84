"""What is known of each coefficient, and the table that `summary` makes of it."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

from gdinfer._reporting import warn
from gdinfer._wording import listing
from gdinfer.intervals.confidence import fieller, require_level
from gdinfer.tables.sandwich import Errors

_NOTES = {
    "constant": "are constant, so their coefficients are 0 and have no intervals",
    "collinear": "are duplicates or combinations of other columns, so their own effects have no intervals",
    "one row": "differ from a constant in one row only, so what is said of them rests on that row",
    "separates": "separate the outcomes, alone or together: in some rows they leave no doubt of y. The data bound "
    "their effects on one side only",
}


@dataclasses.dataclass
class Evidence:
    """What `summary` needs, in the user's units.

    The last axis of each array holds the intercept and then the features. With several classes a first axis holds
    the classes after the first.

    Attributes:
        notes: A key of `_NOTES`, or "".
        reasons: Why some or all intervals are missing or on another scale.
        units: What the estimates measure, or "" if they serve only for p-values.
        estimate: None if no inference holds, and NaN where none does.
        classical: The errors under the model's own noise, were the bias known.
        robust: Those that allow for unequal noise, if there are any.
        unequal: Why the robust errors are needed, or "".
        unbounded: +1 or −1 where the data give no upper or no lower bound.
        uncertainty: The relative standard error of the bias.
        feature_pvalues: With several classes and no `estimate`, those for a feature having no effect on any.
    """

    notes: Any = ""
    reasons: list[str] = dataclasses.field(default_factory=list)
    units: str = ""
    estimate: np.ndarray | None = None
    classical: Errors | None = None
    robust: Errors | None = None
    unequal: str = ""
    unbounded: Any = 0
    uncertainty: float = 0.0
    feature_pvalues: np.ndarray | None = None

    def placed(self, positions: np.ndarray, notes: np.ndarray, withheld: np.ndarray) -> "Evidence":
        """The same with its entries at `positions` among all those of `notes`, and gaps where `withheld`."""
        if self.estimate is None:
            if self.feature_pvalues is None:
                return dataclasses.replace(self, notes=notes)
            pvalues = np.full(len(notes), np.nan)
            pvalues[positions] = self.feature_pvalues
            return dataclasses.replace(
                self, notes=notes, feature_pvalues=np.where(withheld, np.nan, pvalues)
            )
        rows = self.estimate.shape[:-1]

        def place(values: Any) -> np.ndarray:
            full = np.full((*rows, len(notes)), np.nan)
            full[..., positions] = values
            return np.where(withheld, np.nan, full)

        classical, robust = (
            e and Errors(place(e.stderr), place(e.freedom)) for e in (self.classical, self.robust)
        )
        unbounded = np.nan_to_num(place(self.unbounded))
        return dataclasses.replace(
            self,
            notes=np.where(unbounded != 0, "separates", notes),
            estimate=place(self.estimate),
            classical=classical,
            robust=robust,
            unbounded=unbounded,
        )

    def table(
        self,
        names: list[str],
        classes: Any,
        coefficients: np.ndarray,
        level: float,
        errors: str,
        intercept: bool,
    ) -> pd.DataFrame:
        """The summary, from (k, 1 + n) coefficients, for k `classes` or None. It warns of every gap in it."""
        level = require_level(level)
        if errors not in ("auto", "classical", "robust"):
            raise ValueError(f'errors must be "auto", "classical" or "robust", but is {errors!r}.')
        kind, columns = self._choose(errors), {"coef": coefficients}
        if self.estimate is not None:
            columns |= self._inference(np.atleast_2d(self.estimate), getattr(self, kind), level)
            if self.units:
                columns["units"] = np.array(self.units, object)
            if intercept and np.isnan(self.estimate[..., 0]).any():
                warn(
                    "The intercept has no interval: that needs many more rows than features, and none redundant."
                )
        if self.feature_pvalues is not None:
            columns |= {
                "feature_pvalue": self.feature_pvalues,
                "feature_qvalue": _qvalues(self.feature_pvalues),
            }
        shown, labels = (
            slice(not intercept, None),
            ["(intercept)" if "intercept" in names else "intercept", *names],
        )
        notes = np.broadcast_to(self.notes, coefficients.shape)
        for note, meaning in _NOTES.items():
            if marked := list(np.array(labels, object)[shown][(notes == note).any(0)[shown]]):
                columns["note"] = notes
                warn(f"The columns {listing(marked)} {meaning}. The summary's `note` marks them.")
        for reason in self.reasons:
            warn(reason)
        index = pd.Index(labels[shown], name="feature")
        if classes is not None:
            index = pd.MultiIndex.from_product([classes, index], names=["class", "feature"])
        flat = {
            name: np.broadcast_to(x, coefficients.shape)[:, shown].ravel()
            for name, x in columns.items()
        }
        frame = pd.DataFrame(flat, index=index)
        if self.estimate is not None:
            frame.attrs["errors"] = kind
        return frame

    def _choose(self, errors: str) -> str:
        if errors == "robust" and self.robust is None and self.estimate is not None:
            raise ValueError(
                "There are no robust errors for this fit: outside the linear model they need a built-in likelihood "
                'and many more rows than features. Use errors="auto".'
            )
        if errors == "auto" and self.unequal:
            warn(
                f'The standard errors are robust ones, since {self.unequal}. Pass errors="robust" to silence this.'
            )
            return "robust"
        return "classical" if errors == "auto" else errors

    def _inference(
        self, estimate: np.ndarray, errors: Errors, level: float
    ) -> dict[str, np.ndarray]:
        noise, columns = errors.stderr, {}
        if self.units:
            quantile = stats.t.isf((1 - level) / 2, errors.freedom)
            lower, upper = estimate - quantile * noise, estimate + quantile * noise
            if self.uncertainty:
                with jax.enable_x64(True):
                    lower, upper = jax.device_get(
                        fieller(estimate, noise, self.uncertainty, quantile)
                    )
            if (quantile * self.uncertainty >= 1).any():
                warn(
                    "At this level the signal strength is too uncertain to bound the coefficients. Lower the level."
                )
            columns = {
                "estimate": estimate,
                "stderr": np.hypot(noise, self.uncertainty * estimate),
                "lower": np.where(self.unbounded < 0, -np.inf, lower),
                "upper": np.where(self.unbounded > 0, np.inf, upper),
            }
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalue = 2 * stats.t.sf(
                np.where(estimate == 0, 0, np.abs(estimate) / noise), errors.freedom
            )
        return columns | {"pvalue": pvalue, "qvalue": _qvalues(pvalue)}


def _qvalues(pvalues: np.ndarray) -> np.ndarray:
    qvalues, tested = np.full_like(pvalues, np.nan), np.isfinite(pvalues)
    tested[..., 0] = False  # the intercept is no discovery
    qvalues[tested] = stats.false_discovery_control(pvalues[tested])
    return qvalues
