"""The cells of a column as numbers, under either decimal mark, or as labels."""

import re
import string
import unicodedata
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()
UNSAVED = "=(a formula with no saved value)"
MISSING = (
    r"(?i)^(n/?a|n\.a\.|nan|null|<na>|\\N|[?.–—]|--?|#(n/a|div/0!|value!|ref!|num!|name\?|null!))?$"
)
LETTER = r"[^\x00-@\[-`{-\xbf]"
_BLANKS = pa.array(["", "NA"], TEXT)
_SYMBOLS = "%$€£¥₹₩₽₺₪₫₱฿¢"
_UNIT = rf"(?:[{_SYMBOLS}]|(?:R|US|A|AU|C|CA|NZ|HK)\$|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK|PLN|kr|zł|Kč)"
_DIGITS = {
    ".": r"((\d+|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+)([eE][+-]?\d+)?",
    ",": r"((\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?",
}
# Signed, or as accountants write: negative in brackets or with the minus last, and zero as a currency's dash.
_FORMS = r"^'?((U *)?([+-] *)?(U *)?N *U?|(U *)?\( *(U *)?N *(U *)?\) *U?|(U *)?N *(U *)?-|U *- *0*|- *U)$"
_NUMBER = {
    mark: _FORMS.replace("N", digits).replace("U", _UNIT) for mark, digits in _DIGITS.items()
}
_SPELLING = str.maketrans("−–\u202f\u2009’￥￡", "--  '¥£") | {
    code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)
}
_RESPELT = f"[{''.join(map(chr, _SPELLING))}]"


def tidy(text: str) -> str:
    """Text without invisible characters, and with one spelling for the others."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\u200e\u200f]", "", text)).replace(
        "\xa0", " "
    )


def fold(name: Any) -> str:
    """A name, whatever its letter case, its spacing, and the quotes or comment sign around it."""
    folded = " ".join(unicodedata.normalize("NFKC", tidy(str(name))).casefold().split())
    return folded.lstrip("# ").strip("'") or folded


def is_number(cell: str) -> bool:
    return any(re.match(pattern, cell.translate(_SPELLING)) for pattern in _NUMBER.values())


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which cells have a pattern, in the syntax that Python and RE2 share."""
    if text.nbytes > 4000:
        return np.asarray(pc.match_substring_regex(text, pattern))
    search = re.compile(
        pattern, re.ASCII
    ).search  # Arrow would compile it anew for each of many short columns
    return np.array([bool(search(cell)) for cell in text.to_pylist()], bool)


def _parse(text: pa.Array, mark: str) -> np.ndarray:
    """Each cell's value under a decimal mark, or NaN."""
    values, readable = np.full(len(text), np.nan), matches(text, _NUMBER[mark])
    if readable.any():
        text = text.filter(readable)
        digits = pc.utf8_trim(text, f"{_SYMBOLS}{string.ascii_uppercase}krzłč ()+-'")
        for old, new in (("," if mark == "." else ".", ""), (" ", ""), ("'", ""), (",", ".")):
            digits = pc.replace_substring(digits, old, new)
        size = np.asarray(pc.utf8_lpad(digits, 1, "0").cast(pa.float64()))
        values[readable] = np.where(matches(text, r"^\D*[-(]|-\D*$"), 0 - size, size)
    return values


def each(work: Callable[[Any], Any], columns: Sequence[Any], rows: int) -> list[Any]:
    """Work on columns, side by side if they are long: Arrow releases the interpreter's lock."""
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return list(pool.map(work, columns) if rows > 20_000 else map(work, columns))


def _plain(cells: pa.Array, typed: np.ndarray, decimal: str | None) -> dict[str, np.ndarray] | None:
    """A short cut to `Column.values` for bare numbers whose decimal mark, if any, the first cells settle."""
    opening = " ".join(cells[:20].to_pylist()) + " "
    shown = None if typed.all() else re.search(r"([.,])(\d\d?|\d{4,}) |\b0([.,])", opening)
    mark = shown and (shown[1] or shown[3])
    if re.search(r"[^-+.,\deENA ]", opening) or (
        mark and (typed.any() or decimal not in (None, mark))
    ):
        return None
    valid, offsets, data = cells.buffers()
    if mark != "." and not typed.all() and b"." in (raw := data.to_pybytes()):
        return None
    if mark == ",":
        buffers = [valid, offsets, pa.py_buffer(raw.replace(b",", b"."))]
        cells = pa.Array.from_buffers(TEXT, len(cells), buffers, offset=cells.offset)
    if pc.min(pc.binary_length(cells)).as_py() <= 2:
        cells = (
            pc.if_else(gaps, None, cells)
            if (gaps := pc.is_in(cells, _BLANKS)).true_count
            else cells
        )
    try:
        values = np.asarray(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    return {
        key: values if mark in (None, key) else np.broadcast_to(np.nan, len(cells)) for key in ".,"
    }


class Column(NamedTuple):
    """Row i holds `text[codes[i]]`, so that a cell which repeats is worked on once.

    `values` has, for each decimal mark, the number in each entry of `text`, or NaN. `words` are the entries that
    are no number under either, and `units` the signs such as $ that the numbers have.
    """

    text: pa.Array
    codes: np.ndarray
    values: dict[str, np.ndarray]
    words: np.ndarray
    units: frozenset[str] = frozenset()

    @classmethod
    def of(cls, cells: pa.Array, typed: np.ndarray, decimal: str | None) -> "Column":
        """`typed` marks the cells that the file stores as numbers, whose decimal mark is not in question."""
        if values := _plain(cells, typed, decimal):
            words = np.isnan(values["."]) & np.isnan(values[","])
            return cls(cells, np.arange(len(cells), dtype=np.int32), values, words)
        encoded = cells.dictionary_encode()
        text, codes = encoded.dictionary, np.asarray(encoded.indices)
        spelt = text
        if not pc.all(pc.string_is_ascii(text)).as_py() and matches(text, _RESPELT).any():
            spelt = pa.array([cell.translate(_SPELLING) for cell in text.to_pylist()], TEXT)
        point, comma = _parse(spelt, "."), _parse(spelt, ",")
        comma[codes[typed]] = point[codes[typed]]
        sized = np.fmax(abs(point), abs(comma)) > 0
        units: frozenset[str] = frozenset()
        if sized.any() and (matches(spelt, _UNIT) & sized).any():
            signs = pc.replace_substring_regex(
                spelt.filter(sized), r"[-+()\d.,' ]+([eE][-+]?\d+)?", ""
            )
            units = frozenset(signs.unique().to_pylist())
        return cls(text, codes, {".": point, ",": comma}, np.isnan(point) & np.isnan(comma), units)

    def words_like(self, pattern: str) -> np.ndarray:
        found = self.words.copy()
        if found.any():
            found[found] = matches(self.text.filter(found), pattern)
        return found

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell can be read with alone."""
        point, comma = np.isnan(self.values["."]), np.isnan(self.values[","])
        return {
            mark for mark, alone in ((".", comma & ~point), (",", point & ~comma)) if alone.any()
        }

    def first(self, entries: np.ndarray) -> tuple[int, str]:
        """The first row that holds one of these entries, and its cell."""
        row = int(entries[self.codes].argmax())
        return row, self.text[int(self.codes[row])].as_py()
