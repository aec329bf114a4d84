"""The largest tables that are read."""

BYTES = 2 * 10**9  # once unpacked
ROWS = 20_000_000
COLUMNS = 200_000
CELLS = 200_000_000
CELL_LENGTH = 1_000_000
LEVELS = 5000  # of one column; the work of a fit grows as the cube of their number


def require_within(
    limit: int,
    count: int,
    unit: str,
    subject: str = "The file",
    remedy: str = "Save a part of it as a new file.",
) -> None:
    if count > limit:
        raise ValueError(f"{subject} has more than {limit:,} {unit}, which is the limit. {remedy}")


def require_shape(rows: int, columns: int, cells: int) -> None:
    require_within(ROWS, rows, "rows")
    remedy = "Save fewer, and check that each row has a line of its own."
    require_within(COLUMNS, columns, "columns", remedy=remedy)
    require_within(CELLS, cells, "cells")
