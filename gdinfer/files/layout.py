"""Finding the header and the rows of data among a file's rows."""

import re

import numpy as np
import pyarrow.compute as pc

from gdinfer._wording import quoted
from gdinfer.files.cells import fold, is_number, matches, trimmed
from gdinfer.files.grid import SAMPLE, Grid, Sheet, left_out, on_lines
from gdinfer.files.options import ReadOptions
from gdinfer.files.remarks import find_remarks

_HEADER_LINES = 10  # rows below the first that names the target, in which a fuller one may follow


def lay_out(grid: Grid, options: ReadOptions, notes: list[str]) -> Sheet:
    """The table in a grid. If its header does not name the target, the columns' names alone."""
    dropped = options.drop_lines.contains(grid.lines)
    rows = np.flatnonzero((grid.filled > 0) & ~dropped)
    if not len(rows):
        raise ValueError("--drop-lines leaves nothing of the file.")
    is_comment = np.asarray(pc.starts_with(grid.leading, "#"))[rows]
    ordinary = rows if is_comment.mean() > 0.95 else rows[~is_comment]
    usual_filled = _commonest(grid.filled[ordinary])
    usual_width = _commonest(grid.widths[ordinary])

    header, names = _header(grid, rows, options, usual_filled, usual_width)
    if fold(options.target) not in map(fold, names):
        return Sheet(names=[name for name in names if name], columns=[], lines=rows[:0])
    if rows[0] < header:
        above = on_lines(grid.lines[rows[rows < header]])
        notes.append(f"Left out {above}, above the header (--header names another line).")

    is_body = ~dropped
    is_body[: header + 1] = False
    is_body[rows[-1] + 1 :] = False
    if options.as_written:
        if grid.delimiter:
            is_body &= (grid.filled > 0) | (grid.widths > 1)  # a blank line has no cells to keep
    else:
        remarks = find_remarks(grid, header, rows[rows > header], usual_width)
        remarks["empty"] = np.flatnonzero(is_body & (grid.filled == 0))
        for reason, found in remarks.items():
            found = found[~options.keep_lines.contains(grid.lines[found])]
            if len(found):
                is_body[found] = False
                example = f", {quoted(grid.leading[found[0]].as_py())}"
                described = reason if reason == "empty" else reason + example
                notes.append(left_out(grid.lines[found], described))
    body = np.flatnonzero(is_body)
    if not len(body):
        raise ValueError("The file has a header but no rows of data.")

    names = _aligned(grid, names, body, notes)
    named = _named_width(names)
    longer_rows = body[grid.reach[body] > named]
    kept = [
        j
        for j, name in enumerate(names)
        if name or _has_text(grid, j, body if j < named else longer_rows)
    ]
    return Sheet(
        names=[names[j] or f"Unnamed: {j}" for j in kept],
        columns=[grid.column(j, body) for j in kept],
        lines=grid.lines[body],
        delimiter=grid.delimiter,
    )


def _commonest(counts: np.ndarray) -> int:
    """The most frequent count, and the largest such in a tie."""
    tally = np.bincount(counts)
    return int(np.flatnonzero(tally == tally.max())[-1])


def _named_width(names: list[str]) -> int:
    return max(j + 1 for j, name in enumerate(names) if name)


def _has_text(grid: Grid, column: int, rows: np.ndarray) -> bool:
    lengths = pc.binary_length(trimmed(grid.column(column, rows).text))
    return bool(pc.max(lengths).as_py())


def _header(
    grid: Grid, rows: np.ndarray, options: ReadOptions, usual_filled: int, usual_width: int
) -> tuple[int, list[str]]:
    """The header's row, and the names in it."""
    if options.header is not None:
        chosen = rows[grid.lines[rows] == options.header]
        if not len(chosen):
            raise ValueError(f"--header is {options.header}, but no row of names is on that line.")
        header = chosen[0]
    elif options.as_written:
        header = rows[0]
    else:
        header = _find_header(grid, rows[:SAMPLE], options.target, usual_filled, usual_width)
    names = grid.row(header)
    if not options.as_written:
        names = _uncommented(grid, names, usual_width) or names
    filled = [name for name in names if name]
    if fold(options.target) not in map(fold, filled) and all(map(is_number, filled)):
        raise ValueError("The file has no header row. Add a first line that names the columns.")
    return header, names


