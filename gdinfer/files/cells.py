"""The cells of one column, and the number that each would be under either decimal mark."""

import re
import string
import unicodedata
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()
UNSAVED = "=(a formula with no saved value)"
MISSING = (
    r"(?i)^(n/?a|n\.a\.|nan|null|<na>|\\N|[?.–—]|--?"
    r"|#(n/a|div/0!|value!|ref!|num!|name\?|null!))?$"
)
LETTER = r"[^\x00-@\[-`{-\xbf]"

_SYMBOLS = "%$€£¥₹₩₽₺₪₫₱฿¢"
_UNIT = (
    rf"(?:[{_SYMBOLS}]|(?:R|US|A|AU|C|CA|NZ|HK)\$"
    r"|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK|PLN|kr|zł|Kč)"
)
_EXPONENT = r"([eE][+-]?\d+)?"
_DIGITS = {
    ".": r"((\d+|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+)" + _EXPONENT,
    ",": r"((\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+)" + _EXPONENT,
}
# N stands for the digits, and U for a currency or a percent sign.
_FORMS = (
    r"(U *)?([+-] *)?(U *)?N *U?",  # -$4.25
    r"(U *)?\( *(U *)?N *(U *)?\) *U?",  # ($4.25)
    r"(U *)?N *(U *)?-",  # 4.25-
    r"U *- *0*|- *U",  # $ -, an accountant's zero
)
_FORMATTED = {
    mark: f"^'?({'|'.join(_FORMS)})$".replace("N", digits).replace("U", _UNIT)
    for mark, digits in _DIGITS.items()
}
BARE = {mark: rf"^[+-]?(\d+([{mark}]\d*)?|[{mark}]\d+){_EXPONENT}$" for mark in ".,"}

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TO_ASCII = str.maketrans("−–\u202f\u2009’￥￡", "--  '¥£") | _FULL_WIDTH
_HAS_ASCII_FORM = f"[{''.join(map(chr, _TO_ASCII))}]"
_BLANKS = pa.array(["", "NA"], TEXT)

Item = TypeVar("Item")
Result = TypeVar("Result")
StoredType = Literal["float64", "float32", "text", "dates", "other"]


def tidy(text: str) -> str:
    """Text without padding or invisible characters, and with one encoding of each accent."""
    if not text.isascii():
        visible = re.sub("[\ufeff\u200b\u200e\u200f]", "", text)
        text = unicodedata.normalize("NFC", visible).replace("\xa0", " ")
    return text.strip()


def fold(name: str) -> str:
    """A name, whatever its letter case, its spacing, and the quotes or comment sign around it."""
    folded = " ".join(unicodedata.normalize("NFKC", tidy(name)).casefold().split())
    return folded.lstrip("# ").strip("'") or folded


def is_number(cell: str) -> bool:
    spelt = cell.translate(_TO_ASCII)
    return any(re.match(pattern, spelt) for pattern in _FORMATTED.values())


def is_missing(cell: str) -> bool:
    return bool(re.match(MISSING, cell))


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which cells contain a pattern, written in the syntax that Python and RE2 share."""
    if text.nbytes > 4000:
        return np.asarray(pc.match_substring_regex(text, pattern))
    # Arrow would compile the pattern anew for each of many short columns.
    search = re.compile(pattern, re.ASCII).search
    return np.array([bool(search(cell)) for cell in text.to_pylist()], bool)


def trimmed(cells: pa.Array) -> pa.Array:
    """The cells without the white space around them."""
    data = cells.buffers()[2]
    # As signed bytes, all that is beyond ASCII is negative.
    if data is None or np.frombuffer(data, np.int8).min(initial=127) > ord(" "):
        return cells
    return pc.utf8_trim_whitespace(cells)


def map_columns(work: Callable[[Item], Result], columns: Sequence[Item], rows: int) -> list[Result]:
    """Work on each column, in threads if they are long: Arrow releases the interpreter's lock."""
    if rows <= 20_000:
        return [work(column) for column in columns]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return list(pool.map(work, columns))


