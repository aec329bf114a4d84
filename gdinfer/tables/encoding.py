"""From a user's X to a standardised matrix of floats."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from gdinfer._devices import require_bytes
from gdinfer._reporting import warn
from gdinfer._wording import listing
from gdinfer.files.limits import LEVELS

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def _content(column: pd.Series | pd.Index) -> str:
    """The word "numbers" or "text", or what else the values are, whether or not they are stored as categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _content(column.dtype.categories)
    kind = pd.api.types.infer_dtype(column)
    return (
        "numbers"
        if column.dtype.kind in "biuf" or kind in _NUMBERS
        else {"string": "text"}.get(kind, kind)
    )


def _levels(column: pd.Series) -> list[Any] | None:
    """The categories of a column, baseline first, or None for numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"The column {column.name!r} has dtype {column.dtype}. Convert it to real numbers, or drop it."
        )
    if (kind := _content(column)) == "numbers":
        return None
    if kind != "text":
        raise ValueError(
            f"The column {column.name!r} holds {kind} values. Make it all numbers or all text, or drop it."
        )
    levels = sorted(column.dropna().unique())
    if len(levels) > max(len(column) / 2, 5):
        raise ValueError(
            f"The column {column.name!r} is text with {len(levels)} different values in {len(column)} rows. Convert "
            "it to numbers, or drop it if it is an identifier. To use it anyway, give it the category dtype."
        )
    return levels


@dataclasses.dataclass
class Encoder:
    """Turns text and categorical columns into indicators of every level but the first.

    Attributes:
        columns: The names of the input columns.
        levels: The levels of each categorical column, by position.
    """

    columns: list[str]
    levels: dict[int, list[Any]]

    @classmethod
    def of(cls, X: Any) -> "Encoder":
        if not isinstance(X, pd.DataFrame):
            return cls([f"x{j}" for j in range(X.shape[1])], {})
        found = {
            j: _levels(X.iloc[:, j]) for j, dtype in enumerate(X.dtypes) if dtype.kind not in "biuf"
        }
        encoder = cls(
            [str(name) for name in X.columns], {j: v for j, v in found.items() if v is not None}
        )
        for j, levels in encoder.levels.items():
            if len(levels) > LEVELS:
                raise ValueError(
                    f"The column {encoder.columns[j]!r} has {len(levels):,} levels, and the limit is {LEVELS:,}. "
                    "Group its rare levels, or drop it."
                )
        return encoder

    @property
    def names(self) -> list[str]:
        """The names of the encoded features."""
        names = []
        for j, name in enumerate(self.columns):
            levels = self.levels.get(j)
            names += (
                [name] if levels is None else [f"{name}={level}" for level in levels[1:] or levels]
            )
        return names

    @property
    def sources(self) -> np.ndarray:
        """For each encoded feature, the position of its column."""
        widths = [max(len(self.levels.get(j, ())) - 1, 1) for j in range(len(self.columns))]
        return np.repeat(np.arange(len(widths)), widths)

    def encode(self, X: Any) -> np.ndarray:
        """X as finite floats."""
        if self.levels or isinstance(X, pd.DataFrame):
            X = pd.DataFrame(X)
            self._require_complete(X.isna().to_numpy(), self.columns)
            self._require_as_in_fit(X)
            X = self._indicators(X) if self.levels else X.to_numpy(float)
        X = np.asarray(X, float)
        self._require_complete(~np.isfinite(X), self.names)
        return X

    def _require_as_in_fit(self, frame: pd.DataFrame) -> None:
        names = [str(name) for name in frame.columns]
        if names != self.columns and sorted(names) == sorted(self.columns):
            raise ValueError(
                f"X has its columns in another order than in fit. Order them {listing(self.columns)}."
            )
        for j, dtype in enumerate(frame.dtypes):
            if j not in self.levels and dtype.kind in "biuf":
                continue
            before = _content(pd.Index(self.levels[j])) if j in self.levels else "numbers"
            now = _content(frame.iloc[:, j])
            # Categories of other kinds, such as intervals, are matched by value.
            if now != before and (j not in self.levels or {now, before} == {"numbers", "text"}):
                raise ValueError(
                    f"The column {self.columns[j]!r} held {before} in fit, but now holds {now}. Convert it back."
                )

    def _indicators(self, frame: pd.DataFrame) -> np.ndarray:
        widest = max(self.levels, key=lambda j: len(self.levels[j]))
        remedy = (
            f"Group or drop the {len(self.levels[widest]):,} levels of {self.columns[widest]!r}."
        )
        # A fit holds about six arrays of this size.
        require_bytes(6 * 8 * len(frame) * len(self.names), "Encoding the categories", remedy)
        blocks = []
        for j, name in enumerate(self.columns):
            column, levels = frame.iloc[:, j], self.levels.get(j)
            if levels is None:
                blocks.append(column.to_numpy(float)[:, None])
                continue
            codes = pd.Index(levels).get_indexer(column.astype(object))
            if (codes < 0).any():
                unseen = list(column[codes < 0].unique())
                warn(
                    f"The column {name!r} has levels not seen in fit ({listing(unseen)}); took them as {levels[0]!r}."
                )
            blocks.append(codes[:, None] == np.arange(len(levels) > 1, len(levels)))
        return np.hstack(blocks, dtype=float)

    @staticmethod
    def _require_complete(bad: np.ndarray, names: list[str]) -> None:
        if bad.any():
            columns = [names[j] for j in np.flatnonzero(bad.any(0))]
            raise ValueError(
                f"X has missing (NaN) or infinite values in {listing(columns, 20)}, first in row "
                f"{bad.any(1).argmax()}. Drop those rows or columns, or impute them, as with sklearn's SimpleImputer."
            )


def _rounding(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """How far rounding may have moved the values of columns with these extremes."""
    ends = np.stack([high, low])
    size = np.abs(ends).max(0)
    # Rounding may have happened in float32, before the data got here. That leaves long decimals, unlike 2460000.5.
    single = (size < 1e38) & (np.clip(ends, -1e38, 1e38).astype(np.float32) == ends).all(0)
    single[single] = [any(float(f"{end:.12g}") != end for end in pair) for pair in ends.T[single]]
    whole = (ends % 1 == 0).all(0) & (size <= 2**53)
    precision = np.where(single & ~whole, 4 * np.finfo(np.float32).eps, 64 * np.finfo(float).eps)
    return np.where(whole & (high - low < size * precision), 0, size * precision)


@dataclasses.dataclass
class Standardised:
    """The columns that vary, as a design A whose columns have mean 0 and mean square 1/n.

    Attributes:
        A: The design.
        varies: Which columns of X it holds.
        centre: Their means.
        unit: What they were divided by, so that μ/unit is in the user's units.
        rounding: A bound on the rounding error in an entry of each column of A.
    """

    A: np.ndarray
    varies: np.ndarray
    centre: np.ndarray
    unit: np.ndarray
    rounding: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, weights: np.ndarray | None = None) -> "Standardised":
        high, low = X.max(0), X.min(0)
        rounding = _rounding(high, low)
        varies = high - low > rounding
        A, reach = X[:, varies], (high - low)[varies]
        shares = np.full(len(X), 1 / len(X)) if weights is None else weights / weights.sum()
        A -= low[varies]
        A /= reach
        middle = shares @ A
        A -= middle
        spread = np.sqrt(np.einsum("i,ij,ij->j", shares, A, A) * A.shape[1])
        A /= spread
        return cls(
            A,
            varies,
            low[varies] + middle * reach,
            reach * spread,
            rounding[varies] / (reach * spread),
        )

    def spread_out(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """One value per column of X from one per column of A, along the last axis."""
        full = np.full((*values.shape[:-1], len(self.varies)), fill, values.dtype)
        full[..., self.varies] = values
        return full
