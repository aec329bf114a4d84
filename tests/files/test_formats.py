"""Workbooks, Parquet, the formats that are not read, and the limits."""

import bz2
import datetime
import decimal
import gzip
import io
import lzma
import re
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from gdinfer.files import limits

FRAME = pd.DataFrame({"x": [1.5, 4.0, 2.25], "y": [3.0, 1.0, 8.0]})
CSV = FRAME.to_csv(index=False).encode()


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def zipped(parts):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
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


@pytest.mark.slow
def test_reading_and_writing_need_no_jax():
    code = "import sys, gdinfer.files.export, gdinfer.files.reading; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("rows_per_group", [2, 100])
def test_parquet_keeps_categories_text_and_nulls(rows_per_group, read):
    arms = ["placebo", "low", "high"]
    frame = pd.DataFrame(
        {
            "arm": pd.Categorical(arms[::-1] * 2, [*arms, "unused"], ordered=True),
            "dose": pd.Categorical([10, 2, 1] * 2),
            "site": ["1", "02", "3.0"] * 2,
            "answer": ["NA", "", " null", "-", "NA", None],
            "y": pd.Categorical(["no", "maybe"] * 3, ["no", "maybe"]),
        }
    )
    content = written(lambda stream: frame.to_parquet(stream, row_group_size=rows_per_group))
    with pytest.raises(ValueError, match=r"missing or infinite in 'answer', on line 7\."):
        read(content)
    table = read(content, drop_missing=True)
    assert table.features.to_dict("list") == frame.iloc[:5, :4].astype(str).to_dict("list")
    assert list(table.features.arm.cat.categories) == arms
    assert list(table.features.dose.cat.categories) == ["1", "2", "10"]
    assert list(table.target.cat.categories) == ["no", "maybe"]
    assert list(read(content, drop=["answer"], numeric=["site"]).features.site) == [1, 2, 3] * 2
    assert len(read(content, na=["NA"], drop_missing=True, drop_lines=3).target) == 2


def test_parquet_from_other_writers(read):
    columns = {
        "kind": pa.DictionaryArray.from_arrays([1, 0, 0], ["z", "a"]),
        "single": pa.array([-999.9, 0.5, 1.5], pa.float32()),
        "list": [[1], [1], []],
        "bytes": [b"\xff", b"a", b"a"],
        "stamp": pa.array([0, 0, 1], pa.timestamp("s", "UTC")),
        "y": [1, 2, 3],
    }
    content = written(lambda stream: parquet.write_table(pa.table(columns), stream))
    features = read(content, drop=["bytes"]).features
    assert list(features) == ["kind", "single"] and list(features.kind.cat.categories) == ["z", "a"]
    assert list(read(content, na=[-999.9], drop_missing=True).target) == [2, 3]


def test_parquet_numbers_stored_as_text_are_asked_about(read):
    numbers = [1.5, 7.25, 3.0, 9.5, 2.75, 4.0, 8.5]
    content = written(pd.DataFrame({"x": list(map(str, numbers)), "y": numbers}).to_parquet)
    with pytest.raises(ValueError, match="--numeric"):
        read(content)
    assert list(read(content, numeric=["x"]).features.x) == numbers


@pytest.mark.parametrize("index", [pd.RangeIndex(2000, 2003), pd.Index([2000, 2001, 2005])])
def test_the_index_of_a_saved_frame_is_a_column_if_it_has_a_name(index, read):
    assert list(read(written(FRAME.set_axis(index).to_parquet)).features) == ["x"]
    features = read(written(FRAME.set_axis(index.rename("year")).to_parquet)).features
    assert list(features) == ["year", "x"] and list(features.year) == list(index)


def with_prefixes(part):
    if b"<sheetData" not in part:
        return part
    return re.sub(rb"<(/?)(?=\w)", rb"<\1s:", part).replace(b"xmlns=", b"xmlns:s=")


XML_SPELLINGS = {
    "prefixes": with_prefixes,
    "single quotes": lambda part: part.replace(b'"', b"'") if b"<sheetData" in part else part,
    "other names of parts": lambda part: part.replace(b"workbook.xml", b"book.xml"),
}


@pytest.mark.parametrize("name", XML_SPELLINGS)
def test_a_workbook_reads_alike_however_its_xml_is_spelt(name, read):
    made = book(["g", "f", "y"], ["p", "=1+1", 1], [None, 3, 2], merged=["A2:A3"])
    made.active.row_dimensions[3].hidden = True
    archive = zipfile.ZipFile(io.BytesIO(written(made.save)))
    respell = XML_SPELLINGS[name]
    content = zipped(
        {
            respell(part.encode()).decode(): respell(archive.read(part))
            for part in archive.namelist()
        }
    )
    with pytest.raises(ValueError, match="'f' has a formula with no saved value, on line 2"):
        read(content)
    table = read(content, drop=["f"])
    assert list(table.features.g) == ["p", "p"] and "hidden rows" in " ".join(table.notes)


def test_merged_cells_are_found_in_a_large_sheet(read, monkeypatch):
    monkeypatch.setattr("gdinfer.files.workbook._SMALL_SHEET", 0)
    made = book(["x", "y"], [5, 1], [None, 2], merged=["A2:A3"])
    assert list(read(made).features.x) == [5, 5]
    for option in ({"fill_merged": False}, {"as_written": True}):
        with pytest.raises(ValueError, match="missing or infinite in 'x', on line 3"):
            read(made, **option)


def test_an_identifier_of_unsaved_formulas_is_left_out(read):
    made = book(["id", "x", "y"], ["=ROW()", 1, 2], ["=ROW()", 3, 5])
    assert list(read(made).features) == ["x"]
