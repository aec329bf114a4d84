"""Reading a column as labels, and telling a label from a mark for a missing value."""

import collections
import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gdinfer._wording import listing
from gdinfer.files import limits
from gdinfer.files.cells import MISSING, TEXT, Column, tidy
from gdinfer.files.numerals import equal_to_any
from gdinfer.files.options import ReadOptions


def missing_entries(
    name: str, column: Column, options: ReadOptions, is_categorical: bool, notes: list[str]
) -> np.ndarray:
    """Which entries stand for a missing value."""
    if column.cells.stored_type == "text":
        blank = np.asarray(column.written.is_null())
        usual = blank
    else:
        blank = column.words_like("^$")
        only_blanks = options.as_written and column.cells.stored_type is None
        usual = blank if only_blanks else column.words_like(MISSING)
    labels = column.words & ~usual
    if options.na is not None:
        given = blank
        if options.na:
            marks = [tidy(mark) for mark in options.na]
            given = given | np.asarray(pc.is_in(column.text, pa.array(marks, TEXT)))
            given |= equal_to_any(column, marks, None)
        return given if is_categorical or (labels & ~given).any() else given | usual

    missing = usual.copy()
    if labels.any() and (usual & ~blank).any():
        # "NA" among "EU" and "AS" is a label like the others, as is "-" among "+" and "++".
        shapes = [_shape(label) for label in column.text.filter(labels)[:1000].to_pylist()]
        for entry in np.flatnonzero(usual & ~blank):
            mark = column.text[entry].as_py()
            least = max(len(shapes) / 2, 2 if mark.isalpha() else 1)
            if re.fullmatch(r"[-–.?]+|N[Aa]", mark) and shapes.count(_shape(mark)) >= least:
                missing[entry] = False
                notes.append(
                    f"In {name!r}, read {mark!r} as a label like the others. If it marks a "
                    "missing value, give it to --na."
                )
    return missing


def _shape(label: str) -> str:
    """A label with A for each capital and a for each small letter, or + if it is all signs."""
    if re.fullmatch(r"\W+", label):
        return "+"
    return re.sub("[a-z]", "a", re.sub("[A-Z]", "A", label))


def _caseless(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", tidy(label)).casefold().split())


def _lookalikes(labels: list[str], key: Callable[[str], str]) -> list[str]:
    """The labels that share their key with another."""
    counts = collections.Counter(map(key, labels))
    return [label for label in labels if counts[key(label)] > 1]


def categories(
    name: str,
    column: Column,
    missing: np.ndarray,
    notes: list[str],
    *,
    exact: bool,
    keep: bool,
    ignore_case: bool,
) -> pd.Categorical:
    """A column as labels, in the file's own order if it stores one, or else sorted.

    Args:
        name: The column's name.
        column: Its entries.
        missing: Which of them are gaps.
        notes: Receives what was merged, and what looks as if it should be.
        exact: Leave even the spaces around a label.
        keep: Leave them where they alone tell two labels apart.
        ignore_case: Merge labels that differ in letter case alone.
    """
    encoded = pc.if_else(missing, None, column.written).dictionary_encode()
    limits.require_within(
        limits.LEVELS,
        len(encoded.dictionary),
        "levels",
        subject=f"The column {name!r}",
        remedy="Group its labels, or leave it out with --drop.",
    )
    written = encoded.dictionary.to_pylist()
    padded = _lookalikes(written, tidy)
    labels = written
    if not exact and not (keep and padded):
        labels = [tidy(label) for label in written]
        if padded:
            notes.append(
                f"In {name!r}, merged labels that differ only in spaces around them or in "
                f"invisible characters: {listing(padded)} (--keep keeps them apart)."
            )
    alike = _lookalikes(list(dict.fromkeys(labels)), _caseless)
    if alike and ignore_case:
        first_spelling: dict[str, str] = {}
        labels = [first_spelling.setdefault(_caseless(label), label) for label in labels]
        notes.append(f"In {name!r}, merged by letter case, as asked: {listing(alike)}.")
    elif alike:
        notes.append(
            f"In {name!r}, kept apart labels that differ only in letter case or spacing: "
            f"{listing(alike)} (--ignore-case merges them)."
        )
    used = set(labels)
    levels = sorted(used)
    if column.cells.levels is not None:
        levels = [level for level in dict.fromkeys(column.cells.levels) if level in used]
    of_entry = np.asarray(encoded.indices.fill_null(-1))
    return pd.Categorical([*labels, None], categories=levels)[of_entry[column.codes]]
