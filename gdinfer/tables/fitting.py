"""Choosing the treatment, the penalty and the stopping step for a standardised table."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from gdinfer.tables.objective import Objective
from gdinfer.tables.preconditioning import Coordinates
from gdinfer.tables.selection import (
    Curve,
    assign_folds,
    fold_count,
    inferred_curve,
    validated_curve,
)
from gdinfer.tables.spectrum import Spectrum

# The Onsager recursion costs T³, so a path that needs more steps than these is left to validation.
_INFERRED_STEPS = 64
_SCALE_ROUNDS = 12


@dataclasses.dataclass
class Fit:
    """The best curve among the penalties, with its coefficients on the standardised design."""

    curve: Curve
    alpha: float
    method: str


def _stable(objective: Objective, attempt: Callable[[], Curve | None]) -> Curve:
    """Retry with smaller steps, which a loss of unbounded curvature may need. The objective keeps the change."""
    for _ in range(8):
        if (curve := attempt()) is not None:
            return curve
        objective.curvature *= 4
    raise ValueError(
        "Descent diverged at every step size tried. Check that the loss is finite and bounded below."
    )


def fit_path(
    spectrum: Spectrum,
    objective: Objective,
    alphas: Sequence[float],
    l1_ratio: float,
    max_steps: int,
    independent: bool,
    seed: int,
) -> Fit:
    """Fit by descent. A robust objective is left with the scale of its held-out residuals."""
    penalised = max(alphas) > 0

    def best(
        coordinates: Coordinates, steps: int, method: str, follow: Callable[..., Curve | None]
    ) -> Fit:
        design, norm = jax.device_put(coordinates.design), coordinates.squared_norm

        def attempt(alpha: float) -> Curve | None:
            strength = alpha * coordinates.stretch if penalised else None
            return follow(
                objective.descent(design.shape, norm, steps, strength, l1_ratio),
                design,
                objective.targets,
            )

        fits = (
            Fit(_stable(objective, functools.partial(attempt, alpha)), alpha, method)
            for alpha in alphas
        )
        # A curve that cannot be compared may be the best, so it comes first and the caller sees it.
        fit = min(fits, key=lambda fit: (not fit.curve.imprecise, fit.curve.risk.min()))
        fit.curve.coefficients = coordinates.expand(fit.curve.coefficients)
        return fit

    def validated() -> Fit:
        coordinates = Coordinates.plain(spectrum)
        if not (penalised and l1_ratio > 0):
            coordinates = Coordinates.rotated(spectrum, objective.linearised(), objective.robust)
        m, n = coordinates.design.shape
        folds = fold_count(m, n * objective.outputs)
        method = "leave-one-out validation" if folds == m else f"{folds}-fold validation"
        fold, start = assign_folds(objective.y, folds, seed), None
        # With a robust loss each round goes on from the last at a finer scale. From 0, the signal would be an outlier.
        for rounds_left in reversed(range(_SCALE_ROUNDS)):
            follow: Any = functools.partial(validated_curve, fold=fold, start=start)
            fit = best(coordinates, max_steps, method, follow)
            if not (rounds_left and objective.robust and objective.rescale(fit.curve.held_out)):
                break
            start = fit.curve.approach
        return fit

    if not independent or objective.outputs > 1:
        return validated()
    settled = validated() if objective.robust else None
    fit = best(
        Coordinates.plain(spectrum),
        min(max_steps, _INFERRED_STEPS),
        "Onsager correction",
        inferred_curve,
    )
    short = fit.curve.imprecise or (fit.curve.falling and max_steps > _INFERRED_STEPS)
    if not short and (
        settled is None or fit.curve.risk.min() < settled.curve.risk.min() + settled.curve.stderr
    ):
        return fit
    settled = settled or validated()
    settled.curve.path = fit.curve.path
    return settled
