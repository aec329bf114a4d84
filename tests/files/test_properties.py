import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gdinfer.files.grid import SAMPLE

seeded = settings(max_examples=80, derandomize=True, database=None, deadline=None)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**6), 10**6).map(float)
LABELS = st.text("bcé,;|\t\"' \n=", max_size=6).map(lambda middle: f"k{middle}k")
ROWS = st.lists(
    st.tuples(LABELS, NUMBERS, NUMBERS),
    min_size=2,
    max_size=5,
    unique_by=lambda row: "".join(row[0].split()),
)
DELIMITERS = st.sampled_from(",;|\t ")


def written(rows, **dialect):
    stream = io.StringIO()
    csv.writer(stream, **dialect).writerows([("g", "x", "y"), *rows])
    return stream.getvalue()


@seeded
@given(
    ROWS,
    DELIMITERS,
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_dialect_gives_back_every_cell(read, rows, delimiter, quoting, newline, encoding):
    rows = [(" ".join(label.split()) if delimiter == " " else label, x, y) for label, x, y in rows]
    content = written(rows, delimiter=delimiter, quoting=quoting, lineterminator=newline)
    table = read(content.encode(encoding), decimal=".")
    assert list(zip(table.features.g, table.features.x, table.target, strict=True)) == rows


@seeded
@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=2, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'.", " ."]),
    st.sampled_from(["{}", "${}", "{} €", "USD {}"]),
    st.sampled_from(["-{}", "({})", "−{}", "{}-"]),
)
def test_any_money_format_gives_back_the_amount(read, cents, marks, unit, negative):
    def shown(amount):
        size = unit.format(f"{abs(amount) / 100:,.2f}".translate(str.maketrans(",.", marks)))
        return negative.format(size) if amount < 0 else size

    cents = [*cents, 125]  # brackets on every cell need not be signs
    table = read(written([("k", shown(amount), 1) for amount in cents]))
    assert list(table.features.x) == [amount / 100 for amount in cents]


@seeded
@given(
    DELIMITERS,
    st.lists(st.tuples(st.integers(8, 200), st.sampled_from('"""\',;\t \n#')), max_size=3),
)
def test_stray_characters_lose_no_row_in_silence(read, delimiter, strays):
    content = written(
        [("pq"[i % 2], i * i + 0.5, 100 - i) for i in range(14)],
        delimiter=delimiter,
        lineterminator="\n",
    )
    for at, stray in strays:
        content = content[:at] + stray + content[at:]
    try:
        table = read(content)
    except ValueError as error:
        assert type(error) is ValueError and strays
    else:
        assert len(table.target) == 14 or "Left out line" in " ".join(table.notes)
        assert len(table.target) >= 14 - len(strays)


@seeded
@given(
    st.text("xy01.,;\t \"'\n\r#-$(e", max_size=40),
    st.sampled_from(["", "x,y\n", "x y\n", "x;y\n1;2\n"]),
)
def test_any_text_is_read_or_refused_in_our_words(read, body, header):
    try:
        table = read(header + body)
    except ValueError as error:
        assert type(error) is ValueError and str(error)[0] in "-ABCDEFGHIJKLMNOPQRSTUVWXYZ"
    else:
        assert list(table.features.index) == list(
            table.target.index
        ) and table.features.notna().all(axis=None)


CELLS = st.sampled_from(
    ["p", "1", "2.5", "", " 3 ", "é", "#", '"q"', '"r, s"', ' "t"', '"u', 'v"', '"w""x"', "y"]
)


@pytest.mark.slow
@seeded
@given(
    st.sampled_from(",\t "),
    st.lists(st.lists(CELLS, min_size=3, max_size=3) | st.just([]), min_size=1, max_size=3),
)
def test_a_row_reads_alike_in_the_bulk_and_near_the_end(read, delimiter, odd):
    def outcome(after):
        rows = [("g", "h", "y"), *[("p", "q", "1")] * SAMPLE, *odd, *[("p", "q", "2")] * after]
        try:
            table = read(
                "\n".join(map(delimiter.join, rows)), categorical=["g", "h", "y"], drop_missing=True
            )
        except ValueError as error:
            return str(error)
        return table.features.join(table.target).loc[: SAMPLE + len(odd) + 1].to_dict("index")

    assert outcome(SAMPLE) == outcome(10)
