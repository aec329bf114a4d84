"""`gdinfer fit`: a table in, a short report out."""

import argparse
import json
import pathlib
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gdinfer._wording import listing, quoted
from gdinfer.cli import cache
from gdinfer.cli.figures import figure_file, save_figure
from gdinfer.cli.report import figure, report
from gdinfer.files.export import table_file, write_table
from gdinfer.files.reading import Table, read_table
from gdinfer.intervals.confidence import require_level
from gdinfer.tables.estimators import GDClassifier, GDRegressor
from gdinfer.tables.objective import CLASSIFICATION_LOSSES, REGRESSION_LOSSES

_READING = (
    "weights", "offset", "exposure", "drop", "keep", "categorical", "na", "drop_missing", "sheet", "encoding",
    "delimiter", "decimal",
)  # fmt: skip
_FEW_CLASSES = 20  # values of a text target, up to which it needs no --task
_FLAGS = {
    r'errors="(\w+)"': r"--errors \1",
    r"(?<=Raise )max_steps": "--max-steps",
    r"^sample_weight": "--weights",
    r"Pass log\(exposure\)": "Give the column as --exposure, which takes its logarithm",
}


def run(options: argparse.Namespace) -> None:
    require_level(options.level)
    out = table_file(options.out) if options.out else None
    plot = figure_file(options.plot) if options.plot else None
    source = pathlib.Path(options.file)
    if out and out.exists() and source.exists() and out.samefile(source):
        raise ValueError("--out would overwrite the input file. Choose another name.")
    if options.exposure and options.loss != "poisson":
        raise ValueError(
            "--exposure is for counts. Add --loss poisson, or give the column as --offset."
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", cache.NOISE)
        table = read_table(
            source, options.target, **{name: getattr(options, name) for name in _READING}
        )
        estimator, y = _problem(table, options)
        try:
            estimator.fit(table.features, y, sample_weight=table.weights, offset=table.offset)
            summary = estimator.summary(
                options.level, errors=options.errors, intercept=options.intercept
            )
        except ValueError as error:
            raise ValueError(_with_flags(error)) from None
        intercepts = options.intercept & (
            np.arange(len(summary)) % (len(estimator.coef_names_) + 1) == 0
        )
        if out:
            write_table(summary, out)
        if plot:
            save_figure(figure(estimator, summary[~intercepts], options.top), plot)
    found = _facts(table, estimator, options) | {"errors": summary.attrs.get("errors")}
    found["warnings"] = list(dict.fromkeys(_with_flags(warning.message) for warning in caught))
    if options.json:
        records = summary.reset_index().replace([np.inf, -np.inf], np.nan).astype(object)
        found["coefficients"] = records.where(records.notna(), None).to_dict("records")
        print(json.dumps(found, indent=2, allow_nan=False))
    else:
        print(report(found, summary[~intercepts], summary[intercepts], options.top))


def _with_flags(message: Any) -> str:
    """An estimator's message, with our flags in place of its keywords."""
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, str(message))
    return message


def _problem(table: Table, options: argparse.Namespace) -> tuple[Any, pd.Series]:
    """The estimator that the target and the options call for, and the target as it needs it."""
    y, task, loss = table.target, options.task, options.loss
    values, text = list(y.unique()), y.dtype.kind != "f"
    if len(values) == 1:
        raise ValueError(
            f"The target {y.name!r} is {listing(values)} in every row, so there is nothing to predict."
        )
    if task is None and (loss in REGRESSION_LOSSES) != (loss in CLASSIFICATION_LOSSES):
        task = "regression" if loss in REGRESSION_LOSSES else "classification"
    labels = task == "classification" if task else len(values) <= (_FEW_CLASSES if text else 2)
    if text and not labels:
        raise ValueError(
            f"The target {y.name!r} is text, with the {len(values)} values {listing(values)}. It must be numbers for "
            "regression; if these are classes, give --task classification."
        )
    if labels and not text and len(values) > 2:
        whole = (y % 1 == 0).all() and y.abs().max() < 2**53
        if not whole and len(values) > _FEW_CLASSES:
            raise ValueError(
                f"The target {y.name!r} has {len(values)} values with fractions. Use --task regression."
            )
        y = y.astype(int if whole else str)
    estimator = (GDClassifier if labels else GDRegressor)(
        **({"loss": loss} if loss else {}),
        alpha=options.alpha,
        l1_ratio=options.l1_ratio,
        max_steps=options.max_steps,
        random_state=options.seed,
    )
    return estimator, y


def _notes(table: Table, options: argparse.Namespace, labels: bool) -> list[str]:
    levels = {
        name: column.cat.categories
        for name, column in table.features.select_dtypes("category").items()
    }
    notes = [
        f"Read {name!r} as {len(x)} categories, each compared with {quoted(x[0])}."
        for name, x in levels.items()
    ]
    y = table.target
    if not (labels or options.task or options.loss) and y.nunique() <= 10 and (y % 1 == 0).all():
        notes.append(
            f"Took the target's {y.nunique()} values as numbers. For classes, give --task classification."
        )
    return table.notes + notes


def _facts(table: Table, estimator: Any, options: argparse.Namespace) -> dict[str, Any]:
    classes = estimator.classes_.tolist() if isinstance(estimator, GDClassifier) else None
    return {
        "target": table.target.name,
        "task": "regression" if classes is None else "classification",
        "classes": classes,
        "n_samples": len(table.target),
        "n_features": len(estimator.coef_names_),
        "notes": _notes(table, options, classes is not None),
        "loss": estimator.loss,
        "alpha": estimator.alpha_,
        "treatment": estimator.treatment_,
        "risk_method": estimator.risk_method_,
        "best_step": estimator.best_step_,
        "steps": len(estimator.risk_),
        "risk": float(estimator.risk_.min()),
        "risk_stderr": estimator.risk_stderr_,
        "intercept": np.asarray(estimator.intercept_).tolist(),
        "level": options.level,
    }
