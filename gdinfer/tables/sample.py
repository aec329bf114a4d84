"""The rows that are fitted: what their weights mean, and which fold each is in.

A *case* is one observation, and a *cell* is a distinct combination of features, response and
offset. Identical rows are always merged into a cell with a count, and cells are sorted. A table of
counts and the rows that it counts therefore become the same `Sample`, in whatever order either is.
"""

import dataclasses

import numpy as np
import pandas as pd

from gdinfer.tables.compiling import padded_size

WEIGHTINGS = ("auto", "counts", "relative")
_FOLD_WORK = 4e6  # folds × entries of A, above which leave-one-out gives way to fewer folds
_FOLD_PREDICTIONS = 4e6  # folds × rows × outputs: several arrays of this size are in RAM at once
_FEW_CELLS = 20


@dataclasses.dataclass
class Sample:
    """Encoded rows. Row i is in fold i mod `folds`.

    Attributes:
        X: (m, n), the features.
        y: (m,), the responses.
        offset: (m,), a known term of each row's linear predictor, or None.
        counts: (m,), how many identical cases each row stands for.
        weights: (m,), the weight of one such case, above 0.
        folds: The number of folds.
        sources: (m,), if the loss has a parameter for each row, where each row is in the table.
    """

    X: np.ndarray
    y: np.ndarray
    offset: np.ndarray | None
    counts: np.ndarray
    weights: np.ndarray
    folds: int = 1
    sources: np.ndarray | None = None

    @property
    def cases(self) -> int:
        return int(self.counts.sum())

    @property
    def shares(self) -> np.ndarray:
        """(m,), each row's weight in the loss, with mean 1."""
        total = self.counts * self.weights
        return total / total.mean()

    def rows(self, chosen: np.ndarray) -> "Sample":
        return Sample(
            X=self.X[chosen],
            y=self.y[chosen],
            offset=None if self.offset is None else self.offset[chosen],
            counts=self.counts[chosen],
            weights=self.weights[chosen],
            sources=None if self.sources is None else self.sources[chosen],
        )


@dataclasses.dataclass
class Weighting:
    """How the weights were read.

    Attributes:
        kind: "counts", "relative", or None if there were none.
        doubt: A warning, if the table allows the other reading as well, or "".
    """

    kind: str | None
    doubt: str = ""


def _ranks(*columns: np.ndarray | None) -> np.ndarray:
    """Number the distinct rows of some arrays, in an order that depends on their values alone."""
    given = [column for column in columns if column is not None]
    joined = np.column_stack(given) + 0.0  # which turns -0.0 into 0.0
    spelt = np.array([row.tobytes() for row in joined], object)
    return pd.factorize(spelt, sort=True)[0]


def _copies_arise_by_chance(cells: Sample, patterns: np.ndarray, labels: bool) -> bool:
    """Whether identical cases are separate observations of a discrete table, and not duplicates.

    `patterns` numbers the distinct features of each cell. The sign of a discrete table is that y
    takes few values, and that the same features occur with several of them.
    """
    if labels and cells.X.shape[1] < len(cells.y) <= _FEW_CELLS:
        return True
    discrete = (cells.y % 1 == 0).all() or len(np.unique(cells.y)) <= len(cells.y) / 2
    mixed = np.count_nonzero(np.bincount(patterns) > 1)
    repeated = np.count_nonzero(np.bincount(patterns, cells.counts) > 1)
    return bool(discrete and mixed > 0.05 * repeated)


