"""What `gdinfer fit` shows: the report and the figure."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdinfer._wording import listing, printable


def _shown(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary, strongest rows first, with one label each that no terminal obeys and any figure can hold."""
    labels = [": ".join(map(str, key)) if isinstance(key, tuple) else key for key in summary.index]
    summary = summary.set_axis([printable(label) for label in labels])
    pvalues = summary.get("pvalue", summary.get("feature_pvalue", np.zeros(len(summary))))
    # The smallest p-values all round to 0.
    sizes = summary["estimate"] / summary["stderr"] if "stderr" in summary else summary["coef"]
    return summary.iloc[np.lexsort((-np.abs(sizes), pvalues))]


def _task(found: dict[str, Any]) -> str:
    if not found["classes"]:
        return found["task"]
    first, *others = (c if isinstance(c, str) or c % 1 else int(c) for c in found["classes"])
    return f"classification of {listing(others)} against {listing([first])}"


def report(
    found: dict[str, Any], features: pd.DataFrame, intercepts: pd.DataFrame, top: int
) -> str:
    """From the facts that `--json` prints, and the summary's two kinds of row."""

    def wrapped(text: str, lead: str) -> str:
        return textwrap.fill(
            printable(text), 100, initial_indent=lead, subsequent_indent=" " * len(lead)
        )

    error = f"{found['risk']:.4g} ({found['loss']} loss"
    if found["loss"] == "squared" and len(found["classes"] or ()) <= 2:
        error += f"; root mean squared error {(2 * found['risk']) ** 0.5:.4g}"
    read = f"Read {found['n_samples']} rows and {found['n_features']} features."
    lines = [f"{read} Target: {found['target']!r} ({_task(found)})."]
    lines += [wrapped(note, "  ") for note in found["notes"]]
    lines += [
        f"Treatment: {found['treatment']} features; test error by {found['risk_method']}.",
        f"Stopped at step {found['best_step']} of {found['steps']}"
        + (f", with alpha {found['alpha']:g}." if found["alpha"] else "."),
        f"Estimated test error: {error}).",
        "",
    ]
    if "units" in features:
        kind = "robust " * (found["errors"] == "robust")
        lines.append(
            f"Strongest features, with {100 * found['level']:g}% {kind}intervals ({features.units.iloc[0]}):"
        )
    elif "pvalue" in features or "feature_pvalue" in features:
        lines.append("Strongest features:")
    else:
        lines.append("Largest coefficients, in each feature's own units:")
    columns = ["estimate", "lower", "upper"] if "estimate" in features else ["coef"]
    columns += [
        name
        for name in ("pvalue", "qvalue", "feature_pvalue", "feature_qvalue", "note")
        if name in features
    ]
    rows = _shown(features).head(top)
    rows = pd.concat([_shown(intercepts), rows]) if len(intercepts) else rows
    lines.append(
        rows[columns].to_string(float_format="{:.4g}".format, na_rep="-", index_names=False)
    )
    lines += ["", *(wrapped(message, "Warning: ") for message in found["warnings"])]
    return "\n".join(lines).rstrip()


def figure(estimator: Any, features: pd.DataFrame, top: int) -> Figure:
    from gdinfer import plots  # which loads the whole library

    drawn = Figure(
        figsize=(10, max(3.6, 1.2 + 0.2 * min(top, len(features)))), layout="constrained"
    )
    left, right = drawn.subplots(1, 2)
    plots.risk(estimator, ax=left)
    rows = _shown(features).head(top)
    plots.coefficients(rows, top=top, ax=right)
    if "lower" in rows:
        # An interval that is open on one side would not be drawn at all. It runs off the axes.
        limits, unbounded = right.get_xlim(), np.isinf(rows["upper"] - rows["lower"]).to_numpy()
        ends = rows[["lower", "upper"]].clip(*limits).to_numpy()[unbounded]
        right.hlines(-np.flatnonzero(unbounded), *ends.T, color=plots.COLORS[0], linestyle=":")
        right.set_xlim(limits)
    return drawn
