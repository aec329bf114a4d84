"""What is known of each coefficient, and the table that `summary` makes of it."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import stats

from gdinfer._reporting import warn
from gdinfer._wording import listing
from gdinfer.tables.sandwich import Errors

_NOTES = {
    "constant": "are constant, so their coefficients are 0 and have no intervals",
    "collinear": (
        "are duplicates or combinations of other columns, so their own effects have no intervals"
    ),
    "one row": "differ from a constant in one row only, so what is said of them rests on that row",
    "separates": (
        "separate the outcomes, alone or together: in some rows they leave no doubt of y. The data "
        "bound their effects on one side only"
    ),
}
_NAMED_COPIES = 5


@dataclasses.dataclass
class Findings:
    """What `summary` needs, in the user's units.

    The last axis of each array holds the intercept and then the features. With several classes,
    `estimate` and the errors have a first axis for the classes after the first.

    Attributes:
        method: The name of the method of inference, or "" if there is none.
        assumption: What it assumes of the features or their effects, or "".
        reasons: Why some or all intervals are missing or on another scale.
        units: What the estimates measure, or "" if they serve only for p-values.
        estimate: None if there is none at all, and NaN where one is missing.
        classical: The errors under the model's own noise, were the scale known.
        robust: Those that allow for unequal noise, if there are any.
        unequal: Why the robust errors are needed, or "".
        unbounded: +1 or −1 where the data give no upper or no lower bound.
        uncertainty: The relative standard error of the scale of all estimates.
        identified: Which coefficients the data determine; None for all.
        feature_pvalues: With several classes and no errors, for a feature having no effect on any.
        group_pvalues: With random effects, for a feature together with its rivals.
        near_copies: With random effects, the positions of the features that resemble each.
        notes: A key of `_NOTES`, or "".
    """

    method: str = ""
    assumption: str = ""
    reasons: list[str] = dataclasses.field(default_factory=list)
    units: str = ""
    estimate: np.ndarray | None = None
    classical: Errors | None = None
    robust: Errors | None = None
    unequal: str = ""
    unbounded: np.ndarray | float = 0.0
    uncertainty: float = 0.0
    identified: np.ndarray | None = None
    feature_pvalues: np.ndarray | None = None
    group_pvalues: np.ndarray | None = None
    near_copies: list[list[int]] | None = None
    notes: np.ndarray | str = ""

    @property
    def random_effects(self) -> bool:
        return self.near_copies is not None

    def times(self, factor: float) -> "Findings":
        """The same in other units."""

        def scaled(errors: Errors | None) -> Errors | None:
            return None if errors is None else Errors(factor * errors.stderr, errors.freedom)

        return dataclasses.replace(
            self,
            estimate=None if self.estimate is None else factor * self.estimate,
            classical=scaled(self.classical),
            robust=scaled(self.robust),
        )

    def placed(self, positions: np.ndarray, notes: np.ndarray, withheld: np.ndarray) -> "Findings":
        """The same with its entries at `positions` among those of `notes`; NaN if `withheld`."""

        def place(values: np.ndarray | float) -> np.ndarray:
            full = np.full((*np.shape(values)[:-1], len(notes)), np.nan)
            full[..., positions] = values
            return np.where(withheld, np.nan, full)

        def place_values(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else place(values)

        def place_errors(errors: Errors | None) -> Errors | None:
            return None if errors is None else Errors(place(errors.stderr), place(errors.freedom))

        near_copies: list[list[int]] | None = None
        if self.near_copies is not None:
            near_copies = [[] for _ in notes]
            for position, others in zip(positions, self.near_copies, strict=True):
                near_copies[position] = positions[others].tolist()
        unbounded = np.nan_to_num(place(self.unbounded))
        return dataclasses.replace(
            self,
            estimate=place_values(self.estimate),
            classical=place_errors(self.classical),
            robust=place_errors(self.robust),
            unbounded=unbounded,
            identified=None,
            feature_pvalues=place_values(self.feature_pvalues),
            group_pvalues=place_values(self.group_pvalues),
            near_copies=near_copies,
            notes=np.where(unbounded != 0, "separates", notes),
        )

    def default_pvalues(self) -> np.ndarray:
        """The p-values under the errors that errors="auto" chooses."""
        errors = self.robust if self.unequal else self.classical
        assert self.estimate is not None and errors is not None
        return _pvalues(self.estimate, errors)

    def table(
        self,
        *,
        names: list[str],
        classes: np.ndarray | None,
        coefficients: np.ndarray,
        level: float,
        errors: str,
        intercept: bool,
    ) -> pd.DataFrame:
        """The summary. It warns of every gap in it.

        Args:
            names: Those of the n features.
            classes: With more than two classes, the k after the first; otherwise None.
            coefficients: (k, 1 + n), those that predict.
            level: The confidence level.
            errors: "auto", "classical" or "robust".
            intercept: Whether to show the intercept's row.
        """
        kind = self._kind_of_errors(errors)
        labels = np.array(["(intercept)" if "intercept" in names else "intercept", *names], object)
        shown = slice(0 if intercept else 1, None)
        columns = {"coef": coefficients} | self._inference(kind, level, labels)
        if intercept and self.estimate is not None and np.isnan(self.estimate[..., 0]).any():
            warn(
                "The intercept has no interval: that needs many more rows than features, and none "
                "redundant."
            )
        notes = np.broadcast_to(self.notes, coefficients.shape)
        for note, meaning in _NOTES.items():
            marked = labels[shown][(notes == note).any(0)[shown]]
            if len(marked):
                columns["note"] = notes
                warn(
                    f"The columns {listing(list(marked))} {meaning}. The summary's `note` marks "
                    "them."
                )
        if self.random_effects:
            warn(self.assumption)
        for reason in self.reasons:
            warn(reason)

        index = pd.Index(list(labels[shown]), name="feature")
        if classes is not None:
            index = pd.MultiIndex.from_product([classes, index], names=["class", "feature"])
        flat = {
            name: np.broadcast_to(values, coefficients.shape)[:, shown].ravel()
            for name, values in columns.items()
        }
        frame = pd.DataFrame(flat, index=index)
        if self.classical is not None:
            frame.attrs["errors"] = kind
        if self.method:
            frame.attrs["method"] = self.method
        if self.assumption:
            frame.attrs["assumption"] = self.assumption
        return frame

    def _kind_of_errors(self, errors: str) -> str:
        if errors not in ("auto", "classical", "robust"):
            raise ValueError(f'errors must be "auto", "classical" or "robust", but is {errors!r}.')
        if errors == "robust" and self.robust is None and self.classical is not None:
            raise ValueError(
                f"There are no robust errors for this fit, which uses {self.method}. "
                'Use errors="auto", or keep fewer features than rows.'
            )
        if errors == "auto" and self.unequal:
            warn(
                f"The standard errors are robust ones, since {self.unequal}. Pass "
                'errors="robust" to silence this.'
            )
            return "robust"
        return "classical" if errors == "auto" else errors

    def _inference(self, kind: str, level: float, labels: np.ndarray) -> dict[str, np.ndarray]:
        columns = {}
        errors = self.robust if kind == "robust" else self.classical
        if self.estimate is not None and self.units:
            columns["estimate"] = self.estimate
            if errors is not None:
                columns |= self._intervals(self.estimate, errors, level)
        tests = {"feature_": self.feature_pvalues}
        if self.estimate is not None and errors is not None:
            tests = {"": _pvalues(self.estimate, errors)}
        for prefix, pvalues in tests.items():
            if pvalues is not None:
                columns[f"{prefix}pvalue"] = pvalues
                if not self.random_effects:
                    columns[f"{prefix}qvalue"] = _qvalues(pvalues)
        if self.units:
            columns["units"] = np.array(self.units, object)
        if self.group_pvalues is not None and self.near_copies is not None:
            columns["group_pvalue"] = self.group_pvalues
            named = [_named(labels[others]) for others in self.near_copies]
            columns["near_copies"] = np.array(named, object)
        return columns

    def _intervals(
        self, estimate: np.ndarray, errors: Errors, level: float
    ) -> dict[str, np.ndarray]:
        quantile = stats.t.isf((1 - level) / 2, errors.freedom)
        if (quantile * self.uncertainty >= 1).any():
            warn(
                "At this level the signal strength is too uncertain to bound the coefficients. "
                "Lower the level."
            )
        lower, upper = _fieller(estimate, quantile * errors.stderr, quantile * self.uncertainty)
        return {
            "stderr": np.hypot(errors.stderr, self.uncertainty * estimate),
            "lower": np.where(np.less(self.unbounded, 0), -np.inf, lower),
            "upper": np.where(np.greater(self.unbounded, 0), np.inf, upper),
        }


def _fieller(
    estimate: np.ndarray, margin: np.ndarray, relative: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the μ with |estimate − μ|² ≤ margin² + (relative · μ)².

    With a known scale, `relative` is 0 and they are estimate ± margin. From 1 on there are none.
    """
    room = 1 - relative**2
    bounded = np.where(room > 0, room, 1)
    half_width = np.sqrt((relative * estimate) ** 2 + bounded * margin**2)
    half_width = np.where(room <= 0, np.inf, half_width)
    return (estimate - half_width) / bounded, (estimate + half_width) / bounded


def _named(names: np.ndarray) -> str:
    shown = ", ".join(names[:_NAMED_COPIES])
    others = len(names) - _NAMED_COPIES
    return f"{shown} and {others} more" if others > 0 else shown


def _pvalues(estimate: np.ndarray, errors: Errors) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.where(estimate == 0, 0, np.abs(estimate) / errors.stderr)
    return 2 * stats.t.sf(score, errors.freedom)


def _qvalues(pvalues: np.ndarray) -> np.ndarray:
    qvalues = np.full_like(pvalues, np.nan)
    tested = np.isfinite(pvalues)
    tested[..., 0] = False  # the intercept is no discovery
    qvalues[tested] = stats.false_discovery_control(pvalues[tested])
    return qvalues
