"""Intervals for a loss of the residual, from its unpenalised minimum: an M-estimate."""

import dataclasses
import functools

import numpy as np

from gdinfer.tables.newton import Basis, Expansion, inverse, minimise, quadratic_forms
from gdinfer.tables.objective import Objective, weighted_median
from gdinfer.tables.sandwich import UNEQUAL_NOISE, Errors, noise_differs, sandwich
from gdinfer.tables.summary import Findings


def _positive(basis: Basis, curvature: np.ndarray, largest: float, share: float) -> np.ndarray:
    """Curvatures raised to a `share` of their mean, so that no Hessian is singular."""
    return np.maximum(curvature, share * max(basis.mean(curvature), 1e-3 * largest))


def _minimum(
    basis: Basis, objective: Objective, weights: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The coefficients on the basis, sought from the predictions `start`, and whether found."""
    Z = basis.Z
    total = basis.counts * weights
    inverse_gram = inverse(basis.gram(weights))

    def least_squares(response: np.ndarray) -> np.ndarray:
        return inverse_gram @ (total * response @ Z)

    if objective.name == "squared":
        point = least_squares(objective.y)
        return point + least_squares(objective.y - Z @ point), True

    def expand(around: Objective, move: np.ndarray) -> Expansion:
        terms = around.terms(Z @ move)
        curvature = _positive(basis, terms.curvature, objective.curvature, 1e-3)
        return Expansion(
            value=total @ terms.loss,
            derivatives=lambda: (-(total * terms.score) @ Z, basis.gram(weights * curvature)),
        )

    point = least_squares(start)
    # Each pass fits the residuals of the last, which rounding in a far larger y would blur.
    for _ in range(2):
        around = dataclasses.replace(objective, y=objective.y - Z @ point)
        size = basis.mean(around.terms(np.zeros(len(Z))).score ** 2) / objective.curvature
        move, found = minimise(
            functools.partial(expand, around), np.zeros_like(point), 1e-13 * size
        )
        point = point + move
    return point, found


def regression_findings(
    basis: Basis, objective: Objective, start: np.ndarray, rounding: float
) -> Findings | None:
    """Least squares or another M-estimate, or None if the loss is too flat at its minimum.

    Args:
        basis: The design.
        objective: A loss of the residual.
        start: (m,), predictions near the minimum.
        rounding: A bound on their error from rounding in X.
    """
    Z = basis.Z
    counts = basis.counts
    weights = objective.weights / counts * counts.mean()  # of one case, with mean 1
    point, found = _minimum(basis, objective, weights, start)
    estimate = basis.to_user @ point
    estimate[0] += objective.shift
    unit_stderr = np.sqrt(quadratic_forms(basis.to_user, inverse(basis.gram(weights))))
    method = "least squares" if objective.name == "squared" else "M-estimation"
    findings = Findings(method=method, units="y per unit", estimate=estimate)

    _, score, curvature = objective.terms(Z @ point)
    rounding += np.finfo(float).eps * (4 * abs(objective.shift) + 256 * np.abs(objective.y).max())
    typical_residual = weighted_median(np.abs(objective.y - Z @ point), counts)
    if max(typical_residual, np.abs(score).max() / objective.curvature) <= rounding:
        # The fit is exact. Rounding error is no noise to test against, and what it explains is 0.
        estimate[np.abs(estimate) <= rounding * basis.cases**0.5 * unit_stderr] = 0
        exact = Errors(np.zeros_like(estimate))
        return dataclasses.replace(findings, classical=exact, robust=exact)

    freedom = basis.cases - Z.shape[1]
    floored = _positive(basis, curvature, objective.curvature, 0.02)
    bread = inverse(basis.gram(weights * floored))
    # The trace of ∂score/∂y, which for least squares is `freedom`.
    trace = counts @ (curvature - weights * floored**2 * quadratic_forms(Z, bread))
    curvature_variance = basis.mean((curvature - basis.mean(curvature)) ** 2)
    if not found or trace <= 3 * np.sqrt(curvature_variance * freedom):
        return None
    dispersion = counts * weights @ score**2 / freedom
    gain = freedom / trace
    classical = Errors(gain * dispersion**0.5 * unit_stderr, freedom)

    sensitivity = Z @ (bread @ basis.to_user.T) * (basis.mean(floored) / basis.mean(curvature))
    robust = sandwich(
        basis,
        curvature=weights * floored,
        sensitivity=sensitivity,
        influence=(weights * score)[:, None] * sensitivity,
        dispersion=dispersion * gain,
    )
    # Where the curvature varies by row, the robust errors rest on a noisy Hessian and come out a
    # little larger.
    slack = 1 + Z.shape[1] / basis.cases / 2 if np.ptp(curvature) > 0 else 1.0
    shares = (weights * floored)[:, None] * (sensitivity / unit_stderr) ** 2
    differs = noise_differs(robust, Errors(slack * classical.stderr, freedom), shares, basis)
    return dataclasses.replace(
        findings, classical=classical, robust=robust, unequal=UNEQUAL_NOISE if differs else ""
    )
