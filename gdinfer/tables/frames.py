"""What users pass, from any library, as a pandas frame or a NumPy array."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from gdinfer._reporting import warn

DENSE_LIMIT = 10**8  # entries of a sparse matrix, which take 800 MB once dense


def _unmasked(values: Any) -> Any:
    """A masked array with NaN for what is masked, and anything else as it is."""
    if not np.ma.isMaskedArray(values):
        return values
    if not np.ma.is_masked(values):
        return values.data
    return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)


def _as_pandas(X: Any) -> pd.DataFrame | None:
    """Any frame as one of pandas whose categorical columns have the category dtype, or None for no frame."""
    if isinstance(X, np.ndarray) and X.dtype.names:
        X = pd.DataFrame({name: _unmasked(X[name]) for name in X.dtype.names})
    elif (
        isinstance(X, np.ndarray)
        and X.ndim == 2
        and X.dtype == object
        and any(isinstance(x, str) for x in X.flat)
    ):
        X = pd.DataFrame(X).infer_objects()  # as a selector hands on a frame with text
    elif not isinstance(X, pd.DataFrame):
        frame = nw.from_native(X, pass_through=True)
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        if not isinstance(frame, nw.DataFrame):
            return None
        X = frame.to_pandas()
        if frame.implementation.is_polars():
            # Unlike an Enum, its Categorical lists levels as they were met, in this or any other frame.
            for name in (name for name, dtype in frame.schema.items() if dtype == nw.Categorical):
                X[name] = X[name].cat.reorder_categories(sorted(X[name].cat.categories))
    X = X.copy(deep=False)
    for j, dtype in enumerate(X.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
            X.isetitem(j, pa.array(X.iloc[:, j]).to_pandas().array)
    return X


def as_table(X: Any, least_rows: int) -> Any:
    """A frame of any library as one of pandas, and anything else as a dense matrix."""
    if sparse.issparse(X):
        if np.prod(X.shape, dtype=float) > DENSE_LIMIT:
            raise ValueError(
                f"X is sparse with shape {X.shape}. gdinfer makes it dense, up to {DENSE_LIMIT:,} entries. "
                "Select fewer features, or call X.toarray() yourself if it fits in memory."
            )
        X = X.toarray()
    if isinstance(X, list | tuple) and any(np.ma.isMaskedArray(row) for row in X):
        X = np.ma.array(X)
    X = X if getattr(getattr(X, "dtype", None), "names", None) else _unmasked(X)
    if (frame := _as_pandas(X)) is None:
        return check_array(
            X,
            dtype=np.float64,
            ensure_all_finite=False,
            ensure_min_samples=least_rows,
            input_name="X",
        )
    if len(frame) < least_rows or not frame.shape[1]:
        raise ValueError(
            f"X has {len(frame)} sample(s) and {frame.shape[1]} column(s); at least {least_rows} and 1 are needed."
        )
    return frame


def require_aligned(X: Any, values: Any, name: str) -> None:
    """Rows are matched by position, so object if pandas' row labels say otherwise."""
    if not isinstance(X, pd.DataFrame) or not isinstance(values, pd.Series | pd.DataFrame):
        return
    ours, theirs = X.index, values.index
    if len(ours) != len(theirs) or ours.equals(theirs) or ours.nlevels != theirs.nlevels:
        return
    shared = theirs.isin(ours)
    remedy = f"Pass {name}.loc[X.index] to match rows by label, or {name}.to_numpy() to match them by position."
    if shared.all() and ours.isin(theirs).all():
        raise ValueError(
            f"The index of {name} has the labels of X's index in another order. {remedy}"
        )
    # An index that only counts the rows, as a transformer leaves it, labels nothing.
    if shared.any() and not any(
        index.equals(pd.RangeIndex(len(index))) for index in (ours, theirs)
    ):
        warn(f"The index of {name} differs from X's, and rows were matched by position. {remedy}")


def per_row(values: Any, name: str, rows: int) -> np.ndarray:
    """One value for each row, none of them missing."""
    values = _unmasked(values)
    if isinstance(values, pd.Series) and values.dtype.kind in "biu" and not values.hasnans:
        values = values.to_numpy(
            getattr(values.dtype, "numpy_dtype", None)
        )  # nullable labels would become floats
    if name != "y" and np.asarray(values).ndim > 1 and np.asarray(values).shape[1:] != (1,):
        raise ValueError(
            f"{name} has shape {np.asarray(values).shape}, but needs one value for each row of X."
        )
    values = column_or_1d(values, warn=name == "y")
    if len(values) != rows:
        raise ValueError(f"X has {rows} rows and {name} has {len(values)} values. They must match.")
    if (missing := pd.isna(values) | pd.Series(values).isin([np.inf, -np.inf]).to_numpy()).any():
        raise ValueError(
            f"{name} has missing (NaN) or infinite values, first in row {missing.argmax()}. Drop those rows."
        )
    return values


def numbers_per_row(values: Any, name: str, X: Any, table: Any) -> np.ndarray | None:
    """An optional number for each row of the user's X, which became `table`. A single one serves all rows."""
    if values is None:
        return None
    require_aligned(X, values, name)
    values = per_row(
        np.full(len(table), values) if np.isscalar(values) else values, name, len(table)
    )
    try:
        return np.array(values.astype(str) if values.dtype.kind in "mM" else values, float)
    except ValueError:
        raise ValueError(
            f"{name} must be real numbers, but has values like {values[0]!r}. Convert it."
        ) from None
