"""Telling a file's format from its content, and reading workbooks and Parquet."""

import bz2
import gzip
import io
import itertools
import lzma
import pathlib
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gdinfer._wording import listing
from gdinfer.files import delimited, limits
from gdinfer.files.cells import TEXT, UNSAVED, fold, tidy
from gdinfer.files.grid import SAMPLE, Grid, Rows, Sheet
from gdinfer.files.layout import lay_out

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    rb"PK.{28}mimetypeapplication/vnd.oasis": "an OpenDocument (.ods) file",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a Zstandard, 7-Zip, RAR or tar archive",
    rb"%PDF-": "a PDF",
    rb"\$FL[23]@": "an SPSS file",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": "a Stata file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file",
    rb"RD[XA]\d\n|X\n\0\0": "an R data file",
    rb"ARROW1|FEA1": "a Feather (Arrow) file",
    rb"\x89HDF|MATLAB \d\.\d MAT": "an HDF5 or MATLAB file",
    rb"\x93NUMPY|\x80[\x02-\x05][\x95c}\]]": "a NumPy or pickle file",
    rb"SQLite format": "an SQLite database",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*\[)': "JSON",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "HTML or XML",
    rb"(?i)(%[^\n]*\n|\s)*@relation": "an ARFF file",
}
_DAMAGED_ARCHIVE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
_DAMAGED_WORKBOOK = *_DAMAGED_ARCHIVE, LookupError, RuntimeError, SyntaxError, TypeError
_FORMULA = re.compile(rb"<c ([^>]*)>\s*<f\b[^>]*(?:/>|>[^<]*</f>)\s*(?:<v>([^<]*))?")


def _foreign(kind: str) -> ValueError:
    return ValueError(
        f"The file is {kind}, which gdinfer does not read. Save the table as CSV, .xlsx or Parquet."
    )


def _unpacked(file: pathlib.Path) -> bytes:
    limits.require_within(limits.BYTES, file.stat().st_size, "bytes")
    data = file.read_bytes()
    for magic, unpack in _PACKED.items():
        if re.match(magic, data):
            stream, whole = unpack(io.BytesIO(data)), io.BytesIO()
            try:
                while whole.write(stream.read(2**24)):
                    limits.require_within(limits.BYTES, whole.tell(), "bytes once unpacked")
            except _DAMAGED_ARCHIVE as error:
                raise ValueError(
                    f"{file} is a damaged or truncated archive ({error}). Copy it again."
                ) from None
            return whole.getvalue()
    return data


def read_sheet(
    file: pathlib.Path,
    target: str,
    notes: list[str],
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
) -> Sheet:
    """The file's columns. `target` helps to find the sheet, the delimiter and the header."""
    data = _unpacked(file)
    for magic, kind in _FOREIGN.items():
        if re.match(magic, data[:20_000], re.DOTALL):
            raise _foreign(kind)
    if data.startswith(b"PK\x03\x04"):
        try:
            grid = _workbook(data, target, notes, sheet)
        except _DAMAGED_WORKBOOK as error:
            raise ValueError(
                f"The file is a zip archive but no readable .xlsx ({error}). Save it as CSV."
            ) from None
    elif sheet is not None:
        raise ValueError(f"{file} is not a workbook, so it has no sheets. Drop --sheet.")
    elif re.match(rb"PAR1[\x00-\x1f]", data):
        return _parquet(data, notes)
    else:
        text = delimited.decode(data, encoding, notes)
        del data
        grid = delimited.split(text, target, delimiter, notes)
        del text
    return lay_out(grid, target, notes)


def _text(value: Any) -> str:
    return "" if value is None else tidy(str(value)).strip()


