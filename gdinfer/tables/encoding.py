"""From a user's X to a standardised matrix of floats."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from gdinfer._devices import require_memory
from gdinfer.diagnostics.flags import warn
from gdinfer.tables.wording import listing

DENSE_LIMIT = 10**8  # entries of a sparse matrix, which take 800 MB once dense


def _levels(column: pd.Series) -> list[Any] | None:
    """The categories of a column, baseline first, or None for numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"The column {column.name!r} has dtype {column.dtype}. Convert it to real numbers, or drop it."
        )
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind in "biuf" or kind in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
        "boolean",
        "empty",
    ):
        return None
    if kind != "string":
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
        found = {j: _levels(X.iloc[:, j]) for j, dtype in enumerate(X.dtypes) if dtype.kind not in "biuf"}
        return cls(
            [str(name) for name in X.columns],
            {j: levels for j, levels in found.items() if levels is not None},
        )

    @property
    def names(self) -> list[str]:
        """The names of the encoded features."""
        names = []
        for j, name in enumerate(self.columns):
            levels = self.levels.get(j)
            names += [name] if levels is None else [f"{name}={level}" for level in levels[1:] or levels]
        return names

    def encode(self, X: Any) -> np.ndarray:
        """X as finite floats."""
        if self.levels or isinstance(X, pd.DataFrame):
            X = pd.DataFrame(X)
            self._require_complete(X.isna().to_numpy(), self.columns)
            X = self._indicators(X) if self.levels else X.to_numpy(float)
        X = np.asarray(X, float)
        self._require_complete(~np.isfinite(X), self.names)
        return X

    def _indicators(self, frame: pd.DataFrame) -> np.ndarray:
        require_memory(8 * len(frame) * len(self.names), "Encoding the categories", "Drop columns with many levels.")
        blocks = []
        for j, name in enumerate(self.columns):
            column, levels = frame.iloc[:, j], self.levels.get(j)
            if levels is None:
                blocks.append(column.to_numpy(float)[:, None])
                continue
            codes = pd.Index(levels).get_indexer(column.astype(object))
            if (codes < 0).any():
                unseen = list(column[codes < 0].unique())
                warn(f"The column {name!r} has levels not seen in fit ({listing(unseen)}); took them as {levels[0]!r}.")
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


def as_table(X: Any, least_rows: int) -> Any:
    """A DataFrame as it is, and anything else as a dense matrix."""
    if isinstance(X, pd.DataFrame):
        if len(X) < least_rows or not X.shape[1]:
            raise ValueError(
                f"X has {len(X)} sample(s) and {X.shape[1]} column(s); at least {least_rows} and 1 are needed."
            )
        return X
    if sparse.issparse(X):
        if np.prod(X.shape, dtype=float) > DENSE_LIMIT:
            raise ValueError(
                f"X is sparse with shape {X.shape}. gdinfer makes it dense, up to {DENSE_LIMIT:,} entries. "
                "Select fewer features, or call X.toarray() yourself if it fits in memory."
            )
        X = X.toarray()
    return check_array(X, dtype=np.float64, ensure_all_finite=False, ensure_min_samples=least_rows, input_name="X")


@dataclasses.dataclass
class Standardised:
    """The columns that vary, as a design A whose columns have mean 0 and mean square 1/n.

    Attributes:
        A: The design.
        varies: Which columns of X it holds.
        centre: Their means.
        unit: What they were divided by, so that μ/unit is in the user's units.
    """

    A: np.ndarray
    varies: np.ndarray
    centre: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray) -> "Standardised":
        high, low = X.max(0), X.min(0)
        size = np.maximum(np.abs(high), np.abs(low))
        # Rounding may have happened in float32, before the data got here.
        single = (np.abs(size) < 1e38) & ((high % 1 != 0) | (low % 1 != 0))
        single[single] = (high[single].astype(np.float32) == high[single]) & (
            low[single].astype(np.float32) == low[single]
        )
        varies = high - low > size * np.where(single, 4 * np.finfo(np.float32).eps, 64 * np.finfo(float).eps)
        centre, reach = X.mean(0)[varies], (high - low)[varies]
        A = (X[:, varies] - centre) / reach
        A -= A.mean(0)
        spread = np.sqrt(np.einsum("ij,ij->j", A, A) * A.shape[1] / len(A))
        A /= spread
        return cls(A, varies, centre, reach * spread)

    def spread_out(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """One value per column of X from one per column of A."""
        full = np.full(len(self.varies), fill, np.asarray(values).dtype)
        full[self.varies] = values
        return full
