"""Prediction intervals from the residuals of rows that the fit had not seen."""

import dataclasses

import numpy as np

from gdinfer._reporting import warn
from gdinfer.intervals.confidence import require_level


@dataclasses.dataclass
class Holdout:
    """The held-out residuals, ascending, with their weights of mean 1. Those of counts are divided by √mean."""

    residuals: np.ndarray
    weights: np.ndarray
    counts: bool

    @classmethod
    def of(cls, y: np.ndarray, index: np.ndarray, weights: np.ndarray, counts: bool) -> "Holdout":
        mean = np.exp(np.clip(index, -300, 300)) if counts else index
        residuals = (y - mean) / (np.sqrt(mean) if counts else 1)
        order = np.argsort(residuals)
        return cls(residuals[order], weights[order], counts)

    def around(self, predictions: np.ndarray, level: float) -> np.ndarray:
        """The bounds, as (rows, 2)."""
        tail = (1 - require_level(level)) / 2
        # A new residual is as likely to fall in any of the m + 1 gaps between the old ones.
        ranks = (np.cumsum(self.weights) + (1 - self.weights) / 2) / (len(self.weights) + 1)
        if tail * (len(ranks) + 1) < 1 - 1e-9:
            warn(
                f"{len(ranks)} rows are too few to bound predictions at level {level:g}. Lower the level."
            )
            margins = np.array([-np.inf, np.inf])
        else:
            margins = np.interp([tail, 1 - tail], ranks, self.residuals)
        if self.counts:
            return np.maximum(predictions[:, None] + np.sqrt(predictions[:, None]) * margins, 0)
        return predictions[:, None] + margins
