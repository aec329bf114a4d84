"""Deciding what a whole column is: numbers, labels, or nothing that can be fitted."""

import re
from typing import Literal

import numpy as np
import pyarrow.compute as pc

from gdinfer.files.cells import LETTER, UNSAVED, Column, fold, matches
from gdinfer.files.numerals import INFINITE, are_whole

Kind = Literal["numbers", "labels"]

_DAY = r"(0?[1-9]|[12]\d|3[01])"
_YEAR = r"[12]\d{3}"
_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE_FORMS = (
    rf"{_YEAR}[-/.]{_DAY}[-/.]{_DAY}",
    rf"{_DAY}[-/.]{_DAY}[-/.]{_YEAR}",
    rf"{_DAY}/{_DAY}/\d\d|[0-3]\d[-.][0-3]\d[-.]\d\d",
    rf"{_DAY}\.?[- ]{_MONTH}[- ]\d{{2,4}}",
    rf"{_MONTH} {_DAY},? {_YEAR}",
)
# A bare "1:10" may be a dilution, and "1.2.10" a version.
_TIME = r"[0-2]?\d:[0-5]\d(:[0-5]\d(\.\d+)?( ?[ap]m)?| ?[ap]m)"
_DATE = rf"(?i)^(({'|'.join(_DATE_FORMS)})(,?[ t]+\d\d?:.*)?|{_TIME})$"

_SUBJECT = "subj(ect)?|patient|participant|respondent"
_MEMBER = "person|individual|user|customer|client|student|employee|animal"
# Names that say that the numbers under them are not quantities.
_ID_NAME = re.compile(
    rf"(.*[\W_])?(id|uuid)|id[\W_].*|{_SUBJECT}"
    rf"|({_SUBJECT}|{_MEMBER})[\W_]?(id|n[or]\.?|number|code|names?|#)"
    r"|(row|obs|case|record|sample)[\W_]?(id|n[or]\.?|names?)"
    r"|zip|(zip|post(al)?)[\W_]?code|(pt|pat|sub|usubj|hh|fam|emp|cust|resp)id|seqn"
)
# Names that may stand over codes, or over quantities such as "lines of code".
_CODE_NAME = re.compile(rf"(.*[\W_])?code|[psu]id|names?|{_MEMBER}")
_COUNTER_NAME = re.compile(
    r"index|idx|row|obs|case|record|sample|number|n[or]\.?|(s|s[lr]|serial)\W*no\W*|#|\.\.\.1"
)
_MOST_ID_LEVELS = 100  # of a numeric identifier that is read as categories without asking


def holds_numbers(column: Column, missing: np.ndarray) -> bool:
    """Whether a column is one of numbers, so that any text in it is a fault.

    A few numerals among labels, as in "1", "2", "3+", are labels too.
    """
    if column.cells.stored_type in ("text", "dates", "other"):
        return False
    words = column.words & ~missing
    if not (words & ~column.words_like(INFINITE)).any():
        return True
    codes = words & column.words_like(rf"^{LETTER}.*\d")
    if codes.sum() > 5 and codes[column.codes].mean() > 0.1:
        return False
    numerals = (~column.words & ~missing).sum()
    return numerals > 5 and numerals >= words.sum()


def is_zero_padded(column: Column, missing: np.ndarray) -> bool:
    """Like postal codes: digits alone, three or more, and some with a leading zero."""
    digits = r"^\d{3,}$"
    first = column.text[int(missing.argmin())].as_py()
    if not re.match(digits, first):
        return False
    text = column.text.filter(~missing)
    return bool(matches(text, "^0").any() and matches(text, digits).all())