class Cells(NamedTuple):
    """A column as the file has it.

    Attributes:
        text: Each row's cell. Only a typed column has nulls.
        stored_numbers: Which cells the file stores as numbers, so that their mark is a point.
        stored_type: The type of the whole column, in a format that has types.
        levels: The categories in their order, if the file stores the column as categories.
    """

    text: pa.Array
    stored_numbers: np.ndarray
    stored_type: StoredType | None = None
    levels: list[str] | None = None

    def select(self, rows: np.ndarray) -> "Cells":
        """The rows that a boolean mask marks."""
        return self._replace(text=self.text.filter(rows), stored_numbers=self.stored_numbers[rows])


class Column(NamedTuple):
    """A column's *entries*. Row i holds entry `codes[i]`, so a cell that repeats is parsed once.

    Attributes:
        cells: What it was made from.
        written: The entries as they are written.
        text: The entries after `tidy`.
        codes: The entry of each row.
        values: For each decimal mark, the number in each entry, or NaN.
        words: Which entries are no number under either mark.
    """

    cells: Cells
    written: pa.Array
    text: pa.Array
    codes: np.ndarray
    values: dict[str, np.ndarray]
    words: np.ndarray

    def words_like(self, pattern: str) -> np.ndarray:
        """Which entries are no numbers, and contain a pattern."""
        found = self.words.copy()
        if found.any():
            found[found] = matches(self.text.filter(found), pattern)
        return found

    def first(self, entries: np.ndarray) -> tuple[int, str]:
        """The first row that holds one of the marked entries, and its cell."""
        row = int(entries[self.codes].argmax())
        return row, self.text[int(self.codes[row])].as_py()

    def units(self, entries: np.ndarray) -> set[str]:
        """The signs such as $ on the marked entries, with "" for none. Zero needs no sign."""
        nonzero = np.fmax(abs(self.values["."]), abs(self.values[","])) > 0
        spelt = _in_ascii(self.text.filter(entries & nonzero))
        signs = pc.replace_substring_regex(spelt, r"[-+()\d.,' ]+([eE][-+]?\d+)?", "")
        return set(signs.unique().to_pylist())

    @property
    def is_bare(self) -> bool:
        """Whether the column is known to hold nothing but unformatted numbers and gaps."""
        return self.written is self.cells.text


def scan(
    cells: Cells, decimal: str | None, *, bare_only: bool = False, is_numeric: bool = False
) -> Column:
    """Parse a column.

    Args:
        cells: The column.
        decimal: The decimal mark, if the user gave one.
        bare_only: Take no cell with a currency, a thousands separator or the like for a number.
        is_numeric: The user says that the column holds numbers.
    """
    if cells.stored_type != "text":
        text = trimmed(cells.text.fill_null(""))
        values = _cast(text, cells.stored_numbers, decimal)
        if values is not None:
            return Column(
                cells=cells,
                written=cells.text,
                text=text,
                codes=np.arange(len(text), dtype=np.int32),
                values=values,
                words=np.isnan(values["."]) & np.isnan(values[","]),
            )
    encoded = cells.text.dictionary_encode(null_encoding="encode")
    codes = np.asarray(encoded.indices)
    text = trimmed(encoded.dictionary.fill_null(""))
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pa.array([tidy(cell) for cell in text.to_pylist()], TEXT)
    if bare_only:
        point = _parse(text, ".", BARE["."])
        comma = _parse(text, ",", BARE[","])
    else:
        spelt = _in_ascii(text)
        point = _parse(spelt, ".", _FORMATTED["."])
        comma = _parse(spelt, ",", _FORMATTED[","])
        if not is_numeric:
            doubtful = _doubtful_negatives(spelt, np.fmin(point, comma))
            point[doubtful] = np.nan
            comma[doubtful] = np.nan
    stored = codes[cells.stored_numbers]
    comma[stored] = point[stored]
    return Column(
        cells=cells,
        written=encoded.dictionary,
        text=text,
        codes=codes,
        values={".": point, ",": comma},
        words=np.isnan(point) & np.isnan(comma),
    )


