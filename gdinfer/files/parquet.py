"""Reading Parquet, whose columns keep their types."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from gdinfer.files import limits
from gdinfer.files.cells import TEXT, Cells, StoredType, tidy
from gdinfer.files.grid import Sheet


def read_parquet(data: bytes) -> Sheet:
    """The file's columns. Rows count from line 2, as if the names were on line 1."""
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        rows = file.metadata.num_rows
        width = file.metadata.num_columns
        limits.require_shape(rows=rows, columns=width, cells=rows * width)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            f"The Parquet file is damaged or truncated ({error}). Copy it again."
        ) from None
    if not rows:
        raise ValueError("The file has a header but no rows of data.")
    from_pandas = table.schema.pandas_metadata or {}
    categorical = {
        column["field_name"]
        for column in from_pandas.get("columns", ())
        if column["pandas_type"] == "categorical"
    }
    named = _with_index_first(table, from_pandas.get("index_columns", []))
    return Sheet(
        names=[tidy(name) for name, _ in named],
        columns=[_cells(chunks, name in categorical) for name, chunks in named],
        lines=np.arange(rows) + 2,
    )


def _with_index_first(
    table: pa.Table, index: list[str | dict]
) -> list[tuple[str, pa.ChunkedArray]]:
    """The columns of a frame that pandas saved. Its index is one of them only if it has a name."""
    columns = list(zip(table.column_names, table.columns, strict=True))
    leading = []
    for level in index:
        if isinstance(level, str):
            if not level.startswith("__index_level_"):
                leading += [column for column in columns if column[0] == level]
        elif level.get("name") is not None:  # a range, of which only the ends are stored
            values = np.arange(level["start"], level["stop"], level["step"])
            if len(values) == len(table):
                leading.append((str(level["name"]), pa.chunked_array([values])))
    return leading + [column for column in columns if column[0] not in index]


def _cells(chunks: pa.ChunkedArray, is_categorical: bool) -> Cells:
    """One column. Only pandas' description tells categories that are not text from plain values."""
    column = chunks.combine_chunks()
    levels = None
    if pa.types.is_dictionary(column.type):
        levels = _as_text(column.dictionary).drop_null().to_pylist()
        column = column.dictionary_decode()
    elif is_categorical:
        # Arrow gives such categories back as plain values, without their order.
        present = column.drop_null()
        order = pc.sort_indices(_storage(present))
        levels = _as_text(present).take(order).unique().to_pylist()
    stored_type = "text" if levels is not None else _stored_type(column.type)
    if stored_type in ("float32", "float64") and pa.types.is_floating(column.type):
        column = column.cast(pa.float64())  # so that the text has every digit
    return Cells(
        text=_as_text(column),
        stored_numbers=np.full(len(column), stored_type in ("float32", "float64")),
        stored_type=stored_type,
        levels=levels,
    )


def _storage(column: pa.Array) -> pa.Array:
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def _stored_type(kind: pa.DataType) -> StoredType:
    if pa.types.is_float32(kind):
        return "float32"
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "float64"
    if pa.types.is_temporal(kind):
        return "dates"
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return "other"
    return "text"


def _as_text(column: pa.Array) -> pa.Array:
    """Any column as text, with its nulls."""
    if pa.types.is_boolean(column.type):
        return pc.if_else(column, "True", "False").cast(TEXT)
    if not isinstance(column, pa.ExtensionArray):
        try:
            return column.cast(TEXT)
        except pa.ArrowException:
            pass
    values = pd.Series(column.to_pandas()).astype(object)
    return pa.array(list(map(str, values)), TEXT, mask=np.asarray(column.is_null()))
