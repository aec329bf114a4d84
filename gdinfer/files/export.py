"""Writing a summary so that a spreadsheet runs none of it."""

import csv
import pathlib
import re
from typing import Any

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


def _as_text(cell: Any, apostrophe: bool) -> Any:
    if not isinstance(cell, str):
        return cell
    return "'" * (apostrophe and bool(_FORMULA.match(cell))) + printable(cell)


def write_table(summary: pd.DataFrame, path: pathlib.Path) -> None:
    """In CSV and TSV, text that starts like a formula gets a leading apostrophe; in xlsx, the text type."""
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
                    if (
                        cell.data_type in "fe"
                    ):  # openpyxl takes text for a formula or an error by how it starts
                        cell.data_type = "s"
