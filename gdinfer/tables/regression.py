"""Intervals for a loss of the residual, from its unpenalised minimum: least squares, or an M-estimate."""

import dataclasses
import functools

import numpy as np

from gdinfer.tables.newton import Basis, Local, inverse, minimise, quadratic_forms
from gdinfer.tables.objective import Objective
from gdinfer.tables.sandwich import UNEQUAL_NOISE, Errors, noise_differs, sandwich
from gdinfer.tables.summary import Evidence


def _positive(curvature: np.ndarray, least: float, share: float) -> np.ndarray:
    """Curvatures raised to a `share` of their mean, or of `least`, so that no Hessian is singular."""
    return np.maximum(curvature, share * max(curvature.mean(), least))


def _minimum(
    basis: Basis, objective: Objective, weights: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The coefficients on the basis, found from the predictions `start`, and whether they were found."""
    Z, project = basis.Z, inverse(basis.gram(weights))
    if objective.name == "squared":
        point = project @ (weights * objective.y @ Z)
        return point + project @ (weights * (objective.y - Z @ point) @ Z), True

    def local(around: Objective, move: np.ndarray) -> Local:
        loss, score, curvature = around.derivatives(Z @ move)
        curvature = _positive(curvature, 1e-3 * objective.curvature, 1e-3)
        return weights @ loss, lambda: (-(weights * score) @ Z, basis.gram(weights * curvature))

    point = project @ (weights * start @ Z)
    # Each pass fits the residuals of the last, which rounding in a far larger y would blur.
    for _ in range(2):
        around = dataclasses.replace(objective, y=objective.y - Z @ point)
        size = np.mean(around.derivatives(0 * start)[1] ** 2) / objective.curvature
        move, found = minimise(functools.partial(local, around), 0 * point, 1e-13 * size)
        point = point + move
    return point, found


def regression_evidence(
    basis: Basis, objective: Objective, start: np.ndarray, rounding: float
) -> Evidence:
    """`start` holds predictions near the minimum, and `rounding` bounds their error from rounding in X."""
    Z, report, weights = basis.Z, basis.report, objective.row_weights
    point, found = _minimum(basis, objective, weights, start)
    estimate = report @ point
    estimate[0] += objective.shift
    unit_stderr = np.sqrt(quadratic_forms(report, inverse(basis.gram(weights))))

    rounding += np.finfo(float).eps * (4 * abs(objective.shift) + 256 * np.abs(objective.y).max())
    _, score, curvature = objective.derivatives(Z @ point)
    if (
        max(np.median(np.abs(objective.y - Z @ point)), np.abs(score).max() / objective.curvature)
        <= rounding
    ):
        # The residuals that count are rounding error, which is no noise to test against. What it can explain is 0.
        estimate[np.abs(estimate) <= rounding * len(Z) ** 0.5 * unit_stderr] = 0
        exact = Errors(np.zeros_like(estimate))
        return Evidence(units="y per unit", estimate=estimate, classical=exact, robust=exact)

    freedom = len(Z) - Z.shape[1]
    bent = _positive(curvature, 1e-3 * objective.curvature, 0.02)
    bread = inverse(basis.gram(weights * bent))
    # The trace of ∂score/∂y, which for least squares is `freedom`.
    trace = curvature.sum() - weights * bent**2 @ quadratic_forms(Z, bread)
    if not found or trace <= 3 * np.std(curvature) * freedom**0.5:
        return Evidence(
            reasons=[
                "No intervals are given: the loss is too flat at its minimum. Use more rows, or a wider loss."
            ]
        )
    dispersion, gain = weights @ score**2 / freedom, freedom / trace
    classical = Errors(gain * dispersion**0.5 * unit_stderr, freedom)
    reach = Z @ (bread @ report.T) * (bent.sum() / curvature.sum())
    robust = sandwich(
        basis, weights * bent, reach, (weights * score)[:, None] * reach, dispersion * gain
    )
    shares = (weights * bent)[:, None] * (reach / unit_stderr) ** 2
    # Where the curvature varies by row, the robust errors rest on a noisy Hessian and come out a little larger.
    slack = 1 + (np.ptp(curvature) > 0) * Z.shape[1] / len(Z) / 2
    differ = noise_differs(robust, slack * classical.stderr * basis.identified, freedom, shares)
    unequal = UNEQUAL_NOISE if differ else ""
    return Evidence(
        units="y per unit", estimate=estimate, classical=classical, robust=robust, unequal=unequal
    )
