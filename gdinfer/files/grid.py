"""A file's cells, before and after its header is found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdinfer._wording import listing
from gdinfer.files.cells import TEXT, Cells, tidy, trimmed

SAMPLE = 200  # rows that are searched for the header, and at the other end for footnotes


class Sheet(NamedTuple):
    """Named columns, the line of each row, and the delimiter if the file is text."""

    names: list[str]
    columns: list[Cells]
    lines: np.ndarray
    delimiter: str | None = None


class RaggedRows(NamedTuple):
    """Rows of any width.

    Attributes:
        cells: The text of all cells, row after row.
        stored_numbers: Which of the cells the file stores as numbers.
        widths: The number of cells in each row.
        lines: The line on which each row starts.
    """

    cells: pa.Array
    stored_numbers: np.ndarray
    widths: np.ndarray
    lines: np.ndarray


class Grid:
    """All rows of a file: ragged ones, and a rectangular `bulk` that Arrow has read as columns.

    Args:
        ragged: The rows before and after the bulk.
        delimiter: The field separator, or None for a workbook.
        bulk: The columns of the rectangular part, if there is one.
        bulk_start: The number of rows before the bulk.

    Attributes:
        lines: The line of each row.
        widths: The number of cells in each row.
        filled: The number of them that are not blank.
        reach: The width of each row up to its last filled cell.
        leading: The first filled cell of each row, trimmed.
    """

    def __init__(
        self,
        ragged: RaggedRows,
        delimiter: str | None = None,
        bulk: Sequence[pa.Array] = (),
        bulk_start: int = 0,
    ) -> None:
        self.delimiter = delimiter
        self._ragged = ragged
        self._starts = np.cumsum(ragged.widths) - ragged.widths
        self._bulk = bulk
        self._bulk_start = bulk_start
        self._bulk_rows = len(bulk[0]) if bulk else 0

        text = trimmed(ragged.cells)
        used = np.flatnonzero(np.asarray(pc.binary_length(text)) > 0)
        if not len(used):
            raise ValueError("The file is empty. It needs a header row and one row per sample.")
        first_used = np.searchsorted(used, self._starts)
        end_used = np.searchsorted(used, self._starts + ragged.widths)
        leading = text.take(used[np.minimum(first_used, len(used) - 1)])
        bulk_filled, bulk_reach, bulk_leading = self._survey_bulk()
        bulk_lines = np.arange(-self._bulk_rows, 0) + ragged.lines[bulk_start]

        self.lines = self._joined(ragged.lines, bulk_lines)
        self.widths = self._joined(ragged.widths, np.full(self._bulk_rows, len(bulk)))
        self.filled = self._joined(end_used - first_used, bulk_filled)
        reach = self._joined(used[end_used - 1] - self._starts + 1, bulk_reach)
        self.reach = np.where(self.filled > 0, reach, 0)
        self.leading = pa.concat_arrays([leading[:bulk_start], bulk_leading, leading[bulk_start:]])

    def _survey_bulk(self) -> tuple[np.ndarray, np.ndarray, pa.Array]:
        """`filled`, `reach` and `leading` for the rows of the bulk."""
        filled = np.zeros(self._bulk_rows, np.int32)
        reach = np.zeros(self._bulk_rows, np.int32)
        leading = pa.array([], TEXT)
        for j, column in enumerate(map(trimmed, self._bulk)):
            if j == 0:
                leading = column
            elif not filled.all():
                leading = pc.if_else(filled > 0, leading, column)
            has_text = np.asarray(pc.binary_length(column)) > 0
            filled += has_text
            np.copyto(reach, j + 1, where=has_text)
        return filled, reach, leading

    def _joined(self, of_ragged: np.ndarray, of_bulk: np.ndarray) -> np.ndarray:
        start = self._bulk_start
        return np.concatenate([of_ragged[:start], of_bulk, of_ragged[start:]])

    def row(self, i: int, most: int | None = None) -> list[str]:
        """The cells of row i after `tidy`, or only the first `most` of them."""
        in_bulk = i - self._bulk_start
        if 0 <= in_bulk < self._bulk_rows:
            return [tidy(column[in_bulk].as_py()) for column in self._bulk[:most]]
        in_ragged = i if in_bulk < 0 else i - self._bulk_rows
        cells = self._ragged.cells.slice(self._starts[in_ragged], self.widths[i])
        return [tidy(cell) for cell in cells[:most].to_pylist()]

    def column(self, j: int, rows: np.ndarray) -> Cells:
        """Cell j of these rows, which are in ascending order, as it is written."""
        start, stop = np.searchsorted(rows, [self._bulk_start, self._bulk_start + self._bulk_rows])
        ragged_rows = np.concatenate([rows[:start], rows[stop:] - self._bulk_rows])
        positions = self._starts[ragged_rows] + j
        absent = self._ragged.widths[ragged_rows] <= j
        text = self._ragged.cells.take(pa.array(positions, mask=absent)).fill_null("")
        if start == stop:
            stored = self._ragged.stored_numbers[np.where(absent, 0, positions)]
            return Cells(text, stored & ~absent)
        if j < len(self._bulk):
            middle = self._bulk[j]
        else:
            middle = pa.repeat(pa.scalar("", TEXT), self._bulk_rows)
        if stop - start < self._bulk_rows:
            middle = middle.take(rows[start:stop] - self._bulk_start)
        text = pa.concat_arrays([text[:start], middle, text[start:]])
        return Cells(text, np.zeros(len(rows), bool))


def on_lines(lines: np.ndarray) -> str:
    """The words for some lines in a message, such as "lines 3, 4"."""
    noun = "lines" if len(lines) > 1 else "line"
    return f"{noun} {listing(lines.tolist())}"


def left_out(lines: np.ndarray, reason: str) -> str:
    """The note on rows that the reader leaves out by itself."""
    return f"Left out {on_lines(lines)}: {reason} (--keep-lines overrides this)."
