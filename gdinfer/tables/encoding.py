"""From a user's X to a standardised matrix of floats."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import pandas as pd

from gdinfer._devices import require_bytes
from gdinfer._reporting import warn
from gdinfer._wording import listing
from gdinfer.files.limits import LEVELS
from gdinfer.tables.frames import Features

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_COPIES_IN_A_FIT = 6  # about how many arrays of the encoded table's size a fit holds


def _content(column: pd.Series | pd.Index) -> str:
    """The kind of the values, such as "numbers" or "text", whether or not they are categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _content(column.dtype.categories)
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind in "biuf" or kind in _NUMBERS:
        return "numbers"
    return "text" if kind == "string" else kind


def _levels(column: pd.Series, cases: int) -> list[Hashable] | None:
    """The categories of a column, baseline first, or None for numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"The column {column.name!r} has dtype {column.dtype}. Convert it to real numbers, "
            "or drop it."
        )
    kind = _content(column)
    if kind == "numbers":
        return None
    if kind != "text":
        raise ValueError(
            f"The column {column.name!r} holds {kind} values. Make it all numbers or all text, "
            "or drop it."
        )
    levels = sorted(column.dropna().unique())
    if len(levels) > max(cases / 2, 5):
        raise ValueError(
            f"The column {column.name!r} is text with {len(levels)} different values in "
            f"{len(column)} rows. Convert it to numbers, or drop it if it is an identifier. To use "
            "it anyway, give it the category dtype."
        )
    return levels


def _indicated(levels: list[Hashable]) -> range:
    """The positions of the levels that get an indicator: all but the first, unless it is alone."""
    return range(1, len(levels)) if len(levels) > 1 else range(len(levels))


def _require_complete(bad: np.ndarray, names: list[str], row_numbers: np.ndarray) -> None:
    if not bad.any():
        return
    columns = [names[j] for j in np.flatnonzero(bad.any(0))]
    raise ValueError(
        f"X has missing (NaN) or infinite values in {listing(columns, 20)}, first in row "
        f"{row_numbers[bad.any(1).argmax()]}. Drop those rows or columns, or impute them, as with "
        "sklearn's SimpleImputer."
    )


@dataclasses.dataclass
class Encoder:
    """Turns text and categorical columns into indicators of every level but the first.

    Attributes:
        columns: The names of the input columns.
        levels: The levels of each categorical column, by position.
    """

    columns: list[str]
    levels: dict[int, list[Hashable]]

    @classmethod
    def of(cls, X: Features, cases: int) -> "Encoder":
        """`cases` is the number of observations that X stands for, which bounds its levels."""
        if not isinstance(X, pd.DataFrame):
            return cls([f"x{j}" for j in range(X.shape[1])], {})
        columns = [str(name) for name in X.columns]
        found = {}
        for j, dtype in enumerate(X.dtypes):
            levels = None if dtype.kind in "biuf" else _levels(X.iloc[:, j], cases)
            if levels is None:
                continue
            if len(levels) > LEVELS:
                raise ValueError(
                    f"The column {columns[j]!r} has {len(levels):,} levels, and the limit is "
                    f"{LEVELS:,}. Group its rare levels, or drop it."
                )
            found[j] = levels
        return cls(columns, found)

    def _names_from(self, j: int) -> list[str]:
        if j not in self.levels:
            return [self.columns[j]]
        levels = self.levels[j]
        return [f"{self.columns[j]}={levels[i]}" for i in _indicated(levels)]

    @property
    def names(self) -> list[str]:
        """The names of the encoded features."""
        return [name for j in range(len(self.columns)) for name in self._names_from(j)]

    @property
    def starts(self) -> np.ndarray:
        """For each column, the position of its first encoded feature."""
        widths = [len(self._names_from(j)) for j in range(len(self.columns))]
        return np.cumsum([0, *widths[:-1]])

    def encode(self, X: Features, row_numbers: np.ndarray) -> np.ndarray:
        """X as finite floats. `row_numbers` are what messages call its rows."""
        if self.levels or isinstance(X, pd.DataFrame):
            frame = pd.DataFrame(X)
            _require_complete(frame.isna().to_numpy(), self.columns, row_numbers)
            self._require_as_in_fit(frame)
            X = self._with_indicators(frame) if self.levels else frame.to_numpy(float)
        encoded = np.asarray(X, float)
        _require_complete(~np.isfinite(encoded), self.names, row_numbers)
        return encoded

    def _require_as_in_fit(self, frame: pd.DataFrame) -> None:
        names = [str(name) for name in frame.columns]
        if names != self.columns and sorted(names) == sorted(self.columns):
            raise ValueError(
                "X has its columns in another order than in fit. Order them "
                f"{listing(self.columns)}."
            )
        for j, dtype in enumerate(frame.dtypes):
            categorical = j in self.levels
            if not categorical and dtype.kind in "biuf":
                continue
            before = _content(pd.Index(self.levels[j])) if categorical else "numbers"
            now = _content(frame.iloc[:, j])
            # Categories of other kinds, such as intervals, are matched by value.
            if now != before and (not categorical or {now, before} == {"numbers", "text"}):
                raise ValueError(
                    f"The column {self.columns[j]!r} held {before} in fit, but now holds {now}. "
                    "Convert it back."
                )

    def _with_indicators(self, frame: pd.DataFrame) -> np.ndarray:
        widest = max(self.levels, key=lambda j: len(self.levels[j]))
        require_bytes(
            _COPIES_IN_A_FIT * 8 * len(frame) * len(self.names),
            "Encoding the categories",
            f"Group or drop the {len(self.levels[widest]):,} levels of {self.columns[widest]!r}.",
        )
        blocks = []
        for j, name in enumerate(self.columns):
            column = frame.iloc[:, j]
            if j not in self.levels:
                blocks.append(column.to_numpy(float)[:, None])
                continue
            levels = self.levels[j]
            codes = pd.Index(levels).get_indexer(column.astype(object))
            if (codes < 0).any():
                unseen = list(column[codes < 0].unique())
                warn(
                    f"The column {name!r} has levels not seen in fit ({listing(unseen)}). They "
                    f"were taken as {levels[0]!r}."
                )
            blocks.append(codes[:, None] == np.array(_indicated(levels)))
        return np.hstack(blocks, dtype=float)


def _rounding(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """How far rounding may have moved the values of columns with these extremes."""
    ends = np.stack([high, low])
    size = np.abs(ends).max(0)
    # The data may have been rounded to float32 before they got here. That leaves long decimals,
    # unlike a number such as 2460000.5, which float32 merely happens to hold.
    single = (size < 1e38) & (np.clip(ends, -1e38, 1e38).astype(np.float32) == ends).all(0)
    single[single] = [any(float(f"{end:.12g}") != end for end in pair) for pair in ends.T[single]]
    whole = (ends % 1 == 0).all(0) & (size <= 2**53)
    precision = np.where(single & ~whole, 4 * np.finfo(np.float32).eps, 64 * np.finfo(float).eps)
    return np.where(whole & (high - low < size * precision), 0, size * precision)


@dataclasses.dataclass
class Standardised:
    """The n columns that vary, as a design A whose columns have mean 0 and mean square 1/n.

    Attributes:
        A: (m, n), the design.
        varies: Which columns of X it holds.
        centre: (n,), their means.
        unit: (n,), what they were divided by, so that μ/unit is in the user's units.
        rounding: (n,), a bound on the rounding error in an entry of each column of A.
    """

    A: np.ndarray
    varies: np.ndarray
    centre: np.ndarray
    unit: np.ndarray
    rounding: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, weights: np.ndarray | None = None) -> "Standardised":
        high = X.max(0)
        low = X.min(0)
        rounding = _rounding(high, low)
        varies = high - low > rounding
        shares = np.full(len(X), 1 / len(X)) if weights is None else weights / weights.sum()
        # Mapping each column to [0, 1] first keeps its squares from overflowing.
        span = (high - low)[varies]
        A = X[:, varies]
        A -= low[varies]
        A /= span
        middle = shares @ A
        A -= middle
        spread = np.sqrt(np.einsum("i,ij,ij->j", shares, A, A) * A.shape[1])
        A /= spread
        unit = span * spread
        return cls(
            A=A,
            varies=varies,
            centre=low[varies] + middle * span,
            unit=unit,
            rounding=rounding[varies] / unit,
        )

    def for_every_column(self, values: np.ndarray, fill: float | str) -> np.ndarray:
        """One value per column of X from one per column of A, along the last axis."""
        full = np.full((*values.shape[:-1], len(self.varies)), fill, values.dtype)
        full[..., self.varies] = values
        return full
