"""From the bytes of a text file to a grid."""

import codecs
import collections
import contextlib
import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from gdinfer.files import limits
from gdinfer.files.cells import TEXT, fold, is_number, map_columns, matches
from gdinfer.files.grid import SAMPLE, Grid, RaggedRows, on_lines

_BYTE_ORDER_MARKS = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}


class _Dialect(NamedTuple):
    """How fields are written. With `skips_spaces`, spaces before a field are no part of it."""

    delimiter: str
    quote: str
    skips_spaces: bool


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The file's text, with a newline character at the end of each line."""
    encoding = encoding or _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"{encoding!r} is not an encoding. Try utf-8, cp1252, cp1251 or shift_jis."
        ) from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"Byte {error.start} of the file is not {encoding}. Try another --encoding."
            ) from None
        text = _as_windows_1252(data, error.start)
        notes.append(
            "The file is not UTF-8; read it as Windows-1252. If names look wrong, give --encoding."
        )
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(
            "The file has NUL bytes, so it is binary or damaged. Use CSV, TSV, xlsx or Parquet."
        )
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the many zero bytes show it."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    opening = data[:400]
    if opening.count(0) <= len(opening) / 4:
        return None
    return "utf-16-le" if opening[1::2].count(0) > opening[::2].count(0) else "utf-16-be"


def _as_windows_1252(data: bytes, first_bad_byte: int) -> str:
    """Decode a file that is not UTF-8, unless most of it is."""
    lenient = data.decode("utf-8", "replace")
    beyond_ascii = len(lenient) - len(lenient.encode("ascii", "ignore"))
    if beyond_ascii > 2 * lenient.count("\ufffd"):
        line = data.count(b"\n", 0, first_bad_byte) + 1
        raise ValueError(
            f"The file is mostly UTF-8, but line {line} has a byte that is not. Correct it, or "
            "give --encoding."
        ) from None
    # Every byte keeps a character of its own, so a wrong guess misspells labels but merges none.
    table = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)}
    return data.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(table)


def _records(lines: Iterable[str], dialect: _Dialect) -> Iterator[tuple[list[str], int]]:
    """Each row, and the number of lines that have been read by its end."""
    reader = csv.reader(
        lines,
        delimiter=dialect.delimiter,
        quotechar=dialect.quote,
        skipinitialspace=dialect.skips_spaces,
    )
    for row in reader:
        yield row, reader.line_num


def _quote(sample: list[str], delimiter: str) -> str:
    """A single quote if each that opens a field also closes it, and there is no double quote."""
    text = "\n".join(sample)
    inside_field = f"[^{re.escape(delimiter)}\n]"
    closings = re.findall(rf"(?<!{inside_field}) ?'([^\n]{{0,200}}?' ?(?!{inside_field}))?", text)
    return "'" if closings and all(closings) and '"' not in text else '"'


def _delimiter(sample: list[str], target: str) -> str:
    """The delimiter that shows the target's name, and splits most rows into as many fields."""

    def merit(candidate: str) -> tuple[bool, bool, int]:
        dialect = _Dialect(candidate, _quote(sample, candidate), skips_spaces=True)
        rows = [row for row, _ in _records(sample, dialect) if len(row) > 1]
        widths = collections.Counter(map(len, rows))
        # A header is as wide as some other row, or one name short.
        headers = (row for row in rows if widths[len(row)] + widths[len(row) + 1] > 1)
        shows_target = any(fold(target) in map(fold, row) for row in headers)
        splits_most = candidate != " " and 2 * len(rows) > len(sample)
        return shows_target, splits_most, max(widths.values(), default=0)

    return max("\t;|, ", key=merit)


def _dialect(text: str, target: str, delimiter: str | None) -> _Dialect:
    sample = [line for line in text[:500_000].split("\n")[:SAMPLE] if line.strip()]
    sample = [line for line in sample if not line.startswith("# ")] or sample
    if delimiter in ("\\t", "tab"):
        delimiter = "\t"
    elif delimiter is None:
        delimiter = _delimiter(sample, target)
    elif len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter must be one character, or tab, but is {delimiter!r}.")
    quote = _quote(sample, delimiter)
    padded_quote = f" {quote}" in text and re.search(
        f"(?m)(^|{re.escape(delimiter)}) +{quote}", text
    )
    return _Dialect(delimiter, quote, skips_spaces=delimiter == " " or bool(padded_quote))


def _require_closed(lines: list[str], first_line: int, width: int, dialect: _Dialect) -> None:
    """Refuse a row of several lines if its quotes do not pair up, or if each line is a row."""
    delimiter = re.escape(dialect.delimiter)
    quote = dialect.quote
    quoted_field = rf" *+{quote}(?:[^{quote}]++|{quote}{quote})*+{quote} *?"
    plain_field = rf"(?! *{quote})[^{delimiter}\n]*+"
    field = f"(?:{quoted_field}|{plain_field})"
    well_formed = re.fullmatch(f"{field}(?:{delimiter}{field})*", "\n".join(lines))
    rows = [line.replace(quote, "").split(dialect.delimiter) for line in lines if line]
    share_numbers = any(all(map(is_number, cells)) for cells in zip(*rows, strict=False))
    if not well_formed or (share_numbers and min(map(len, rows)) >= width):
        raise ValueError(
            f"Line {first_line} has an unclosed quote, which would swallow later lines. Close or "
            "remove it."
        )


