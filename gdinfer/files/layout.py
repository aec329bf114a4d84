"""Finding the header and the body among a file's rows."""

import collections
import re

import numpy as np
import pyarrow.compute as pc

from gdinfer._wording import quoted
from gdinfer.files.cells import LETTER, MISSING, fold, is_number, matches
from gdinfer.files.grid import SAMPLE, Grid, Sheet, on_lines

_NOTE = re.compile(
    r"(?i)(data )?(sources?|(foot)?notes?|quelle|fuente|n\.?b\.?) ?\d*:|[*†‡©¹²³]+ ?\w|# |\(c\) |\(\d+ rows\)"
)


def _commonest(counts: np.ndarray) -> int:
    tally = np.bincount(counts)
    return int(np.flatnonzero(tally == tally.max())[-1])


def lay_out(grid: Grid, target: str, notes: list[str]) -> Sheet:
    """The table in a grid. If no row names the target, the columns' names alone."""
    filled, leading, rows = grid.filled, grid.leading, np.flatnonzero(grid.filled)
    comment = np.asarray(pc.starts_with(leading, "#"))
    ordinary = rows if comment[rows].mean() > 0.95 else rows[~comment[rows]]
    usual, width = _commonest(filled[ordinary]), _commonest(grid.widths[ordinary])
    start, names = _header(grid, rows[:SAMPLE], target, usual, width)
    if fold(target) not in map(fold, names):
        return Sheet(list(filter(None, names)), [], rows[:0])

    def leave_out(out: np.ndarray, why: str) -> None:
        if len(out):
            notes.append(f"Left out {on_lines(grid.lines[out])}{why}.")

    leave_out(rows[rows < start], ", above the header")
    leave_out(start + np.flatnonzero(filled[start : rows[-1]] == 0), ": empty")
    body = rows[rows > start]
    aside = np.zeros(len(filled), bool)
    seen = collections.Counter(
        j for i in body[:5] for j, cell in enumerate(grid.row(i)[:50]) if is_number(cell)
    )
    numeric = [j for j, count in seen.items() if count > len(body[:5]) / 2]
    aside[_footnotes(grid, body, numeric, usual)] = True
    if (
        len(numeric) > 1
    ):  # a row of units or questions under the names has words wherever the others have numbers
        cells = [
            cell
            for j, cell in enumerate(grid.row(body[0]))
            if j in numeric and not re.match(MISSING, cell)
        ]
        aside[body[0]] |= len(cells) > 1 and not any(re.match(r"\W*\d", cell) for cell in cells)
    odd = body[(comment & ((filled < usual) | (grid.widths != width)))[body]]
    aside[odd] |= matches(leading.take(odd), r"^#+(\s|$)") | (filled[odd] == 1)
    lone = body[
        (filled[body] == 1) & (usual > 2)
    ]  # a heading, unless it is a row with another separator
    text = leading.take(lone)
    aside[lone] |= matches(text, rf"{LETTER}|^\W+$") & ~matches(text, r"[,;|\t]-?\d|^[-+\d.eE]+$")
    for i in body[
        np.asarray(pc.equal(leading, leading[start]))[body] & (filled[body] == filled[start])
    ]:
        aside[i] |= list(map(fold, filter(None, grid.row(i)))) == list(
            map(fold, filter(None, grid.row(start)))
        )
    if aside.any():
        leave_out(
            np.flatnonzero(aside),
            f": a repeated header or a note ({quoted(leading[aside.argmax()].as_py())})",
        )
    body = body[~aside[body]]
    if not len(body):
        raise ValueError("The file has a header but no rows of data.")
    reach = grid.reach[body]
    names = _aligned(grid, names, body, reach, notes)
    named = max(j + 1 for j, name in enumerate(names) if name)
    longer = body[reach > named]
    kept = [
        j
        for j, name in enumerate(names)
        if name
        or pc.max(pc.binary_length(grid.column(j, body if j < named else longer)[0])).as_py()
    ]
    names = [names[j] or f"Unnamed: {j}" for j in kept]
    return Sheet(names, [grid.column(j, body) for j in kept], grid.lines[body], grid.delimiter)


