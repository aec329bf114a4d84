"""Turning the columns of a sheet into floats and categories."""

import collections
import itertools
import re
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from gdinfer._wording import listing, quoted
from gdinfer.files import labels, limits, meaning, numerals
from gdinfer.files.cells import UNSAVED, Cells, Column, map_columns, scan
from gdinfer.files.grid import Sheet
from gdinfer.files.options import ReadOptions
from gdinfer.files.totals import find_totals

Values: TypeAlias = np.ndarray | pd.Categorical
_COLUMNS_FOR_TOTALS = 50


class Selection(NamedTuple):
    """The columns that the user has named, by the option. `roles` has the target and the like."""

    roles: set[str]
    drop: set[str]
    keep: set[str]
    categorical: set[str]
    numeric: set[str]
    ignore_case: set[str]


class _Decided(NamedTuple):
    """A column that stays, with the entries that are gaps and the way to read the others."""

    name: str
    column: Column
    missing: np.ndarray
    kind: meaning.Kind


def typed_columns(
    sheet: Sheet, selection: Selection, options: ReadOptions, notes: list[str]
) -> tuple[dict[str, Values], np.ndarray]:
    """The columns that can be fitted, and the line of each of their rows."""
    columns, lines = _without_totals(sheet, selection, options, notes)
    # Nothing in a column is refused until it is known to stay.
    staying = []
    for name, column in columns:
        missing = labels.missing_entries(
            name, column, options, name in selection.categorical, notes
        )
        kind = _kind(name, column, missing, selection, options, notes)
        if kind is not None:
            staying.append(_Decided(name=name, column=column, missing=missing, kind=kind))
    for name, count in collections.Counter(decided.name for decided in staying).items():
        if count > 1:
            raise ValueError(f"Two columns are named {quoted(name)}. Rename one.")

    convention, choices = _convention(staying, options, sheet.delimiter)
    typed: dict[str, Values] = {}
    with_commas = []
    for name, column, missing, kind in staying:
        _require_readable(name, column, lines)
        is_doubtful = name in choices and not numerals.has_decimal_commas(convention)
        if is_doubtful and name not in selection.numeric:
            _report_choices(name, column, selection, notes)
            kind = "labels"
        if kind == "labels":
            typed[name] = labels.categories(
                name,
                column,
                missing,
                notes,
                exact=options.as_written or column.cells.stored_type == "text",
                keep=name in selection.keep,
                ignore_case=name in selection.ignore_case,
            )
            continue
        mark = numerals.decimal_mark(name, column, missing, convention, notes)
        if options.na:
            missing = missing | numerals.equal_to_any(column, options.na, mark)
        typed[name] = numerals.numbers(name, column, missing, mark, lines, notes)
        if mark == "," and not options.decimal:
            with_commas.append(name)
    if with_commas:
        notes.append(
            f"Read commas as decimal marks in {listing(with_commas)} (--decimal sets the mark, and "
            "--categorical keeps a column as text)."
        )
    return typed, lines


def _without_totals(
    sheet: Sheet, selection: Selection, options: ReadOptions, notes: list[str]
) -> tuple[list[tuple[str, Column]], np.ndarray]:
    """The parsed columns that the user has not dropped, and their lines."""

    def parsed(named: list[tuple[str, Cells]], rows: int) -> list[tuple[str, Column]]:
        return map_columns(lambda pair: (pair[0], _scan(*pair, selection, options)), named, rows)

    named = list(zip(sheet.names, sheet.columns, strict=True))
    lines = sheet.lines
    kept = ~options.drop_lines.contains(lines)
    if kept.any() and not kept.all():  # in Parquet, which has no layout that would have done it
        named = [(name, cells.select(kept)) for name, cells in named]
        lines = lines[kept]
    columns = parsed(named, len(lines))
    if kept.any():
        kept = np.ones(len(lines), bool)
        if not options.as_written:
            # Dropped columns take part, since they may hold the label of a total.
            scanned = [column for _, column in columns]
            values = _likely_values(scanned, options.decimal)
            protected = options.keep_lines.contains(lines)
            kept = ~find_totals(scanned, values, lines, protected, notes)
    if not kept.any():
        raise ValueError(f"The file has a header but no rows of data. {' '.join(notes)}")
    if kept.all():
        return [pair for pair in columns if pair[0] not in selection.drop], lines
    del columns
    named = [(name, cells.select(kept)) for name, cells in named if name not in selection.drop]
    return parsed(named, int(kept.sum())), lines[kept]


