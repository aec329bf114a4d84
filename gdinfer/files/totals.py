"""Finding the rows that sum up other rows."""

import re

import numpy as np

from gdinfer.files.cells import Column, matches
from gdinfer.files.grid import on_lines

_MAIN = (
    r"sub-? ?totals?|sous-total|zwischensumme|total[ei]?s?|totaux|totaal|summe|sum|(ins)?gesamt|overall"
    r"|(gesamt)?ergebnis|summ?a|razem|averages?|avg|means?|mittelwert|durchschnitt|moyenne|promedio|median"
)
_WORDS = rf"{_MAIN}|all|min(imum)?|max(imum)?|std|stdev|sd|count"
_LABEL = rf"(?i)^({_WORDS})\b|\b({_WORDS})[ :.)]*$|[合小総总][計计]|^平均|[Ии]тог|^[Вв]сего"
_BARE = rf"(?i)(grand |overall |weighted )?({_MAIN})\W*"
_SIZE = r"(?i)^(count|n)\W*$"
_STATISTIC = rf"{_SIZE}|^(sem?|s\.[de]\.|st(an)?d\w*\W* ?(dev|err)\w*|var(iance)?|range|iqr|cv|q[13]|\d\d?%)\W*$"
_CERTAIN = r"(?i)(sub-? ?total|grand total|sous-total|zwischensumme)s?\W*"


def _agreement(
    values: list[np.ndarray], plain: np.ndarray, rows: np.ndarray, named: bool
) -> tuple[np.ndarray, ...]:
    """For each of `rows`: how many cells are a sum or mean of `plain` rows, how many a sum, and how many could tell.

    All rows are summed, or for `named` ones also those up to the previous or the next of `rows`, and their cells may
    be rounded further. A common value or a neighbour's would agree by chance, so it tells nothing.
    """
    place = np.cumsum(plain)[rows]
    edges = np.unique([0, *place, plain.sum()])
    k = np.searchsorted(edges, place)
    blocks = [([0], [-1]), (np.maximum(k - 1, 0), k), (k, np.minimum(k + 1, len(edges) - 1))][
        : 3 if named else 1
    ]
    agree, tell = np.zeros((len(blocks), 2, len(rows)), int), np.zeros(len(rows), int)
    for column in values:
        own, others = column[rows], column[plain]
        if not (known := np.isfinite(others)).any():
            continue
        sums, counts = (
            np.append(0, np.cumsum(np.add.reduceat(x, edges[:-1], dtype=float)))
            for x in (np.where(known, others, 0), known)
        )
        sample = others[known][:: 1 + known.sum() // 1000]
        seen, times = np.unique(sample, return_counts=True)
        common = np.isin(own, [0, *seen[times > max(1, len(sample) / 20)]])
        telling = np.isfinite(own) & ~common & (own != others[np.maximum(place - 1, 0)])
        rounding = np.select(
            [own == own.round(digits) for digits in range(5)], 0.51 * 0.1 ** np.arange(5), 1e-5
        )
        slack = np.minimum(rounding, (0.1 if named else 0.01) * sample.std())
        for found, (start, end) in zip(agree, blocks, strict=True):
            total, count = sums[end] - sums[start], np.maximum(counts[end] - counts[start], 1)
            summed = abs(own - total) <= slack + 1e-4 * abs(own) * (abs(own) > abs(sample).max())
            found += telling & np.stack([summed | (abs(own - total / count) <= slack), summed])
        tell += telling
    return *agree.max(0), tell


def _named_once(columns: list[Column], pattern: str) -> np.ndarray:
    """The rows with such a label in the first column that has any labels, and with no other row's."""
    column = next((column for column in columns if column.words.any()), columns[0])
    return (matches(column.text, pattern) & (np.bincount(column.codes) == 1))[column.codes]


@np.errstate(over="ignore", invalid="ignore")
def find_totals(
    columns: list[Column], values: list[np.ndarray], lines: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Which rows are totals or averages. A label such as "average" may be a category, so the numbers decide."""
    groups: list[tuple[str, np.ndarray]] = []
    labelled, totals, bare = np.zeros((3, len(lines)), bool)
    for column in columns:
        if not len(entries := np.flatnonzero(column.words_like(_LABEL))):
            continue
        labels = column.text.take(entries).to_pylist()
        words = np.array(
            [found[0].lower() if (found := re.search(_LABEL, x, re.ASCII)) else "" for x in labels]
        )
        for word in sorted(set(words)):
            if 2 * len(
                rows := np.flatnonzero(np.isin(column.codes, entries[words == word]))
            ) <= len(lines):
                groups.append((word, rows))
                labelled[rows] = True
        once = np.bincount(column.codes)[entries] == 1
        bare |= np.isin(
            column.codes, entries[once & [bool(re.fullmatch(_BARE, x)) for x in labels]]
        )
        totals |= np.isin(column.codes, entries[[bool(re.fullmatch(_CERTAIN, x)) for x in labels]])
    for _, rows in [*groups, ("", np.flatnonzero(columns[0].words_like("^$")[columns[0].codes]))]:
        plain = ~labelled
        plain[rows] = False
        if len(rows) and plain.sum() > 1:
            agree, _, tell = _agreement(values, plain, rows, named=True)
            sound = np.sum((2 * agree >= tell) & (agree > 0))
            enough = max(0.75 * np.count_nonzero(tell), len(rows) / 2)
            totals[rows] |= sound >= enough and agree.sum() >= min(2, len(values))
    # A closing "Total" may be weighted, so it need not add up, and nor need a "Max" or an "SD" that follows it.
    if bare.any() and len(lines) > 5:
        closing = np.logical_and.accumulate(
            (labelled | totals | _named_once(columns, _STATISTIC))[::-1]
        )[::-1]
        if (bare & closing).any():
            totals |= np.logical_or.accumulate((bare | _named_once(columns, _SIZE)) & closing)
    # With no label, or an unknown one, a total is at either end or has the largest numbers. The centre point of an
    # experiment is the mean in all columns but one, so means alone must agree in every column.
    rest = np.flatnonzero(~totals)
    peaks = [rest[np.nan_to_num(column[rest]).argmax()] for column in values if len(rest) > 5]
    for row in dict.fromkeys([rest[0], rest[-1], max(peaks, key=peaks.count)]) if peaks else ():
        plain = ~totals
        plain[row] = False
        (agree,), (sums,), (tell,) = _agreement(values, plain, np.array([row]), named=False)
        filled = sum(np.isfinite(column[row]) for column in values)
        totals[row] = agree >= (max(2, 0.6 * tell) if sums else max(3, filled))
    if totals.any():
        notes.append(
            f"Left out {on_lines(lines[totals])}: a total, an average or the sum of the others."
        )
    doubts = [
        rows
        for word, rows in groups
        if re.match(_MAIN, word) and len(rows) <= max(1, len(lines) / 4)
    ]
    if doubts and len(kept := np.setdiff1d(np.concatenate(doubts), np.flatnonzero(totals))):
        notes.append(
            f"Kept {on_lines(lines[kept])}: labelled like a total, but no sum or average of other rows."
        )
    return totals
