"""Finding the rows under the header that cannot be data: units, notes and repeated headers."""

import collections
import re

import numpy as np
import pyarrow.compute as pc

from gdinfer.files.cells import LETTER, fold, is_missing, is_number, matches
from gdinfer.files.grid import SAMPLE, Grid

_OPENS_NOTE = (
    r"(?i)^((data )?(sources?|(foot)?notes?|quelle|fuente|n\.?b\.?) ?\d*:"
    r"|[*†‡©¹²³]+ ?\w|#|\(c\) |\(\d+ rows\))"
)
_PROSE = r"[^\W\d]{2}[:,]? +\w"
_UNIT = re.compile(
    r"(?i)^(?!n/.$).*[/^%°µμ²³$€£]|^[(\[].*[)\]]$|\w\?$"
    r"|^([kmcdnup]?(m|g|l|s|mol|pa|w|wh|j|v|hz|cal)[23]?|mmhg|bpm|ppm|ppb|psi|bar|rpm|db|ha|ft|in"
    r"|lbs?|oz|mph|deg ?[cf]?|iu|(sec|second|min|minute|hr|hour|day|week|month|yr|year)s?|[hdk]"
    r"|usd|eur|gbp|percent|pct|counts?|points)$"
)
# "5 mg" may be a value, but "1/s" and "10^9/L" are units.
_VALUE = re.compile(r"(?!\W?10*\s*([/^*³⁶⁹]|[eE]\d+/))\W*\d")
_MOST_COLUMNS = 200  # that are looked at


def find_remarks(
    grid: Grid, header: int, body: np.ndarray, usual_width: int
) -> dict[str, np.ndarray]:
    """The rows that are not data, by what they are.

    Args:
        grid: The file's cells.
        header: The row of the header.
        body: The rows under it that are not empty.
        usual_width: The number of cells that most rows have.
    """
    repeats = _repeated_headers(grid, header, body)
    body = body[~np.isin(body, repeats)]
    opening = [grid.row(i, _MOST_COLUMNS) for i in body[:30]]
    numeric = _numeric_columns(opening)
    units = body[: _count_rows_of_units(opening, numeric)]
    notes = _notes(grid, body[len(units) :], numeric, usual_width)
    return {"a repeated header": repeats, "units or descriptions": units, "a note": notes}


def _repeated_headers(grid: Grid, header: int, body: np.ndarray) -> np.ndarray:
    def names(i: int) -> list[str]:
        return [fold(cell) for cell in grid.row(i) if cell]

    starts_alike = np.asarray(pc.equal(grid.leading, grid.leading[header]))
    candidates = body[(starts_alike & (grid.filled == grid.filled[header]))[body]]
    wanted = names(header)
    if all(map(is_number, wanted)):
        return body[:0]
    return np.array([i for i in candidates if names(i) == wanted], int)


def _numeric_columns(rows: list[list[str]]) -> set[int]:
    """The columns in which these rows have more numbers than words."""
    balance: collections.Counter[int] = collections.Counter()
    for row in rows:
        for j, cell in enumerate(row):
            if not is_missing(cell):
                balance[j] += 1 if is_number(cell) else -1
    return {j for j, excess in balance.items() if excess > 0}


def _count_rows_of_units(rows: list[list[str]], numeric: set[int]) -> int:
    """How many of the first rows give units or questions where the others have numbers."""
    for count, row in enumerate(rows):
        if all(re.fullmatch(r"[-–—]*", cell) for cell in row):
            continue  # no column has a unit, or the header is underlined
        present = {j: cell for j, cell in enumerate(row) if not is_missing(cell)}
        words = [cell for j, cell in present.items() if j in numeric]
        has_value = any(is_number(word) or re.match("[<>≤≥~]", word) for word in words)
        has_labels = len(present) > len(words)
        words = [word for word in words if not _VALUE.match(word)]
        # A cell that comes again in its column is a label, or a code such as "refused".
        recurs = any(
            later[j : j + 1] == [cell] for j, cell in present.items() for later in rows[count + 1 :]
        )
        describes = any(map(_UNIT.search, words)) or len(set(words)) >= (3 if has_labels else 2)
        if has_value or recurs or not describes:
            return count
    return 0


def _notes(grid: Grid, body: np.ndarray, numeric: set[int], usual_width: int) -> np.ndarray:
    """Comments and headings anywhere, and footnotes at the end."""

    def is_note(i: int, at_end: bool, set_apart: bool) -> bool:
        row = grid.row(i)
        position, lead = next(((j, cell) for j, cell in enumerate(row) if cell), (0, ""))
        in_numeric = [row[j] for j in numeric if j < len(row) and row[j]]
        numbers = sum(map(is_number, in_numeric))
        words = sum(not is_number(cell) and not is_missing(cell) for cell in in_numeric)
        wrong_width = grid.delimiter is not None and len(row) != usual_width
        misfit = wrong_width or position in numeric
        marked = bool(re.match(_OPENS_NOTE, lead))
        if is_number(lead) or (is_missing(lead) and not wrong_width):
            return False
        if grid.filled[i] == 1:
            if not marked and re.search(r"[,;|\t]-?\d", lead):
                return False  # a row with another separator
            is_text = bool(re.search(rf"{LETTER}|^\W+$", lead))
            is_footnote = set_apart or (at_end and bool(re.search(_PROSE, lead)))
            return marked or (is_text and (misfit or is_footnote))
        if numbers > len(numeric) / 2 or not misfit:
            return False
        if marked:
            return wrong_width or words > numbers
        is_prose = bool(re.search(_PROSE, " ".join(row) if grid.delimiter == " " else lead))
        has_no_numbers = wrong_width and words > 0 and numbers == 0
        return is_prose and (set_apart or (at_end and has_no_numbers))

    # Footnotes are the last rows, from one that is a note on, if none of them fits the table.
    footnotes = len(body)
    for k in range(len(body) - 1, max(0, len(body) - SAMPLE), -1):
        i = body[k]
        set_apart = grid.filled[i - 1] == 0
        if is_note(i, at_end=True, set_apart=set_apart):
            footnotes = k
        elif set_apart or not _continues_note(grid, i, numeric, usual_width):
            break
    rest = body[:footnotes]
    irregular = rest[grid.widths[rest] != usual_width]
    marked = irregular[matches(grid.leading.take(irregular), _OPENS_NOTE)]
    is_comment = np.asarray(pc.starts_with(grid.leading, "# "))
    candidates = np.union1d(marked, rest[(is_comment | (grid.filled == 1))[rest]])
    inside = [i for i in candidates if is_note(i, at_end=False, set_apart=False)]
    return np.concatenate([np.array(inside, int), body[footnotes:]])


def _continues_note(grid: Grid, i: int, numeric: set[int], usual_width: int) -> bool:
    """Whether a row could be the later line of a footnote: it is irregular, and has no data."""
    row = grid.row(i)
    irregular = grid.filled[i] == 1 or (grid.delimiter is not None and len(row) != usual_width)
    return irregular and not any(is_number(row[j]) for j in numeric if j < len(row))