def _ragged_rows(text: str, first_line: int, dialect: _Dialect) -> RaggedRows:
    """Rows of any shape, read by the `csv` module."""
    lines = [*text.split("\n"), ""]  # the spare line reveals a quote that the last leaves open
    if dialect.delimiter == " ":
        lines = [line.strip() for line in lines]
    batches = []
    cells: list[str] = []
    widths = []
    starts = [0]
    for row, end in _records((line + "\n" for line in lines), dialect):
        start = starts[-1]
        if end > start + 1:
            _require_closed(lines[start:end], first_line + start, len(row), dialect)
        starts.append(end)
        widths.append(len(row))
        cells += row
        if len(cells) > 100_000:
            batches.append(pa.array(cells, TEXT))
            cells.clear()
    flat = pa.concat_arrays([*batches, pa.array(cells, TEXT)])
    if dialect.skips_spaces:
        flat = pc.utf8_ltrim(flat, " ")
    return RaggedRows(
        cells=flat,
        stored_numbers=np.zeros(len(flat), bool),
        widths=np.array(widths[:-1]),
        lines=first_line + np.array(starts[:-2]),
    )


def _bulk(data: pa.Buffer, width: int, dialect: _Dialect) -> list[pa.Array]:
    """Columns, read by Arrow.

    Raises:
        ValueError: Unless each line is a row of this width that `csv` would read the same way.
    """
    names = list(map(str, range(width)))
    table = arrow_csv.read_csv(
        data,
        arrow_csv.ReadOptions(column_names=names, block_size=max(2**20, 2000 * width)),
        arrow_csv.ParseOptions(
            delimiter=dialect.delimiter, quote_char=dialect.quote, ignore_empty_lines=False
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
    )

    def checked(chunks: pa.ChunkedArray) -> pa.Array:
        column = pa.concat_arrays(chunks.chunks)
        if dialect.delimiter == " " and not pc.min(pc.binary_length(column)).as_py():
            raise ValueError("Spaces come in runs.")
        characters = np.frombuffer(column.buffers()[2], np.uint8)
        if (characters == ord("\n")).any():
            raise ValueError("A quote is open.")
        if not dialect.skips_spaces:
            return column
        if ord(dialect.quote) in characters and matches(column, f"^ +{dialect.quote}").any():
            raise ValueError("A quote follows a space.")
        return pc.utf8_ltrim(column, " ")

    return map_columns(checked, table.columns, len(table))


def _grid(text: str, dialect: _Dialect) -> Grid:
    """Titles and footnotes are at the ends. What lies between goes to Arrow, if it is regular."""
    start = 0
    stop = len(text)
    for _ in range(SAMPLE):
        start = text.find("\n", start) + 1 or len(text)
        stop = max(text.rfind("\n", 0, stop), 0)
    if start < stop and dialect.delimiter.isascii():
        with contextlib.suppress(ValueError):
            head = _ragged_rows(text[: start - 1], 1, dialect)
            data = pa.py_buffer(text.encode())
            head_bytes = len(text[:start].encode())
            tail_bytes = len(text[stop + 1 :].encode())
            width = max(1, head.widths[-2:].max())
            bulk = _bulk(data[head_bytes : len(data) - tail_bytes], width, dialect)
            tail = _ragged_rows(text[stop + 1 :], SAMPLE + len(bulk[0]) + 1, dialect)
            ends = RaggedRows(
                cells=pa.concat_arrays([head.cells, tail.cells]),
                stored_numbers=np.concatenate([head.stored_numbers, tail.stored_numbers]),
                widths=np.concatenate([head.widths, tail.widths]),
                lines=np.concatenate([head.lines, tail.lines]),
            )
            return Grid(ends, dialect.delimiter, bulk=bulk, bulk_start=len(head.widths))
    return Grid(_ragged_rows(text, 1, dialect), dialect.delimiter)


def split(text: str, target: str, delimiter: str | None, notes: list[str]) -> Grid:
    """Split text into cells. `target` helps to find the delimiter, if none is given."""
    declared = re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text)  # Excel's first line
    if declared:
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    # The length of cells is checked later, when their columns have names.
    former_limit = csv.field_size_limit(limits.BYTES)
    try:
        dialect = _dialect(text, target, delimiter)
        if len(text) > min(5 * limits.ROWS, limits.CELLS):  # refuse before doing the work
            cells = 0 if dialect.delimiter == " " else text.count(dialect.delimiter)
            limits.require_shape(rows=text.count("\n") - 1, columns=0, cells=cells)
        if dialect.delimiter == " ":
            text = text.replace("\t", " ")
        grid = _grid(text, dialect)
    finally:
        csv.field_size_limit(former_limit)
    limits.require_shape(
        rows=len(grid.lines) - 2, columns=grid.widths.max(), cells=grid.widths.sum()
    )
    long_rows = grid.lines[:-1][np.diff(grid.lines) > 1]
    if len(long_rows):
        notes.append(f"A quoted cell runs over several lines, from {on_lines(long_rows)}.")
    return grid
