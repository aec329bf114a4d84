"""The cells of a column as numbers, under either decimal mark, or as labels."""

import contextlib
import re
import string
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()
UNSAVED = "=(a formula with no saved value)"
MISSING = r"(?i)^(n/?a|n\.a\.|nan|null|<na>|\\N|[?.–—]|--?|#(n/a|div/0!|value!|ref!|num!|name\?|null!))?$"
_SYMBOLS = "%$€£¥₹₩₽₺₪₫₱฿¢"
_UNIT = rf"(?:[{_SYMBOLS}]|(?:R|US|A|AU|C|CA|NZ|HK)\$|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK|PLN|kr|zł|Kč)"
_DIGITS = {
    ".": r"((\d+|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+)([eE][+-]?\d+)?",
    ",": r"((\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?",
}
# Signed, or as accountants write: negative in brackets or with the minus last, and zero as a currency's dash.
_FORMS = r"^'?(U? *[+-]? *U? *N *U?|U? *\( *U? *N *U? *\) *U?|U? *N *U? *-|U *- *0*|- *U)$"
_NUMBER = {mark: _FORMS.replace("N", digits).replace("U", _UNIT) for mark, digits in _DIGITS.items()}
_SPELLING = str.maketrans("−–\u202f\u2009’￥￡", "--  '¥£") | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_RESPELT = f"[{''.join(map(chr, _SPELLING))}]"


def tidy(text: str) -> str:
    """Text without invisible characters, and with one spelling for the others."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\u200e\u200f]", "", text)).replace("\xa0", " ")


def fold(name: Any) -> str:
    """A name, whatever its letter case, its spacing, and the quotes or comment sign around it."""
    folded = " ".join(unicodedata.normalize("NFKC", tidy(str(name))).casefold().split())
    return folded.lstrip("# ").strip("'") or folded


def is_number(cell: str) -> bool:
    return any(re.match(pattern, cell.translate(_SPELLING)) for pattern in _NUMBER.values())


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, pattern)) if len(text) else np.zeros(0, bool)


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


class Column(NamedTuple):
    """Row i holds `text[codes[i]]`, so that a cell which repeats is worked on once.

    `values` has, for each decimal mark, the number in each entry of `text`, or NaN.
    """

    text: pa.Array
    codes: np.ndarray
    values: dict[str, np.ndarray]
    units: frozenset[str] = frozenset()

    @classmethod
    def of(cls, cells: pa.Array, typed: np.ndarray, decimal: str | None) -> "Column":
        """`typed` marks the cells that the file stores as numbers, whose decimal mark is not in question."""
        with contextlib.suppress(pa.ArrowInvalid):  # most columns are plain numbers, and need no patterns
            cells[:20].cast(pa.float64())
            plain, rows = np.asarray(cells.cast(pa.float64())), np.arange(len(cells), dtype=np.int32)
            pointed = any(re.search(r"\.(\d\d?|\d{4,})$|^-?0\.", cell) for cell in cells[:20].to_pylist())
            if pointed and decimal != "," and not typed.any():
                return cls(cells, rows, {".": plain, ",": np.broadcast_to(np.nan, len(cells))})
            if typed.all() or not pc.any(pc.match_substring(cells, ".")).as_py():
                return cls(cells, rows, {".": plain, ",": plain})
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
            signs = pc.replace_substring_regex(spelt.filter(sized), r"[-+()\d.,' ]+([eE][-+]?\d+)?", "")
            units = frozenset(signs.unique().to_pylist())
        return cls(text, codes, {".": point, ",": comma}, units)

    @property
    def words(self) -> np.ndarray:
        """Which entries are no number under either mark."""
        return np.isnan(self.values["."]) & np.isnan(self.values[","])

    def words_like(self, pattern: str) -> np.ndarray:
        found = self.words
        if found.any():
            found[found] = matches(self.text.filter(found), pattern)
        return found

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell can be read with alone."""
        point, comma = np.isnan(self.values["."]), np.isnan(self.values[","])
        return {mark for mark, alone in ((".", comma & ~point), (",", point & ~comma)) if alone.any()}

    def first(self, entries: np.ndarray) -> tuple[int, str]:
        """The first row that holds one of these entries, and its cell."""
        row = int(entries[self.codes].argmax())
        return row, self.text[int(self.codes[row])].as_py()
