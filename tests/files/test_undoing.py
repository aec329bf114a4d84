"""Whatever the reader does by itself, it reports; an option undoes it, and `as_written` all."""

import pytest

X = ["4.5", "1.25", "9", "3.5", "7.75", "2", "6.5"]
Y = ["70", "52", "95", "61", "88", "43", "79"]
LABELS = list("pqpqpqp")


def table(cells, name="g", extra=None):
    rows = [(name, "x", "y"), *zip(cells, X, Y, strict=True)]
    if extra:
        line, row = extra
        rows.insert(line - 1, row)
    return "".join("\t".join(row) + "\n" for row in rows)


ROWS = {
    "total": (9, ("Total", "34.5", "488")),
    "subtotal": (5, ("Subtotal", "1", "2")),
    "units": (2, ("none", "kg", "m/s")),
    "repeated header": (5, ("g", "x", "y")),
    "footnote": (9, ("Source: farms", "see text", "see text")),
    "comment": (4, ("# second day", "", "")),
    "empty": (4, ("", "", "")),
}


@pytest.mark.parametrize("name", ROWS)
def test_rows(name, read):
    line, row = ROWS[name]
    content = table(LABELS, extra=(line, row))
    if name == "footnote":
        content = content.replace("\tsee text\tsee text", "\tsee text")
    found = read(content)
    assert list(found.features.g) == LABELS
    assert len(found.notes) == 1 and f"line {line}: " in found.notes[0]
    assert "--keep-lines" in found.notes[0]
    for undo in ({"keep_lines": [line]}, {"keep_lines": "2-20"}, {"as_written": True}):
        if name in ("footnote", "comment", "empty"):  # as data, they are faulty
            with pytest.raises(ValueError, match=f"[Ll]ine {line}"):
                read(content, **undo)
        else:
            kept = read(content, categorical=["x", "y"], **undo)
            assert (*kept.features.loc[line], kept.target[line]) == row


COLUMNS = {
    "identifier": ("id", ["31", "4", "18", "77", "52", "9", "12"], "keep", float),
    "counter": ("No", list("1234567"), "keep", float),
    "repeated identifier": ("subject", list("1122333"), "numeric", float),
    "names": ("g", list("abcdefg"), "keep", str),
    "dates": ("g", ["2020-01-02"] * 4 + ["2020-01-03"] * 3, "keep", str),
    "padded labels": ("g", ["p", "p ", " p", "q", "q", "q", "q"], "keep", str),
    "accents": ("g", ["\xe9", "e\u0301", "q", "q", "q", "q", "q"], "keep", str),
    "money": ("g", ["$1.50", "($2.00)"] * 3 + ["$3"], "categorical", str),
    "thousands": ("g", ["1,200.5"] * 6 + ["2,000"], "categorical", str),
    "decimal commas": ("g", ["0,5"] * 6 + ["2,25"], "categorical", str),
}


@pytest.mark.parametrize("case", COLUMNS)
def test_columns(case, read):
    name, cells, option, kind = COLUMNS[case]
    content = table(cells, name)
    expected = [kind(cell) for cell in cells]
    found = read(content)
    assert list(found.features.get(name, [])) != expected
    assert any(repr(name) in note and f"--{option}" in note for note in found.notes)
    for undo in ({option: [name]}, {"as_written": True}):
        assert list(read(content, **undo).features[name]) == expected


def test_the_header(read):
    content = "g\tx\tz\n" + table(LABELS)
    assert "--header" in read(content).notes[0]
    for undo in ({"header": 1}, {"as_written": True}):
        with pytest.raises(ValueError, match="'y' is not a column"):
            read(content, **undo)
    assert list(read(content, header=2, as_written=True).features.g) == LABELS
    assert read(content, drop_lines="1,3-4").notes == ["Left out, as asked: lines 1, 3-4."]


def test_marks_of_missing_values(read):
    cells = ["yes", "no", "NA", "?", "null", "no", "yes"]
    assert len(read(table(cells), drop_missing=True).target) == 4
    for undo in ({"na": [""]}, {"na": []}, {"as_written": True}):
        assert list(read(table(cells), **undo).features.g) == cells


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep_lines": [0]}, "line numbers from 1"),
        ({"drop_lines": "7-3"}, "line numbers from 1"),
        ({"drop_lines": "1-99"}, "leaves nothing"),
        ({"drop_lines": "2-99"}, "no rows"),
        ({"header": 0}, "counting from 1"),
        ({"header": 99}, "no row of names"),
        ({"numeric": ["g"]}, "line 2 has 'p'"),
        ({"numeric": ["x"], "categorical": ["X"]}, "both --categorical and --numeric"),
    ],
)
def test_wrong_options_are_named(options, message, read):
    with pytest.raises(ValueError, match=message):
        read(table(LABELS), **options)
