"""Unpenalised fits to tall tables: a well-conditioned basis, and Newton's method in it."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import linalg

from gdinfer.tables.encoding import Standardised
from gdinfer.tables.spectrum import Spectrum

# An objective's value at a point, and a function that gives its gradient and a positive Hessian there.
Local = tuple[float, Callable[[], tuple[np.ndarray, np.ndarray]]]


@dataclasses.dataclass
class Basis:
    """The span of the features and the constant.

    Attributes:
        Z: (m, p), orthogonal columns of mean square 1 under the weights, the first of them ones.
        report: (1 + n, p), which takes coefficients on Z to the intercept and slopes in the user's units.
        identified: (1 + n,), which of those the data determine.
    """

    Z: np.ndarray
    report: np.ndarray
    identified: np.ndarray

    @classmethod
    def of(cls, table: Standardised, spectrum: Spectrum) -> "Basis":
        whiten = spectrum.right * np.sqrt(len(table.A) / spectrum.values)
        origin = -table.centre / table.unit
        report = linalg.block_diag(1.0, whiten / table.unit[:, None])
        report[0, 1:] = origin @ whiten
        identified = np.r_[spectrum.determines(origin), spectrum.identified()]
        return cls(np.c_[np.ones(len(table.A)), table.A @ whiten], report, identified)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        return self.Z.T @ (weights[:, None] * self.Z)


def quadratic_forms(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rᵀ·matrix·r for each row r."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def factor(hessian: np.ndarray) -> tuple[np.ndarray, bool]:
    """The Cholesky factor, with what rounding may have taken from the diagonal put back."""
    lift = len(hessian) * np.finfo(float).eps * hessian.diagonal().max() + np.finfo(float).tiny
    for times in (1, 1e3, 1e6):  # a sum over many rows loses more
        with contextlib.suppress(linalg.LinAlgError):
            return linalg.cho_factor(
                hessian + times * lift * np.eye(len(hessian)), check_finite=False
            )
    return np.diag(np.sqrt(np.abs(hessian.diagonal()) + lift)), False


def inverse(hessian: np.ndarray) -> np.ndarray:
    return linalg.cho_solve(factor(hessian), np.eye(len(hessian)), check_finite=False)


def minimise(
    local: Callable[[np.ndarray], Local], point: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """Newton steps, halved where they overshoot, until one promises less than `tolerance`; and whether one did."""
    value, derivatives = local(point)
    for _ in range(300):
        gradient, hessian = derivatives()
        step = linalg.cho_solve(factor(hessian), gradient.ravel(), check_finite=False).reshape(
            point.shape
        )
        promise = float(np.vdot(gradient, step))
        if promise <= tolerance:
            return point, True
        for length in 0.5 ** np.arange(60):
            trial, derivatives = local(point - length * step)
            if trial <= value - 0.1 * length * promise + 1e-13 * abs(value):
                break
        else:
            break
        point, value = point - length * step, trial
    return point, False
