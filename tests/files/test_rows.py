"""No row is lost, added or shifted."""

import io

import numpy as np
import pandas as pd
import pytest

A = [4.5, 1.25, 9.0, 3.5, 7.75, 2.0, 6.5, 8.25]
B = [12, 30, 17, 41, 26, 19, 33, 25]
Y = [70, 52, 95, 61, 88, 43, 79, 66]
FRAME = pd.DataFrame({"a": A, "b": B, "y": Y})


def lines(separator=",", frame=FRAME, **options):
    return frame.to_csv(sep=separator, **{"index": False} | options).splitlines()


def text(*rows):
    return "\n".join(rows) + "\n"


def saved(**options):
    stream = io.StringIO()
    np.savetxt(stream, FRAME, **options)
    return stream.getvalue()


CSV = lines()
SPACED = lines(" ")
LAYOUTS = {
    "savetxt": saved(header="a b y"),
    "savetxt with commas": saved(header="a,b,y", delimiter=","),
    "savetxt with commas in the body": saved(header="a b y", delimiter=","),
    "savetxt with commas in the header": saved(header="a, b, y"),
    "savetxt with tabs": saved(header="a\tb\ty", delimiter="\t"),
    "savetxt with remarks": saved(
        header="how y depends on the others\nrun 3\na b y", footer="end of run 3"
    ),
    "hash with no space": "#" + text(*CSV),
    "comments": text("# y, as measured", *CSV[:4], "# second day, morning", *CSV[4:]),
    "settings above": text("response,y", "date,today", *CSV),
    "single quotes": text("'a' 'b' 'y'", *SPACED[1:]),
    "single quotes and commas": text("'a','b','y'", *CSV[1:]),
    "aligned": FRAME.to_string(index=False),
    "tabs and spaces": text(*(row.replace(" ", " \t ", 1) for row in SPACED)),
    "spaces after commas": text('"a", "b", "y"', *(row.replace(",", ", ") for row in CSV[1:])),
    "trailing commas": text(*(row + "," for row in CSV)),
    "trailing commas in the body": text(CSV[0], *(row + "," for row in CSV[1:])),
    "trailing comma in the header": text(CSV[0] + ",", *CSV[1:]),
    "row names, trailing spaces": text(
        *(row + " " for row in lines(" ", index=True, index_label=False))
    ),
    "row names, trailing tabs": text(
        *(row + "\t" for row in lines("\t", index=True, index_label=False))
    ),
    "row names of joined tables": text(*lines(frame=FRAME.set_axis([0, 1, 2, 3] * 2), index=True)),
    "footnote with a comma": text(*CSV, "", "Collected in spring, 2019"),
    "footnote as wide as the table": text(*CSV, "Source: Census, table 4, 2019"),
    "footnotes": text(
        *CSV, "", "* provisional, may change", "Notes: a, b and y are means, in kg, by farm"
    ),
    "footnote between spaces": text(*SPACED, "", "Collected in spring 2019"),
    "units": text(CSV[0], "(kg),m2,%", *CSV[1:]),
    "questions": text(CSV[0], "How heavy?,How old?,Score", *CSV[1:]),
    "fence": text("```", *CSV, "```"),
    "units with digits": text(CSV[0], "10^9/L,1/s,x10³/µL", *CSV[1:]),
    "a scale and a unit": text(CSV[0], "U/L,0-10,100 g", *CSV[1:]),
    "one unit": text(CSV[0], "-,,kg", *CSV[1:]),
    "no units": text(CSV[0], "-,-,-", *CSV[1:]),
    "questions and units": text(CSV[0], "Weight of calf,Age of cow,Score", "kg,kg,-", *CSV[1:]),
    "total among numbers": text(*CSV, f"Total,{sum(B)},{sum(Y)}"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_give_the_clean_table(name, read):
    table = read(LAYOUTS[name])
    assert table.features.join(table.target).to_dict("list") == FRAME.to_dict("list")


def test_single_quotes_hold_spaces_and_apostrophes_are_text(read):
    table = read("'home town' 'y'\n'New York' 1\nRome 2\n")
    assert table.features.to_dict("list") == {"home town": ["New York", "Rome"]}
    assert list(read("town,y\n's-Gravenhage,1\nL'Aquila,2\n").features.town) == [
        "'s-Gravenhage",
        "L'Aquila",
    ]


def test_a_hash_that_belongs_to_a_name_or_a_label_stays(read):
    assert list(read("# of rooms,y\n3,1\n5,2\n").features) == ["# of rooms"]
    assert list(read("colour,x,y\n#f00,1,1\n#0f0,4,2\n#f00,2,5\n").features.colour) == [
        "#f00",
        "#0f0",
        "#f00",
    ]


def test_a_column_with_no_name_at_either_end_is_asked_about(read):
    with pytest.raises(ValueError, match="one name short"):
        read(text("a,b,y,", *lines(index=True)[1:]))
    with pytest.raises(ValueError, match="Line 2 has 4 fields"):  # decimal commas between commas
        read("a,b,y\n1,5,2,3\n1,7,4,6\n")


NAMED = lines(frame=FRAME.assign(g=list("pq" * 4))[["g", "a", "b", "y"]])


@pytest.mark.parametrize(
    "spoilt",
    [
        {3: '"' + NAMED[3]},
        {8: NAMED[8].replace(",66", ',"66')},
        {3: '"' + NAMED[3], 6: '"' + NAMED[6]},
        {3: '"' + NAMED[3][1:], 4: '"' + NAMED[4][1:]},
        {3: '"' + NAMED[3], 8: NAMED[8] + '"'},
    ],
)
def test_an_unclosed_quote_is_refused_at_its_line(spoilt, read):
    with pytest.raises(ValueError, match=f"Line {min(spoilt) + 1} has an unclosed quote"):
        read(text(*(spoilt.get(i, row) for i, row in enumerate(NAMED))))


def test_quotes_that_are_text_are_kept_and_lines_stay_counted(read):
    table = read('g,y\n12" pipe,1\n"two,\nlines",2\n"say ""no""",3\n"a, b" ,4\n')
    assert table.features.g.to_dict() == {2: '12" pipe', 3: "two,\nlines", 5: 'say "no"', 6: "a, b"}


@pytest.mark.parametrize("last", ["p,3.5", "p;3.5;20;50", '"p,3.5,20,50"', "New York,3.5"])
def test_a_broken_last_row_is_no_footnote(last, read):
    with pytest.raises(ValueError, match="Line 10 has"):
        read(text(*NAMED, last))


def summary(label, rows, how=(np.sum, np.sum, np.sum)):
    return ",".join([label, *(f"{f(x[rows]):.1f}" for f, x in zip(how, (A, B, Y), strict=True))])


ALL = slice(8)
FIRST = slice(4)
LAST = slice(4, 8)
MEANS = [np.mean] * 3
TOTALS = {
    "sums and means": [*NAMED, summary("Total", ALL, (np.mean, np.sum, np.sum))],
    "several": [
        *NAMED,
        summary("TOTAL:", ALL),
        summary("Average", ALL, MEANS),
        summary("Max", ALL, [np.max] * 3),
    ],
    "on top": [NAMED[0], summary("All farms", ALL), *NAMED[1:]],
    "rounded means": [*NAMED, "Average,5.34,25.38,69"],
    "a ratio among sums": [*NAMED, f"Total,5.9,{sum(B)},{sum(Y)}"],
    "described": [*NAMED, *FRAME.describe().to_csv(header=False).splitlines()],
    "mean and its error": [*NAMED, summary("Mean", ALL, MEANS), "SEM,1.0,3.3,6.2", "N,8,8,8"],
    "German": [*NAMED[:5], summary("p Ergebnis", FIRST), *NAMED[5:], summary("q Ergebnis", LAST)],
    "subtotals": [
        *NAMED[:5],
        summary("Subtotal", FIRST),
        *NAMED[5:],
        summary("Subtotal", LAST),
        summary("Total", ALL),
    ],
    "by group": [*NAMED[:5], summary("East total", FIRST), *NAMED[5:], summary("West total", LAST)],
    "group means": [
        *NAMED[:5],
        summary("Mean", FIRST, MEANS),
        *NAMED[5:],
        summary("Mean", LAST, MEANS),
    ],
    "above each group": [
        NAMED[0],
        summary("Total", FIRST),
        *NAMED[1:5],
        summary("Total", LAST),
        *NAMED[5:],
    ],
    "no label": [*NAMED[:5], summary("", FIRST), *NAMED[5:], summary("", LAST)],
}


@pytest.mark.parametrize("name", TOTALS)
@pytest.mark.parametrize("drop", [[], ["g"]])
def test_totals_are_left_out_and_noted(name, drop, read):
    table = read(text(*TOTALS[name]), drop=drop)
    assert list(table.target) == Y and "a total" in " ".join(table.notes)


@pytest.mark.parametrize("label", ["average", "Total", "all", "Max"])
@pytest.mark.parametrize("high", [2, 6])
def test_a_category_that_is_named_like_a_total_stays(label, high, read):
    rng = np.random.default_rng(0)
    for _ in range(10):
        frame = pd.DataFrame(rng.integers(high, size=(60, 3)), columns=list("aby"))
        frame.insert(0, "g", [*rng.choice(["poor", label, "good"], 59), label])
        assert list(read(frame.to_csv(index=False)).features.g) == list(frame.g)


@pytest.mark.parametrize(
    "rows",
    [
        ["1,1,2,1", "2,2,3,2", "3,3,5,3", "1,0,1,2", "2,1,0,1", "0,2,4,0", "1,1,1,1"],
        [
            *(f"{a},{b},{c},{a * b + c}" for a in (10, 20) for b in (1, 2) for c in (30, 50)),
            "15,1.5,40,70",
        ],
    ],
    ids=["the sum of the first two", "the centre point of an experiment"],
)
def test_an_unlabelled_row_that_only_resembles_a_total_stays(rows, read):
    assert len(read(text("a,b,c,y", *rows)).target) == len(rows)


def test_small_tables_of_whole_numbers_lose_no_row(read):
    rng = np.random.default_rng(0)
    for _ in range(100):
        frame = pd.DataFrame(
            rng.integers(1, 10, size=(rng.integers(6, 15), 3)), columns=list("aby")
        )
        assert len(read(frame.to_csv(index=False)).target) == len(frame)


def test_labels_like_statistics_stay_where_no_total_is(read):
    assert len(read(text(*NAMED, "N,1.5,20,60", "SE,2.5,22,64")).target) == 10


def test_a_first_row_below_the_limit_of_detection_is_no_row_of_units(read):
    with pytest.raises(ValueError, match=r"line 2 has '<0\.5'"):
        read(text(CSV[0], "<0.5,<1,<1", *CSV[1:]))


def test_a_total_that_does_not_add_up_is_pointed_out(read):
    table = read(text(*NAMED[:5], "Total,1,2,3", *NAMED[5:]))
    assert len(table.target) == 9 and "Kept line 6" in " ".join(table.notes)


def test_what_lies_beyond_the_sample_is_read_alike(read):
    rows = [f"{'pq'[i % 2]},{i % 97},{i % 89}" for i in range(20_000)]
    rows[15_000] = '"r, s",0.5,-1'
    table = read(text("g,x,y", *rows[:9000], "", "g,x,y", *rows[9000:], "Source: made up"))
    assert len(table.target) == 20_000 and list(table.features.loc[15_004]) == ["r, s", 0.5]


DOUBTFUL = {
    "a weighted total": ([*NAMED, "Total,5.9,27.7,73.1"], 10),
    "an unknown label": ([*NAMED, summary("Europe", ALL)], 10),
    "an unknown label in the middle": ([*NAMED[:4], summary("World", ALL), *NAMED[4:]], 5),
    "no label": ([*CSV, f"{sum(A)},{sum(B)},{sum(Y)}"], 10),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_label_without_the_sums_or_sums_without_a_label_are_asked_about(name, read):
    rows, line = DOUBTFUL[name]
    with pytest.raises(ValueError, match=f"--drop-lines {line} .* --keep-lines {line} "):
        read(text(*rows))
    assert list(read(text(*rows), drop_lines=line).target) == Y
    assert list(read(text(*rows), keep_lines=line).target.index) == list(range(2, 11))


def test_hundreds_of_subtotals_are_left_out(read):
    groups = np.random.default_rng(0).integers(1, 500, size=(300, 3, 2))
    rows = []
    for group in groups:
        rows += [f"{'pqr'[i]},{x},{y}" for i, (x, y) in enumerate(group)]
        rows.append("total,{},{}".format(*group.sum(axis=0)))
    assert list(read(text("g,x,y", *rows)).target) == list(groups[..., 1].ravel())


def test_one_column_of_numbers_can_show_a_total(read):
    rows = [f"{'pq'[i % 2]},{y}" for i, y in enumerate(Y)]
    assert list(read(text("g,y", *rows, f"All farms,{sum(Y)}")).target) == Y


def test_a_total_is_found_past_a_row_whose_name_is_like_one(read):
    rows = [NAMED[0], "All Saints" + NAMED[1][1:], *NAMED[2:8], "Max" + NAMED[8][1:]]
    table = read(text(*rows, summary("Total", ALL), summary("Mean", ALL, MEANS)))
    assert list(table.target) == Y


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("rate", [0.01, 0.03, 0.1])
@pytest.mark.parametrize("label", [None, "Total Recall", "All Saints"])
def test_rare_features_lose_no_row(rate, label, read):
    rng = np.random.default_rng(0)
    for _ in range(10):
        frame = pd.DataFrame(rng.poisson(rate, (60, 20))).add_prefix("gene")
        frame["y"] = rng.integers(2, size=60)
        if label:
            frame["g"] = ["p"] * 59 + [label]
        assert len(read(frame.to_csv(index=False)).target) == 60


@pytest.mark.parametrize("label", ["* p", "†q", "Note: late", "Source: well", "# 2", "(c) none"])
@pytest.mark.parametrize("gap", [[], [""]])
def test_a_full_row_is_no_footnote(label, gap, read):
    assert list(read(text(*NAMED, *gap, f"{label},1.5,20,60")).target) == [*Y, 60]
    labels = read(text("g,h,y", "p,r,yes", "q,s,no", *gap, f"{label},r,no"))
    assert list(labels.features.g) == ["p", "q", label]


@pytest.mark.parametrize(
    "rows",
    [
        [*NAMED, "* p,,,60"],
        [*NAMED, "", "New York,1.5,,"],
        [*NAMED, "r,,,"],
        [*NAMED[:4], "New York,,,", *NAMED[4:]],
        [NAMED[0], "r,NA,NA,NA", *NAMED[1:]],
    ],
)
def test_a_row_with_gaps_is_left_out_only_on_request(rows, read):
    with pytest.raises(ValueError, match="Values are missing"):
        read(text(*rows))
    assert list(read(text(*rows), drop_missing=True).target) == Y


@pytest.mark.parametrize(
    "first", ["r,absent,absent,absent", "r,n/d,n/d,n/d", "p,lost,refused,ill", "r,5 kg,3 m,1 s"]
)
def test_a_first_row_of_words_is_not_taken_for_units(first, read):
    with pytest.raises(ValueError, match=r"line 2 has .*--drop-lines"):
        read(text(NAMED[0], first, *NAMED[1:]))


def test_a_label_that_spells_the_target_makes_no_header(read):
    assert list(read(",g,y\nr1,p,y\nr2,q,n\nr3,p,n\n").target) == ["y", "n", "n"]
    with pytest.raises(ValueError, match="'y' is not a column"):
        read("x,answer\n1,n\n2,n\n3,y\n4,n\n")