def kind_of_feature(
    name: str, column: Column, missing: np.ndarray, is_numeric: bool, notes: list[str]
) -> Kind | None:
    """How to read a feature about which the user has said nothing. None leaves it out."""
    words_apart = re.sub(r"(?<=[a-z])(?=I[Dd]$)", " ", name)
    folded = fold(words_apart)
    has_id_name = bool(_ID_NAME.fullmatch(folded))

    def leave_out(reason: str) -> None:
        notes.append(f"Left out {name!r}: {reason} (--keep overrides this).")

    reason = _unusable(column, missing, has_id_name)
    if reason:
        leave_out(reason)
        return None
    present = column.codes[~missing[column.codes]]
    values = np.fmax(column.values["."], column.values[","])[present]
    values = values[~np.isnan(values)]
    could_be_codes = are_whole(values) and (values >= 0).all()
    if is_numeric and not could_be_codes:
        return "numbers"

    if is_numeric:
        is_row_names = name == "Unnamed: 0"
        if is_row_names and (len(np.unique(values)) == len(values) or _steps_by_one(values)):
            leave_out("it looks like row names")
            return None
        is_padded = is_zero_padded(column, missing)
        has_code_name = bool(_CODE_NAME.fullmatch(folded))
        may_count = is_padded or has_code_name or _COUNTER_NAME.fullmatch(folded)
        # NO is also a gas, so it must count the rows in their order.
        if may_count and _counts_rows(values if name == "NO" else np.sort(values)):
            leave_out("it counts the rows")
            return None
        if not (has_id_name or is_padded):
            if has_code_name and len(np.unique(values)) > 2:
                notes.append(f"Read {name!r} as numbers. If they are codes, give --categorical.")
            return "numbers"

    entries = pc.dictionary_encode(column.text).indices.to_numpy()
    repeats = np.bincount(entries[present])
    levels = np.count_nonzero(repeats)
    mostly_single = 2 * np.sum(repeats == 1) > len(present)
    if mostly_single and has_id_name:
        leave_out("it looks like an identifier")
        return None
    if mostly_single and levels > 5:
        if is_numeric or _is_stored_as_text(column, missing, values):
            raise _question(name, "could hold codes or quantities, and differs in most rows")
        leave_out("most rows have a label of their own, like a name")
        return None
    if not is_numeric:
        return "labels"
    if levels <= 2 and not is_zero_padded(column, missing):
        return "numbers"
    if column.cells.stored_type is not None:
        notes.append(f"Read {name!r} as numbers. If they are codes, give --categorical.")
        return "numbers"
    if levels > _MOST_ID_LEVELS:
        raise _question(name, f"looks like an identifier, with {levels} values that repeat")
    notes.append(
        f"Read {name!r} as categories, since it holds identifiers or codes (--numeric reads it "
        "as numbers). To estimate a feature that is constant within each, leave it out with --drop."
    )
    return "labels"


def _unusable(column: Column, missing: np.ndarray, has_id_name: bool) -> str | None:
    """Why a column is neither numbers nor labels, if that is so."""
    if missing.all():
        return "it is empty"
    if column.cells.levels is not None:
        return None
    if column.cells.stored_type == "other":
        return "its type is neither numbers nor text"
    is_all_words = (column.words | missing).all()
    if column.cells.stored_type == "dates" or (
        is_all_words and (column.words_like(_DATE) | missing).all()
    ):
        return "it holds dates or times"
    if has_id_name and column.words_like(f"^{re.escape(UNSAVED)}$").any():
        return "it looks like an identifier"
    return None


def _is_stored_as_text(column: Column, missing: np.ndarray, values: np.ndarray) -> bool:
    """Whether a typed file holds numbers as text, which do not merely count the rows."""
    return not (column.words & ~missing).any() and not _counts_rows(np.sort(values))


def _steps_by_one(values: np.ndarray) -> bool:
    return len(values) > 1 and np.median(np.diff(values)) == 1


def _counts_rows(values: np.ndarray) -> bool:
    return len(values) > 5 and np.diff(values).min() > 0 and _steps_by_one(values)


def _question(name: str, doubt: str) -> ValueError:
    return ValueError(
        f"The column {name!r} {doubt}. Name it in --drop to leave it out, in --categorical to "
        "give each value its own intercept, or in --numeric if it is a quantity."
    )
