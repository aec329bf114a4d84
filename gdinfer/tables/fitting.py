"""Choosing the treatment, the penalty and the stopping step for a standardised table."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from gdinfer.tables.objective import Objective
from gdinfer.tables.selection import Curve, assign_folds, fold_count, inferred_curve, validated_curve
from gdinfer.tables.spectrum import Spectrum

# The Onsager recursion costs T³, so a path that needs more steps than these is left to validation.
_INFERRED_STEPS = 64


@dataclasses.dataclass
class Fit:
    """The best curve among the penalties, with its coefficients on the standardised design."""

    curve: Curve
    alpha: float
    independent: bool
    method: str


def _stable(objective: Objective, attempt: Callable[[], Curve | None]) -> Curve:
    """Retry with smaller steps, which a loss of unbounded curvature may need. The objective keeps the change."""
    for _ in range(8):
        if (curve := attempt()) is not None:
            return curve
        objective.curvature *= 4
    raise ValueError("Descent diverged at every step size tried. Check that the loss is finite and bounded below.")


def fit_path(
    spectrum: Spectrum,
    objective: Objective,
    alphas: Sequence[float],
    l1_ratio: float,
    max_steps: int,
    independent: bool,
    seed: int,
) -> Fit:
    A, y, penalised = spectrum.A, objective.y, max(alphas) > 0

    def curves(design: np.ndarray, steps: int, fold: np.ndarray | None) -> tuple[Curve, float]:
        placed, norm = jax.device_put(design), spectrum.squared_norm * A.shape[1] / design.shape[1]

        def attempt(alpha: float) -> Curve | None:
            descent = objective.descent(design.shape, norm, steps, alpha if penalised else None, l1_ratio)
            return inferred_curve(descent, placed, y) if fold is None else validated_curve(descent, placed, y, fold)

        found = ((_stable(objective, functools.partial(attempt, alpha)), alpha) for alpha in alphas)
        return min(found, key=lambda pair: pair[0].risk.min())

    path = None
    if independent:
        curve, alpha = curves(A, min(max_steps, _INFERRED_STEPS), None)
        if not curve.falling or max_steps <= _INFERRED_STEPS:
            return Fit(curve, alpha, True, "Onsager correction")
        path = curve.path
    rotate = spectrum.wide and not (penalised and l1_ratio > 0)
    design = spectrum.reduced() if rotate else A
    folds = fold_count(*design.shape)
    curve, alpha = curves(design, max_steps, assign_folds(y, folds, seed))
    curve.path = path
    if rotate:
        curve.coefficients = spectrum.expand(curve.coefficients)
    return Fit(
        curve,
        alpha,
        independent,
        "leave-one-out validation" if folds == len(A) else f"{folds}-fold validation",
    )