def _in_ascii(text: pa.Array) -> pa.Array:
    """The text with ASCII in place of full-width digits, typographic minus signs and the like."""
    if pc.all(pc.string_is_ascii(text)).as_py() or not matches(text, _HAS_ASCII_FORM).any():
        return text
    return pa.array([cell.translate(_TO_ASCII) for cell in text.to_pylist()], TEXT)


def _parse(text: pa.Array, mark: str, pattern: str) -> np.ndarray:
    """The value of each cell that matches the pattern under a decimal mark, or NaN."""
    values = np.full(len(text), np.nan)
    readable = matches(text, pattern)
    if readable.any():
        text = text.filter(readable)
        digits = pc.utf8_trim(text, f"{_SYMBOLS}{string.ascii_uppercase}krzłč ()+-'")
        for separator in ".,' ".replace(mark, ""):
            digits = pc.replace_substring(digits, separator, "")
        digits = pc.replace_substring(digits, ",", ".")
        size = np.asarray(pc.utf8_lpad(digits, 1, "0").cast(pa.float64()))
        negative = matches(text, r"^\D*[-(]|-\D*$")
        values[readable] = np.where(negative, 0 - size, size)
    return values


def _doubtful_negatives(text: pa.Array, values: np.ndarray) -> np.ndarray:
    """Which cells are in brackets or end in a minus, in a column that need not be accounts.

    "2-" may be a grade or an open range, "(2)" an item of a list, and "(0.12)" a standard error.
    """
    doubtful = np.zeros(len(text), bool)
    if not (values <= 0).any():
        return doubtful
    numbers = ~np.isnan(values)
    trailing = numbers & matches(text, r"\d\D*-$")
    bracketed = numbers & matches(text, r"\(")
    if not (trailing | bracketed).any() or (numbers & matches(text, _UNIT)).any():
        return doubtful
    if not (numbers & ~trailing & ~bracketed).any():
        return trailing | bracketed
    if not (trailing & matches(text, r"[.,]\d\d")).any():
        doubtful |= trailing
    if not (numbers & matches(text, r"[.,]\d")).any():
        doubtful |= bracketed
    return doubtful


def _cast(
    cells: pa.Array, stored_numbers: np.ndarray, decimal: str | None
) -> dict[str, np.ndarray] | None:
    """A short cut to `Column.values`, for bare numbers whose first cells show the decimal mark.

    Returns None for any other column.
    """
    opening = " ".join(cells[:20].to_pylist()) + " "
    if re.search(r"[^-+.,\deENA ]", opening):
        return None
    mark = None
    if not stored_numbers.all():
        shown = re.search(r"([.,])(\d\d?|\d{4,}) |\b0([.,])", opening)
        if shown:
            mark = shown[1] or shown[3]
            if stored_numbers.any() or decimal not in (None, mark):
                return None
        if mark != ".":
            validity, offsets, data = cells.buffers()
            raw = data.to_pybytes()
            if b"." in raw:
                return None
            if mark == ",":
                buffers = [validity, offsets, pa.py_buffer(raw.replace(b",", b"."))]
                cells = pa.Array.from_buffers(TEXT, len(cells), buffers, offset=cells.offset)
    if pc.min(pc.binary_length(cells)).as_py() <= 2:
        blank = pc.is_in(cells, _BLANKS)
        if blank.true_count:
            cells = pc.if_else(blank, None, cells)
    try:
        values = np.asarray(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    unreadable = np.broadcast_to(np.nan, len(cells))
    return {key: values if mark in (None, key) else unreadable for key in ".,"}