def _scan(name: str, cells: Cells, selection: Selection, options: ReadOptions) -> Column:
    is_numeric = name in selection.numeric
    if is_numeric and cells.stored_type == "text":
        cells = Cells(cells.text.fill_null(""), cells.stored_numbers)
    bare_only = options.as_written and not is_numeric
    return scan(cells, options.decimal, bare_only=bare_only, is_numeric=is_numeric)


def _likely_values(columns: list[Column], decimal: str | None) -> list[np.ndarray]:
    """The numbers in the first columns that have some, well enough to look for totals."""
    numeric = (column for column in columns if column.words.mean() <= 0.5)
    numeric_columns = list(itertools.islice(numeric, _COLUMNS_FOR_TOTALS))
    marks = [numerals.own_marks(column, column.words) for column in numeric_columns]
    overall = set().union(*marks)
    return [
        column.values[decimal or max(own or overall, default=".")][column.codes]
        for column, own in zip(numeric_columns, marks, strict=True)
    ]


def _kind(
    name: str,
    column: Column,
    missing: np.ndarray,
    selection: Selection,
    options: ReadOptions,
    notes: list[str],
) -> meaning.Kind | None:
    """How to read a column, or None to leave it out."""
    if name in selection.categorical:
        return "labels"
    if name in selection.numeric:
        return "numbers"
    is_numeric = meaning.holds_numbers(column, missing)
    kind: meaning.Kind | None = "numbers" if is_numeric else "labels"
    is_named = name in selection.keep or name in selection.roles
    if options.as_written:
        needs_comma = "," in numerals.own_marks(column, missing) and options.decimal != ","
        if not is_named and (needs_comma or meaning.is_zero_padded(column, missing)):
            return "labels"
    elif not is_named:
        kind = meaning.kind_of_feature(name, column, missing, is_numeric, notes)

    numerals_present = ~column.words & ~missing
    words_present = column.words & ~missing
    if kind == "labels" and not is_numeric and numerals_present.any():
        if not words_present.any():
            notes.append(
                f"Read {name!r} as categories, since the file stores it as such or as text "
                "(--numeric reads it as numbers)."
            )
        elif column.cells.stored_type is None:
            text = quoted(column.first(words_present)[1])
            notes.append(f"{name!r} mixes numbers with text such as {text}; read it as categories.")
    return kind


def _convention(
    staying: list[_Decided], options: ReadOptions, delimiter: str | None
) -> tuple[numerals.Convention, set[str]]:
    """The file's use of decimal marks, and the columns whose commas may separate choices."""
    votes: collections.Counter[str] = collections.Counter()
    choices = set()
    for name, column, missing, kind in staying:
        if kind == "numbers":
            marks = numerals.own_marks(column, missing)
            if "," in marks and numerals.could_be_choices(column, missing):
                choices.add(name)
            elif len(marks) == 1:
                votes.update(marks)
    given = options.decimal or ("." if options.as_written else None)
    return numerals.Convention(given=given, votes=votes, delimiter=delimiter), choices


def _report_choices(name: str, column: Column, selection: Selection, notes: list[str]) -> None:
    cell = column.first(np.asarray(pc.match_substring(column.text, ",")))[1]
    doubt = f"In {name!r}, {cell!r} could be a number or a list of choices"
    if name in selection.roles:
        raise ValueError(f"{doubt}. Name the column in --numeric or in --categorical.")
    notes.append(f"{doubt}; read it as categories (--numeric reads it as numbers).")


def _require_readable(name: str, column: Column, lines: np.ndarray) -> None:
    limits.require_within(
        limits.CELL_LENGTH,
        pc.max(pc.binary_length(column.text)).as_py(),
        "bytes",
        subject=f"A cell of {name!r}",
        remedy="Leave the column out with --drop.",
    )
    unsaved = column.words_like(f"^{re.escape(UNSAVED)}$")
    if unsaved.any():
        line = lines[column.first(unsaved)[0]]
        raise ValueError(
            f"The column {name!r} has a formula with no saved value, on line {line}. Open the "
            "workbook in a spreadsheet, recalculate and save it, or leave the column out with "
            "--drop."
        )