def _parquet(data: bytes, notes: list[str]) -> Sheet:
    from pyarrow import parquet

    try:
        shape = parquet.read_metadata(io.BytesIO(data))
        limits.require_shape(shape.num_rows, shape.num_columns, shape.num_rows * shape.num_columns)
        frame = pd.read_parquet(io.BytesIO(data))
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            f"The Parquet file is damaged or truncated ({error}). Copy it again."
        ) from None
    if not len(frame):
        raise ValueError("The file has a header but no rows of data.")
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = []
    for name, column in frame.items():
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            and column.dtype.categories.dtype.kind in "iuf"
        ):
            notes.append(
                f"Read the categories of {name!r} as numbers; --categorical keeps them apart."
            )
            column = column.astype(float)
        if typed := pd.api.types.infer_dtype(column) in ("integer", "floating", "decimal"):
            cells = pa.array(column.astype(float) if column.dtype.kind == "f" else column).cast(
                TEXT
            )
        else:
            cells = pa.array(list(map(_text, column)), TEXT, mask=column.isna().to_numpy())
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        columns.append((cells.fill_null(""), np.full(len(frame), typed)))
    return Sheet(list(map(_text, frame.columns)), columns, np.arange(len(frame)) + 2)


def _workbook(data: bytes, target: str, notes: list[str], sheet: str | None) -> Grid:
    import openpyxl
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    archive = zipfile.ZipFile(io.BytesIO(data))
    limits.require_within(
        limits.BYTES, sum(part.file_size for part in archive.infolist()), "bytes once unpacked"
    )
    if "xl/workbook.bin" in archive.namelist():
        raise _foreign("a binary workbook (.xlsb)")
    if "[Content_Types].xml" not in archive.namelist():
        raise ValueError(
            f"The file is a zip archive of {listing(archive.namelist())}. Unpack it, and give the table."
        )
    pages = {
        page.title: page
        for page in openpyxl.load_workbook(io.BytesIO(data), True, data_only=True).worksheets
    }
    names = []
    for name, page in pages.items():
        page.reset_dimensions()  # the stated ones may be wrong
        opening = (
            [fold(cell) for cell in row if cell is not None]
            for row in itertools.islice(page.values, SAMPLE)
        )
        if (
            fold(name) == fold(sheet)
            if sheet
            else any(len(row) > 1 and fold(target) in row for row in opening)
        ):
            names.append(name)
    names = names or list(pages)[: not sheet]
    if len(names) != 1:
        raise ValueError(
            f"Choose one of the sheets {listing(names or list(pages), 30)} with --sheet."
        )
    if len(pages) > 1:
        notes.append(f"Read the sheet {names[0]!r}, of {len(pages)}.")
    page, rows, count = pages[names[0]], [], 0
    for row in page.values:
        rows.append(list(row))
        limits.require_shape(len(rows), len(row), count := count + len(row))

    # openpyxl's streaming mode, which alone is fit for large sheets, passes over what follows.
    xml = archive.read(page._worksheet_path)
    if re.search(rb'<(row|col) [^>]*hidden="(1|true)"', xml):
        notes.append("Read the sheet's hidden rows and columns too.")
    formulas = _FORMULA.findall(xml) if b"</f>" in xml else []
    # Some writers save 0 for every formula, and ask the spreadsheet to work them out on opening.
    pending = all(value == b"0" for _, value in formulas) and b'fullCalcOnLoad="1"' in archive.read(
        "xl/workbook.xml"
    )
    for tag, value in formulas:
        if (pending or not (value or b't="str"' in tag)) and (
            place := re.search(rb'\br="(\w+)"', tag)
        ):
            i, j = coordinate_to_tuple(place[1].decode())
            rows[i - 1][j - 1] = UNSAVED
    merged = []
    for area in re.findall(rb'<mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml):
        j, top, _, bottom = range_boundaries(area.decode())
        if top < min(bottom, len(rows)) and j <= len(rows[top - 1]):
            merged.append(area.decode())
            for row in rows[top:bottom]:
                row += [None] * (j - len(row))
                row[j - 1] = rows[top - 1][j - 1]
    if merged:
        notes.append(f"Gave each row of the merged cells {listing(merged)} their value.")
    cells, widths = [cell for row in rows for cell in row], np.array(list(map(len, rows)), int)
    typed = np.array([type(cell) in (int, float) for cell in cells], bool)
    return Grid(
        Rows(pa.array(list(map(_text, cells)), TEXT), typed, widths, np.arange(len(rows)) + 1)
    )
