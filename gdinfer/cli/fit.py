"""`gdinfer fit`: a table in, a short report out."""

import argparse
import inspect
import json
import pathlib
import re
import warnings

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

Estimator = GDClassifier | GDRegressor

_FEW_CLASSES = 20  # values of a text target, up to which it needs no --task
# Patterns in the estimators' messages, and the command's words for them.
_FLAGS = {
    r'(errors|weighting)="(\w+)"': r"--\1 \2",
    r"(?<=Raise )max_steps": "--max-steps",
    r"^sample_weight|(?<=whole numbers in )sample_weight": "--weights",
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
        keywords = inspect.signature(read_table).parameters  # each is an option of the same name
        table = read_table(**{name: getattr(options, name) for name in keywords})
        estimator, y = _problem(table, options)
        try:
            estimator.fit(table.features, y, sample_weight=table.weights, offset=table.offset)
            summary = estimator.summary(
                options.level, errors=options.errors, intercept=options.intercept
            )
        except ValueError as error:
            raise ValueError(_with_flags(str(error))) from None
        is_intercept = np.zeros(len(summary), bool)
        if options.intercept:  # it comes first, for each class
            is_intercept[:: len(estimator.coef_names_) + 1] = True
        if out:
            write_table(summary, out)
        if plot:
            save_figure(figure(estimator, summary[~is_intercept], options.top), plot)
    facts = _facts(table, estimator, options)
    facts |= {name: summary.attrs.get(name) for name in ("errors", "method", "assumption")}
    messages = [_with_flags(str(warning.message)) for warning in caught]
    facts["warnings"] = list(dict.fromkeys(messages))
    if options.json:
        records = summary.reset_index().replace([np.inf, -np.inf], np.nan).astype(object)
        facts["coefficients"] = records.where(records.notna(), None).to_dict("records")
        print(json.dumps(facts, indent=2, allow_nan=False))
    else:
        print(report(facts, summary[~is_intercept], summary[is_intercept], options.top))


def _with_flags(message: str) -> str:
    """An estimator's message, with the command's flags in place of its keywords."""
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    return message


def _is_classification(y: pd.Series, options: argparse.Namespace) -> bool:
    """By `--task`, or else by a loss that fits only one task, or else by the target's values."""
    if options.task:
        return options.task == "classification"
    if (options.loss in REGRESSION_LOSSES) != (options.loss in CLASSIFICATION_LOSSES):
        return options.loss in CLASSIFICATION_LOSSES
    most_classes = 2 if y.dtype.kind == "f" else _FEW_CLASSES
    return y.nunique() <= most_classes


def _problem(table: Table, options: argparse.Namespace) -> tuple[Estimator, pd.Series]:
    """The estimator that the target and the options call for, and the target as it needs it."""
    y = table.target
    values = list(y.unique())
    is_text = y.dtype.kind != "f"
    if len(values) == 1:
        raise ValueError(
            f"The target {y.name!r} is {listing(values)} in every row, so there is nothing to "
            "predict."
        )
    is_classification = _is_classification(y, options)
    if is_text and not is_classification:
        raise ValueError(
            f"The target {y.name!r} is text, with the {len(values)} values {listing(values)}. It "
            "must be numbers for regression; if these are classes, give --task classification."
            " If they are numbers that the file stores as text, name the column in --numeric."
        )
    if is_classification and not is_text and len(values) > 2:
        are_whole = (y % 1 == 0).all() and y.abs().max() < 2**53
        if not are_whole and len(values) > _FEW_CLASSES:
            raise ValueError(
                f"The target {y.name!r} has {len(values)} values with fractions. Use --task "
                "regression."
            )
        y = y.astype(int if are_whole else str)
    kind = GDClassifier if is_classification else GDRegressor
    estimator = kind(
        alpha=options.alpha,
        l1_ratio=options.l1_ratio,
        max_steps=options.max_steps,
        random_state=options.seed,
        weighting=options.weighting,
    )
    if options.loss:
        estimator.set_params(loss=options.loss)
    return estimator, y


def _notes(table: Table, options: argparse.Namespace, is_classification: bool) -> list[str]:
    """The reader's notes, each categorical feature's baseline, and any doubt about the task."""
    notes = list(table.notes)
    for name, column in table.features.select_dtypes("category").items():
        levels = column.cat.categories
        notes.append(
            f"Read {name!r} as {len(levels)} categories, each compared with {quoted(levels[0])}."
        )
    y = table.target
    is_default_regression = not (is_classification or options.task or options.loss)
    if is_default_regression and y.nunique() <= 10 and (y % 1 == 0).all():
        notes.append(
            f"Took the target's {y.nunique()} values as numbers. For classes, give --task "
            "classification."
        )
    return notes


def _facts(table: Table, estimator: Estimator, options: argparse.Namespace) -> dict[str, object]:
    """What `--json` prints about the fit as a whole."""
    is_classification = isinstance(estimator, GDClassifier)
    return {
        "target": table.target.name,
        "task": "classification" if is_classification else "regression",
        "classes": estimator.classes_.tolist() if is_classification else None,
        "n_samples": len(table.target),
        "n_features": len(estimator.coef_names_),
        "notes": _notes(table, options, is_classification),
        "loss": estimator.loss,
        "alpha": estimator.alpha_,
        "treatment": estimator.treatment_,
        "weighting": estimator.weighting_,
        "risk_method": estimator.risk_method_,
        "best_step": estimator.best_step_,
        "steps": len(estimator.risk_),
        "risk": float(estimator.risk_.min()),
        "risk_stderr": estimator.risk_stderr_,
        "intercept": np.asarray(estimator.intercept_).tolist(),
        "level": options.level,
    }
