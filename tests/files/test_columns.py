"""What a cell means is decided by its column."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def column(read):
    """Read these cells as a column beside another feature; give its values, or None if it is left out, and notes."""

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
    "name", ["id", "Subject", "patient_id", "userID", "participant no.", "PID", "hhid"]
)
def test_a_repeated_id_is_never_a_number(name, column):
    values, notes = column(np.arange(60) // 3, name)
    assert values is None and "values repeat" in notes
    assert column(np.arange(60) // 20, name)[0] == [str(i // 20) for i in range(60)]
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
