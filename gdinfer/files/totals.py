"""Finding the rows that sum up other rows."""

import re

import numpy as np

from gdinfer.files.cells import Column
from gdinfer.files.grid import on_lines

_WORDS = (
    r"sub-? ?totals?|sous-total|zwischensumme|total[ei]?s?|totaux|totaal|summe|sum|(ins)?gesamt|overall|all"
    r"|averages?|avg|means?|mittelwert|durchschnitt|moyenne|promedio|median|min(imum)?|max(imum)?|std|stdev|sd|count"
)
_LABEL = rf"(?i)^({_WORDS})\b|\b({_WORDS})\W*$|^(合計|合计|总计|平均|[Ии]того|[Вв]сего)"
_BARE = rf"(?i)(grand |overall |weighted )?({_WORDS})\W*"
_CERTAIN = r"(?i)sub-? ?total|grand total|sous-total|zwischensumme"


def _agreement(values: list[np.ndarray], plain: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `rows`, how many cells are a sum or mean of plain rows, and how many could tell.

    The rows summed are those up to the previous or the next of `rows`, or all. A zero, or a cell that repeats
    its neighbour's, would agree by chance, so it tells nothing.
    """
    place = np.cumsum(plain)[rows]
    edges = np.unique([0, *place, plain.sum()])
    k = np.searchsorted(edges, place)
    blocks = (np.maximum(k - 1, 0), k), (k, np.minimum(k + 1, len(edges) - 1)), ([0], [-1])
    agree, tell = np.zeros((3, len(rows)), int), np.zeros(len(rows), int)
    for column in values:
        own, others = column[rows], column[plain]
        known = np.isfinite(others)
        if not known.any():
            continue
        sums, counts = (
            np.append(0, np.cumsum(np.add.reduceat(x, edges[:-1], dtype=float)))
            for x in (np.where(known, others, 0), known)
        )
        telling = np.isfinite(own) & (own != 0) & (own != others[np.maximum(place - 1, 0)])
        rounding = np.select([own == own.round(digits) for digits in range(5)], 0.51 * 0.1 ** np.arange(5), 1e-5)
        slack = np.minimum(rounding, 0.1 * others[known][:: 1 + len(others) // 1000].std())
        for found, (start, end) in zip(agree, blocks, strict=True):
            total, count = sums[end] - sums[start], np.maximum(counts[end] - counts[start], 1)
            found += telling & ((abs(own - total) <= slack + 1e-4 * abs(own)) | (abs(own - total / count) <= slack))
        tell += telling
    return agree.max(0), tell


def find_totals(columns: list[Column], values: list[np.ndarray], lines: np.ndarray, notes: list[str]) -> np.ndarray:
    """Which rows are totals or averages. A label such as "average" may be a category, so the numbers decide."""
    groups: dict[tuple[int, str], np.ndarray] = {}
    labelled, certain, bare = np.zeros((3, len(lines)), bool)
    for j, column in enumerate(columns):
        entries = np.flatnonzero(column.words_like(_LABEL))
        if not len(entries):
            continue
        labels = column.text.take(entries).to_pylist()
        words = np.array([found[0].lower() if (found := re.search(_LABEL, x)) else "" for x in labels])
        for word in set(words):
            groups[j, word] = np.flatnonzero(np.isin(column.codes, entries[words == word]))
            labelled[groups[j, word]] |= 2 * len(groups[j, word]) <= len(lines)
        once = np.bincount(column.codes)[entries] == 1
        bare |= np.isin(column.codes, entries[once & [bool(re.fullmatch(_BARE, x)) for x in labels]])
        certain |= np.isin(column.codes, entries[[bool(re.search(_CERTAIN, x)) for x in labels]])
    groups = {key: rows for key, rows in groups.items() if 2 * len(rows) <= len(lines)}
    groups[0, "unlabelled"] = np.flatnonzero(columns[0].words_like("^$")[columns[0].codes])
    totals = certain.copy()
    for rows in groups.values():
        plain = ~labelled
        plain[rows] = False
        if len(rows) and plain.sum() > 1:
            agree, tell = _agreement(values, plain, rows)
            if tell.any() and np.mean((2 * agree >= tell)[tell > 0]) >= 0.75:
                totals[rows] = True
    closing = np.logical_and.accumulate((labelled | totals)[::-1])[::-1]
    totals |= bare & closing & (len(lines) > 5)
    for row in np.flatnonzero(~totals)[[0, -1]] if (~totals).sum() > 5 else ():  # with no label, or an unknown one
        plain = ~totals
        plain[row] = False
        agree, tell = _agreement(values, plain, np.array([row]))
        totals[row] = agree[0] >= max(2, 0.75 * tell[0])
    if totals.any():
        notes.append(f"Left out {on_lines(lines[totals])}: a total, an average or the sum of the others.")
    doubts = [rows for (_, word), rows in groups.items() if re.search("total|sum", word) or bare[rows].any()]
    if doubts and len(kept := np.setdiff1d(np.concatenate(doubts), np.flatnonzero(totals))):
        notes.append(f"Kept {on_lines(lines[kept])}: labelled like a total, but no sum or average of other rows.")
    return totals
