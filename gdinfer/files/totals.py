"""Finding the rows that sum up other rows.

A label such as "average" may be a category, and numbers may add up by chance. So a row is left
out only if its label and its numbers both say that it is a total. With one of the two, the reader
keeps the row with a note, or asks.
"""

import re
from typing import NamedTuple

import numpy as np

from gdinfer.files.cells import Column, matches
from gdinfer.files.grid import left_out, on_lines

_TOTAL_WORDS = (
    r"sub-? ?totals?|sous-total|zwischensumme|total[ei]?s?|totaux|totaal|summe|sum|(ins)?gesamt"
    r"|overall|(gesamt)?ergebnis|summ?a|razem|averages?|avg|means?|mittelwert|durchschnitt"
    r"|moyenne|promedio|median"
)
_OTHER_SCRIPTS = r"[合小总総][計计]|^平均|[Ии]тог|^[Вв]сего"
_WORDS = rf"{_TOTAL_WORDS}|all|count"
_LABEL = rf"(?i)^({_WORDS})\b|\b({_WORDS})[ :.)]*$|{_OTHER_SCRIPTS}"
_ONLY_TOTAL = rf"(?i)^(grand |overall |weighted )?({_TOTAL_WORDS})\W*$"
_NEVER_DATA = r"(?i)^(sub-? ?total|grand total|sous-total|zwischensumme)s?\W*$"
_STATISTIC = (
    r"(?i)^(count|n|min(imum)?|max(imum)?|sd|std|sem?|s\.[de]\.|st(an)?d\w*\W* ?(dev|err)\w*"
    r"|var(iance)?|range|iqr|cv|q[13])\W*$"
)
_TRIAL_ROWS = 200  # of many with one label, that are tried first
_MANY_TERMS = 5  # non-zero values, whose sum no ordinary value is likely to equal


class _Agreement(NamedTuple):
    """For each candidate row, counts of its cells as compared with a block of other rows.

    A cell is *informative* unless its value is so common in the column that it could agree by
    chance.

    Attributes:
        informative: The informative cells.
        agreeing: Those of them that are the block's sum, mean or number of rows.
        sums: Those of them that are a sum of several values.
        differing: The cells, informative or not, that are none of the three.
    """

    informative: np.ndarray
    agreeing: np.ndarray
    sums: np.ndarray
    differing: np.ndarray

    def adds_up(self, least_sums: int) -> np.ndarray:
        """Where there are enough sums. Other cells may be ratios, but not most of them."""
        return (self.sums >= least_sums) & (2 * self.agreeing >= self.informative)


