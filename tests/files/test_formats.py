"""Workbooks, Parquet, the formats that are not read, and the limits."""

import bz2
import datetime
import decimal
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gdinfer.files import limits

FRAME = pd.DataFrame({"x": [1.5, 4.0, 2.25], "y": [3.0, 1.0, 8.0]})
CSV = FRAME.to_csv(index=False).encode()


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(parts):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return stream.getvalue()


def book(*rows, merged=()):
    made = openpyxl.Workbook()
    for row in rows:
        made.active.append(row)
    for area in merged:
        made.active.merge_cells(area)
    return made


def test_merged_cells_give_each_row_their_value(read):
    rows = (
        ["Yields"],
        ["farm", "Inputs", None, "y"],
        [None, "dose", "rain"],
        ["hill", 2, 5, 7],
        [None, None, 6, 9],
    )
    table = read(
        book(
            *rows, ["vale", 3, 1, 4], merged=["A1:D1", "A2:A3", "B2:C2", "D2:D3", "A4:A5", "B4:B5"]
        )
    )
    assert table.features.to_dict("list") == {
        "farm": ["hill", "hill", "vale"],
        "dose": [2, 2, 3],
        "rain": [5, 6, 1],
    }
    assert list(table.target) == [7, 9, 4] and "merged" in table.notes[0]


def test_formulas_give_their_saved_value_or_are_named(read):
    made = book(["x", "twice", "y"], [1, "=2*A2", 5], [3, "=2*A3", 4])
    with pytest.raises(ValueError, match="'twice' has a formula with no saved value, on line 2"):
        read(made)
    assert list(read(made, drop=["twice"]).features) == ["x"]
    archive = zipfile.ZipFile(io.BytesIO(written(made.save)))

    def saved(value):
        parts = {
            name: archive.read(name).replace(b"<v />", b"<v></v>") for name in archive.namelist()
        }
        return zipped(
            {name: part.replace(b"<v></v>", b"<v>%d</v>" % value) for name, part in parts.items()}
        )

    assert list(read(saved(6)).features.twice) == [6, 6]
    with pytest.raises(ValueError, match="no saved value"):
        read(saved(0))


def test_stored_numbers_are_never_ambiguous(read):
    made = book(["x", "typed", "y"], [950, "2,5", 1], [1.234, 0.75, 2])
    made.active["A2"].number_format = '_($* #,##0.00_);_($* (#,##0.00);_($* "-"??_)'
    assert read(made).features.to_dict("list") == {"x": [950, 1.234], "typed": [2.5, 0.75]}


def test_a_formatted_cell_far_away_costs_nothing(read):
    made = book(["x", "y"], [1, 2], [5, 3])
    made.active["XFD20000"].number_format = "0.0"
    assert list(read(made).target) == [2, 3]
    made.active["ZZ2"] = "check this"
    assert list(read(made, drop=["Unnamed: 701"]).features) == ["x"]


def test_parquet_types(read):
    frame = pd.DataFrame(
        {
            "single": np.float32([0.1, 1.234]),
            "money": [decimal.Decimal("950"), decimal.Decimal("1.200")],
            "count": pd.array([3, 4], "Int64"),
            "flag": [True, False],
            "kind": pd.Categorical(["b", "a"]),
            "day": [datetime.date(2020, 1, 2)] * 2,
            "none": [None, None],
            "y": [1, 2],
        }
    )
    assert read(written(frame.to_parquet)).features.to_dict("list") == {
        "single": list(frame.single),
        "money": [950, 1.2],
        "count": [3, 4],
        "flag": ["True", "False"],
        "kind": ["b", "a"],
    }


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: bz2.compress(data, 1), lzma.compress])
def test_packed_files(pack, read):
    assert list(read(pack(CSV)).target) == [3, 1, 8]


FOREIGN = {
    "JSON": FRAME.to_json(orient="records"),
    "HTML": FRAME.to_html(),
    "Stata": written(FRAME.to_stata),
    "Feather": written(FRAME.to_feather),
    "pickle": written(FRAME.to_pickle),
    "NumPy": written(lambda stream: np.save(stream, FRAME)),
    "OpenDocument": zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}),
    "xlsb": zipped({"xl/workbook.bin": ""}),
    "zip archive of 'farms.csv'": zipped({"farms.csv": CSV}),
    "old .xls": b"\xd0\xcf\x11\xe0" + bytes(100),
    "R data": gzip.compress(b"RDX3\nX\n" + bytes(9)),
    "ARFF": "% farms\n@relation farms\n@attribute y numeric\n",
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_other_formats_are_named(kind, read):
    with pytest.raises(ValueError, match=kind):
        read(FOREIGN[kind])


@pytest.mark.parametrize(
    ("limit", "size", "unit"),
    [("ROWS", 2, "rows"), ("COLUMNS", 1, "columns"), ("CELLS", 3, "cells"), ("BYTES", 9, "b")],
)
@pytest.mark.parametrize(
    "write", [FRAME.to_csv, FRAME.to_excel, FRAME.to_parquet], ids=["csv", "xlsx", "parquet"]
)
def test_limits_on_size(limit, size, unit, write, read, monkeypatch):
    monkeypatch.setattr(limits, limit, size)
    with pytest.raises(ValueError, match=f"more than {size} {unit}"):
        read(written(write))


def test_the_limit_on_bytes_holds_once_unpacked(read, monkeypatch):
    monkeypatch.setattr(limits, "BYTES", 5000)
    with pytest.raises(ValueError, match="once unpacked"):
        read(gzip.compress(CSV * 1000))


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_long_cell_is_refused_by_its_column_which_can_be_dropped(quote, read):
    content = (
        f"essay,x,y\n{quote}{quote * 2}{'w' * (limits.CELL_LENGTH + 1)}{quote},1,2\nshort,5,3\n"
    )
    with pytest.raises(ValueError, match="A cell of 'essay' has more than"):
        read(content)
    assert list(read(content, drop=["essay"]).features.x) == [1, 5]


def test_too_many_levels_are_refused_by_their_column(read):
    rows = "".join(f"s{i // 3},{i % 7}\n" for i in range(3 * limits.LEVELS + 3))
    with pytest.raises(ValueError, match="'shop' has more than 5,000 levels"):
        read("shop,y\n" + rows)


def test_reading_and_writing_need_no_jax():
    code = "import sys, gdinfer, gdinfer.files.export; gdinfer.read_table; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
