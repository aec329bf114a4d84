"""`gdinfer fit`: a table in, a short report out."""

import argparse
import json
import pathlib
import textwrap
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdinfer import plots
from gdinfer._wording import listing, printable, quoted
from gdinfer.cli.figures import figure_file, save_figure
from gdinfer.files.export import table_file, write_table
from gdinfer.files.reading import Table, read_table
from gdinfer.inference.intervals import require_level
from gdinfer.tables.estimators import GDClassifier, GDRegressor

_READING = ("drop", "keep", "categorical", "na", "drop_missing", "sheet", "encoding", "delimiter", "decimal")


def run(options: argparse.Namespace) -> None:
    require_level(options.level)
    out = table_file(options.out) if options.out else None
    plot = figure_file(options.plot) if options.plot else None
    source = pathlib.Path(options.file)
    if out and out.exists() and source.exists() and out.samefile(source):
        raise ValueError("--out would overwrite the input file. Choose another name.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        table = read_table(source, options.target, **{name: getattr(options, name) for name in _READING})
        estimator = _estimator(table, options).fit(table.features, table.target)
        summary = estimator.summary(options.level)
        if out:
            write_table(summary, out)
        if plot:
            save_figure(_figure(estimator, _shown(summary), options.top), plot)
    found = _facts(table, estimator, options) | {"warnings": list(dict.fromkeys(str(w.message) for w in caught))}
    if options.json:
        records = summary.reset_index().replace([np.inf, -np.inf], np.nan).astype(object)
        found["coefficients"] = records.where(records.notna(), None).to_dict("records")
        print(json.dumps(found, indent=2, allow_nan=False))
    else:
        print(_report(found, _shown(summary), options.top))


def _estimator(table: Table, options: argparse.Namespace) -> Any:
    y = table.target
    values, text = list(y.unique()), y.dtype.kind != "f"
    if len(values) == 1:
        raise ValueError(f"The target {y.name!r} is {listing(values)} in every row, so there is nothing to predict.")
    binary = len(values) == 2 if options.task is None else options.task == "classification"
    if (binary and len(values) > 2) or (text and not binary):
        raise ValueError(
            f"The target {y.name!r} has the {len(values)} values {listing(values)}. It must be numbers for "
            "regression, or have two values for classification."
        )
    chosen = {"loss": options.loss} if options.loss else {}
    return (GDClassifier if binary else GDRegressor)(
        **chosen,
        alpha=options.alpha,
        l1_ratio=options.l1_ratio,
        max_steps=options.max_steps,
        random_state=options.seed,
    )


def _baselines(table: Table) -> list[str]:
    levels = {name: column.cat.categories for name, column in table.features.select_dtypes("category").items()}
    return [f"Read {name!r} as {len(x)} categories, each compared with {quoted(x[0])}." for name, x in levels.items()]


def _facts(table: Table, estimator: Any, options: argparse.Namespace) -> dict[str, Any]:
    classes = estimator.classes_.tolist() if isinstance(estimator, GDClassifier) else None
    return {
        "target": table.target.name,
        "task": "regression" if classes is None else "classification",
        "classes": classes,
        "n_samples": len(table.target),
        "n_features": len(estimator.coef_),
        "notes": table.notes + _baselines(table),
        "loss": estimator.loss,
        "alpha": estimator.alpha_,
        "treatment": estimator.treatment_,
        "risk_method": estimator.risk_method_,
        "best_step": estimator.best_step_,
        "steps": len(estimator.risk_),
        "risk": float(estimator.risk_.min()),
        "risk_stderr": estimator.risk_stderr_,
        "intercept": estimator.intercept_,
        "level": options.level,
    }


def _shown(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary with no character in it that a terminal would obey or a figure could not hold."""

    def safe(cell: Any) -> Any:
        return printable(cell) if isinstance(cell, str) else cell

    return summary.map(safe).rename(index=safe)


def _report(found: dict[str, Any], summary: pd.DataFrame, top: int) -> str:
    def wrapped(text: str, lead: str) -> str:
        return textwrap.fill(printable(text), 100, initial_indent=lead, subsequent_indent=" " * len(lead))

    task = found["task"]
    if found["classes"]:
        other, positive = (repr(c) if isinstance(c, str) else f"{c:g}" for c in found["classes"])
        task += f" of {positive} against {other}"
    error = f"{found['risk']:.4g} +- {found['risk_stderr']:.2g} ({found['loss']} loss"
    error += f"; root mean squared error {(2 * found['risk']) ** 0.5:.4g})" if found["loss"] == "squared" else ")"
    lines = [
        f"Read {found['n_samples']} rows and {found['n_features']} features. Target: {found['target']!r} ({task})."
    ]
    lines += [wrapped(note, "  ") for note in found["notes"]]
    lines += [
        f"Treatment: {found['treatment']} features; test error by {found['risk_method']}.",
        f"Stopped at step {found['best_step']} of {found['steps']}"
        + (f", with alpha {found['alpha']:g}." if found["alpha"] else "."),
        f"Estimated test error: {error}.",
        "",
    ]
    if "pvalue" in summary:
        shown = summary.sort_values("pvalue", kind="stable")
        title = f", with {100 * found['level']:g}% intervals ({summary['units'].iloc[0]})" if "units" in summary else ""
        lines.append(f"Strongest features{title}:")
    else:
        shown = summary.sort_values("coef", key=np.abs, ascending=False, kind="stable")
        lines.append("Largest coefficients, in each feature's own units:")
    columns = ["estimate", "lower", "upper"] if "estimate" in summary else ["coef"]
    columns += [name for name in ("pvalue", "qvalue", "note") if name in summary]
    lines.append(shown[columns].head(top).to_string(float_format="{:.4g}".format, na_rep="-", index_names=False))
    lines += ["", *(wrapped(message, "Warning: ") for message in found["warnings"])]
    return "\n".join(lines).rstrip()


def _figure(estimator: Any, summary: pd.DataFrame, top: int) -> Figure:
    figure = Figure(figsize=(10, max(3.6, 1.2 + 0.2 * min(top, len(summary)))), layout="constrained")
    left, right = figure.subplots(1, 2)
    plots.risk(estimator, ax=left)
    plots.coefficients(summary, top=top, ax=right)
    return figure
