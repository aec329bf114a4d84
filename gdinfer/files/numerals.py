"""Reading a column as numbers: its decimal mark, its format, and the values that mark a gap."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gdinfer._wording import quoted
from gdinfer.files.cells import BARE, TEXT, Cells, Column, matches, scan

INFINITE = r"(?i)^[+−-]?(inf|infinity|∞)$"
_SERIAL_DATES = (36526, 51135)  # a spreadsheet's numbers for the days of 2000 to 2039


class Convention(NamedTuple):
    """What is known about the decimal mark of a whole file.

    Attributes:
        given: The user's choice.
        votes: For each mark, the number of columns that can be read with that mark alone.
        delimiter: The field separator, if the file is text.
    """

    given: str | None
    votes: collections.Counter[str]
    delimiter: str | None


def own_marks(column: Column, missing: np.ndarray) -> set[str]:
    """The decimal marks that some cell of the column needs."""
    point = ~np.isnan(column.values["."]) & ~missing
    comma = ~np.isnan(column.values[","]) & ~missing
    needed = {".": point & ~comma, ",": comma & ~point}
    return {mark for mark, entries in needed.items() if entries.any()}


def could_be_choices(column: Column, missing: np.ndarray) -> bool:
    """Whether cells such as "2" and "1,3" could be the boxes ticked in a questionnaire."""
    choices = r"^[1-9]\d?(,[1-9]\d?)*$"
    if not (matches(column.text[:50], choices) | missing[:50]).all():
        return False
    text = column.text.filter(~missing).unique()
    if not matches(text, choices).all():
        return False
    ticked = [cell.split(",") for cell in text.to_pylist()]
    lengths = {len(boxes) for boxes in ticked}
    return len(lengths) > 1 and all(len(set(boxes)) == len(boxes) for boxes in ticked)


def has_decimal_commas(convention: Convention) -> bool:
    """Whether the file's other columns, or its semicolons, show that "1,3" is a number."""
    if convention.given:
        return convention.given == ","
    if convention.votes["."]:
        return False
    return convention.votes[","] > 0 or convention.delimiter == ";"


def decimal_mark(
    name: str, column: Column, missing: np.ndarray, convention: Convention, notes: list[str]
) -> str:
    """A column's decimal mark. Its own cells settle it, unless all are like "950" and "3.125"."""
    if convention.given:
        return convention.given
    marks = own_marks(column, missing)
    if len(marks) > 1:
        raise ValueError(
            f"The column {name!r} mixes decimal points and commas. Write all its numbers one way, "
            "or name it in --categorical or --drop."
        )
    point = column.values["."]
    comma = column.values[","]
    ambiguous = (point != comma) & ~column.words & ~missing
    if marks or not ambiguous.any():
        return max(marks, default=".")

    cell = column.first(ambiguous)[1]
    written, other = (",", ".") if "," in cell else (".", ",")
    votes = convention.votes
    # Whoever writes 1.200 for 1.2 would write 950.000, and not 950.
    largest_whole = np.abs(point[(point == comma) & ~missing]).max(initial=0)
    padded = matches(column.text.filter(ambiguous), r"0\D*$").any()
    looks_grouped = bool((largest_whole and padded) or largest_whole >= 100)

    if votes[other] and not votes[written]:
        # To multiply by 1000 takes two signs, since one other column may be an odd one.
        signs = votes[other] + int(looks_grouped)
        if convention.delimiter == ",":
            signs = signs + 1 if other == "." else 0
        if signs >= 2:
            return other
    elif votes[written] and not votes[other]:
        if not (largest_whole and padded):
            return written
    elif written == "." and convention.delimiter != ";" and not (votes[","] or looks_grouped):
        notes.append(
            "Read points before three digits as decimal points. If they separate thousands, give "
            "--decimal ,"
        )
        return written
    raise ValueError(
        f"In {name!r}, {cell!r} could have a decimal mark or a thousands separator. Say which is "
        "the decimal mark: --decimal . or --decimal ,"
    )


def equal_to_any(column: Column, marks: Sequence[str], decimal: str | None) -> np.ndarray:
    """Which entries are the same number as one of `marks`, however either is spelt.

    With no `decimal` mark, a cell such as "9.999", which has two readings, equals nothing.
    """
    given = scan(Cells(pa.array(marks, TEXT), np.zeros(len(marks), bool)), None)
    # A mark is spelt as in Python, or as in the file.
    wanted = np.concatenate([_reading(given, mark, fall_back=True) for mark in {".", decimal}])
    wanted = wanted[~np.isnan(wanted)]
    if column.cells.stored_type == "float32":
        with np.errstate(over="ignore"):
            wanted = wanted.astype(np.float32)
    return np.isin(_reading(column, decimal, fall_back=decimal is None), wanted)


def _reading(column: Column, decimal: str | None, fall_back: bool) -> np.ndarray:
    """Each entry's value under a mark, or with `fall_back`, under the only one that reads it."""
    point = column.values["."]
    comma = column.values[","]
    preferred = column.values[decimal] if decimal else np.where(point == comma, point, np.nan)
    if not fall_back:
        return preferred
    return np.where(np.isnan(point) | np.isnan(comma), np.fmax(point, comma), preferred)


def numbers(
    name: str, column: Column, missing: np.ndarray, mark: str, lines: np.ndarray, notes: list[str]
) -> np.ndarray:
    """A column as floats, with NaN for gaps."""
    values = np.where(column.words_like(INFINITE), np.inf, column.values[mark])
    values[missing] = np.nan
    unreadable = np.isnan(values) & ~missing
    if unreadable.any():
        row, cell = column.first(unreadable)
        remedy = "If it marks a missing value, give it to --na."
        if cell.endswith((")", "-")):
            remedy = "If it is a negative number, name the column in --numeric."
        raise ValueError(
            f"The column {name!r} holds numbers, but line {lines[row]} has {quoted(cell)}. "
            f"{remedy} Otherwise correct it, leave the line out with --drop-lines, or name the "
            "column in --drop or --categorical."
        )
    if not column.is_bare:
        _note_format(name, column, values, mark, notes)
    if _SERIAL_DATES[0] <= values.min() <= values.max() <= _SERIAL_DATES[1] and are_whole(values):
        notes.append(
            f"Read {name!r} as numbers, though they could be a spreadsheet's serial dates."
        )
    return values[column.codes]


def _note_format(
    name: str, column: Column, values: np.ndarray, mark: str, notes: list[str]
) -> None:
    """Report a currency, a thousands separator or the like. Refuse a mixture of units."""
    present = np.isfinite(values)
    formatted = present & ~matches(column.text, BARE[mark])
    formatted[column.codes[column.cells.stored_numbers]] = False
    if not formatted.any():
        return
    units = column.units(present)
    if len(units - {""}) > 1 or units >= {"%", ""}:
        raise ValueError(
            f"The column {name!r} mixes units ({sorted(units)}). Write all its cells in one unit, "
            "or name it in --categorical or --drop."
        )
    negative = formatted & (values < 0)
    row, cell = column.first(negative if negative.any() else formatted)
    notes.append(
        f"In {name!r}, read {quoted(cell)} as {values[column.codes[row]]:.15g}, and other cells "
        "likewise (--categorical keeps them as text)."
    )


def are_whole(values: np.ndarray) -> bool:
    return bool((values == np.floor(values)).all())
