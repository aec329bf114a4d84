"""Reading one sheet of an xlsx workbook, with openpyxl."""

import io
import itertools
import warnings
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa

from gdinfer._wording import listing
from gdinfer.files import limits
from gdinfer.files.cells import TEXT, UNSAVED, fold
from gdinfer.files.grid import SAMPLE, Grid, RaggedRows
from gdinfer.files.options import ReadOptions

_SMALL_SHEET = 100_000  # cells, up to which it costs little to load a sheet whole
_LIBRARY_CALC_ID = 124519  # what openpyxl and XlsxWriter write as their calculation engine


def read_workbook(data: bytes, options: ReadOptions, notes: list[str]) -> Grid:
    """The cells of the sheet that was asked for, or else of the one that names the target."""
    _require_workbook(zipfile.ZipFile(io.BytesIO(data)))
    with warnings.catch_warnings():
        # openpyxl warns of what it would lose on saving, such as charts and validation rules.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        title = _sheet_title(book, options)
        if len(book.worksheets) > 1:
            notes.append(
                f"Read the sheet {title!r}, of {len(book.worksheets)} (--sheet picks another)."
            )
        rows, formulas = _values_and_formulas(data, title)
        if formulas:
            _insert_saved_values(rows, formulas, book, title, options.as_written)
        # Streaming shows neither merged nor hidden cells, and loading whole takes much more RAM.
        if sum(map(len, rows)) <= _SMALL_SHEET or _may_be_merged(rows):
            page = openpyxl.load_workbook(io.BytesIO(data), keep_links=False)[title]
            dimensions = [*page.row_dimensions.values(), *page.column_dimensions.values()]
            if any(dimension.hidden for dimension in dimensions):
                notes.append("Read the sheet's hidden rows and columns too.")
            if options.fill_merged and not options.as_written:
                _fill_merged(rows, page, notes)
    cells = [cell for row in rows for cell in row]
    ragged = RaggedRows(
        cells=pa.array(["" if cell is None else str(cell) for cell in cells], TEXT),
        stored_numbers=np.array([type(cell) in (int, float) for cell in cells], bool),
        widths=np.array([len(row) for row in rows], int),
        lines=np.arange(len(rows)) + 1,
    )
    return Grid(ragged)


def _require_workbook(archive: zipfile.ZipFile) -> None:
    size = sum(part.file_size for part in archive.infolist())
    limits.require_within(limits.BYTES, size, "bytes once unpacked")
    parts = archive.namelist()
    if "xl/workbook.bin" in parts:
        raise ValueError(
            "The file is a binary workbook (.xlsb), which gdinfer does not read. Save it as .xlsx."
        )
    if "[Content_Types].xml" not in parts:
        raise ValueError(
            f"The file is a zip archive of {listing(parts)}. Unpack it, and give the table."
        )


def _sheet_title(book: openpyxl.Workbook, options: ReadOptions) -> str:
    titles = [page.title for page in book.worksheets]
    if options.sheet:
        chosen = [title for title in titles if fold(title) == fold(options.sheet)]
    else:
        chosen = [title for title in titles if _names_target(book, title, options.target)]
        chosen = chosen or titles[:1]
    if len(chosen) != 1:
        raise ValueError(f"Choose one of the sheets {listing(chosen or titles, 30)} with --sheet.")
    return chosen[0]


def _names_target(book: openpyxl.Workbook, title: str, target: str) -> bool:
    page = book[title]
    page.reset_dimensions()  # the stated ones may be wrong
    for row in itertools.islice(page.values, SAMPLE):
        names = [fold(str(cell)) for cell in row if cell is not None]
        if len(names) > 1 and fold(target) in names:
            return True
    return False


def _values_and_formulas(
    data: bytes, title: str
) -> tuple[list[list[object]], dict[int, list[int]]]:
    """A sheet's rows, and for each row that has formulas, their columns. Both count from 0."""
    page = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
    page.reset_dimensions()
    rows = []
    formulas = {}
    cells = 0
    for i, row in enumerate(page.rows):
        cells += len(row)
        limits.require_shape(rows=i + 1, columns=len(row), cells=cells)
        rows.append([cell.value for cell in row])
        columns = [j for j, cell in enumerate(row) if cell.data_type == "f"]
        if columns:
            formulas[i] = columns
    return rows, formulas


def _insert_saved_values(
    rows: list[list[object]],
    formulas: dict[int, list[int]],
    book: openpyxl.Workbook,
    title: str,
    as_written: bool,
) -> None:
    """Replace each formula by its saved value, or by `UNSAVED`."""
    page = book[title]
    page.reset_dimensions()
    saved = {}
    for i, row in enumerate(page.rows):
        for j in formulas.get(i, ()):
            is_empty_text = row[j].data_type == "str"
            saved[i, j] = UNSAVED if row[j].value is None and not is_empty_text else row[j].value
    # Some libraries save 0 for every formula, and leave the spreadsheet to work them out.
    calculation = book.calculation
    are_placeholders = (
        not as_written
        and calculation is not None
        and calculation.calcId == _LIBRARY_CALC_ID
        and calculation.iterateCount is None
        and calculation.fullCalcOnLoad
        and all(value == 0 for value in saved.values())
    )
    for (i, j), value in saved.items():
        rows[i][j] = UNSAVED if are_placeholders else value


def _may_be_merged(rows: list[list[object]]) -> bool:
    """Whether some empty cell lies under a filled one, in a row that is not empty."""
    for above, row in itertools.pairwise(rows):
        pairs = itertools.zip_longest(above, row)
        has_gap = any(upper is not None and lower is None for upper, lower in pairs)
        if has_gap and any(cell is not None for cell in row):
            return True
    return False


def _fill_merged(
    rows: list[list[object]], page: "openpyxl.worksheet.worksheet.Worksheet", notes: list[str]
) -> None:
    """Give every row of cells that are merged down a column the value of the first."""
    filled = []
    for area in page.merged_cells.sorted():
        column = area.min_col - 1
        spanned = rows[area.min_row - 1 : area.max_row]
        if len(spanned) < 2 or column >= len(spanned[0]):
            continue
        filled.append(area.coord)
        for row in spanned[1:]:
            row.extend([None] * (column + 1 - len(row)))
            row[column] = spanned[0][column]
    if filled:
        notes.append(
            f"Gave each row of the merged cells {listing(filled)} their value (--no-fill-merged "
            "leaves them empty)."
        )
