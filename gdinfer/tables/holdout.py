"""Prediction intervals from the residuals of rows that the fit had not seen."""

import dataclasses

import numpy as np

from gdinfer._reporting import warn
from gdinfer.tables.sample import Sample


@dataclasses.dataclass
class Holdout:
    """The distribution of the held-out residuals.

    Attributes:
        residuals: Ascending. Those of counts are divided by the square root of their mean.
        ranks: For each, the chance that a new residual is below it.
        cases: The number of observations.
        poisson: Whether the responses are counts.
    """

    residuals: np.ndarray
    ranks: np.ndarray
    cases: int
    poisson: bool

    @classmethod
    def of(cls, sample: Sample, y: np.ndarray, index: np.ndarray, poisson: bool) -> "Holdout":
        """From the (m,) responses and held-out linear predictors of the sample's rows."""
        if poisson:
            mean = np.exp(np.clip(index, -300, 300))
            residuals = (y - mean) / np.sqrt(mean)
        else:
            residuals = y - index
        order = np.argsort(residuals)
        mass = sample.shares[order] * sample.cases / len(y)
        one_case = mass / sample.counts[order]
        # A new residual is as likely to fall in any of the gaps between the old ones, or beyond
        # them. A row holds the ranks from that of its first case to that of its last.
        last = np.cumsum(mass) + (1 - one_case) / 2
        first = last - mass + one_case
        return cls(
            residuals=np.repeat(residuals[order], 2),
            ranks=np.c_[first, last].ravel() / (sample.cases + 1),
            cases=sample.cases,
            poisson=poisson,
        )

    def around(self, predictions: np.ndarray, level: float) -> np.ndarray:
        """The bounds, as (rows, 2)."""
        tail = (1 - level) / 2
        if tail * (self.cases + 1) < 1 - 1e-9:
            warn(
                f"{self.cases} rows are too few to bound predictions at level {level:g}. Lower the "
                "level."
            )
            margins = np.array([-np.inf, np.inf])
        else:
            margins = np.interp([tail, 1 - tail], self.ranks, self.residuals)
        centres = predictions[:, None]
        if self.poisson:
            return np.maximum(centres + np.sqrt(centres) * margins, 0)
        return centres + margins
