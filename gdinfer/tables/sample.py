"""The rows that are fitted, with their weights and offsets."""

import dataclasses

import numpy as np
import pandas as pd

_MOST_COUNTED = (
    200_000  # rows that a table of counts is written out to, beyond which copies keep a weight
)


def _patterns(*columns: np.ndarray | None) -> np.ndarray:
    """A number for each row, the same for rows that agree in all the arrays."""
    joined = (
        np.column_stack([column for column in columns if column is not None]) + 0.0
    )  # -0.0 is 0.0
    return pd.factorize(np.array([row.tobytes() for row in joined], object))[0]


@dataclasses.dataclass
class Sample:
    """Encoded rows.

    Attributes:
        X: The features.
        y: The responses.
        weights: Positive, or None if all are 1.
        offset: A known term of each row's linear predictor, or None.
    """

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray | None,
        offset: np.ndarray | None,
        labels: bool,
    ) -> "Sample":
        """Arrange the rows so that validation may hold out any one of them. `labels` says that y is a class."""
        sample = cls(X, y, weights, offset)
        if weights is not None:
            sample = sample._rows(np.flatnonzero(weights), weights[weights > 0])
            if labels and sample._is_table_of_counts():
                return sample._written_out()
        return sample._merged()

    @property
    def shares(self) -> np.ndarray | None:
        """The weights scaled to a mean of 1, or None if they are equal."""
        return (
            None
            if self.weights is None or not np.ptp(self.weights)
            else self.weights / self.weights.mean()
        )

    def _rows(self, rows: np.ndarray, weights: np.ndarray) -> "Sample":
        offset = None if self.offset is None else self.offset[rows]
        return Sample(self.X[rows], self.y[rows], None if (weights == 1).all() else weights, offset)

    def _is_table_of_counts(self) -> bool:
        """Whether whole weights count the classes of recurring patterns of features, each pair listed once."""
        if self.weights is None or (self.weights % 1).any():
            return False
        patterns = _patterns(self.X, self.offset)
        return patterns.max() + 1 <= 0.75 * len(patterns) and _patterns(
            patterns, self.y
        ).max() + 1 == len(patterns)

    def _written_out(self) -> "Sample":
        """One row for each case counted. Holding out a whole cell would leave only its pattern's other classes."""
        assert self.weights is not None
        copies = np.ceil(self.weights / max(1, self.weights.sum() / _MOST_COUNTED)).astype(int)
        return self._rows(
            np.repeat(np.arange(len(copies)), copies), np.repeat(self.weights / copies, copies)
        )

    def _merged(self) -> "Sample":
        """Join copies of a row if there are features enough to learn each by heart, which validation would reward."""
        m, n = self.X.shape
        if len(np.unique(self.X[:, 0])) > n:
            return self
        patterns = _patterns(self.X, self.y, self.offset)
        first = np.unique(patterns, return_index=True)[1]
        if len(first) == m or not 3 <= len(first) <= np.count_nonzero(np.ptp(self.X, axis=0)):
            return self
        return self._rows(first, np.bincount(patterns, self.weights).astype(float))
