import gzip
import io

import numpy as np
import pandas as pd
import pytest

from gdinfer import read_table

CLEAN = pd.DataFrame(
    {
        "größe": [1.5, -2.25, 1234.5, 0.125, 3.0, 7.5, 8.25, 9.0],
        "city": ["Köln", "Paris, TX"] * 4,
        "Net Yield": [2.0, 1.5, 3.25, 4.0, 5.5, 1.0, 0.5, 6.0],
    }
)
TEXT = CLEAN.to_csv(index=False)
HEADER, *ROWS = TEXT.splitlines(keepends=True)


def binary(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def workbook(stream):
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        pd.DataFrame({"Read me": ["Net Yield"]}).to_excel(writer, sheet_name="about", index=False)
        CLEAN.to_excel(writer, sheet_name="data", index=False, startrow=2, startcol=1)


def read(content, tmp_path, **options):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "table", " net  YIELD", **options)


SAVED = {
    "plain": (TEXT, None),
    "gzip": (gzip.compress(TEXT.encode(), mtime=0), None),
    "tsv": (CLEAN.to_csv(index=False, sep="\t"), None),
    "bom and crlf": (TEXT.replace("\n", "\r\n").encode("utf-8-sig"), None),
    "utf-16": (TEXT.encode("utf-16"), None),
    "utf-16 with no mark": (TEXT.encode("utf-16-be"), None),
    "cp1252": (TEXT.encode("cp1252"), "Windows-1252"),
    "decimal commas": (
        "sep=;\n" + CLEAN.to_csv(index=False, sep=";", decimal=",").replace("1234", "1.234"),
        "decimal marks",
    ),
    "thousands": (TEXT.replace("1234.5", '"1,234.5"').replace("-2", "−2"), "'−2.25' as -2.25"),
    "full width": (TEXT.replace("7.5", "７．５"), "as 7.5"),
    "title": ("Net Yield,,\n\n" + TEXT, "line 1, above the header"),
    "empty rows": (HEADER + ",,\n\n" + "".join(ROWS), "lines 2, 3: empty"),
    "second header": (HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]), "line 3"),
    "footer": (TEXT + "Source: survey\n", "line 10"),
    "total": (TEXT + "1261.625,Total,23.75\n", "line 10: a total"),
    "spaces": (TEXT.replace("Köln,", " Köln , "), None),
    "spaces in one cell": (TEXT.replace("3.0,Köln", "3.0,Köln "), "merged labels"),
    "row names": (CLEAN.to_csv(), "row names"),
    "write.table": (CLEAN.to_csv(sep=" ", index_label=False), "row names"),
    "id": (CLEAN.assign(patientID=np.arange(8)[::-1] * 7).to_csv(index=False), "identifier"),
    "dates": (CLEAN.assign(day=["2020-01-02", "2020-01-03"] * 4).to_csv(index=False), "dates"),
    "xlsx": (binary(workbook), "sheet 'data'"),
    "parquet": (binary(CLEAN.to_parquet), None),
}


@pytest.mark.parametrize("name", SAVED)
def test_gives_the_clean_table_and_says_what_it_did(name, tmp_path):
    content, note = SAVED[name]
    table = read(content, tmp_path)
    assert table.features.join(table.target).to_dict("list") == CLEAN.to_dict("list")
    assert note in " ".join(table.notes) if note else not table.notes


REFUSED = {
    "empty": ("", "empty"),
    "no rows": (HEADER, "no rows"),
    "no header": ("1,2\n3,4\n", "no header"),
    "no target": (TEXT.replace("Net", "Gross"), "not a column"),
    "same name": (TEXT.replace("city", "größe"), "Two columns"),
    "ragged": (TEXT + "1,Köln,2,3\n", "Line 10 has 4 fields"),
    "typo": (TEXT.replace("7.5", "7.5kg"), "line 7 has '7.5kg'"),
    "missing": (TEXT.replace("7.5", "NA"), "in 'größe', on line 7"),
    "ambiguous": ("a;Net Yield\n1,234;1\n2,500;2\n", "--decimal"),
    "mixed marks": (TEXT.replace("7.5", '"7,5"'), "mixes decimal"),
    "mixed units": (TEXT.replace("7.5", "7.5%"), "mixes units"),
    "stray byte": (TEXT.encode().replace(b"TX", b"T\xff", 1), "line 3 has a byte"),
    "cut gzip": (gzip.compress(TEXT.encode(), mtime=0)[:-12], "truncated"),
    "cut xlsx": (SAVED["xlsx"][0][:200], "no readable"),
    "cut parquet": (SAVED["parquet"][0][:200], "truncated"),
    "binary": (bytes(range(256)), "binary"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusal_names_the_cause(name, tmp_path):
    with pytest.raises(ValueError, match=REFUSED[name][1]):
        read(REFUSED[name][0], tmp_path)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert list(read(REFUSED["ambiguous"][0], tmp_path, decimal=",").features.a) == [1.234, 2.5]
    assert list(read(REFUSED["ambiguous"][0], tmp_path, decimal=".").features.a) == [1234, 2500]
    assert len(read(REFUSED["missing"][0], tmp_path, drop_missing=True).target) == 7
    assert list(
        read(SAVED["id"][0], tmp_path, keep=["patientid"], drop=["city,größe"]).features
    ) == ["patientID"]
    assert read(
        "код,Net Yield\n1,2\n2,3\n".encode("cp1251"),
        tmp_path,
        encoding="cp1251",
        categorical=["код"],
    ).features["код"].tolist() == ["1", "2"]


def test_serial_dates_are_pointed_out(tmp_path):
    assert "serial dates" in read("sold,Net Yield\n44201,1\n44206,2\n", tmp_path).notes[0]