def _find_header(
    grid: Grid, rows: np.ndarray, target: str, usual_filled: int, usual_width: int
) -> int:
    """The fullest row that names the target before the numbers begin, or else the first row."""
    merits: dict[int, tuple[int, float]] = {}
    first_wide_row = None
    numbers_above: list[bool] = []
    for i in rows:
        cells = grid.row(i)
        names = _uncommented(grid, cells, usual_width)
        filled = [name for name in names if name]
        if len(filled) < min(usual_filled, max(2, usual_filled / 2)):
            continue
        if first_wide_row is None:
            first_wide_row = i
        numbers = [is_number(name) for name in names[:50]]
        if merits and len(filled) >= usual_filled and any(numbers):
            break
        # In a row of data, the target's name can only be a label.
        is_data = any(numbers) and numbers == numbers_above
        numbers_above = numbers
        is_near = i <= min(merits, default=i) + _HEADER_LINES
        if is_near and not is_data and fold(target) in map(fold, filled):
            # The column of row names needs no name.
            fullness = len(filled) if names[0] else len(filled) + 1
            # Of equally full rows, take the first that is no comment, or else the last comment.
            rank = i if cells[0].startswith("#") else np.inf
            merits[i] = (min(fullness, usual_filled), rank)
    if merits:
        return max(merits, key=merits.__getitem__)
    return rows[0] if first_wide_row is None else first_wide_row


def _uncommented(grid: Grid, cells: list[str], usual_width: int) -> list[str]:
    """The names in a row that may start with "#", as NumPy writes it; none in a remark."""
    if not cells[0].startswith("#"):
        return cells
    words = re.split(r"\s*[,;\t]\s*|\s+", " ".join(cells).lstrip("# "))
    if len(cells) != usual_width and len(words) == usual_width:
        return words
    too_many = sum(map(bool, cells)) > usual_width
    spaced_remark = grid.delimiter == " " and cells[0] == "#" and len(words) != usual_width - 1
    if too_many or spaced_remark:
        return []
    is_part_of_name = re.match(r"#+$|# ?of ", cells[0]) or fold(cells[0]) in map(fold, cells[1:])
    return cells if is_part_of_name else [cells[0].lstrip("# "), *cells[1:]]


def _aligned(grid: Grid, names: list[str], body: np.ndarray, notes: list[str]) -> list[str]:
    """One name, perhaps empty, for each column of the body."""
    named = _named_width(names)
    widths = grid.widths[body]
    reach = grid.reach[body]
    one_name_short = (widths > named).all() and reach.max() == named + 1 and names[0]
    if grid.delimiter and one_name_short and _could_be_row_names(grid, body):
        if len(names) == named or (widths > len(names)).all():
            notes.append("The header is one name short; took the first column for row names.")
            names = ["", *names]
            named += 1
        elif (reach > named).all():
            raise ValueError(
                "The header is one name short and ends with a separator, so the first or the last "
                "column has no name. Add the name."
            )
    misfits = body[(widths < named) | (reach > len(names))]
    if grid.delimiter and len(misfits):
        raise ValueError(
            f"Line {grid.lines[misfits[0]]} has {grid.widths[misfits[0]]} fields and the header "
            f"has {len(names)}. Look for a missing field, or for a separator or quote inside one. "
            "If the line is not data, leave it out with --drop-lines."
        )
    return (names + [""] * reach.max())[: max(named, reach.max())]


def _could_be_row_names(grid: Grid, body: np.ndarray) -> bool:
    first = trimmed(grid.column(0, body).text)
    are_measurements = matches(first, r"^-\d|^\d*[.,]\d+$").all()
    return len(first.unique()) == len(first) and not are_measurements
