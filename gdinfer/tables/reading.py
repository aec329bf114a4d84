"""From a file to features and a target, with a note of everything that was left out or retyped."""

import collections
import difflib
import pathlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gdinfer.tables import cells
from gdinfer.tables.grid import Grid, fold, read_grid
from gdinfer.tables.wording import listing

_ID = re.compile(r"(.*[\W_])?(id|uuid)|(row|obs|case|record|sample|subject|patient)?[\W_]?(id|no\.?|nr\.?|names?)")
_COUNTER = re.compile(r"index|idx|row|obs|case|record|sample|subject|patient|number|#|\.\.\.1")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?|mean|average")


class Table(NamedTuple):
    features: pd.DataFrame
    target: pd.Series
    notes: list[str]


def read_table(
    file: str | pathlib.Path,
    target: str,
    *,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    categorical: Sequence[str] = (),
    drop_missing: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a table. The options are those of `gdinfer fit`."""
    notes: list[str] = []
    grid = read_grid(pathlib.Path(file), target, notes, sheet, encoding, delimiter)
    columns, lines = _columns(grid, target, notes)
    target = _find([target], columns, "--target")[0]
    keep, categorical = _find(keep, columns, "--keep"), _find(categorical, columns, "--categorical")
    if target in (dropped := _find(drop, columns, "--drop")):
        raise ValueError(f"{target!r} is the target, so it cannot be dropped.")
    if dropped:
        notes.append(f"Left out, as asked: {listing(dropped)}.")
    columns = {name: column for name, column in columns.items() if name not in dropped}
    marks = _decimal_marks({k: v for k, v in columns.items() if k not in categorical}, grid, decimal, notes)

    frame = {}
    for name, column in columns.items():
        if name not in (target, *keep, *categorical) and (reason := _why_no_feature(name, column)):
            notes.append(f"Left out {name!r}: {reason} (--keep overrides this).")
            continue
        values = None if name in categorical else cells.numbers(name, column, lines, marks[name], notes)
        frame[name] = cells.categories(name, column, notes) if values is None else values
    table = _complete(_without_totals(pd.DataFrame(frame, index=lines), notes), drop_missing, notes)
    if table.shape[1] < 2:
        raise ValueError(f"No feature is left beside the target {target!r}. {' '.join(notes)}")
    return Table(table.drop(columns=target), table[target], notes)


def _find(wanted: Sequence[str], columns: dict[str, Any], option: str) -> list[str]:
    """The columns that a user means, whatever the case and spacing. Names may be joined by commas."""
    found = []
    for name in wanted:
        matches = [name] if name in columns else [column for column in columns if fold(column) == fold(name)]
        if not matches and "," in name:
            matches = _find(name.split(","), columns, option)
        elif len(matches) > 1:
            raise ValueError(f"{option} {name!r} could mean {listing(matches)}. Give the exact spelling.")
        elif not matches:
            raise _no_such_column(option, name, list(columns))
        found += matches
    return found


def _no_such_column(option: str, name: str, columns: list[str]) -> ValueError:
    close = difflib.get_close_matches(name, columns, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(columns)}."
    encoding = "" if name.isascii() else " If they look misspelt, give --encoding."
    return ValueError(f"{option} {name!r} is not a column. {hint}{encoding}")


def _filled(row: list[Any]) -> int:
    return len(row) - row.count("")


def _columns(grid: Grid, target: str, notes: list[str]) -> tuple[dict[str, list[Any]], list[int]]:
    """Find the header and the body. Return the cells by column name, and the line of each row."""
    rows = {line: row for line, row in grid.rows.items() if _filled(row)}
    if not rows:
        raise ValueError("The file is empty. It needs a header row and one row per sample.")
    usual = collections.Counter(map(_filled, rows.values())).most_common(1)[0][0]
    opening = [line for line in list(rows)[:100] if _filled(rows[line]) >= min(usual, max(2, usual / 2))]
    start = next((line for line in opening if fold(target) in map(fold, rows[line])), None)
    if start is None:
        names = [str(cell) for cell in rows[(opening or list(rows))[0]]]
        if all(cells.number(name, ".") is not None for name in names):
            raise ValueError("The file has no header row. Add a first line that names the columns.")
        raise _no_such_column("--target", target, names)
    header = [" ".join(str(cell).split()) for cell in rows[start]]
    if above := [line for line in rows if line < start]:
        notes.append(f"Left out {_lines(above)}, above the header.")
    body = {line: row for line, row in rows.items() if line > start}
    if empty := [line for line in grid.rows if start < line < max(rows) and line not in rows]:
        notes.append(f"Left out {_lines(empty)}: empty.")
    asides = [line for line, row in body.items() if row == rows[start] or _is_aside(row, usual)]
    if asides:
        notes.append(f"Left out {_lines(asides)}: a repeated header, a comment or a total.")
    body = {line: row for line, row in body.items() if line not in asides}
    if not body:
        raise ValueError("The file has a header but no rows of data.")

    if all(len(row) == len(header) + 1 for row in body.values()) and any(row[-1] != "" for row in body.values()):
        header = ["", *header]  # R's write.table has no header cell above its row names
    width = max(i + 1 for i, name in enumerate(header) if name)
    for line, row in body.items():
        if len(row) < width or _filled(row[len(header) :]):
            raise ValueError(
                f"Line {line} has {len(row)} fields and the header has {len(header)}. Look for a missing field, "
                "or for a separator or quote inside one."
            )
    columns: dict[str, list[Any]] = {}
    for i, name in enumerate(header):
        column = [row[i] if i < len(row) else "" for row in body.values()]
        if name in columns:
            raise ValueError(f"Two columns are named {name!r}. Rename one.")
        if name or _filled(column):
            columns[name or f"Unnamed: {i}"] = column
    return columns, list(body)


def _is_aside(row: list[Any], usual: int) -> bool:
    first = next(cell for cell in row if cell != "")
    if not isinstance(first, str) or _filled(row) >= usual:
        return False
    lone_text = (
        _filled(row) == 1 and usual > 2 and cells.number(first, ".") is None and cells.number(first, ",") is None
    )
    return lone_text or first.startswith("# ") or bool(_TOTAL.fullmatch(fold(first)))


def _lines(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listing(lines)}"


def _decimal_marks(columns: dict[str, list[Any]], grid: Grid, given: str | None, notes: list[str]) -> dict[str, str]:
    """Each column's decimal mark: its own if its cells settle it, else that of the rest of the file."""
    if given:
        return dict.fromkeys(columns, given)
    evidence = {name: cells.decimal_evidence(column) for name, column in columns.items()}
    overall = set().union(*(demanded for demanded, _ in evidence.values()))
    marks = {}
    for name, (demanded, ambiguous) in evidence.items():
        options = demanded or overall
        usual = ambiguous is not None and "," not in ambiguous and grid.delimiter != ";"
        if len(demanded) > 1:
            raise ValueError(f"The column {name!r} mixes decimal points and commas. Write all its numbers one way.")
        if ambiguous and len(options) != 1 and not (usual and not options):
            raise ValueError(
                f"In {name!r}, {ambiguous!r} could have a decimal mark or a thousands separator. "
                "Say which is the decimal mark: --decimal . or --decimal ,"
            )
        marks[name] = "," if options == {","} else "."
    if "," in overall:
        notes.append("Read commas in numbers as decimal marks.")
    return marks


def _why_no_feature(name: str, column: list[Any]) -> str | None:
    present = [cell for cell in column if not cells.is_missing(cell)]
    if not present:
        return "it is empty"
    if all(map(cells.is_date, present)):
        return "it holds dates or times"
    distinct, folded = len(set(present)), fold(re.sub(r"(?<=[a-z])(?=I[Dd]$)", " ", name))
    if _ID.fullmatch(folded) and distinct > 0.9 * len(present):
        return "it looks like an identifier"
    if distinct <= max(len(present) / 2, 5):
        return None
    if all(cells.number(cell, ".") is None and cells.number(cell, ",") is None for cell in present):
        return "it is text that differs in most rows, like a name"
    values = np.array([cells.number(cell, ".") for cell in present], float)
    whole = distinct == len(present) and (values % 1 == 0).all()
    if folded.startswith("unnamed: ") and whole:
        return "it looks like row names"
    if _COUNTER.fullmatch(folded) and whole and (np.diff(values) == 1).all():
        return "it counts the rows"
    return None


def _without_totals(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    values = table.select_dtypes("number").to_numpy()
    if values.shape[0] > 5 and values.shape[1] > 1:
        with np.errstate(invalid="ignore"):
            sums = np.isclose(values[-1], np.nansum(values[:-1], 0), rtol=1e-4)
        if sums.all() and values[-1].any():
            notes.append(f"Left out line {table.index[-1]}: it is the sum of the others.")
            return table.iloc[:-1]
    return table


def _complete(table: pd.DataFrame, drop_missing: bool, notes: list[str]) -> pd.DataFrame:
    bad = table.isna() | table.isin([np.inf, -np.inf])
    rows = bad.any(axis=1)
    if not rows.any():
        return table
    where = f"in {listing(list(table.columns[bad.any()]))}, on {_lines(list(table.index[rows]))}"
    if not drop_missing or rows.all():
        raise ValueError(
            f"Values are missing or infinite {where}. Fill them in, leave the columns out with --drop, or the rows "
            "with --drop-missing."
        )
    notes.append(f"Left out {rows.sum()} of {len(rows)} rows, with values missing {where}.")
    return table[~rows]
