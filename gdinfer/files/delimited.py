"""From the bytes of a text file to a grid."""

import codecs
import collections
import contextlib
import csv
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from gdinfer.files import limits
from gdinfer.files.cells import TEXT, each, fold, is_number, matches, tidy
from gdinfer.files.grid import SAMPLE, Grid, Rows, on_lines

_MARKS = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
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
        lenient = data.decode("utf-8", "replace")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * lenient.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"The file is mostly UTF-8, but line {line} has a byte that is not. Correct it, or give --encoding."
            ) from None
        # Every byte keeps a character of its own, so a wrong guess misspells names but merges none.
        table = "".join(
            bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)
        )
        text = codecs.charmap_decode(data.removeprefix(codecs.BOM_UTF8), "strict", table)[0]  # type: ignore[arg-type]
        notes.append(
            "The file is not UTF-8; read it as Windows-1252. If names look wrong, give --encoding."
        )
    text = tidy(text.rstrip("\0\x1a"))
    if "\0" in text:
        raise ValueError(
            "The file has NUL bytes, so it is binary or damaged. Use CSV, TSV, gzip, xlsx or Parquet."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _dialect(sample: list[str], target: str, delimiter: str | None) -> tuple[str, str]:
    """The delimiter that shows the target and splits most rows alike, and the quote."""

    def quote(candidate: str) -> str:
        text, edge = "\n".join(sample), f"[^{re.escape(candidate)}\n]"
        opened = re.findall(rf"(?<!{edge}) ?'([^\n]{{0,200}}?' ?(?!{edge}))?", text)
        return "'" if opened and all(opened) and '"' not in text else '"'

    def merit(candidate: str) -> tuple[bool, bool, int]:
        reader = csv.reader(
            sample, delimiter=candidate, quotechar=quote(candidate), skipinitialspace=True
        )
        rows = [row for row in reader if len(row) > 1]
        widths = collections.Counter(map(len, rows))
        named = any(
            fold(target) in map(fold, row)
            for row in rows
            if widths[len(row)] + widths[len(row) + 1] > 1
        )
        return (
            named,
            candidate != " " and 2 * len(rows) > len(sample),
            max(widths.values(), default=0),
        )

    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, or tab, but is {delimiter!r}.")
    delimiter = delimiter or max("\t;|, ", key=merit)
    return delimiter, quote(delimiter)


def _require_closed(lines: list[str], first: int, width: int, delimiter: str, quote: str) -> None:
    """Refuse a row of several lines if its quotes do not pair up, or if each of its lines is a row in itself."""
    d = re.escape(delimiter)
    field = rf" *+{quote}(?:[^{quote}]++|{quote}{quote})*+{quote} *?|(?! *{quote})[^{d}\n]*+"
    rows = [line.replace(quote, "").split(delimiter) for line in lines if line]
    alike = min(map(len, rows)) >= width and any(
        all(map(is_number, cells)) for cells in zip(*rows, strict=False)
    )
    if alike or not re.fullmatch(rf"(?:{field})(?:{d}(?:{field}))*", "\n".join(lines)):
        raise ValueError(
            f"Line {first} has an unclosed quote, which would swallow later lines. Close or remove it."
        )


def _rows(text: str, line: int, delimiter: str, quote: str) -> Rows:
    """Rows of any shape, by the `csv` module. The text starts on this `line`."""
    lines = [*text.split("\n"), ""]  # the spare one shows up a quote that the last leaves open
    lines = [x.strip() for x in lines] if delimiter == " " else lines
    reader = csv.reader(
        (x + "\n" for x in lines), delimiter=delimiter, quotechar=quote, skipinitialspace=True
    )
    batches, cells, widths, starts = [], list[str](), [], [0]
    for row in reader:
        if reader.line_num > starts[-1] + 1:
            _require_closed(
                lines[starts[-1] : reader.line_num], line + starts[-1], len(row), delimiter, quote
            )
        starts.append(reader.line_num)
        widths.append(len(row))
        cells += row
        if len(cells) > 100_000:
            batches.append(pa.array(cells, TEXT))
            cells.clear()
    flat = pc.utf8_trim_whitespace(pa.concat_arrays([*batches, pa.array(cells, TEXT)]))
    return Rows(
        flat, np.zeros(len(flat), bool), np.array(widths[:-1]), line + np.array(starts[:-2])
    )


def _bulk(data: pa.Buffer, width: int, delimiter: str, quote: str) -> list[pa.Array]:
    """Columns, by Arrow. Raises ValueError unless each line is a row of this width that `csv` would read alike."""
    names = list(map(str, range(width)))
    table = arrow_csv.read_csv(
        data,
        arrow_csv.ReadOptions(column_names=names, block_size=max(2**20, 2000 * width)),
        arrow_csv.ParseOptions(delimiter=delimiter, quote_char=quote, ignore_empty_lines=False),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
    )

    def trimmed(chunks: pa.ChunkedArray) -> pa.Array:
        column = pa.concat_arrays(chunks.chunks)
        if delimiter == " " and not pc.min(pc.binary_length(column)).as_py():
            raise ValueError("Spaces come in runs.")
        codes = np.frombuffer(column.buffers()[2], np.int8)
        if codes.min(initial=127) > ord(
            " "
        ):  # neither white space nor, as negative bytes, anything beyond ASCII
            return column
        if (codes == ord("\n")).any() or (
            ord(quote) in codes and matches(column, f"^ +{quote}").any()
        ):
            raise ValueError("A quote is open, or follows a space.")
        return pc.utf8_trim_whitespace(column)

    return each(trimmed, table.columns, len(table))


def _grid(text: str, delimiter: str, quote: str) -> Grid:
    """Titles and footnotes are at the ends. What lies between is left to Arrow, if it is regular."""
    start, stop = 0, len(text)
    for _ in range(SAMPLE):
        start, stop = text.find("\n", start) + 1 or len(text), max(text.rfind("\n", 0, stop), 0)
    if start < stop and delimiter.isascii():
        with contextlib.suppress(ValueError):
            head, data = _rows(text[: start - 1], 1, delimiter, quote), pa.py_buffer(text.encode())
            data = data[len(text[:start].encode()) : len(data) - len(text[stop + 1 :].encode())]
            bulk = _bulk(data, max(1, head.widths[-2:].max()), delimiter, quote)
            tail = _rows(text[stop + 1 :], SAMPLE + len(bulk[0]) + 1, delimiter, quote)
            rest = (np.concatenate(pair) for pair in zip(head[1:], tail[1:], strict=True))
            return Grid(
                Rows(pa.concat_arrays([head.cells, tail.cells]), *rest),
                delimiter,
                bulk,
                len(head.widths),
            )
    return Grid(_rows(text, 1, delimiter, quote), delimiter)


def split(text: str, target: str, delimiter: str | None, notes: list[str]) -> Grid:
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    sample = [line for line in text[:500_000].split("\n")[:SAMPLE] if line.strip()]
    longest = csv.field_size_limit(
        limits.BYTES
    )  # the length of cells is checked later, where columns have names
    try:
        delimiter, quote = _dialect(
            [line for line in sample if line[:2] != "# "] or sample, target, delimiter
        )
        if len(text) > min(5 * limits.ROWS, limits.CELLS):  # refuse before the work
            limits.require_shape(
                text.count("\n") - 1, 0, text.count(delimiter) * (delimiter != " ")
            )
        grid = _grid(text.replace("\t", " ") if delimiter == " " else text, delimiter, quote)
    finally:
        csv.field_size_limit(longest)
    limits.require_shape(len(grid.lines) - 2, grid.widths.max(), grid.widths.sum())
    if len(long := grid.lines[:-1][np.diff(grid.lines) > 1]):
        notes.append(f"A quoted cell runs over several lines, from {on_lines(long)}.")
    return grid
