"""From a file to features and a target, with a note of everything that was left out or retyped."""

import collections
import difflib
import itertools
import pathlib
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from gdinfer._files import FilePath
from gdinfer._wording import listing, quoted
from gdinfer.files import limits, meaning
from gdinfer.files.cells import UNSAVED, Column, each, fold
from gdinfer.files.formats import read_sheet
from gdinfer.files.grid import Sheet, on_lines
from gdinfer.files.totals import find_totals


class Table(NamedTuple):
    """What `read_table` found. Rows are indexed by their line in the file.

    Attributes:
        features: Columns of floats, and of the category dtype for labels.
        target: Floats, or text for labels.
        notes: A sentence for everything that was left out or retyped.
        weights: The column of weights, if one was named.
        offset: The offset plus the log of the exposure, if either was named.
    """

    features: pd.DataFrame
    target: pd.Series
    notes: list[str]
    weights: pd.Series | None = None
    offset: pd.Series | None = None


def read_table(
    file: FilePath,
    target: str,
    *,
    weights: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    categorical: Sequence[str] = (),
    na: Sequence[str | float] | None = None,
    drop_missing: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a CSV, TSV, xlsx or Parquet file as `gdinfer fit` does, ready for an estimator.

    Args:
        file: The file, whose format is told from its content. It may be packed with gzip, bzip2 or xz.
        target: The column to predict. Letter case and spacing do not matter in any name.
        weights: A column to set aside as the rows' weights.
        offset: A column to set aside as a known term of the linear predictor.
        exposure: A column whose logarithm is such a term, as for counts over unequal times.
        drop: Columns to leave out.
        keep: Columns to keep as they are, though they look like identifiers, codes or dates.
        categorical: Columns to read as labels.
        na: The marks for a missing value, in place of the usual ones such as "NA" and "-". An empty cell is always
            missing, and so are the usual marks among numbers.
        drop_missing: Leave out rows with missing values, which are otherwise an error.
        sheet: A workbook's sheet; by default the one that has the target.
        encoding: The text encoding, if it is not detected.
        delimiter: The field separator, if it is not detected.
        decimal: The decimal mark, "." or ",", if the file leaves it open.

    Returns:
        `features`, `target` and `notes`, which say what was left out or retyped.

    Raises:
        ValueError: If the file is faulty, ambiguous or too large. The message names the place, and the remedy by
            its flag: `--drop-missing` is `drop_missing` here.
    """
    path, notes = pathlib.Path(file), list[str]()
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", but is {decimal!r}.')
    found = _named(read_sheet(path, target, notes, sheet, encoding, delimiter))
    target = _find([target], found.names, "--target", joined=False)[0]
    keep, categorical = (
        _find(keep, found.names, "--keep"),
        _find(categorical, found.names, "--categorical"),
    )
    drop, roles = _find(drop, found.names, "--drop"), {"target": target}
    for role, name in (("weights", weights), ("offset", offset), ("exposure", exposure)):
        if name is not None:
            roles[role] = _find([name], found.names, f"--{role}", joined=False)[0]
    for role, name in roles.items():
        if name in drop:
            raise ValueError(f"{name!r} is the {role}, so it cannot be dropped.")
        if others := [other for other in roles if other != role and roles[other] == name]:
            raise ValueError(
                f"{name!r} cannot be both the {role} and the {others[0]}. Name another column."
            )
    if drop:
        notes.append(f"Left out, as asked: {listing(drop)}.")

    # Columns that are dropped still help to find the totals, whose label they may hold.
    scanned = each(
        lambda cells: Column.of(cells[0], cells[1], decimal), found.columns, len(found.lines)
    )
    columns = dict(zip(found.names, scanned, strict=True))
    marks = {
        name: column.marks for name, column in columns.items() if name not in (*drop, *categorical)
    }
    overall = set().union(
        *(m for name, m in marks.items() if m and columns[name].words.mean() <= 0.5)
    )
    likely = {name: decimal or max(marks.get(name) or overall, default=".") for name in columns}
    numeric = (c.values[likely[name]][c.codes] for name, c in columns.items() if not c.words.all())
    rows = ~find_totals(scanned, list(itertools.islice(numeric, 50)), found.lines, notes)
    if not rows.any():
        raise ValueError(f"The file has a header but no rows of data. {' '.join(notes)}")
    frame, lines = {}, found.lines[rows]
    kept, gaps = {*roles.values(), *keep, *categorical}, None if na is None else _several(na)
    given = _Given(kept, set(categorical), gaps, decimal, overall, found.delimiter)
    for name, (cells, typed) in zip(found.names, found.columns, strict=True):
        if name not in drop:
            column = (
                columns[name] if rows.all() else Column.of(cells.filter(rows), typed[rows], decimal)
            )
            frame[name] = _typed(name, column, lines, given, likely[name], notes)
    if "," in overall and not decimal:
        notes.append("Read commas in numbers as decimal marks.")
    frame = _complete(
        {name: x for name, x in frame.items() if x is not None}, lines, drop_missing, notes
    )
    if len(frame.columns) == len(roles):
        raise ValueError(f"No feature is left beside the target {target!r}. {' '.join(notes)}")
    y = frame.pop(roles.pop("target"))
    aside = {role: _set_aside(frame.pop(name), role, notes) for role, name in roles.items()}
    known = [aside[role] for role in ("offset", "exposure") if role in aside]
    y, notes = y if y.dtype.kind == "f" else y.astype(str), list(dict.fromkeys(notes))
    return Table(frame, y, notes, aside.get("weights"), sum(known) if known else None)


def _set_aside(column: pd.Series, role: str, notes: list[str]) -> pd.Series:
    """The column of weights, offsets or exposures; the last as logarithms."""
    if column.dtype.kind != "f":
        raise ValueError(
            f"--{role} needs numbers, but {column.name!r} has labels such as {quoted(column.iloc[0])}."
        )
    bad = {"weights": column < 0, "exposure": column <= 0}.get(role)
    if bad is not None and bad.any():
        raise ValueError(
            f"The {role} {column.name!r} must be {'at least' if role == 'weights' else 'above'} 0, unlike on "
            f"{on_lines(column.index[bad])}. Correct or remove those rows."
        )
    notes.append(f"Took {column.name!r} as the {role}, and not as a feature.")
    return np.log(column) if role == "exposure" else column


class _Given(NamedTuple):
    """The user's wishes, and the decimal marks and delimiter of the whole file."""

    kept: set[str]
    categorical: set[str]
    na: list[str] | None
    decimal: str | None
    marks: set[str]
    delimiter: str | None


def _typed(
    name: str, column: Column, lines: np.ndarray, given: _Given, likely: str, notes: list[str]
) -> Any:
    """A column as floats or as categories, or None if it is no feature."""
    longest, subject = pc.max(pc.binary_length(column.text)).as_py(), f"A cell of {name!r}"
    limits.require_within(
        limits.CELL_LENGTH, longest, "bytes", subject, "Leave the column out with --drop."
    )
    if (unsaved := column.words_like(f"^{re.escape(UNSAVED)}$")).any():
        raise ValueError(
            f"The column {name!r} has a formula with no saved value, on line {lines[column.first(unsaved)[0]]}. Open "
            "the workbook in a spreadsheet, recalculate and save it, or leave the column out with --drop."
        )
    missing = meaning.gaps(name, column, given.na, name in given.categorical, notes)
    numeric = name not in given.categorical and meaning.holds_numbers(column, missing)
    role: str | None = "numbers" if numeric else "labels"
    if name not in given.kept:
        role = meaning.role(
            name, column, missing, column.values[likely][column.codes] if numeric else None, notes
        )
    if role == "numbers":
        mark = given.decimal or meaning.decimal_mark(
            name, column, given.marks, given.delimiter, notes
        )
        return meaning.numbers(name, column, missing, mark, lines, notes)
    if role and not numeric and name not in given.categorical and (~column.words & ~missing).any():
        text = quoted(column.first(column.words & ~missing)[1])
        notes.append(f"{name!r} mixes numbers with text such as {text}; read it as categories.")
    return role and meaning.categories(name, column, missing, notes)


def _named(sheet: Sheet) -> Sheet:
    """Tidy the names, which must differ."""
    limits.require_within(
        limits.CELL_LENGTH, max(map(len, sheet.names), default=0), "bytes", "A name", "Shorten it."
    )
    names = [re.sub(r"^'(.+)'$", r"\1", " ".join(name.split())) for name in sheet.names]
    if sheet.columns and (
        twins := [name for name, count in collections.Counter(names).items() if count > 1]
    ):
        raise ValueError(f"Two columns are named {quoted(twins[0])}. Rename one.")
    return sheet._replace(names=names)


def _several(items: Any) -> list[str]:
    return [
        str(item)
        for item in (
            items if isinstance(items, Iterable) and not isinstance(items, str) else [items]
        )
    ]


def _find(
    wanted: Sequence[str], names: Collection[str], option: str, joined: bool = True
) -> list[str]:
    """The columns that a user means, whatever the case and spacing. Names may be `joined` by commas."""
    found = []
    for name in _several(wanted):
        matches = (
            [name] if name in names else [other for other in names if fold(other) == fold(name)]
        )
        if not matches and joined and "," in name:
            matches = _find(name.split(","), names, option)
        elif len(matches) > 1:
            raise ValueError(
                f"{option} {name!r} could mean {listing(matches)}. Give the exact spelling."
            )
        elif not matches:
            close = difflib.get_close_matches(name, names, 1)
            hint = (
                f"Did you mean {close[0]!r}?"
                if close
                else f"The columns are {listing(list(names))}."
            )
            encoding = "" if name.isascii() else " If they look misspelt, give --encoding."
            raise ValueError(f"{option} {name!r} is not a column. {hint}{encoding}")
        found += matches
    return found


def _complete(
    columns: dict[str, Any], lines: np.ndarray, drop_missing: bool, notes: list[str]
) -> pd.DataFrame:
    bad = {
        name: x.isna() if isinstance(x, pd.Categorical) else ~np.isfinite(x)
        for name, x in columns.items()
    }
    rows = np.any(list(bad.values()), axis=0)
    if rows.any():
        where = (
            f"in {listing([name for name in bad if bad[name].any()])}, on {on_lines(lines[rows])}"
        )
        if not drop_missing or rows.all():
            raise ValueError(
                f"Values are missing or infinite {where}. Fill them in, leave the columns out with --drop, or the "
                "rows with --drop-missing. If a label was taken for a gap, list the true marks of gaps with --na."
            )
        notes.append(f"Left out {rows.sum()} of {len(rows)} rows, with values missing {where}.")
        columns = {
            k: x[~rows].remove_unused_categories() if isinstance(x, pd.Categorical) else x[~rows]
            for k, x in columns.items()
        }
    return pd.DataFrame(columns, index=lines[~rows])
