"""What users pass, from any library, as a pandas frame or a NumPy array."""

from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from gdinfer._reporting import warn

# An array, a sparse matrix, or a frame of any library that narwhals knows. These share no type.
TableLike: TypeAlias = Any
Features: TypeAlias = pd.DataFrame | np.ndarray

DENSE_LIMIT = 10**8  # entries of a sparse matrix, which take 800 MB once dense


def _unmasked(values: TableLike) -> TableLike:
    """A masked array with NaN for what is masked, and anything else as it is."""
    if not np.ma.isMaskedArray(values):
        return values
    if not np.ma.is_masked(values):
        return values.data
    dtype = float if values.dtype.kind in "biuf" else object
    return np.ma.filled(values.astype(dtype), np.nan)


def _is_matrix_with_text(X: TableLike) -> bool:
    """Whether X is what a scikit-learn selector makes of a frame with text columns."""
    if not isinstance(X, np.ndarray) or X.ndim != 2 or X.dtype != object:
        return False
    return any(isinstance(entry, str) for entry in X.flat)


def _from_other_library(X: TableLike) -> pd.DataFrame | None:
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return None
    converted = frame.to_pandas()
    if frame.implementation.is_polars():
        # Unlike an Enum, its Categorical lists levels as they were met, in this or any other frame.
        for name, dtype in frame.schema.items():
            if dtype == nw.Categorical:
                levels = converted[name].cat
                converted[name] = levels.reorder_categories(sorted(levels.categories))
    return converted


def _as_pandas(X: TableLike) -> pd.DataFrame | None:
    """Any frame as one of pandas, with the category dtype for categories. None if X is no frame."""
    if isinstance(X, pd.DataFrame):
        frame = X.copy(deep=False)
    elif isinstance(X, np.ndarray) and X.dtype.names:
        frame = pd.DataFrame({name: _unmasked(X[name]) for name in X.dtype.names})
    elif _is_matrix_with_text(X):
        frame = pd.DataFrame(X).infer_objects()
    else:
        frame = _from_other_library(X)
    if frame is None:
        return None
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
            frame.isetitem(j, pa.array(frame.iloc[:, j]).to_pandas().array)
    return frame


def as_features(X: TableLike) -> Features:
    """A frame of any library as one of pandas, and anything else as a dense matrix."""
    if sparse.issparse(X):
        if np.prod(X.shape, dtype=float) > DENSE_LIMIT:
            raise ValueError(
                f"X is sparse with shape {X.shape}. gdinfer makes it dense, up to {DENSE_LIMIT:,} "
                "entries. Select fewer features, or call X.toarray() yourself if it fits in RAM."
            )
        X = X.toarray()
    if isinstance(X, list | tuple) and any(np.ma.isMaskedArray(row) for row in X):
        X = np.ma.array(X)
    structured = isinstance(X, np.ndarray) and X.dtype.names
    if not structured:
        X = _unmasked(X)
    frame = _as_pandas(X)
    if frame is None:
        return check_array(X, dtype=np.float64, ensure_all_finite=False, input_name="X")
    if 0 in frame.shape:
        rows, columns = frame.shape
        raise ValueError(f"X is empty: it has {rows} sample(s) and {columns} column(s).")
    return frame


def select_rows(features: Features, chosen: np.ndarray) -> Features:
    """The rows at which the mask `chosen` is set."""
    if chosen.all():
        return features
    return features.iloc[chosen] if isinstance(features, pd.DataFrame) else features[chosen]


def require_aligned(X: TableLike, values: ArrayLike | None, name: str) -> None:
    """Rows are matched by position, so object if pandas' row labels say otherwise."""
    if not isinstance(X, pd.DataFrame) or not isinstance(values, pd.Series | pd.DataFrame):
        return
    ours = X.index
    theirs = values.index
    if len(ours) != len(theirs) or ours.equals(theirs) or ours.nlevels != theirs.nlevels:
        return
    shared = theirs.isin(ours)
    remedy = (
        f"Pass {name}.loc[X.index] to match rows by label, or {name}.to_numpy() to match them by "
        "position."
    )
    if shared.all() and ours.isin(theirs).all():
        raise ValueError(
            f"The index of {name} has the labels of X's index in another order. {remedy}"
        )
    # An index that only counts the rows, as a transformer leaves it, labels nothing.
    counting = pd.RangeIndex(len(ours))
    if shared.any() and not ours.equals(counting) and not theirs.equals(counting):
        warn(f"The index of {name} differs from X's, and rows were matched by position. {remedy}")


def per_row(values: ArrayLike, name: str, X: TableLike, used: np.ndarray) -> np.ndarray:
    """The values of the rows of X that the mask `used` selects. None of those may be missing."""
    require_aligned(X, values, name)
    given = _unmasked(values)
    if isinstance(given, pd.Series) and given.dtype.kind in "biu" and not given.hasnans:
        # Nullable labels would otherwise become floats.
        given = given.to_numpy(getattr(given.dtype, "numpy_dtype", None))
    shape = np.asarray(given).shape
    if name != "y" and shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {shape}, but needs one value for each row of X.")
    column = column_or_1d(given, warn=name == "y")
    if len(column) != len(used):
        raise ValueError(
            f"X has {len(used)} rows and {name} has {len(column)} values. They must match."
        )
    infinite = pd.Series(column).isin([np.inf, -np.inf]).to_numpy()
    missing = used & (pd.isna(column) | infinite)
    if missing.any():
        raise ValueError(
            f"{name} has missing (NaN) or infinite values, first in row {missing.argmax()}. "
            "Drop those rows."
        )
    return column[used]


def as_numbers(column: np.ndarray, name: str, remedy: str) -> np.ndarray:
    """A column as floats. NumPy would convert dates and complex numbers, which is refused."""
    convertible = column.astype(str) if column.dtype.kind in "cmM" else column
    try:
        return np.array(convertible, float)
    except ValueError:
        raise ValueError(
            f"{name} must be real numbers, but has values like {column[0]!r}. {remedy}"
        ) from None


def numbers_per_row(
    values: ArrayLike | None, name: str, X: TableLike, used: np.ndarray
) -> np.ndarray | None:
    """`per_row` for optional numbers. A single number serves all rows."""
    if values is None:
        return None
    if np.isscalar(values):
        values = np.full(len(used), values)
    return as_numbers(per_row(values, name, X, used), name, "Convert it.")
