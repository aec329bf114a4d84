"""Writing a summary so that a spreadsheet runs none of it."""

import csv
import pathlib
import re
from typing import Any

import pandas as pd

from gdinfer._files import atomic, require_writable

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text with its control characters spelt out."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def table_file(name: str) -> pathlib.Path:
    """Check a table's file name before the work starts."""
    path = require_writable(name)
    if path.suffix.lower() not in (".csv", ".tsv", ".xlsx"):
        raise ValueError(f"Cannot tell the format of the table {name}. End its name in .csv, .tsv or .xlsx.")
    return path


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_table(summary: pd.DataFrame, path: pathlib.Path) -> None:
    """In CSV and TSV, a name that starts like a formula gets a leading apostrophe; in xlsx, the text type."""
    frame, suffix = summary.reset_index(), path.suffix.lower()
    with atomic(path) as stream:
        if suffix != ".xlsx":
            # Quoting keeps a name whole in spreadsheets that also split at semicolons.
            frame.map(_as_text).to_csv(
                stream, sep="\t" if suffix == ".tsv" else ",", index=False, quoting=csv.QUOTE_NONNUMERIC
            )
            return
        with pd.ExcelWriter(stream, engine="openpyxl") as writer:
            frame.assign(feature=frame["feature"].map(printable)).to_excel(
                writer, sheet_name="coefficients", index=False
            )
            for cell in writer.sheets["coefficients"]["A"]:
                cell.data_type = "s"
