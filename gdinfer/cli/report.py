"""What `gdinfer fit` shows: the report and the figure."""

import textwrap
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdinfer._wording import listing, printable
from gdinfer.tables.base import GDEstimator

# What `--json` prints: numbers, text and lists of them, by name.
Facts: TypeAlias = Mapping[str, Any]

_WIDTH = 100
_RANKED_BY = ("group_pvalue", "pvalue", "feature_pvalue")
_TESTS = ("pvalue", "qvalue", "feature_pvalue", "feature_qvalue", "group_pvalue")


def _label(key: str | tuple[object, str]) -> str:
    """A row's label, which no terminal obeys and any figure can hold."""
    return printable(": ".join(map(str, key)) if isinstance(key, tuple) else key)


def _ranked(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary, strongest rows first."""
    summary = summary.set_axis([_label(key) for key in summary.index])
    tests = [summary[name] for name in _RANKED_BY if name in summary]
    # The smallest p-values all round to 0.
    sizes = summary["estimate"] / summary["stderr"] if "stderr" in summary else summary["coef"]
    return summary.iloc[np.lexsort([-np.abs(sizes), *tests[:1]])]


def _wrapped(text: str, lead: str) -> str:
    return textwrap.fill(
        printable(text), _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead)
    )


def _task(facts: Facts) -> str:
    if not facts["classes"]:
        return facts["task"]
    first, *others = (
        label if isinstance(label, str) or label % 1 else int(label) for label in facts["classes"]
    )
    return f"classification of {listing(others)} against {listing([first])}"


def _about_the_fit(facts: Facts) -> list[str]:
    error = f"{facts['loss']} loss"
    if facts["loss"] == "squared" and len(facts["classes"] or ()) <= 2:
        error += f"; root mean squared error {(2 * facts['risk']) ** 0.5:.4g}"
    penalty = f", with alpha {facts['alpha']:g}" if facts["alpha"] else ""
    return [
        f"Read {facts['n_samples']} rows and {facts['n_features']} features. "
        f"Target: {facts['target']!r} ({_task(facts)}).",
        *(_wrapped(note, "  ") for note in facts["notes"]),
        f"Stopped at step {facts['best_step']} of {facts['steps']}{penalty}, chosen by "
        f"{facts['risk_method']}.",
        f"Estimated test error: {facts['risk']:.4g} ({error}).",
    ]


def _heading(facts: Facts, features: pd.DataFrame) -> str:
    if "lower" in features:
        kind = "robust intervals" if facts["errors"] == "robust" else "intervals"
        units = features["units"].iloc[0]
        return f"Strongest features, with {100 * facts['level']:g}% {kind} ({units}):"
    if any(name in features for name in _RANKED_BY):
        return "Strongest features:"
    return "Largest coefficients, in each feature's own units:"


def _near_copies(rows: pd.DataFrame) -> list[str]:
    if "near_copies" not in rows:
        return []
    named = rows["near_copies"][rows["near_copies"] != ""]
    if named.empty:
        return []
    explanation = (
        "Near copies, which the data can hardly tell apart. group_pvalue tests a feature together "
        "with those that could take its place; the interval and pvalue are for the feature alone."
    )
    listed = [_wrapped(f"{label}: {copies}", "  ") for label, copies in named.items()]
    return ["", _wrapped(explanation, ""), *listed]


def report(facts: Facts, features: pd.DataFrame, intercepts: pd.DataFrame, top: int) -> str:
    """The text of the report, from the facts and the summary's two kinds of row."""
    lines = _about_the_fit(facts)
    if "method" in features.attrs:
        lines.append(f"Inference by {features.attrs['method']}.")
    assumption = features.attrs.get("assumption")
    if assumption:
        lines.append(_wrapped(assumption, "  "))
    lines += ["", _heading(facts, features)]

    columns = [name for name in ("estimate", "lower", "upper") if name in features] or ["coef"]
    columns += [name for name in (*_TESTS, "note") if name in features]
    strongest = _ranked(features).head(top)
    rows = pd.concat([_ranked(intercepts), strongest]) if len(intercepts) else strongest
    lines.append(
        rows[columns].to_string(float_format="{:.4g}".format, na_rep="-", index_names=False)
    )
    lines += _near_copies(strongest)
    lines.append("")
    lines += [_wrapped(text, "Warning: ") for text in facts["warnings"] if text != assumption]
    return "\n".join(lines).rstrip()


def figure(estimator: GDEstimator, features: pd.DataFrame, top: int) -> Figure:
    """The test error by step, beside the intervals of the strongest features."""
    from gdinfer import plots  # which loads the whole library

    rows = _ranked(features).head(top)
    drawn = Figure(figsize=(10, max(3.6, 1.2 + 0.2 * len(rows))), layout="constrained")
    left, right = drawn.subplots(1, 2)
    plots.risk(estimator, ax=left)
    # The plot sorts by p-value, and must keep the report's order.
    plots.coefficients(rows.assign(pvalue=np.arange(len(rows))), top=top, ax=right)
    if "lower" in rows:
        # An interval that is open on one side would not be drawn at all. It runs off the axes.
        limits = right.get_xlim()
        unbounded = np.isinf(rows["upper"] - rows["lower"]).to_numpy()
        ends = rows[["lower", "upper"]].clip(*limits).to_numpy()[unbounded]
        right.hlines(-np.flatnonzero(unbounded), *ends.T, color=plots.COLORS[0], linestyle=":")
        right.set_xlim(limits)
    return drawn
