"""`Study`: the summaries of many replications."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from gdinfer._flags import SPOILS_ALL, UNSTABLE, Flag
from gdinfer._functions import static
from gdinfer._steps import step_numbers

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `replicate`, as NumPy arrays for B replications and the T steps that `steps` lists.

    Entries are NaN where a replication diverged or its signal strength could not be estimated. With an (n, k*)
    signal, `standardized_errors` and `coordinate_coverage` gain a last axis of length k*.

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
        steps: (T,), the step numbers, counted from 1.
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
    steps: Any = None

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

    def mean(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The mean by step of a (B, T) field, such as "coverage", and its Monte Carlo standard error.

        Entries that are not finite, or that diverged, are left out. Other flagged ones count, so that
        a study shows what a broken assumption does.
        """
        values = getattr(self, name)
        kept = np.isfinite(values) & (self.flags & Flag.DIVERGED == 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.where(kept, values, 0).sum(0) / kept.sum(0)
            spread = (np.where(kept, values - mean, 0) ** 2).sum(0) / (kept.sum(0) - 1)
            return mean, np.sqrt(spread / kept.sum(0))

    def to_dataframe(self) -> "pd.DataFrame":
        """A tidy table with one row per replication and step."""
        import pandas as pd

        replication, row = np.indices(self.coverage.shape)
        names = ("coverage", "width", "risk_estimate", "risk_true", "valid", "intervals_valid")
        columns = {"replication": replication, "step": self._steps[row]} | {
            name: getattr(self, name) for name in names
        }
        columns["diverged"] = self.diverged[replication]
        for i, *column in np.ndindex(self.standardized_errors.shape[2:]):
            name = "_".join(map(str, ("standardized_error", self.coordinates[i], *column)))
            columns[name] = self.standardized_errors[:, :, i, *column]
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def __repr__(self) -> str:
        if getattr(self.coverage, "ndim", None) != 2:
            return "Study(...)"
        steps, names = self._steps, ("coverage", "width", "risk_estimate", "risk_true")
        means = [self.mean(name)[0] for name in names]
        span = (
            f"{len(steps)} steps"
            if steps[-1] == len(steps)
            else f"{len(steps)} of the steps up to {steps[-1]}"
        )
        lines = [
            f"Study: {len(self.coverage)} replications ({self.diverged.sum()} diverged), {span}, level {self.level:g}",
            "  step" + "".join(f"{name:>15}" for name in names),
        ]
        for row in sorted({0, (len(steps) - 1) // 2, len(steps) - 1}):
            lines.append(f"{steps[row]:6}" + "".join(f"{mean[row]:15.4g}" for mean in means))
        return "\n".join(lines)
