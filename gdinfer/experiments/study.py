"""`Study`: the summaries of many replications."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from gdinfer._functions import static
from gdinfer.diagnostics.flags import SPOILS_ALL, UNSTABLE, Flag

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `replicate`, as NumPy arrays for B replications; column i belongs to step i + 1.

    Entries are NaN where a replication diverged or its signal strength could not be estimated.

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

    @property
    def valid(self) -> np.ndarray:
        """(B, T), the `valid` of each replication's `Path`."""
        return self.flags & SPOILS_ALL == 0

    @property
    def diverged(self) -> np.ndarray:
        """(B,), which replications diverged or oscillated at some step."""
        return (self.flags & UNSTABLE != 0).any(1)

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

        replication, step = np.indices(self.coverage.shape)
        names = ("coverage", "width", "risk_estimate", "risk_true", "valid", "intervals_valid")
        columns = {"replication": replication, "step": step + 1} | {name: getattr(self, name) for name in names}
        columns["diverged"] = self.diverged[replication]
        for i, coordinate in enumerate(self.coordinates):
            columns[f"standardized_error_{coordinate}"] = self.standardized_errors[:, :, i]
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def __repr__(self) -> str:
        if getattr(self.coverage, "ndim", None) != 2:
            return "Study(...)"
        (replications, steps), names = (
            self.coverage.shape,
            ("coverage", "width", "risk_estimate", "risk_true"),
        )
        means = [self.mean(name)[0] for name in names]
        lines = [
            f"Study: {replications} replications ({self.diverged.sum()} diverged), {steps} steps, level {self.level:g}",
            "  step" + "".join(f"{name:>15}" for name in names),
        ]
        for step in sorted({1, (steps + 1) // 2, steps}):
            lines.append(f"{step:6}" + "".join(f"{mean[step - 1]:15.4g}" for mean in means))
        return "\n".join(lines)