def _compare(
    values: list[np.ndarray], data: np.ndarray, rows: np.ndarray, least_terms: int = 2
) -> list[_Agreement]:
    """Compare candidates with three blocks: all data, and that up to the last or next candidate.

    Args:
        values: The numeric columns, each of shape (number of rows,).
        data: A mask of the rows that may have been summed.
        rows: The candidates, in ascending order.
        least_terms: The number of non-zero values that make a sum.
    """
    position = np.cumsum(data)[rows]
    edges = np.unique([0, *position, data.sum()])
    edge = np.searchsorted(edges, position)
    blocks = [
        (np.zeros_like(edge), np.full_like(edge, len(edges) - 1)),
        (np.maximum(edge - 1, 0), edge),
        (edge, np.minimum(edge + 1, len(edges) - 1)),
    ]

    def block_sums(terms: np.ndarray) -> np.ndarray:
        running = np.append(0, np.cumsum(np.add.reduceat(terms, edges[:-1], dtype=float)))
        return np.stack([running[stop] - running[start] for start, stop in blocks])

    counts = np.zeros((len(_Agreement._fields), len(blocks), len(rows)), int)
    for column in values:
        others = column[data]
        known = np.isfinite(others)
        own = np.broadcast_to(column[rows], (len(blocks), len(rows)))
        if not known.any() or not np.isfinite(own).any():
            continue
        total = block_sums(np.where(known, others, 0))
        size = block_sums(known)
        terms = block_sums(known & (others != 0))
        sample = others[known][:: 1 + known.sum() // 1000]
        seen, times = np.unique(sample, return_counts=True)
        common = [0, *seen[times > max(1, len(sample) / 20)]]

        # A cell may be rounded, and a large sum may be one of values with more digits.
        is_rounded = [own == own.round(digits) for digits in range(12)]
        rounding = np.select(is_rounded, list(0.51 * 0.1 ** np.arange(12)), 0)
        slack = np.minimum(rounding, 0.1 * sample.std()) + 1e-9 * abs(own)
        sum_slack = slack + np.where(abs(own) > abs(sample).max(), 1e-4 * abs(own), 0)
        is_sum = abs(own - total) <= sum_slack
        from_mean = abs(own - total / np.maximum(size, 1))
        agrees = is_sum | (from_mean <= slack) | (own == size)
        informative = np.isfinite(own) & ~np.isin(own, common) & ~(agrees & (terms < least_terms))
        differs = np.isfinite(own) & ~agrees & (from_mean > rounding)
        # Coarse values of both signs often add up to an ordinary value.
        is_unlikely = (slack < 0.01 * sample.std()) | (sample.min() >= 0) | (sample.max() <= 0)
        sums = informative & is_sum & is_unlikely
        counts += np.stack([informative, informative & agrees, sums, differs])
    return [_Agreement(*counts[:, block]) for block in range(len(blocks))]


def _confirmed(
    values: list[np.ndarray], data: np.ndarray, rows: np.ndarray, says_only_total: np.ndarray
) -> np.ndarray:
    """Those of the rows, which are labelled alike, whose numbers bear the label out.

    "Total" is a stronger sign than "Total Recall" or a blank, so it needs less from the numbers.
    So do several rows that all agree.
    """
    if data.sum() < 2:
        return rows[:0]
    if len(rows) > _TRIAL_ROWS:  # most likely a category, which the top of the table will show
        end = rows[_TRIAL_ROWS]
        top = [column[:end] for column in values]
        if not len(_confirmed(top, data[:end], rows[:_TRIAL_ROWS], says_only_total)):
            return rows[:0]
    with_all_data = _compare(values, data, rows, least_terms=_MANY_TERMS)[0]
    proven = with_all_data.adds_up(least_sums=1)
    consistent = np.zeros(len(rows), bool)
    for block, agreement in enumerate(_compare(values, data, rows)):
        all_agree = agreement.differing == 0
        consistent |= all_agree
        proven |= agreement.adds_up(least_sums=2)
        is_strong = says_only_total[rows] & (block == 0 or len(rows) > 1)
        proven |= is_strong & agreement.adds_up(least_sums=1)
        is_supported = is_strong | (len(rows) > 1)
        proven |= is_supported & all_agree & ((agreement.sums > 0) | (agreement.agreeing >= 2))
    # Among the many rows of a category, some may agree by chance.
    enough_proven = proven.sum() >= max(min(2, len(rows)), len(rows) / 2)
    if not enough_proven or np.mean(proven | consistent) < 0.75:
        return rows[:0]
    return rows[proven | consistent]


def _rows_with(columns: list[Column], pattern: str, *, once: bool = False) -> np.ndarray:
    """A mask of the rows with such a word; with `once`, one that no other row has."""
    found = np.zeros(len(columns[0].codes), bool)
    for column in columns:
        entries = column.words_like(pattern)
        if entries.any():
            if once:
                entries &= np.bincount(column.codes, minlength=len(entries)) == 1
            found |= entries[column.codes]
    return found


def _labelled_groups(columns: list[Column]) -> list[tuple[str, np.ndarray]]:
    """Each word such as "total" that a minority of a column's labels have, and their rows."""
    groups = []
    for column in columns:
        entries = np.flatnonzero(column.words_like(_LABEL))
        by_word: dict[str, list[int]] = {}
        for entry, label in zip(entries, column.text.take(entries).to_pylist(), strict=True):
            found = re.search(_LABEL, label, re.ASCII)
            by_word.setdefault(found[0].lower() if found else label, []).append(int(entry))
        for word in sorted(by_word):
            rows = np.flatnonzero(np.isin(column.codes, by_word[word]))
            if 2 * len(rows) <= len(column.codes):
                groups.append((word, rows))
    return groups


def _closing_run(mask: np.ndarray) -> np.ndarray:
    """The marked rows that have no unmarked row below them."""
    return np.logical_and.accumulate(mask[::-1])[::-1]


def _unlabelled_sum(values: list[np.ndarray], data: np.ndarray) -> int | None:
    """A row that is the sum of all others. It is at either end, or has the largest numbers."""
    rows = np.flatnonzero(data)
    if len(rows) <= 5 or len(values) < 2:
        return None
    peaks = [rows[np.nan_to_num(column[rows]).argmax()] for column in values]
    for row in dict.fromkeys([rows[-1], rows[0], max(peaks, key=peaks.count)]):
        others = data.copy()
        others[row] = False
        with_all_others = _compare(values, others, np.array([row]), least_terms=_MANY_TERMS)[0]
        if with_all_others.adds_up(least_sums=2)[0]:
            return int(row)
    return None


@np.errstate(over="ignore", invalid="ignore")
def find_totals(
    columns: list[Column],
    values: list[np.ndarray],
    lines: np.ndarray,
    protected: np.ndarray,
    notes: list[str],
) -> np.ndarray:
    """A mask of the rows that are totals, averages, or the statistics that follow them.

    Args:
        columns: All columns, since any may hold the label.
        values: The numbers of the columns that have some, with NaN in other cells.
        lines: The line of each row.
        protected: A mask of the rows that the user says are data.
        notes: Receives what was left out, and what was kept in doubt.

    Raises:
        ValueError: If a row is probably a total, but could be data.
    """
    worded = [column for column in columns if column.words.any()] or columns[:1]
    groups = [(word, rows[~protected[rows]]) for word, rows in _labelled_groups(worded)]
    labelled = np.zeros(len(lines), bool)
    for _, rows in groups:
        labelled[rows] = True
    totals = _rows_with(worded, _NEVER_DATA) & ~protected
    # Where all other cells of its column are numbers, "Total" cannot be a category.
    numeric = [column for column in worded if column.words[column.codes].mean() < 0.25]
    if numeric:
        totals |= _rows_with(numeric, _ONLY_TOTAL, once=True) & _closing_run(labelled)

    says_only_total = _rows_with(worded, rf"{_ONLY_TOTAL}|^count$")
    lone_total = _rows_with(worded, _ONLY_TOTAL, once=True)
    statistic = _rows_with(worded, _STATISTIC, once=True)
    statistic |= _percentiles(worded[0])
    closing = _closing_run(labelled | totals | statistic) & ~protected
    summary = np.logical_or.accumulate(closing & (lone_total | totals))

    unlabelled = np.flatnonzero(columns[0].words_like("^$")[columns[0].codes] & ~protected)
    for _, rows in [*groups, ("", unlabelled)]:
        # The other labelled rows are either totals too, or else data such as "All Saints".
        for excluded in (labelled | summary, totals | summary):
            if not totals[rows].all():
                data = ~excluded
                data[rows] = False
                totals[_confirmed(values, data, rows, says_only_total)] = True
    totals |= np.logical_or.accumulate(closing & totals) & (lone_total | statistic) & ~protected

    undecided = summary & ~totals & ~protected
    if (undecided & lone_total).any() and len(lines) > 5:
        raise _question(
            lines[undecided], "a label such as Total, on numbers that are not the sums or means"
        )
    row = _unlabelled_sum(values, ~totals)
    if row is not None and not protected[row]:
        raise _question(lines[[row]], "no label such as Total, on numbers that are the sums")

    if totals.any():
        notes.append(left_out(lines[totals], "a total or an average of other rows"))
    doubtful = np.zeros(len(lines), bool)
    for word, rows in groups:
        if re.match(_TOTAL_WORDS, word) and len(rows) <= max(1, len(lines) / 4):
            doubtful[rows] = True
    if (doubtful & ~totals).any():
        notes.append(
            f"Kept {on_lines(lines[doubtful & ~totals])}: labelled like a total, but not shown to "
            "be a sum or an average of other rows (--drop-lines leaves lines out)."
        )
    return totals


def _percentiles(column: Column) -> np.ndarray:
    """The rows labelled like "25%" in a column of labels. Such a label parses as a number."""
    if column.words[column.codes].mean() <= 0.5:
        return np.zeros(len(column.codes), bool)
    return matches(column.text, r"^\d\d?%$")[column.codes]


def _question(lines: np.ndarray, evidence: str) -> ValueError:
    span = str(lines[0]) if len(lines) == 1 else f"{lines[0]}-{lines[-1]}"
    return ValueError(
        f"Cannot tell a total from data on {on_lines(lines)}: there is {evidence} of the other "
        f"rows. Give --drop-lines {span} for a total, or --keep-lines {span} for data."
    )
