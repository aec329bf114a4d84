"""`read_table` against `pandas.read_csv`, and how time and memory grow with the rows."""

import pathlib
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import gdinfer as gi
from benchmarks.common import ms, race, table

ROWS = 200_000
RSS_UNITS_PER_MIB = 2**20 if sys.platform == "darwin" else 2**10
# A child inherits its parent's peak memory, so a small process starts the one that is measured.
METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measurements(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 12))).add_prefix("x")
    return frame.assign(y=frame["x0"] - frame["x1"] + rng.normal(size=rows))


def records(rows: int) -> pd.DataFrame:
    """Rounded measurements, a count and two columns of labels."""
    rng = np.random.default_rng(1)
    labels = {
        "x9": rng.choice(["north", "south", "east"], rows),
        "x10": rng.choice(["fair", "very good"], rows),
    }
    return measurements(rows).round(3).assign(**labels, x11=rng.integers(1000, size=rows))


def against_pandas(file: pathlib.Path) -> Iterator[list[str]]:
    mixed = records(ROWS)
    for name, frame, dialect in (
        ("numbers in full precision", measurements(ROWS), {}),
        ("rounded numbers and labels", mixed, {}),
        ("the same, with semicolons and decimal commas", mixed, {"sep": ";", "decimal": ","}),
        (
            "the same, with a quoted comma in every row",
            mixed.assign(x9=mixed["x9"] + ", inland"),
            {},
        ),
    ):
        frame.to_csv(file, index=False, **dialect)
        floor, ours = race(
            partial(pd.read_csv, file, **dialect), partial(gi.read_table, file, "y"), rounds=5
        )
        yield [name, ms(floor), ms(ours), f"{ours / floor:.1f}"]


def growth(file: pathlib.Path) -> Iterator[list[str]]:
    for name, rows, command in (
        ("`gdinfer fit`", ROWS // 10, ["-m", "gdinfer", "fit", str(file), "--target", "y"]),
        ("`read_table`", ROWS, ["-c", f"import gdinfer; gdinfer.read_table({str(file)!r}, 'y')"]),
    ):
        costs = []
        for size in (rows, 10 * rows):
            records(size).to_csv(file, index=False)
            output = subprocess.check_output([sys.executable, "-c", METER, *command])
            seconds, peak = map(float, output.split())
            costs.append((seconds, peak / RSS_UNITS_PER_MIB))
        (short, small), (long, large) = costs
        yield [
            name,
            f"{rows:,} → {10 * rows:,}",
            f"{short:.1f} s → {long:.1f} s",
            f"{long / short:.1f}",
            f"{small:,.0f} MiB → {large:,.0f} MiB",
            f"{large / small:.1f}",
        ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = pathlib.Path(folder) / "table.csv"
        header = ["file", "`pandas.read_csv`", "`read_table`", "ratio"]
        table(f"Reading {ROWS:,} rows of 13 columns", header, against_pandas(file))
        header = ["new process", "rows", "time", "ratio", "peak memory", "ratio"]
        table("Ten times the rows", header, growth(file))
