"""From a file to features and a target.

The reader drops, merges or retypes only on evidence that cannot be read another way. Otherwise it
keeps the data as written, or asks by raising an error that names an option. Each thing that it
does by itself adds a note, which names the option that undoes it, and `as_written` turns all off.
"""

import difflib
import pathlib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gdinfer._files import FilePath
from gdinfer._wording import listing, quoted
from gdinfer.files import limits
from gdinfer.files.cells import fold
from gdinfer.files.columns import Selection, Values, typed_columns
from gdinfer.files.formats import read_sheet
from gdinfer.files.grid import on_lines
from gdinfer.files.options import LineNumbers, LineRanges, ReadOptions, as_strings


class Table(NamedTuple):
    """What `read_table` found. Rows are indexed by their line in the file.

    Attributes:
        features: Columns of floats, and of the category dtype for labels.
        target: Floats, or text for labels. Categories that a Parquet file stores stay categories.
        notes: A sentence for everything that was left out, merged or retyped.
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
    numeric: Sequence[str] = (),
    ignore_case: Sequence[str] = (),
    na: Sequence[str | float] | None = None,
    drop_missing: bool = False,
    header: int | None = None,
    keep_lines: LineNumbers = (),
    drop_lines: LineNumbers = (),
    fill_merged: bool = True,
    as_written: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a CSV, TSV, xlsx or Parquet file as `gdinfer fit` does, ready for an estimator.

    The reader drops, merges or retypes only on evidence that cannot be read another way, and says
    so in `notes`. Otherwise it keeps the data as written, or raises an error that asks.

    Args:
        file: The file, whose format is told from its content. It may be compressed with gzip,
            bzip2 or xz.
        target: The column to predict. Letter case and spacing do not matter in any name.
        weights: A column to set aside as the rows' weights.
        offset: A column to set aside as a known term of the linear predictor.
        exposure: A column whose logarithm is such a term, as for counts over unequal times.
        drop: Columns to leave out.
        keep: Columns to keep as they are, though they look like identifiers, codes or dates.
        categorical: Columns to read as labels.
        numeric: Columns to read as numbers, though they look like codes or are stored as text.
        ignore_case: Columns in which labels that differ only in letter case are the same.
        na: The marks for a missing value, in place of the usual ones such as "NA" and "-". A
            number matches however it is spelt. An empty cell is always missing, and so are the
            usual marks in a column of numbers.
        drop_missing: Leave out rows with missing values, which are otherwise an error.
        header: The line that names the columns, counting from 1. By default it is the one that
            names the target.
        keep_lines: Lines that are data, though they look like totals, units or notes. Give
            numbers, or ranges such as "7-12".
        drop_lines: Lines to leave out, in the same form.
        fill_merged: Give each row the value of a workbook's cell that is merged over several.
        as_written: Drop, merge and retype nothing unasked. The first line is the header, every
            other line is data, every column stays, only empty cells are missing, and only plain
            numerals are numbers.
        sheet: A workbook's sheet; by default the one that names the target.
        encoding: The text encoding, if it is not detected.
        delimiter: The field separator, if it is not detected.
        decimal: The decimal mark, "." or ",", if the file leaves it open.

    Returns:
        The features, the target, and notes on what was left out, merged or retyped.

    Raises:
        ValueError: If the file is faulty, ambiguous or too large. The message names the place,
            and the remedy by its command-line flag: `--drop-missing` is `drop_missing` here.
    """
    path = pathlib.Path(file)
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", but is {decimal!r}.')
    if header is not None and (not isinstance(header, int | np.integer) or header < 1):
        raise ValueError(f"header must be a line number, counting from 1, but is {header!r}.")
    options = ReadOptions(
        target=str(target),
        as_written=as_written,
        header=header,
        keep_lines=LineRanges.parse(keep_lines, "--keep-lines"),
        drop_lines=LineRanges.parse(drop_lines, "--drop-lines"),
        na=None if na is None else as_strings(na),
        fill_merged=fill_merged,
        sheet=None if sheet is None else str(sheet),
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
    )
    notes: list[str] = []
    found = read_sheet(path, options, notes)
    names = _tidy_names(found.names)

    wanted = {"target": target, "weights": weights, "offset": offset, "exposure": exposure}
    roles = {
        role: _find_one(str(name), names, f"--{role}")
        for role, name in wanted.items()
        if name is not None
    }
    selection = Selection(
        roles=set(roles.values()),
        drop=_find_all(drop, names, "--drop"),
        keep=_find_all(keep, names, "--keep"),
        categorical=_find_all(categorical, names, "--categorical"),
        numeric=_find_all(numeric, names, "--numeric"),
        ignore_case=_find_all(ignore_case, names, "--ignore-case"),
    )
    _require_consistent(roles, selection)
    if selection.drop:
        dropped = [name for name in names if name in selection.drop]
        notes.append(f"Left out, as asked: {listing(dropped)}.")
    if options.drop_lines.ranges:
        notes.append(f"Left out, as asked: {options.drop_lines}.")

    columns, lines = typed_columns(found._replace(names=names), selection, options, notes)
    frame = _complete_rows(columns, lines, drop_missing, notes)
    target = roles.pop("target")
    y = frame.pop(target)
    if len(frame.columns) == len(roles):
        raise ValueError(f"No feature is left to predict {target!r} from. {' '.join(notes)}")
    if y.dtype.kind != "f" and found.columns[names.index(target)].levels is None:
        y = y.astype(str)
    aside = {role: _set_aside(frame.pop(name), role, notes) for role, name in roles.items()}
    known_terms = [aside[role] for role in ("offset", "exposure") if role in aside]
    return Table(
        features=frame,
        target=y,
        notes=list(dict.fromkeys(notes)),
        weights=aside.get("weights"),
        offset=sum(known_terms) if known_terms else None,
    )