def _is_cross_tabulation(weights: np.ndarray, listings: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the weights say how common each cell is, and not how often the table lists it.

    A survey lists a cell once for each respondent in it. A full cross-tabulation lists every cell
    equally often: once, or once for each level of the columns that were left out. A sparse one
    omits what never occurred, and then has many combinations that occurred just once.
    """
    sparse = np.mean(weights == 1) >= 0.03
    even = listings.mean() >= listings.max() / 3
    told_by_weights = np.log(listings).var() <= np.log(counts / listings).var() + 1e-12
    return bool(sparse or (even and told_by_weights))


def _read_weights(
    weights: np.ndarray | None, asked: str, cells: Sample, listings: np.ndarray, chance: bool
) -> Weighting:
    if weights is None:
        return Weighting(None)
    whole = not (weights % 1).any()
    if asked == "counts" and not whole:
        raise ValueError(
            'weighting="counts" needs whole numbers in sample_weight. Round them, or use '
            'weighting="relative".'
        )
    if asked != "auto":
        return Weighting(asked)
    if not whole:
        return Weighting("relative")
    if (weights == 1).all():
        return Weighting("counts")
    if not chance or not _is_cross_tabulation(weights, listings, cells.counts):
        return Weighting(
            "relative",
            "The weights are whole numbers, but the table does not look like a table of counts, so "
            'each row was taken as one observation. Pass weighting="counts" if the weights count '
            'identical rows, or weighting="relative" to silence this.',
        )
    if np.ptp(listings) == 0:
        return Weighting("counts")
    return Weighting(
        "counts",
        f"The weights were taken as counts, of {cells.cases:,} observations in all. Pass "
        'weighting="relative" if they are survey weights, or weighting="counts" to silence this.',
    )


def fold_count(units: int, features: int, outputs: int) -> int:
    """Leave-one-out where it is cheap; else at least 20 folds, unless RAM asks for fewer."""
    size = padded_size(units) * outputs
    by_work = _FOLD_WORK / (size * padded_size(features))
    if units <= max(by_work, 20):
        return units
    # Few folds overstate the risk, except where a fit has rows to spare.
    fewest = 3 if units >= 1000 * features else 10
    by_ram = max(int(_FOLD_PREDICTIONS / size), fewest)
    return min(max(int(by_work), 20), by_ram)


def _dealt(sample: Sample, folds: int, seed: int) -> Sample:
    """Order the rows so that each run of `folds` has similar y. Every fold then sees y's range."""
    rng = np.random.default_rng(seed)
    m = len(sample.y)
    by_response = np.lexsort((rng.random(m), sample.y))
    order = by_response[np.lexsort((rng.random(m), np.arange(m) // folds))]
    return dataclasses.replace(sample.rows(order), folds=folds)


def _shared_out(cells: Sample, folds: int, seed: int) -> Sample:
    """Give every fold an equal part of each cell's cases, and deal out the cases left over."""
    each, left = np.divmod(cells.counts, folds)
    parts = dataclasses.replace(cells, counts=each).rows(np.repeat(np.flatnonzero(each), folds))
    singles = dataclasses.replace(cells, counts=np.ones(len(left)))
    singles = _dealt(singles.rows(np.repeat(np.arange(len(left)), left.astype(int))), folds, seed)
    offset = None
    if parts.offset is not None and singles.offset is not None:
        offset = np.r_[parts.offset, singles.offset]
    return Sample(
        X=np.r_[parts.X, singles.X],
        y=np.r_[parts.y, singles.y],
        offset=offset,
        counts=np.r_[parts.counts, singles.counts],
        weights=np.r_[parts.weights, singles.weights],
        folds=folds,
    )


def arrange(
    X: np.ndarray,
    y: np.ndarray,
    *,
    weights: np.ndarray | None,
    offset: np.ndarray | None,
    weighting: str,
    labels: bool,
    outputs: int,
    seed: int,
    in_row_space: bool = True,
    sources: np.ndarray | None = None,
) -> tuple[Sample, Weighting]:
    """Merge identical rows, decide what the weights mean, and assign the folds.

    Args:
        X: (m, n), the encoded features.
        y: (m,), the responses.
        weights: (m,), above 0, or None.
        offset: (m,), or None.
        weighting: One of `WEIGHTINGS`.
        labels: Whether y is a class.
        outputs: The number of predictions per row.
        seed: Seeds the folds.
        in_row_space: Whether descent runs in the row space of X, so that features beyond the
            number of rows cost nothing.
        sources: As in `Sample`. Rows that differ in their loss are never merged.
    """
    ones = np.ones(len(y))
    given = ones if weights is None else weights
    listed = Sample(X=X, y=y, offset=offset, counts=ones, weights=given, sources=sources)
    patterns = _ranks(X, offset, sources)
    cell_of_row = _ranks(patterns, y)
    _, first, listings = np.unique(cell_of_row, return_index=True, return_counts=True)
    cells = dataclasses.replace(
        listed.rows(first), counts=np.bincount(cell_of_row, given), weights=np.ones(len(first))
    )
    chance = sources is None and _copies_arise_by_chance(cells, patterns[first], labels)
    reading = _read_weights(weights, weighting, cells, listings, chance)
    relative = reading.kind == "relative"
    cases = len(y) if relative else cells.cases
    if cases < 3:
        raise ValueError(f"X has {cases} sample(s) of weight above 0; at least 3 are needed.")

    n = min(len(first), X.shape[1]) if in_row_space else X.shape[1]
    if relative:
        sample = listed.rows(np.lexsort((given, cell_of_row)))
    elif chance or (len(first) < 3 and sources is None):
        # Holding out a whole cell would leave only the other responses of its features to train on.
        rows = min(cases, max(len(first) * 40, 4000))
        folds = fold_count(rows, n, outputs)
        return _shared_out(cells, folds, seed), reading
    elif len(first) <= np.count_nonzero(np.ptp(X, axis=0)):
        # There are features enough to fit every cell exactly, so its copies say nothing of noise.
        sample = dataclasses.replace(cells, counts=cells.weights, weights=cells.counts)
    else:
        # Duplicates stay in one fold, or validation would reward learning them by heart.
        sample = cells
    return _dealt(sample, fold_count(len(sample.y), n, outputs), seed), reading
