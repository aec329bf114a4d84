"""Writing a summary so that a spreadsheet runs none of it."""

import csv
import pathlib
import re

import pandas as pd

from gdinfer._files import atomic, require_writable
from gdinfer._wording import printable

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")


def table_file(name: str) -> pathlib.Path:
    """Check a table's file name before the work starts."""
    path = require_writable(name)
    if path.suffix.lower() not in (".csv", ".tsv", ".xlsx"):
        raise ValueError(
            f"Cannot tell the format of the table {name}. End its name in .csv, .tsv or .xlsx."
        )
    return path


def _as_text(cell: object, apostrophe: bool) -> object:
    if not isinstance(cell, str):
        return cell
    if apostrophe and _FORMULA.match(cell):
        return "'" + printable(cell)
    return printable(cell)


def write_table(summary: pd.DataFrame, path: pathlib.Path) -> None:
    """Write a summary as CSV, TSV or xlsx, by the file's suffix.

    Text that starts like a formula gets a leading apostrophe, or in xlsx the text type.
    """
    suffix = path.suffix.lower()
    frame = summary.reset_index().map(_as_text, apostrophe=suffix != ".xlsx")
    with atomic(path) as stream:
        if suffix != ".xlsx":
            # Quoting keeps a name whole in spreadsheets that also split at semicolons.
            frame.to_csv(
                stream,
                sep="\t" if suffix == ".tsv" else ",",
                index=False,
                quoting=csv.QUOTE_NONNUMERIC,
            )
            return
        with pd.ExcelWriter(stream, engine="openpyxl") as writer:
            frame.to_excel(writer, sheet_name="coefficients", index=False)
            for row in writer.sheets["coefficients"]:
                for cell in row:
                    # openpyxl takes text for a formula ("f") or an error ("e") by how it starts.
                    if cell.data_type in ("f", "e"):
                        cell.data_type = "s"
