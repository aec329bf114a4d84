"""Print the tables of docs/benchmarks.md."""

import argparse
import importlib
import inspect
import pathlib

from benchmarks.common import machine

PARTS = (
    "speed", "long_runs", "alternatives", "accuracy", "starts", "optimizers", "risk_interval", "outputs",
    "theory", "replications", "reading", "tables", "real_tables",
)  # fmt: skip

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
parser.add_argument(
    "--data", type=pathlib.Path, help="the real tables; real_tables.py says where each is from"
)
options = parser.parse_args()
if set(options.parts) - set(PARTS) or ("real_tables" in options.parts and not options.data):
    parser.error(f"choose from {', '.join(PARTS)}, and give --data for real_tables")
print(machine())
for part in options.parts or PARTS[: None if options.data else -1]:
    main = importlib.import_module(f"benchmarks.{part}").main
    main(**{"data": options.data} if "data" in inspect.signature(main).parameters else {})
if not (options.parts or options.data):
    print(
        "\nLeft out real_tables, which needs --data. benchmarks/real_tables.py says where each table comes from."
    )
