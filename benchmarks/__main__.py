"""Print the tables of docs/benchmarks.md."""

import argparse
import importlib
import pathlib

from benchmarks.common import machine

PARTS = ("speed", "alternatives", "theory", "replications", "accuracy", "reading", "tables", "real_tables")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
parser.add_argument("--data", type=pathlib.Path, help="the tables for real_tables; its source says where each is from")
options = parser.parse_args()
if set(options.parts) - set(PARTS) or ("real_tables" in options.parts and not options.data):
    parser.error(f"choose from {', '.join(PARTS)}, and give --data for real_tables")
print(machine())
for part in options.parts or PARTS[: None if options.data else -1]:
    importlib.import_module(f"benchmarks.{part}").main(*[options.data] * (part == "real_tables"))
if not (options.parts or options.data):
    print("\nLeft out real_tables, which needs --data. benchmarks/real_tables.py says where each table comes from.")
