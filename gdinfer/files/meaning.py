"""Deciding, from a whole column, what its cells mean: numbers, labels, gaps, or nothing to fit."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gdinfer._wording import listing, quoted
from gdinfer.files import limits
from gdinfer.files.cells import LETTER, MISSING, TEXT, Column, fold, matches

_DATE = (
    r"(?i)^((\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][a-z]{3,9}\.?[- ]\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?, \d{4})([ t].*)?|\d\d?:\d\d(:\d\d.*)?)$"
)
_WHO = "subj(ect)?|patient|participant|respondent|person|individual|user|customer|client|student|employee|animal"
_ID = re.compile(
    rf"(.*[\W_])?(id|uuid)|id[\W_].*|({_WHO})[\W_]?(id|n[or]\.?|num(ber)?|code|names?|#)?"
    r"|(row|obs|case|record|sample)[\W_]?(id|n[or]\.?|names?)|n[or]\.|names?|.*[\W_]code|zip(code)?|postcode"
    r"|(p|pt|pat|s|sub|usubj|u|hh|fam|emp|cust|resp)id|seqn"
)
_INFINITE = r"(?i)^[+−-]?(inf|infinity|∞)$"
_COUNTER = re.compile(
    r"index|idx|row|obs|case|record|sample|number|n[or]|(s|s[lr]|serial)\W*no\W*|#|\.\.\.1"
)


def gaps(
    name: str, column: Column, na: Sequence[str] | None, categorical: bool, notes: list[str]
) -> np.ndarray:
    """Which entries stand for a missing value. Among labels, a usual mark that looks like the others is a label."""
    missing = column.words_like(MISSING)
    labels = column.words & ~missing
    if na is not None:
        given = np.asarray(pc.is_in(column.text, pa.array(["", *map(str.strip, na)], TEXT)))
        given = given | np.isin(column.values["."], pd.to_numeric(list(na), errors="coerce"))
        return given if categorical or (labels & ~given).any() else given | missing
    if labels.any() and missing.any():
        shapes = [_shape(label) for label in column.text.filter(labels)[:1000].to_pylist()]
        for entry in np.flatnonzero(missing):
            mark = column.text[entry].as_py()
            alike = shapes.count(_shape(mark))
            if (
                mark
                and alike >= max(len(shapes) / 2, 1 + mark.isalpha())
                and re.fullmatch(r"[-–.?]+|N[Aa]", mark)
            ):
                missing[entry] = False
                notes.append(
                    f"In {name!r}, read {mark!r} as a label like the others. If it is a gap, give --na."
                )
    return missing


def _shape(label: str) -> str:
    return re.sub("[a-z]", "a", re.sub("[A-Z]", "A", re.sub(r"^\W+$", "+", label)))


def holds_numbers(column: Column, missing: np.ndarray) -> bool:
    """A few numerals among labels ("1", "2", "3+") are labels. Many are numbers, and the text among them a fault."""
    words = column.words & ~missing
    if not words.any():
        return True
    numerals, codes = (~column.words & ~missing).sum(), column.words_like(rf"^{LETTER}.*\d") & words
    if codes.sum() > 5 and codes[column.codes].mean() > 0.1:
        return False
    return (numerals > 5 and numerals >= words.sum()) or not (
        words & ~column.words_like(_INFINITE)
    ).any()


def decimal_mark(
    name: str, column: Column, others: set[str], delimiter: str | None, notes: list[str]
) -> str:
    """A column's decimal mark: its own if its cells settle it, else that of the `others` in the file."""
    if len(marks := column.marks) > 1:
        raise ValueError(
            f"The column {name!r} mixes decimal points and commas. Write all its numbers one way."
        )
    point, comma = column.values["."], column.values[","]
    either = (point != comma) & ~column.words
    if marks or not either.any():
        return max(marks, default=".")
    cell = column.first(either)[1]
    written = "," if "," in cell else "."
    mark = (
        max(others)
        if len(others) == 1
        else "."
        if not others and written == "." and delimiter != ";"
        else None
    )
    # Whoever writes 1.200 for 1.2 would write 950.000 and not 950.
    whole = np.abs(point[point == comma]).max(initial=0)
    padded = matches(column.text.filter(either), r"0\D*$").any()
    if mark is None or (mark == written and ((whole and padded) or (whole >= 100 and not others))):
        raise ValueError(
            f"In {name!r}, {cell!r} could have a decimal mark or a thousands separator. "
            "Say which is the decimal mark: --decimal . or --decimal ,"
        )
    if not others:
        notes.append(
            "Read points before three digits as decimal marks. If they part thousands, give --decimal ,"
        )
    return mark


