"""Intervals for a fitted table, or the reasons why there are none."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from gdinfer import models
from gdinfer.diagnostics.flags import SPOILS_INTERVALS, InferenceWarning, describe, warn
from gdinfer.inference.correlated import Correlated
from gdinfer.inference.inputs import prepare
from gdinfer.inference.intervals import bias_uncertainty, critical_value, fieller, require_level
from gdinfer.inference.path import Path
from gdinfer.inference.run import run
from gdinfer.inference.strength import SignalStrength, signal_strength
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.fitting import Fit
from gdinfer.tables.objective import Objective
from gdinfer.tables.spectrum import Spectrum
from gdinfer.tables.wording import listing

# Intervals hold at every step and the correlated form costs T², so its run is cut off here.
_PROBED_STEPS = 32
_LOOSEST_STRENGTH = 0.35  # relative standard error, beyond which log-odds would be all but unbounded
_NOTES = {
    "constant": "are constant, so their coefficients are 0 and have no intervals",
    "collinear": "are duplicates or combinations of other columns, so their own effects have no intervals",
    "one row": "differ from a constant in one row only, so what is said of them rests on that row",
}


@dataclasses.dataclass
class Evidence:
    """What `summary` needs, in the user's units, with one entry per feature.

    Attributes:
        notes: A key of `_NOTES`, or "".
        reasons: Why some or all intervals are missing or on another scale.
        units: What the estimates measure.
        pvalue: None if no inference holds.
        estimate: None if there are no intervals.
        noise: The standard errors, were the bias known.
        uncertainty: The relative standard error of the bias.
        freedom: The degrees of freedom, or None for normal quantiles.
    """

    notes: np.ndarray
    reasons: list[str]
    units: str = ""
    pvalue: np.ndarray | None = None
    estimate: np.ndarray | None = None
    noise: np.ndarray | None = None
    uncertainty: float = 0.0
    freedom: int | None = None

    def table(self, names: Any, coefficients: np.ndarray, level: float) -> pd.DataFrame:
        """The summary. It warns of every gap in it."""
        quantile, columns = critical_value(require_level(level), self.freedom), {"coef": coefficients}
        if self.estimate is not None and self.noise is not None:
            lower, upper = self.estimate - quantile * self.noise, self.estimate + quantile * self.noise
            if self.uncertainty:
                with jax.enable_x64(True):
                    lower, upper = jax.device_get(fieller(self.estimate, self.noise, self.uncertainty, quantile))
            if quantile * self.uncertainty >= 1:
                warn("At this level the signal strength is too uncertain to bound the coefficients. Lower the level.")
            stderr = np.hypot(self.noise, self.uncertainty * self.estimate)
            columns |= {"estimate": self.estimate, "stderr": stderr, "lower": lower, "upper": upper}
        if self.pvalue is not None:
            qvalue, tested = np.full_like(self.pvalue, np.nan), np.isfinite(self.pvalue)
            qvalue[tested] = stats.false_discovery_control(self.pvalue[tested])
            columns |= {"pvalue": self.pvalue, "qvalue": qvalue}
        frame = pd.DataFrame(columns, index=pd.Index(names, name="feature"))
        if self.estimate is not None:
            frame["units"] = self.units
        for note, meaning in _NOTES.items():
            if marked := list(frame.index[self.notes == note]):
                frame["note"] = self.notes
                warn(f"The columns {listing(marked)} {meaning}. The summary's `note` marks them.")
        for reason in self.reasons:
            warn(reason)
        return frame


def _lone_rows(A: np.ndarray) -> np.ndarray:
    return np.maximum(A.max(0), -A.min(0)) ** 2 * A.shape[1] > (len(A) - 1) * (1 - 1e-9)


def gather(
    table: Standardised,
    spectrum: Spectrum,
    objective: Objective,
    fit: Fit,
    covariance: Any,
    labels: bool,
    seed: int,
) -> Evidence:
    """Run what inference the table allows. `labels` says that y is a class."""
    A, (m, n) = table.A, table.A.shape
    notes, columns = np.where(_lone_rows(A), "one row", "").astype(object), np.arange(n)
    path, design = fit.curve.path, None
    if covariance is not None:
        design = Correlated(covariance[np.ix_(table.varies, table.varies)] * n / np.outer(table.unit, table.unit))
    elif path is None:
        if spectrum.rank >= m - 1:
            reason = (
                f"No intervals are given: the {n} features are correlated, or too few to tell, and {m} rows cannot "
                "separate their effects. Give their `covariance`, collect more rows, or keep fewer features."
            )
            return Evidence(table.spread_out(notes, "constant"), [reason])
        (columns, identified), design = spectrum.basis(), Correlated()
        notes[~identified] = "collinear"
    shrink = (n / len(columns)) ** 0.5
    chosen = A if len(columns) == n else A[:, columns] * shrink
    if design is not None:
        # With the squared loss and an unknown covariance, every step gives least squares.
        steps = (
            1 if objective.loss.builtin and objective.loss.name == "squared" and covariance is None else _PROBED_STEPS
        )
        descent = objective.descent(chosen.shape, spectrum.squared_norm * shrink**2, steps, None, 0.0)
        path = run(descent, prepare(descent, chosen, objective.y, None, None, jax.random.key(seed)), design)
    assert path is not None
    path = jax.device_get(path)

    evidence = _read(path, min(fit.curve.best, len(path.flags) - 1), chosen, objective, design, labels)
    notes[columns[np.isnan(path.scale)]] = "collinear"
    evidence.notes = table.spread_out(notes, "constant")
    # One label says too little for a normal approximation.
    withheld = (notes == "collinear") | (labels & (notes == "one row"))
    for name, factor in (("pvalue", 1), ("estimate", shrink / table.unit), ("noise", shrink / table.unit)):
        if (values := getattr(evidence, name)) is not None:
            full = np.full(n, np.nan)
            full[columns] = values
            setattr(evidence, name, table.spread_out(np.where(withheld, np.nan, full * factor), np.nan))
    return evidence


def _read(path: Path, row: int, A: np.ndarray, objective: Objective, design: Any, labels: bool) -> Evidence:
    """Inference at one step of a path, on the scale that the loss and the data allow."""
    evidence = Evidence(np.empty(0), [], freedom=path.freedom)
    if path.flags[row] & SPOILS_INTERVALS:
        cause = describe(path.flags[row : row + 1], SPOILS_INTERVALS)[0].split(": ", 1)[1]
        evidence.reasons.append(f"No intervals are given. {cause}")
        return evidence
    linear = objective.linear and not labels
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):  # they concern other steps too
        found = jax.device_get(path.intervals(bias=1.0) if linear else path.intervals(signal_strength=1.0))
    evidence.pvalue = found.pvalue[row]
    if not found.valid[row]:
        evidence.reasons.append(
            "Only p-values are given: the data show no clear signal to set the scale of intervals by."
        )
        return evidence
    evidence.estimate, evidence.noise, evidence.units = found.estimate[row], found.stderr[row], "y per unit"
    if linear:
        return evidence
    strength, reason = _strength(A, objective, design) if labels else (None, "this loss is not one of the residual")
    evidence.units = "direction" if strength is None else "log-odds"
    if strength is None:
        evidence.reasons.append(
            f"The estimates give the direction alone, scaled so that the linear predictor has variance 1: {reason}."
        )
        strength = SignalStrength(*jax.device_put((1.0, 0.0, 0.0)))
    elif (distortion := _distortion(A @ evidence.estimate, strength, objective)) > 1:
        verdict = "Only p-values are given" if distortion > 3 else "The intervals may be too narrow"
        evidence.reasons.append(
            f"{verdict}: the linear predictor is far from normal, as with a few binary or skewed features, which "
            "distorts the log-odds. With many more rows than features, use a maximum-likelihood fit."
        )
        if distortion > 3:
            return dataclasses.replace(evidence, estimate=None, noise=None)
    evidence.uncertainty = float(bias_uncertainty(path, strength)[row])
    evidence.estimate, evidence.noise = (x * float(strength.value) for x in (evidence.estimate, evidence.noise))
    return evidence


def _strength(A: np.ndarray, objective: Objective, design: Any) -> tuple[SignalStrength | None, str]:
    """The signal strength in the logistic model, or why there is none."""
    try:
        strength = signal_strength(
            models.logistic(), A, np.sign(objective.y + objective.shift), design=design, intercept=True
        )
    except ValueError:
        return (
            None,
            "the size of the log-odds cannot be estimated, as when the classes are separable or barely differ",
        )
    if strength.stderr > _LOOSEST_STRENGTH * strength.value:
        return None, "the size of the log-odds is too uncertain, as when the classes are nearly separable"
    return strength, ""


def _distortion(index: np.ndarray, strength: SignalStrength, objective: Objective) -> float:
    """By how many standard errors the strength would move, were its moment taken under the index's actual law."""
    mean, value, stderr = np.sign(objective.y + objective.shift).mean(), float(strength.value), float(strength.stderr)

    def moment(draws: np.ndarray, size: float) -> float:
        draws = (draws - draws.mean()) / draws.std()
        reach = 50 + size * np.abs(draws).max()
        offset = optimize.brentq(lambda c: np.tanh((size * draws + c) / 2).mean() - mean, -reach, reach)
        return float(np.mean(draws * np.tanh((size * draws + offset) / 2)))

    normal = special.ndtri((np.arange(4000) + 0.5) / 4000)
    assumed = moment(normal, value)
    return abs(moment(index, value) - assumed) / (assumed - moment(normal, value - stderr))