def _header(
    grid: Grid, rows: np.ndarray, target: str, usual: int, width: int
) -> tuple[int, list[str]]:
    """The fullest row that names the target before the numbers begin, and its names."""
    found: dict[int, list[str]] = {}
    opening = None

    def merit(item: tuple[int, list[str]]) -> tuple[int, float]:
        """Of equally full rows, the first that is no comment, or else the last comment."""
        i, names = item
        return min(sum(map(bool, names)), usual), i if grid.row(i)[0].startswith("#") else np.inf

    for i in rows:
        names = grid.row(i)
        if names[0].startswith("#"):
            words = re.split(r"\s*[,;\t]\s*|\s+", " ".join(names).lstrip("# "))
            if len(names) != width and len(words) == width:
                names = words
            elif sum(map(bool, names)) > width or (
                grid.delimiter == " " and names[0] == "#" and len(words) != width - 1
            ):
                continue
            elif not re.match(r"#+$|# ?of ", names[0]) and fold(names[0]) not in map(
                fold, names[1:]
            ):
                names[0] = names[0].lstrip("# ")
        filled = list(filter(None, names))
        if len(filled) < min(usual, max(2, usual / 2)):
            continue
        opening = opening or (i, names)
        if found and len(filled) >= usual and any(map(is_number, filled[:50])):
            return max(found.items(), key=merit)
        if i <= min(found, default=i) + 10 and fold(target) in map(fold, filled):
            found[i] = names
    start, names = next(iter(found.items()), opening or (rows[0], grid.row(rows[0])))
    if not found and all(map(is_number, filter(None, names))):
        raise ValueError("The file has no header row. Add a first line that names the columns.")
    return start, names


def _footnotes(grid: Grid, body: np.ndarray, numeric: list[int], usual: int) -> np.ndarray:
    """The last rows, from one that opens a note on, if they lack most of the numbers that the others have."""
    filled, start = grid.filled, len(body)
    for k in range(len(body) - 1, max(0, len(body) - SAMPLE), -1):
        row = grid.row(body[k])
        lead, short = next(filter(None, row)), filled[body[k]] < usual
        cells = [row[j] for j in numeric if j < len(row) and row[j]]
        numbers = sum(bool(is_number(cell) or re.match(MISSING, cell)) for cell in cells)
        marked = _NOTE.match(lead) and not _NOTE.match(next(filter(None, grid.row(body[0]))))
        if not marked and (numbers > len(numeric) / 2 or not (numeric or short)):
            break
        prose = re.search(r"[^\W\d]{2}[: ]+\w", " ".join(row) if grid.delimiter == " " else lead)
        apart = filled[body[k] - 1] == 0
        if (
            marked
            or (prose and (apart or (short and not numbers)))
            or (apart and short and lead.isalpha())
        ):
            start = k
    return body[start:]


def _aligned(
    grid: Grid, names: list[str], body: np.ndarray, reach: np.ndarray, notes: list[str]
) -> list[str]:
    """One name for each column of the body, whose rows have their last filled cells at `reach`."""
    named, widths = max(j + 1 for j, name in enumerate(names) if name), grid.widths[body]
    if grid.delimiter and (widths > named).all() and reach.max() == named + 1 and names[0]:
        lead = grid.column(0, body)[0]
        if len(lead.unique()) == len(lead) and not matches(lead, r"^-\d|^\d*[.,]\d+$").all():
            if len(names) == named or (widths > len(names)).all():
                notes.append("The header is one name short; took the first column for row names.")
                names, named = ["", *names], named + 1
            elif (reach > named).all():
                raise ValueError(
                    "The header is one name short and ends with a separator, so the first or the last column has "
                    "no name. Add the name."
                )
    ragged = body[(widths < named) | (reach > len(names))] if grid.delimiter else body[:0]
    if len(ragged):
        raise ValueError(
            f"Line {grid.lines[ragged[0]]} has {grid.widths[ragged[0]]} fields and the header has {len(names)}. "
            "Look for a missing field, or for a separator or quote inside one."
        )
    return (names + [""] * reach.max())[: max(named, reach.max())]