def numbers(
    name: str, column: Column, missing: np.ndarray, mark: str, lines: np.ndarray, notes: list[str]
) -> np.ndarray:
    """A column as floats, with NaN for gaps."""
    values = np.where(
        missing, np.nan, np.where(column.words_like(_INFINITE), np.inf, column.values[mark])
    )
    if (bad := np.isnan(values) & ~missing).any():
        row, cell = column.first(bad)
        raise ValueError(
            f"The column {name!r} holds numbers, but line {lines[row]} has {quoted(cell)}. Correct or remove that "
            "line, give the cell to --na if it marks a gap, or name the column in --drop or --categorical."
        )
    if len(column.units - {""}) > 1 or column.units >= {"%", ""}:
        raise ValueError(
            f"The column {name!r} mixes units ({sorted(column.units)}). Write all its cells in one unit."
        )
    if column.units:
        notes.append(f"Read {name!r} as plain numbers, without the sign {max(column.units)}.")
    if values.min() >= 36526 and values.max() <= 51135 and _whole(values):  # the years 2000 to 2039
        notes.append(
            f"Read {name!r} as numbers, though they could be a spreadsheet's serial dates."
        )
    return values[column.codes]


def categories(name: str, column: Column, missing: np.ndarray, notes: list[str]) -> pd.Categorical:
    """A column as labels. Longer ones that differ in case alone are merged."""
    encoded = pc.if_else(missing, None, column.text).dictionary_encode()
    remedy = "Group its labels, or leave it out with --drop."
    limits.require_within(
        limits.LEVELS, len(encoded.dictionary), "levels", f"The column {name!r}", remedy
    )
    spellings: dict[str, str] = {}
    found = encoded.dictionary.to_pylist()
    # Short labels keep their case: AA, Aa and aa are three genotypes.
    keys = [
        x if len(x) < 3 and x.lower() != "no" else " ".join(x.casefold().split()) + " "
        for x in found
    ]
    labels = [spellings.setdefault(key, label) for key, label in zip(keys, found, strict=True)]
    if changed := [i for i, label in enumerate(labels) if label != found[i]]:
        notes.append(
            f"In {name!r}, read {listing([found[i] for i in changed])} as {listing([labels[i] for i in changed])}."
        )
    return pd.Categorical([*labels, None])[np.asarray(encoded.indices.fill_null(-1))[column.codes]]


def _whole(values: np.ndarray) -> bool:
    return bool((values == np.floor(values)).all())


def role(
    name: str, column: Column, missing: np.ndarray, values: np.ndarray | None, notes: list[str]
) -> str | None:
    """Whether a feature is "numbers" or "labels", or None if it is left out. A column of text has no `values`."""
    present, folded = ~missing[column.codes], fold(re.sub(r"(?<=[a-z])(?=I[Dd]$)", " ", name))
    rows, named, reason = present.sum(), bool(_ID.fullmatch(folded)), None
    if not rows:
        reason = "it is empty"
    elif values is None:
        reason = "it holds dates or times" if (column.words_like(_DATE) | missing).all() else None
    elif not _whole(values := values[present]) or values.min() < 0:
        return "numbers"
    elif folded.startswith("unnamed: ") and (
        len(set(values)) == rows or np.median(np.diff(values)) == 1
    ):
        reason = "it looks like row names"
    elif _COUNTER.fullmatch(folded) and _counts(
        values if name == "NO" else np.sort(values)
    ):  # NO is also a gas
        reason = "it counts the rows"
    elif not (named or _zero_padded(column.text.filter(~missing))):
        return "numbers"
    if reason is None:
        distinct = len(column.text.filter(~missing).unique())
        if named and distinct > 0.9 * rows:
            reason = "it looks like an identifier"
        elif named and distinct > max(2, rows / 2 if values is None else min(rows / 10, 100)):
            reason = (
                "it looks like an identifier, and its values repeat. The intervals take rows to be independent, so "
                "they are too narrow if rows that share a value are alike; --categorical gives each its own intercept"
            )
        elif distinct > max(rows / 2, 5):
            reason = "it differs in most rows, like a name or a code"
        elif values is not None and distinct <= 2:
            return "numbers"
        else:
            if values is not None:
                notes.append(
                    f"Read {name!r} as categories, since it looks like codes (--keep reads it as numbers)."
                )
            return "labels"
    notes.append(f"Left out {name!r}: {reason} (--keep overrides this).")
    return None


def _counts(values: np.ndarray) -> bool:
    return len(values) > 5 and np.diff(values).min() > 0 and np.median(np.diff(values)) == 1


def _zero_padded(text: pa.Array) -> bool:
    """Like postal codes: digits alone, three or more, and some with a leading zero."""
    return bool(
        pc.min(pc.binary_length(text)).as_py() > 2
        and matches(text, r"^0").any()
        and matches(text, r"^\d+$").all()
    )
