"""A file's cells, before and after its header is found."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdinfer._wording import listing
from gdinfer.files.cells import TEXT

SAMPLE = 200  # rows that are searched for the header, and at the other end for footnotes


class Sheet(NamedTuple):
    """Named columns of trimmed text, each with the cells that were stored as numbers, and the line of each row."""

    names: list[str]
    columns: list[tuple[pa.Array, np.ndarray]]
    lines: np.ndarray
    delimiter: str | None = None


class Rows(NamedTuple):
    """Rows of any width, one after another in `cells`."""

    cells: pa.Array
    typed: np.ndarray
    widths: np.ndarray
    lines: np.ndarray


class Grid:
    """A file's rows of trimmed text: ragged `rows` and, before the one numbered `at`, a rectangular `bulk`.

    For each row it knows the line, the width, the number of `filled` cells, the first of them (`leading`), and
    the width up to the last (`reach`).
    """

    def __init__(
        self, rows: Rows, delimiter: str | None = None, bulk: Sequence[pa.Array] = (), at: int = 0
    ) -> None:
        self.rows, self.delimiter, self.bulk, self.at = rows, delimiter, bulk, at
        self.size = size = len(bulk[0]) if bulk else 0
        self.starts = np.cumsum(rows.widths) - rows.widths
        used = np.flatnonzero(np.asarray(pc.binary_length(rows.cells)) > 0)
        if not len(used):
            raise ValueError("The file is empty. It needs a header row and one row per sample.")
        first, end = (
            np.searchsorted(used, self.starts),
            np.searchsorted(used, self.starts + rows.widths),
        )
        leading = rows.cells.take(used[np.minimum(first, len(used) - 1)])
        filled, reach, lead = (
            np.zeros(size, np.int32),
            np.zeros(size, np.int32),
            bulk[0] if bulk else leading[:0],
        )
        for j, column in enumerate(bulk):
            lead = lead if not j or filled.all() else pc.if_else(filled > 0, lead, column)
            filled += (has := np.asarray(pc.binary_length(column)) > 0)
            np.copyto(reach, j + 1, where=has)

        def joined(ragged: np.ndarray, middle: np.ndarray) -> np.ndarray:
            return np.concatenate([ragged[:at], middle, ragged[at:]])

        self.filled, self.reach = (
            joined(end - first, filled),
            joined(used[end - 1] - self.starts + 1, reach),
        )
        self.widths = joined(rows.widths, np.full(size, len(bulk)))
        self.lines = joined(rows.lines, np.arange(size) + rows.lines[at] - size)
        self.leading = pa.concat_arrays([leading[:at], lead, leading[at:]])

    def row(self, i: int) -> list[str]:
        if self.at <= i < self.at + self.size:
            return [column[i - self.at].as_py() for column in self.bulk]
        return self.rows.cells.slice(
            self.starts[i - self.size * (i >= self.at)], self.widths[i]
        ).to_pylist()

    def column(self, j: int, rows: np.ndarray) -> tuple[pa.Array, np.ndarray]:
        """Cell j of these rows, which are in order, and which of them were stored as numbers."""
        a, b = np.searchsorted(rows, [self.at, self.at + self.size])
        ragged = np.concatenate([rows[:a], rows[b:] - self.size])
        at, absent = self.starts[ragged] + j, self.rows.widths[ragged] <= j
        cells = self.rows.cells.take(pa.array(at, mask=absent)).fill_null("")
        if a == b:
            return cells, self.rows.typed[at * ~absent] & ~absent
        middle = self.bulk[j] if j < len(self.bulk) else pa.repeat(pa.scalar("", TEXT), self.size)
        middle = middle if b - a == self.size else middle.take(rows[a:b] - self.at)
        return pa.concat_arrays([cells[:a], middle, cells[a:]]), np.zeros(len(rows), bool)


def on_lines(lines: Any) -> str:
    return f"line{'s' * (len(lines) > 1)} {listing(lines)}"
