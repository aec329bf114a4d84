"""From the cells of a column to numbers or categories."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from gdinfer.tables.grid import fold

_SPREADSHEET_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
MISSING = {"", "na", "n/a", "nan", "null", "?", ".", "-", "--", "–", "—", "<na>"} | _SPREADSHEET_ERRORS
_UNIT = re.compile(r"[%$€£¥]")
_SHAPES = {
    ".": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?"),
}
_SPELLING = str.maketrans({"−": "-", "–": "-", "\u202f": " ", "\u2009": " ", "’": "'"})
_SPELLING |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width digits and signs
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][a-z]{3,9}\.?[- ]\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?, \d{4})"
    r"([ t].*)?|\d\d?:\d\d(:\d\d.*)?",
    re.IGNORECASE,
)


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING


def is_date(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_DATE.fullmatch(cell))


def number(cell: Any, decimal: str) -> float | None:
    """The value of a cell under a decimal mark, or None. Currency and per cent signs are passed over."""
    if not isinstance(cell, str):
        return float(cell)
    text = cell
    if not _SHAPES[decimal].fullmatch(text):
        text = _UNIT.sub("", cell.translate(_SPELLING)).strip().removeprefix("'").replace("- ", "-")
        if text.casefold().lstrip("+-") in ("inf", "infinity"):
            return float(text)
        if (text.startswith("(") and text.endswith(")")) or text.endswith("-"):  # accountants' negatives
            text = "-" + text.strip("()- ")
        if not _SHAPES[decimal].fullmatch(text):
            return None
    grouping = "," if decimal == "." else "."
    return float(text.replace(grouping, "").replace(" ", "").replace("'", "").replace(",", "."))


def decimal_evidence(cells: Iterable[Any]) -> tuple[set[str], str | None]:
    """The decimal marks that some cell demands, and a cell such as 1,234 that either mark could read."""
    demanded, ambiguous = set(), None
    for cell in set(cells):
        if isinstance(cell, str) and ("," in cell or "." in cell):
            point, comma = number(cell, "."), number(cell, ",")
            if point is not None and comma is not None:
                ambiguous = min(ambiguous or cell, cell)
            elif point is not None or comma is not None:
                demanded.add("." if comma is None else ",")
    return demanded, ambiguous


def numbers(name: str, cells: list[Any], lines: list[int], decimal: str, notes: list[str]) -> np.ndarray | None:
    """A column as floats with NaN for missing cells, or None if it is text."""
    values = {cell: np.nan if is_missing(cell) else number(cell, decimal) for cell in set(cells)}
    text = [i for i, cell in enumerate(cells) if values[cell] is None]
    distinct = sum(value is not None and value == value for value in values.values())
    # A few numerals among labels ("1", "2", "3+") are categories. Many are numbers with a fault.
    if text and (distinct <= 5 or distinct < len({cells[i] for i in text})):
        if distinct:
            notes.append(f"{name!r} mixes numbers with text such as {cells[text[0]]!r}; read it as categories.")
        return None
    if text:
        raise ValueError(
            f"The column {name!r} holds numbers, but line {lines[text[0]]} has {cells[text[0]]!r}. Correct or "
            "remove that line, or name the column in --drop or --categorical."
        )
    units = {"".join(_UNIT.findall(c)) for c, value in values.items() if isinstance(c, str) and value == value != 0}
    if len(units - {""}) > 1 or ("%" in units and "" in units):
        raise ValueError(f"The column {name!r} mixes units ({sorted(units)}). Write all its cells in one unit.")
    if units - {""}:
        notes.append(f"Read {name!r} as plain numbers, without the sign {max(units)}.")
    column = np.array([values[cell] for cell in cells], float)
    if column.min() >= 36526 and column.max() <= 51135 and not (column % 1).any():  # the years 2000 to 2039
        notes.append(f"Read {name!r} as numbers, though they could be a spreadsheet's serial dates.")
    return column


def categories(name: str, cells: list[Any], notes: list[str]) -> np.ndarray:
    """A column as text with None for missing cells. Longer labels that differ in case alone are merged."""
    spellings: dict[str, str] = {}
    labels = {}
    for cell in dict.fromkeys(cells):
        text = str(cell)
        # Short labels keep their case: AA, Aa and aa are three genotypes.
        kept = len(text) < 3 and fold(text) != "no"
        labels[cell] = None if is_missing(cell) else text if kept else spellings.setdefault(fold(text), text)
        if labels[cell] not in (None, text):
            notes.append(f"In {name!r}, read {text!r} as {labels[cell]!r}.")
    return np.array([labels[cell] for cell in cells], object)
