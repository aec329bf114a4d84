"""`Study`: the summaries of many replications."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from gdinfer._flags import SPOILS_ALL, UNSTABLE, Flag
from gdinfer._functions import static
from gdinfer._steps import step_numbers

if TYPE_CHECKING:
    import pandas as pd

_PRINTED = ("coverage", "width", "risk_estimate", "risk_true")

# What a study from gdinfer 0.2.0 or earlier lacks.
LATER_FIELDS = ("train_loss", "false_positives", "power")


class StudyMetric(NamedTuple):
    """A further test error of a `Study`.

    Attributes:
        estimate: (B, T), what each replication estimated from its own data.
        true: (B, T), its value on fresh draws from the model.
    """

    estimate: np.ndarray
    true: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `replicate`: NumPy arrays for B replications and the T steps in `steps`.

    Entries are NaN where a replication diverged or its signal strength could not be estimated.
    With an (n, k*) signal, `standardized_errors` and `coordinate_coverage` gain a last axis of
    length k*. In a study begun by gdinfer 0.2.0 or earlier, `train_loss`, `false_positives`,
    `power` and `debias` are None; its intervals are from residuals.

    Attributes:
        coverage: (B, T), the share of the coefficients that their intervals cover.
        width: (B, T), the mean width of the intervals.
        risk_estimate: (B, T), the estimated test error.
        risk_true: (B, T), the test error on fresh draws from the model.
        standardized_errors: (B, T, C), (estimate − truth)/stderr for the chosen coordinates.
        flags: (B, T), what was wrong with each step, as bits of `Flag`.
        intervals_valid: (B, T), the `valid` of each replication's intervals.
        coordinates: (C,), the chosen coordinates.
        coordinate_coverage: (T, n), the share of replications that cover each coefficient.
        level: The confidence level.
        steps: (T,), the step numbers, counted from 1. Those that a `start` took count too.
        train_loss: (B, T), the mean loss over the training rows.
        false_positives: (B, T), the share of the features with no effect whose p-value, from
            `Path.feature_pvalues`, is below 1 − `level`. NaN where the p-values do not hold, or
            if every feature has an effect.
        power: (B, T), the same share among the features with an effect.
        metric_estimates: The `estimate` of each of `metrics`, by name.
        metric_truths: The `true` of each of `metrics`, by name.
        random_effects: Whether the intervals and tests take the other coefficients as random
            effects, so that they hold only on average over the coefficients; see `Intervals`.
        debias: What the intervals were made from: "residuals" or "held_out".
    """

    coverage: np.ndarray
    width: np.ndarray
    risk_estimate: np.ndarray
    risk_true: np.ndarray
    standardized_errors: np.ndarray
    flags: np.ndarray
    intervals_valid: np.ndarray
    coordinates: np.ndarray
    coordinate_coverage: np.ndarray
    level: float = static()
    steps: np.ndarray | None = None
    train_loss: np.ndarray | None = None
    false_positives: np.ndarray | None = None
    power: np.ndarray | None = None
    metric_estimates: dict[str, np.ndarray] | None = None
    metric_truths: dict[str, np.ndarray] | None = None
    random_effects: bool = static(False)
    debias: str | None = static(None)

    @property
    def metrics(self) -> dict[str, StudyMetric] | None:
        """The `metrics` given to `replicate`, by name, each with `estimate` and `true`; or None."""
        if self.metric_estimates is None or self.metric_truths is None:
            return None
        return {
            name: StudyMetric(estimate=estimate, true=self.metric_truths[name])
            for name, estimate in self.metric_estimates.items()
        }

    @property
    def valid(self) -> np.ndarray:
        """(B, T), the `valid` of each replication's `Path`."""
        return self.flags & SPOILS_ALL == 0

    @property
    def diverged(self) -> np.ndarray:
        """(B,), which replications diverged or oscillated at some step."""
        return (self.flags & UNSTABLE != 0).any(1)

    @property
    def _steps(self) -> np.ndarray:
        return np.atleast_2d(step_numbers(self))[0].astype(int)

    def mean(self, name: str | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean over replications at each step, and its Monte Carlo standard error.

        Entries that are not finite, or that diverged, are left out. Other flagged ones count, so
        that a study shows what a broken assumption does.

        Args:
            name: The name of a (B, T) field, such as "coverage"; or a (B, T) array, such as
                `study.metrics["error"].true`.
        """
        values = getattr(self, name) if isinstance(name, str) else name
        if values is None:
            raise ValueError(
                f"This study has no {name}, which the gdinfer that began it did not record. "
                "Run it again, without its old checkpoint."
            )
        if np.shape(values) != self.flags.shape:
            raise ValueError(
                f"mean needs a value for each replication and step, in shape {self.flags.shape}, "
                f"but got shape {np.shape(values)}."
            )
        kept = np.isfinite(values) & (self.flags & Flag.DIVERGED == 0)
        counts = kept.sum(0)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.where(kept, values, 0).sum(0) / counts
            variance = (np.where(kept, values - mean, 0) ** 2).sum(0) / (counts - 1)
            return mean, np.sqrt(variance / counts)

    def to_dataframe(self) -> "pd.DataFrame":
        """A tidy table with one row per replication and step.

        A metric named "error" has the columns `metric_error_estimate` and `metric_error_true`.
        """
        import pandas as pd

        replication, row = np.indices(self.coverage.shape)
        columns = {"replication": replication, "step": self._steps[row]}
        for name in (*_PRINTED, "valid", "intervals_valid"):
            columns[name] = getattr(self, name)
        columns["diverged"] = self.diverged[replication]
        for i, *column in np.ndindex(self.standardized_errors.shape[2:]):
            name = "_".join(map(str, ("standardized_error", self.coordinates[i], *column)))
            columns[name] = self.standardized_errors[:, :, i, *column]
        for name in LATER_FIELDS:
            if getattr(self, name) is not None:
                columns[name] = getattr(self, name)
        for name, metric in (self.metrics or {}).items():
            columns[f"metric_{name}_estimate"] = metric.estimate
            columns[f"metric_{name}_true"] = metric.true
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def __repr__(self) -> str:
        if getattr(self.coverage, "ndim", None) != 2:
            return "Study(...)"
        steps = self._steps
        if steps[-1] == len(steps):
            span = f"{len(steps)} steps"
        else:
            span = f"{len(steps)} of the steps up to {steps[-1]}"
        size = f"{len(self.coverage)} replications ({self.diverged.sum()} diverged)"
        lines = [
            f"Study: {size}, {span}, level {self.level:g}",
            "  step" + "".join(f"{name:>15}" for name in _PRINTED),
        ]
        means = [self.mean(name)[0] for name in _PRINTED]
        for row in sorted({0, (len(steps) - 1) // 2, len(steps) - 1}):
            lines.append(f"{steps[row]:6}" + "".join(f"{mean[row]:15.4g}" for mean in means))
        if self.random_effects:
            lines.append("Random effects: the intervals hold on average over the coefficients.")
        return "\n".join(lines)