def _tidy_names(names: list[str]) -> list[str]:
    """The names on one line each, without single quotes around them."""
    longest = max(map(len, names), default=0)
    limits.require_within(
        limits.CELL_LENGTH, longest, "bytes", subject="A name", remedy="Shorten it."
    )
    return [re.sub(r"^'(.+)'$", r"\1", " ".join(name.split())) for name in names]


def _matching(name: str, names: list[str]) -> list[str]:
    if name in names:
        return [name]
    folded = fold(name)
    return [other for other in dict.fromkeys(names) if fold(other) == folded]


def _find_one(name: str, names: list[str], flag: str) -> str:
    """The column that a user means, whatever the letter case and spacing."""
    found = _matching(name, names)
    if len(found) > 1:
        raise ValueError(f"{flag} {name!r} could mean {listing(found)}. Give the exact spelling.")
    if not found:
        close = difflib.get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(names)}."
        if not name.isascii():
            hint += " If they look misspelt, give --encoding."
        raise ValueError(f"{flag} {name!r} is not a column. {hint}")
    return found[0]


def _find_all(wanted: Sequence[str], names: list[str], flag: str) -> set[str]:
    """The columns that a user means. One item may list several, with commas between them."""
    found = set()
    for item in as_strings(wanted):
        parts = [item] if _matching(item, names) else item.split(",")
        found |= {_find_one(part, names, flag) for part in parts}
    return found


def _require_consistent(roles: dict[str, str], selection: Selection) -> None:
    role_of: dict[str, str] = {}
    for role, name in roles.items():
        if name in selection.drop:
            raise ValueError(f"{name!r} is the {role}, so it cannot be dropped.")
        if name in role_of:
            raise ValueError(
                f"{name!r} cannot be both the {role_of[name]} and the {role}. Name another column."
            )
        role_of[name] = role
    both = sorted(selection.categorical & selection.numeric)
    if both:
        raise ValueError(f"{both[0]!r} is named in both --categorical and --numeric. Choose one.")


def _set_aside(column: pd.Series, role: str, notes: list[str]) -> pd.Series:
    """The column of weights, offsets or exposures; the last as logarithms."""
    if column.dtype.kind != "f":
        raise ValueError(
            f"--{role} needs numbers, but {column.name!r} has labels such as "
            f"{quoted(column.iloc[0])}."
        )
    invalid = column < 0 if role == "weights" else column <= 0
    if role != "offset" and invalid.any():
        bound = "at least 0" if role == "weights" else "above 0"
        raise ValueError(
            f"The {role} {column.name!r} must be {bound}, unlike on "
            f"{on_lines(column.index[invalid].to_numpy())}. Correct or remove those rows."
        )
    notes.append(f"Took {column.name!r} as the {role}, and not as a feature.")
    return np.log(column) if role == "exposure" else column


def _complete_rows(
    columns: dict[str, Values], lines: np.ndarray, drop_missing: bool, notes: list[str]
) -> pd.DataFrame:
    """The columns as a frame. Rows with a gap are an error, unless `drop_missing`."""
    incomplete = np.zeros(len(lines), bool)
    with_gaps = []
    for name, values in columns.items():
        gaps = values.isna() if isinstance(values, pd.Categorical) else ~np.isfinite(values)
        if gaps.any():
            incomplete |= gaps
            with_gaps.append(name)
    if not with_gaps:
        return pd.DataFrame(columns, index=lines)
    where = f"in {listing(with_gaps)}, on {on_lines(lines[incomplete])}"
    if not drop_missing or incomplete.all():
        raise ValueError(
            f"Values are missing or infinite {where}. Fill them in, leave the columns out with "
            "--drop, or the rows with --drop-missing. If a label was taken for a missing value, "
            "list the true marks of one with --na."
        )
    notes.append(f"Left out {incomplete.sum()} of {len(lines)} rows, with values missing {where}.")
    complete = {}
    for name, values in columns.items():
        values = values[~incomplete]
        if isinstance(values, pd.Categorical):
            values = values.remove_unused_categories()
        complete[name] = values
    return pd.DataFrame(complete, index=lines[~incomplete])
