"""The estimators on tables that need no download: those of statsmodels, and simulated ones."""

import warnings

import numpy as np

from benchmarks import tables_cost, tables_inference, tables_prediction
from benchmarks.common import table


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        header = [
            "table",
            "rows per coefficient",
            "default errors",
            "estimates, in standard errors",
        ]
        header += ["classical errors", "robust errors"]
        table("Largest gaps to maximum likelihood", header, tables_inference.against_statsmodels())
        rng = np.random.default_rng(0)
        designs = {
            f"600 × {n}": rng.normal(size=(600, n)) + 0.5 * rng.normal(size=(600, 1))
            for n in (30, 85, 170, 240)
        }
        rows = (row for name, X in designs.items() for row in tables_inference.planted(name, X))
        table("Planted signals on correlated normal features", tables_inference.PLANTED, rows)
        table(
            "Spectra with a condition number of 1e7",
            tables_prediction.HEADER,
            tables_prediction.spectra(),
        )
    tables_cost.main()
