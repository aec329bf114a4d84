"""Random clean tables, written in each dialect, come back unchanged."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from tests.support import seed

LABEL_SETS = [
    ["A/A", "A/a", "a/a"],
    ["1", "2-", "2+", "3-"],
    ["poor", "average", "good"],
    ["All Saints", "Total Recall", "Max", "Mean Girls"],
    ["* starred", "Note: late", "# 3", "plain"],
    ["+", "-", "++"],
    ["kg", "m/s", "%"],
    ["1:10", "1:20"],
    ["Köln", "Paris, TX", 'say "no"', "a;b", "L'Aquila"],
    ["y", "n"],
]
COLUMN_MAKERS = [
    lambda rng, rows: rng.normal(size=rows),
    lambda rng, rows: rng.normal(size=rows) * 10.0 ** rng.integers(-12, 20),
    lambda rng, rows: rng.normal(50, 20, rows).round(rng.choice([1, 2, 4])),
    lambda rng, rows: rng.integers(-5, 2000, rows),
    lambda rng, rows: rng.integers(1, 6, rows),
    lambda rng, rows: rng.poisson(0.05, rows),
    lambda rng, rows: rng.geometric(0.3, rows) - 1,
    lambda rng, rows: rng.permutation(np.resize(LABEL_SETS[rng.integers(len(LABEL_SETS))], rows)),
]


def random_table(rng):
    rows = rng.choice([12, 40, 450], p=[0.45, 0.45, 0.1])  # the longest reach Arrow's parser
    makers = rng.choice(COLUMN_MAKERS + COLUMN_MAKERS[-1:] * 3, size=rng.integers(2, 7))
    names = [f"x {j}" for j in range(len(makers))]
    names[rng.integers(len(names))] = "y"
    return pd.DataFrame({name: make(rng, rows) for name, make in zip(names, makers, strict=True)})


def as_text(encoding="utf-8", **dialect):
    return lambda frame: frame.to_csv(index=False, **dialect).encode(encoding)


def as_workbook(frame):
    stream = io.BytesIO()
    frame.to_excel(stream, index=False)
    return stream.getvalue()


DIALECTS = {
    "commas": as_text(),
    "all quoted": as_text(quoting=csv.QUOTE_ALL),
    "tabs": as_text(sep="\t"),
    "bars": as_text(sep="|"),
    "spaces": as_text(sep=" "),
    "semicolons": as_text(sep=";"),
    "decimal commas": as_text("cp1252", sep=";", decimal=",", lineterminator="\r\n"),
    "decimal commas and tabs": as_text("utf-16", sep="\t", decimal=","),
    "decimal commas in quotes": as_text("utf-8-sig", decimal=","),
    "gzip": lambda frame: gzip.compress(as_text()(frame)),
    "xlsx": as_workbook,
    "parquet": lambda frame: frame.to_parquet(),
}


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("dialect", DIALECTS)
def test_clean_tables_come_back_unchanged(dialect, read):
    rng = np.random.default_rng(seed(list(DIALECTS).index(dialect)))
    for _ in range(8 if dialect == "xlsx" else 25):
        frame = random_table(rng)
        content = DIALECTS[dialect](frame)
        decimal = "," if dialect.startswith("decimal commas") else None
        for options in ({}, {"as_written": True, "decimal": decimal}):
            table = read(content, **options)
            found = table.features.join(table.target)
            assert sorted(found) == sorted(frame)
            for name, column in frame.items():
                if dialect == "xlsx" and column.dtype.kind == "f":  # it is written to 16 digits
                    np.testing.assert_allclose(found[name], column, rtol=1e-15)
                else:
                    assert list(found[name]) == list(column)
