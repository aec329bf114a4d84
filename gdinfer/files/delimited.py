"""From the bytes of a text file to a grid."""

import codecs
import collections
import csv
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdinfer.files import limits
from gdinfer.files.cells import TEXT, fold, is_number, swapped, tidy
from gdinfer.files.grid import SAMPLE, Grid, on_lines

_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding. Try utf-8, cp1252, cp1251 or shift_jis.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"Byte {error.start} of the file is not {encoding}. Try another --encoding.") from None
        lenient = data.decode("utf-8", "replace")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * lenient.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"The file is mostly UTF-8, but line {line} has a byte that is not. Correct it, or give --encoding."
            ) from None
        # Every byte keeps a character of its own, so a wrong guess misspells names but merges none.
        table = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
        text = codecs.charmap_decode(data.removeprefix(codecs.BOM_UTF8), "strict", table)[0]  # type: ignore[arg-type]
        notes.append("The file is not UTF-8; read it as Windows-1252. If names look wrong, give --encoding.")
    text = tidy(text.rstrip("\0\x1a"))
    if "\0" in text:
        raise ValueError("The file has NUL bytes, so it is binary or damaged. Use CSV, TSV, gzip, xlsx or Parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _dialect(sample: list[str], target: str, delimiter: str | None) -> tuple[str, str]:
    """The delimiter that shows the target and splits most rows alike, and the quote."""

    def quote(candidate: str) -> str:
        text, edge = "\n".join(sample), f"[^{re.escape(candidate)}\n]"
        opened = re.findall(rf"(?<!{edge}) ?'([^\n]{{0,200}}?' ?(?!{edge}))?", text)
        return "'" if opened and all(opened) and '"' not in text else '"'

    def merit(candidate: str) -> tuple[bool, bool, int]:
        reader = csv.reader(sample, delimiter=candidate, quotechar=quote(candidate), skipinitialspace=True)
        rows = [row for row in reader if len(row) > 1]
        widths = collections.Counter(map(len, rows))
        named = any(fold(target) in map(fold, row) for row in rows if widths[len(row)] + widths[len(row) + 1] > 1)
        return named, candidate != " " and 2 * len(rows) > len(sample), max(widths.values(), default=0)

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
    alike = min(map(len, rows)) >= width and any(all(map(is_number, cells)) for cells in zip(*rows, strict=False))
    if alike or not re.fullmatch(rf"(?:{field})(?:{d}(?:{field}))*", "\n".join(lines)):
        raise ValueError(f"Line {first} has an unclosed quote, which would swallow later lines. Close or remove it.")


def _quoted_rows(lines: list[str], wanted: np.ndarray, delimiter: str, quote: str) -> tuple[list[str], np.ndarray]:
    """The cells of the rows that begin on these lines, and for each row its line, the next line and its width."""
    at, cells, found = 0, list[str](), list[int]()

    def onward() -> Iterator[str]:
        nonlocal at
        while at < len(lines):
            at += 1
            yield lines[at - 1] + "\n"

    reader = csv.reader(onward(), delimiter=delimiter, quotechar=quote, skipinitialspace=True)
    for start in wanted.tolist():
        if start >= at:
            at = start
            row = next(reader)
            if at > start + 1:
                _require_closed(lines[start:at], start + 1, len(row), delimiter, quote)
            cells += row
            found += start, at, len(row)
    return cells, np.reshape(found, (-1, 3))


def _unquoted(lines: pa.Array, delimiter: str, quote: str) -> tuple[pa.Array, bool]:
    """The lines without quotes and with NUL for each delimiter between them, and whether there was one."""
    parts = pc.split_pattern(lines, quote)
    text, offsets = parts.flatten(), np.asarray(parts.offsets)
    inside = pa.array((np.arange(len(text)) - np.repeat(offsets[:-1], np.diff(offsets))) % 2 == 1)
    hiding = pc.and_(inside, pc.match_substring(text, delimiter))
    text = pc.replace_with_mask(text, hiding, swapped(text.filter(hiding), delimiter, "\0"))
    return pc.binary_join(pa.ListArray.from_arrays(offsets, text), pa.scalar("", TEXT)), hiding.true_count > 0


def split(text: str, target: str, delimiter: str | None, notes: list[str]) -> Grid:
    """Arrow splits the lines, and `csv` the few with a stray or doubled quote or a line break in a cell."""
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if len(text) > limits.ROWS:
        limits.require_within(limits.ROWS, text.count("\n") - 1, "rows")
    lines = pc.split_pattern(pa.array([text, ""], TEXT), "\n").flatten()
    sample = [line for line in text[:500_000].split("\n")[:SAMPLE] if line.strip()]
    longest = csv.field_size_limit(limits.BYTES)  # the length of cells is checked later, where columns have names
    try:
        delimiter, quote = _dialect([line for line in sample if line[:2] != "# "] or sample, target, delimiter)
        if len(text) > limits.CELLS and delimiter != " ":
            limits.require_within(limits.CELLS, text.count(delimiter), "cells")
        if delimiter == " ":
            lines = pc.ascii_trim_whitespace(pc.replace_substring(lines, "\t", " "))
        cells, found, hidden = list[str](), np.zeros((0, 3), int), False
        if quote in text:
            d = re.escape(delimiter)
            inner = quote if delimiter.isascii() else quote + d
            field = f"([^{quote}{d}]*| *{quote}[^{inner}]{'+' if delimiter == ' ' else '*'}{quote} *)"
            if len(hard := np.flatnonzero(~np.asarray(pc.match_substring_regex(lines, f"^{field}({d}{field})*$")))):
                cells, found = _quoted_rows(lines.to_pylist(), hard, delimiter, quote)
            lines, hidden = _unquoted(lines, delimiter, quote)
    finally:
        csv.field_size_limit(longest)
    rows = pc.ascii_split_whitespace(lines) if delimiter == " " else pc.split_pattern(lines, delimiter)
    flat, offsets = rows.flatten(), np.array(rows.offsets, np.int64)
    starts, widths, own = offsets[:-1], np.diff(offsets), np.ones(len(rows), bool)
    del lines, rows
    flat = swapped(flat, "\0", delimiter) if hidden else flat
    if cells:
        at, after, width = found.T
        starts[at], widths[at] = len(flat) + np.cumsum(width) - width, width
        flat = pa.concat_arrays([flat, pa.array(cells, TEXT)])
        for start, end, _ in found[after > at + 1]:
            own[start + 1 : end] = False
        if not own.all():
            notes.append(f"A quoted cell runs over several lines, from {on_lines(at[after > at + 1] + 1)}.")
    limits.require_shape(0, widths[own][:SAMPLE].max(), 0)
    if cells or not text.isascii() or any(space in text for space in " \t\v\f" if space != delimiter or hidden):
        flat = pc.utf8_trim_whitespace(flat)
    return Grid(flat, np.zeros(len(flat), bool), starts[own], widths[own], np.flatnonzero(own) + 1, delimiter)
