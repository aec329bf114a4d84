"""What a cell means is decided by its column."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def column(read):
    """Read these cells as one of two features. Give its values (None if left out) and the notes."""

    def reading(cells, name="x", sep="\t", **options):
        rows = np.arange(len(cells))
        frame = pd.DataFrame({"z": rows * rows % 7, name: cells, "y": rows * 3 % 5})
        table = read(frame.to_csv(index=False, sep=sep), **options)
        return list(table.features[name]) if name in table.features else None, " ".join(table.notes)

    return reading


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (
            ["$1,200.50", "($35.00)", "$ -", "-$4.25", "$(7.50)", "$-2"],
            [1200.5, -35, 0, -4.25, -7.5, -2],
        ),
        (["1.200,50 €", "-35,00 €", "- €", "4,25 €"], [1200.5, -35, 0, 4.25]),
        (["R$ 1.200,5", "R$ 3,25"], [1200.5, 3.25]),
        (["CHF 1'200.50", "CHF 3.00"], [1200.5, 3]),
        (["₹1,20,000.5", "₹12"], [120000.5, 12]),
        (["12.5 EUR", "3 EUR", "0"], [12.5, 3, 0]),
        (["(1,200.5)", "35.25-", "+4", "1.5E-3"], [-1200.5, -35.25, 4, 0.0015]),
        (["12.5%", "-3 %"], [12.5, -3]),
        (["950", "1.200", "1.200.000"], [950, 1200, 1200000]),
        (["950", "1.200", "0.125"], [950, 1.2, 0.125]),
        (["1 200", "950"], [1200, 950]),
    ],
)
@pytest.mark.parametrize("copies", [1, 400])  # long columns take another regular expression engine
def test_formats_of_numbers(cells, values, copies, column):
    assert column(cells * copies)[0] == values * copies


@pytest.mark.parametrize(
    "cells", [["950", "1.200"], ["95", "1.200"], ["950", "1.234"], ["$950", "$1.234"]]
)
@pytest.mark.parametrize("sep", [",", "\t", ";"])
def test_a_point_that_may_part_thousands_is_asked_about(cells, sep, column):
    with pytest.raises(ValueError, match="--decimal"):
        column(cells, sep=sep)
    assert (
        column(cells, sep=sep, decimal=",")[0][1] > 1000 > column(cells, sep=sep, decimal=".")[0][1]
    )


def test_three_decimals_throughout_are_decimals_with_a_note(column):
    values, notes = column(["1.200", "3.125"])
    assert values == [1.2, 3.125] and "--decimal" in notes


def test_other_columns_settle_the_mark(read):
    assert list(read("x;y\n950;0,5\n1.200;2,25\n").features.x) == [950, 1200]
    assert list(read("x;y\n950;0.5\n1,200;2.25\n").features.x) == [950, 1200]


@pytest.mark.parametrize(
    "cells",
    [
        ["+", "-"],
        ["-", "0", "+"],
        ["++", "+", "-", "--"],
        ["EU", "NA", "AS"],
        ["Na", "K", "Mg", "Ca"],
        ["None", "Some"],
    ],
)
def test_labels_that_look_like_gaps(cells, column):
    assert column(cells * 3)[0] == cells * 3


@pytest.mark.parametrize(
    "cells", [["yes", "no", "NA"], ["red", "blue", "?"], ["1", "2", "-"], ["1", "2", "inf"]]
)
def test_gaps_among_labels_and_numbers(cells, column):
    with pytest.raises(ValueError, match=r"missing or infinite in 'x', on line 4.*--na"):
        column(cells)
    assert len(column(cells, drop_missing=True)[0]) == 2


def test_na_says_what_is_a_gap(column):
    assert column(["yes", "NA", "?"], na=["?"], drop_missing=True)[0] == ["yes", "NA"]
    assert column(["yes", "-", ""], na=[""], drop_missing=True)[0] == ["yes", "-"]
    assert column(["EU", "NA", "AS"], na="NA", drop_missing=True)[0] == ["EU", "AS"]
    assert column(["1.5", "-999", "-999.0", "NA", "2"], na=[-999], drop_missing=True)[0] == [1.5, 2]
    assert column(["1", "unknown", "2"], na=["unknown"], drop_missing=True)[0] == [1, 2]


def test_numerals_among_labels_are_labels(column):
    for cells in (["1", "2", "3+"], ["1E5", "1A5", "2B7"], ["1-", "1+", "2"], ["INF", "OUT"]):
        assert column(cells * 2)[0] == cells * 2


def test_codes_with_leading_zeros_are_labels(column):
    cells = ["02134", "10027", "60637"] * 3
    assert column(cells)[0] == cells
    assert column(cells, keep=["x"])[0] == [2134, 10027, 60637] * 3


@pytest.mark.parametrize(
    "name", ["id", "Subject", "patient_id", "userID", "participant no.", "hhid"]
)
def test_a_repeated_id_is_never_a_number(name, column):
    values, notes = column(np.arange(60) // 3, name)
    assert values == [str(i // 3) for i in range(60)] and "--numeric" in notes
    with pytest.raises(ValueError, match=r"200 values that repeat.*--drop.*--categorical"):
        column(np.arange(600) // 3, name)
    assert column(np.arange(60) // 3, name, numeric=[name])[0] == list(np.arange(60) // 3)
    assert column(np.arange(60) // 3, name, keep=[name])[0] == list(np.arange(60) // 3)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("NO", [31, 4, 18, 77, 52, 9, 120]),
        ("NO", [3.5, 4.25, 1.5, 7.75, 5.5, 9.25]),
        ("pipe ID", [3.5, 4.25, 1.5, 7.75, 5.5, 9.25]),
        ("acid", [31, 4, 18, 77, 52, 9]),
        ("index", [31, 4, 18, 77, 52, 9]),
        ("patient", [0, 1, 1, 0, 0, 1]),
    ],
)
def test_a_measurement_named_like_an_id_is_kept(name, cells, column):
    assert column(cells, name) == (cells, "")


@pytest.mark.parametrize("name", ["No", "No.", "#", "index", "ID", "Sr. No.", "SEQN"])
def test_row_numbers_are_left_out_in_any_order(name, column):
    values, notes = column([4, 2, 7, 1, 3, 6, 5], name)
    assert values is None and repr(name) in notes


@pytest.mark.parametrize(
    "cells", [["AA", "Aa", "aa"], ["A/A", "A/a", "a/a"], ["AaBb", "aabb"], ["Yes", "yes", "no"]]
)
def test_letter_case_tells_labels_apart_unless_asked(cells, column):
    values, notes = column(cells * 2)
    assert values == cells * 2 and "--ignore-case" in notes
    assert column(cells * 2, ignore_case=["x"])[0][:2] == [cells[0], cells[0]]


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "2", "2-", "3-"],
        ["1.3", "2-", "2"],
        ["1", "(2)", "3"],
        ["(0.12)", "(0.3)"],
        ["1:10", "1:20", "1:40"],
        ["1.2.10", "1.3.11"],
        ["10 mice 20", "12 rats 30"],
        ["1", "1,3", "2,4", "3"],
        ["1,2", "1,2,3", "4"],
    ],
)
def test_labels_that_look_like_numbers_or_dates(cells, column):
    assert column(cells * 3)[0] == cells * 3


def test_numeric_settles_what_could_be_labels(column):
    assert column(["1", "2-", "(3)"], numeric=["x"])[0] == [1, -2, -3]
    assert column(["1", "1,3", "2,4"], numeric=["x"])[0] == [1, 1.3, 2.4]
    assert column(["1", "1,3", "2,4"], sep=";")[0] == [1, 1.3, 2.4]
    with pytest.raises(ValueError, match=r"line 9 has '8-'.*--numeric"):
        column([*"1234567", "8-"])


@pytest.mark.parametrize("odd", [["1", "1,3"], ["3,1", "2"], ["0,5", "2,25"], ["1,5", "2,5"]])
@pytest.mark.parametrize("sep", [",", "\t", ";"])
@pytest.mark.parametrize(("cell", "mark"), [("3.125", "."), ("3,125", ",")])
def test_one_other_column_never_multiplies_by_a_thousand(odd, sep, cell, mark, read):
    if mark == ",":
        odd = [text.replace(",", ".") for text in odd]
    frame = pd.DataFrame({"odd": odd, "x": cell, "y": [1, 2]})
    content = frame.to_csv(index=False, sep=sep)
    if (sep, mark) == (",", ","):  # the commas between fields are a second sign
        assert list(read(content).features.x) == [3125, 3125]
    elif odd[0] in ("1", "3,1") and mark == "." and sep != ";":
        assert list(read(content).features.x) == [3.125, 3.125]
    else:
        with pytest.raises(ValueError, match="--decimal"):
            read(content)
    assert list(read(content, decimal=mark, drop=["odd"]).features.x) == [3.125, 3.125]


@pytest.mark.parametrize("na", [-9999, -9999.0, "-9999", "-9999,0", "−9999.00", "-9.999e3"])
@pytest.mark.parametrize(
    "cells",
    [
        ["1.5", "-9999", "-9999.0", "-9,999", "-9999.000", "-9.999E3", "2"],
        ["1,5", "-9999", "-9999,0", "-9.999", "-9 999,00", "−9999", "2"],
        ["1,5", "-9999.0", "2"],
        ["$1.50", "($9,999.00)", "$2"],
    ],
)
def test_na_matches_a_number_however_it_is_spelt(na, cells, column):
    assert column(cells, sep=";", na=[na], drop_missing=True)[0] == [1.5, 2]


def test_na_matches_no_other_reading_of_a_cell(column):
    assert column(["1.5", "9.999", "9999"], na=[9999], drop_missing=True)[0] == [1.5, 9.999]
    assert column(["a", "9,0", "b"], na=[9], drop_missing=True)[0] == ["a", "b"]


@pytest.mark.parametrize("name", ["patient_id", "No", ""])
@pytest.mark.parametrize("odd", ["107a", "", "NA", "$107", "x" * 1_000_001], ids=lambda x: x[:5])
def test_a_column_that_is_left_out_cannot_refuse_the_file(name, odd, read):
    ids = [odd if i == 107 else i for i in range(100, 130)]
    frame = pd.DataFrame({name: ids, "x": np.arange(30) % 7, "y": np.arange(30) % 5})
    table = read(frame.to_csv(index=False))
    assert list(table.features) == ["x"] and len(table.target) == 30


def test_columns_that_are_left_out_may_share_a_name(read):
    assert list(read("note,x,note,y\n,1,,2\n,3,,5\n").features) == ["x"]
    assert list(read("note,x,note,y\na,1,b,2\na,3,c,5\n", drop=["note"]).features) == ["x"]


@pytest.mark.parametrize("name", ["lines of code", "PID", "person", "employee"])
def test_a_name_that_could_be_a_quantity_keeps_its_numbers(name, column):
    for cells in ([31, 4, 18, 77, 52, 9, 120], [1, 2, 3, 4] * 5):
        values, notes = column(cells, name)
        assert values == cells and "--categorical" in notes


def test_zero_padded_numbers_that_rarely_repeat_are_asked_about(column):
    cells = ["010", "270", "045", "180", "355", "090", "120"]
    with pytest.raises(ValueError, match="codes or quantities"):
        column(cells)
    assert column(cells, numeric=["x"])[0] == [10, 270, 45, 180, 355, 90, 120]
