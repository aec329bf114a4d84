"""Choosing the penalty and the stopping step."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from gdinfer.tables.objective import Objective
from gdinfer.tables.preconditioning import Preconditioned
from gdinfer.tables.selection import Curve, Run, follow
from gdinfer.tables.setting import FitSetting

_SCALE_ROUNDS = 12


@dataclasses.dataclass
class Fit:
    """The best curve among the penalties.

    Attributes:
        curve: The curve.
        alpha: Its penalty's strength.
        risk_stderr: The standard error of its least risk, as a mean over cases.
        risk_method: How its risk was estimated.
    """

    curve: Curve
    alpha: float
    risk_stderr: float
    risk_method: str


def _stable(objective: Objective, attempt: Callable[[], Curve | None]) -> Curve:
    """Retry with smaller steps, as a loss of unbounded curvature may need. The change is kept."""
    for _ in range(8):
        curve = attempt()
        if curve is not None:
            return curve
        objective.curvature *= 4
    raise ValueError(
        "Descent diverged at every step size tried. Check that the loss is finite and bounded "
        "below."
    )


def _risk_stderr(setting: FitSetting, held_out: np.ndarray) -> float:
    counts = setting.sample.counts
    weights = setting.sample.weights / np.average(setting.sample.weights, weights=counts)
    losses = weights * setting.objective.terms(held_out).loss
    deviations = losses - np.average(losses, weights=counts)
    return float(np.sqrt(np.average(deviations**2, weights=counts) / (counts.sum() - 1)))


def fit_path(setting: FitSetting, alphas: Sequence[float], l1_ratio: float, max_steps: int) -> Fit:
    """Fit by descent. A robust objective is left with the scale of its held-out residuals."""
    objective = setting.objective
    folds = setting.sample.folds
    penalised = max(alphas) > 0
    # An ℓ1 penalty acts on the features themselves, and so does debiasing with their covariance.
    if setting.uses_covariance or (penalised and l1_ratio > 0):
        coordinates = Preconditioned.plain(setting.spectrum)
    else:
        coordinates = Preconditioned.rotated(
            setting.spectrum, objective.linearised(), objective.robust
        )
    run = Run.of(
        objective,
        coordinates,
        folds,
        debiases=setting.uses_covariance,
        covariance=setting.covariance,
    )

    # With a robust loss, each round goes on from the last at a finer scale. Started from 0 at that
    # scale, descent would take the signal for outliers.
    resume = None
    for rounds_left in reversed(range(_SCALE_ROUNDS)):
        attempt = functools.partial(
            follow,
            run,
            l1_ratio=l1_ratio,
            max_steps=max_steps,
            labels=setting.labels,
            resume=resume,
        )
        curves = (
            (_stable(objective, functools.partial(attempt, alpha=a if penalised else None)), a)
            for a in alphas
        )
        curve, alpha = min(curves, key=lambda pair: pair[0].risk.min())
        if not rounds_left or not objective.robust:
            break
        rescaled = objective.rescale(curve.best.held_out)
        if not rescaled:
            break
        resume = curve.approach

    leaves_one_out = folds == len(objective.y)
    return Fit(
        curve=curve,
        alpha=alpha,
        risk_stderr=_risk_stderr(setting, curve.best.held_out),
        risk_method="leave-one-out validation" if leaves_one_out else f"{folds}-fold validation",
    )
