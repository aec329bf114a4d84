"""From a file, as people save them, to rows of cells."""

import bz2
import codecs
import collections
import csv
import datetime
import gzip
import io
import lzma
import pathlib
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = (",", "\t", ";", "|", " ")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Grid(NamedTuple):
    """Rows of cells by line number. A cell is trimmed text, or a number if the file typed it so."""

    rows: dict[int, list[Any]]
    delimiter: str | None = None


def tidy(text: str) -> str:
    """Trim a cell and give its characters one spelling."""
    if text.isascii():
        return text.strip().strip("\x1a")
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).replace("\xa0", " ").strip()


def fold(name: Any) -> str:
    """A name, whatever its letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", tidy(str(name))).casefold().split())


def read_grid(
    file: pathlib.Path,
    target: str,
    notes: list[str],
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
) -> Grid:
    """Tell the format from the content. `target` helps to find the sheet and the delimiter."""
    data = file.read_bytes()
    try:
        for magic, decompress in _COMPRESSED.items():
            data = decompress(data) if data.startswith(magic) else data
    except (OSError, EOFError, zlib.error, lzma.LZMAError, ValueError) as error:
        raise ValueError(f"{file} is a damaged or truncated archive ({error}). Copy it again.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{file} is an old .xls or a password-protected workbook. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, target, notes, sheet)
    if sheet is not None:
        raise ValueError(f"{file} is not a workbook, so it has no sheets. Drop --sheet.")
    if data.startswith(b"PAR1"):
        return _parquet(data, notes)
    return _delimited(_decode(data, encoding, notes), target, delimiter)


def _cell(value: Any) -> Any:
    if isinstance(value, bool | datetime.date | datetime.time | datetime.timedelta) and value is not pd.NaT:
        return str(value)
    if isinstance(value, int | float):
        return value if value == value else ""
    return "" if value is None or value is pd.NA or value is pd.NaT else tidy(str(value))


def _parquet(data: bytes, notes: list[str]) -> Grid:
    import pyarrow as pa

    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged or truncated ({error}). Copy it again.") from None
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "iuf":
            notes.append(f"Read the categories of {name!r} as numbers; --categorical keeps them apart.")
    rows = [list(frame.columns), *frame.astype(object).to_numpy().tolist()]
    return Grid({line: [_cell(value) for value in row] for line, row in enumerate(rows, 1)})


def _workbook(data: bytes, target: str, notes: list[str], sheet: str | None) -> Grid:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError, zlib.error) as error:
        raise ValueError(f"The file is a zip archive but no readable .xlsx ({error}). Save it as CSV.") from None
    sheets = {page.title: [[_cell(value) for value in row] for row in page.values] for page in book.worksheets}
    if sheet is not None:
        names = [name for name in sheets if fold(name) == fold(sheet)]
    else:
        names = [name for name, rows in sheets.items() if _mentions(rows, target)] or list(sheets)[:1]
    if len(names) != 1:
        raise ValueError(f"Choose one of the sheets {', '.join(map(repr, names or sheets))} with --sheet.")
    if len(sheets) > 1:
        notes.append(f"Read the sheet {names[0]!r}, of {len(sheets)}.")
    page = book[names[0]]
    if any(part.hidden for part in (*page.row_dimensions.values(), *page.column_dimensions.values())):
        notes.append("Read the sheet's hidden rows and columns too.")
    return Grid(dict(enumerate(sheets[names[0]], 1)))


def _mentions(rows: list[list[Any]], target: str) -> bool:
    return any(fold(target) in map(fold, row) and sum(cell != "" for cell in row) > 1 for row in rows[:100])


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding. Try utf-8, cp1252, cp1251 or shift_jis.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"The file is not {encoding} text at byte {error.start}. Try another --encoding."
            ) from None
        lenient = data.decode("utf-8", "replace")
        if sum(not c.isascii() for c in lenient) > 2 * lenient.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"The file is mostly UTF-8, but line {line} has a byte that is not. Correct it, or give --encoding."
            ) from None
        # Every byte keeps a character of its own, so a wrong guess misspells names but merges none.
        text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
        text = codecs.charmap_decode(data, "strict", text)[0]  # type: ignore[arg-type]
        notes.append("The file is not UTF-8; read it as Windows-1252. If names look wrong, give --encoding.")
    if "\0" in text.rstrip("\0"):
        raise ValueError("The file has NUL bytes, so it is binary or damaged. Use CSV, TSV, gzip, xlsx or Parquet.")
    return text.rstrip("\0").lstrip("\ufeff")


def _split(text: str, delimiter: str, limit: float = float("inf")) -> dict[int, list[str]]:
    reader, rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True), {}
    line = 1
    try:
        for row in reader:
            rows[line], line = [tidy(cell) for cell in row], reader.line_num + 1
            if len(rows) >= limit:
                break
    except csv.Error as error:
        if limit == float("inf"):
            raise ValueError(f"Line {line} cannot be read ({error}). Look for an unclosed quote.") from None
    return rows


def _delimited(text: str, target: str, delimiter: str | None) -> Grid:
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, or tab, but is {delimiter!r}.")

    def merit(candidate: str) -> tuple[bool, bool, int]:
        rows = [row for row in _split(text, candidate, 100).values() if len(row) > 1]
        widths = collections.Counter(map(len, rows))
        return _mentions(rows, target), candidate != " " and bool(rows), max(widths.values(), default=0)

    delimiter = delimiter or max(_DELIMITERS, key=merit)
    return Grid(_split(text, delimiter), delimiter)
