"""Print the tables of docs/benchmarks.md and docs/validity.md."""

import argparse
import importlib
import inspect
import pathlib

from benchmarks.common import machine

SIMULATED = (
    "speed",
    "replications",
    "throughput",
    "reading",
    "long_runs",
    "starts",
    "accuracy",
    "optimizers",
    "risk_interval",
    "folds",
    "networks",
    "outputs",
    "validity",
    "theory",
    "theory_any_descent",
    "theory_speed",
    "alternatives",
    "tables",
)
NEED_FILES = ("real_features", "real_tables", "theory_embeddings")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(SIMULATED + NEED_FILES)}")
parser.add_argument("--data", type=pathlib.Path, help="the folder of real tables and embeddings")
options = parser.parse_args()
available = SIMULATED + NEED_FILES if options.data else SIMULATED
if set(options.parts) - set(available):
    parser.error(f"choose from {', '.join(SIMULATED)}; or with --data, {', '.join(NEED_FILES)}")

print(machine())
for part in options.parts or available:
    main = importlib.import_module(f"benchmarks.{part}").main
    if "data" in inspect.signature(main).parameters:
        main(data=options.data)
    else:
        main()
if not options.parts and not options.data:
    print(f"\nLeft out {', '.join(NEED_FILES)}, which need --data. See docs/benchmarks.md.")
