"""Unpenalised fits to tall tables: a well-conditioned basis, and Newton's method in it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gdinfer.tables.encoding import Standardised
from gdinfer.tables.spectrum import Spectrum


class Expansion(NamedTuple):
    """A function's value at a point, and how to get its gradient and a positive Hessian there."""

    value: float
    derivatives: Callable[[], tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass
class Basis:
    """The span of the features and the constant.

    Attributes:
        Z: (m, p), orthogonal columns of mean square 1 under the weights, the first of them ones.
        counts: (m,), how many cases each row stands for. Sums over rows count it so many times.
        to_user: (1 + n, p), from coefficients on Z to the intercept and slopes in the user's units.
        identified: (1 + n,), which of those the data determine.
    """

    Z: np.ndarray
    counts: np.ndarray
    to_user: np.ndarray
    identified: np.ndarray

    @classmethod
    def of(cls, table: Standardised, spectrum: Spectrum, counts: np.ndarray) -> "Basis":
        m = len(table.A)
        whiten = spectrum.right * np.sqrt(m / spectrum.values)
        origin = -table.centre / table.unit
        to_user = linalg.block_diag(1.0, whiten / table.unit[:, None])
        to_user[0, 1:] = origin @ whiten
        return cls(
            Z=np.c_[np.ones(m), table.A @ whiten],
            counts=counts,
            to_user=to_user,
            identified=np.r_[spectrum.determines(origin), spectrum.identified()],
        )

    @property
    def cases(self) -> float:
        return float(self.counts.sum())

    def mean(self, values: np.ndarray) -> float:
        """The mean over the cases of (m,) values."""
        return float(self.counts @ values / self.cases)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """(p, p), the sum over the cases of weight · z zᵀ."""
        return self.Z.T @ ((self.counts * weights)[:, None] * self.Z)


def quadratic_forms(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rᵀ·matrix·r for each row r."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def factor(hessian: np.ndarray) -> tuple[np.ndarray, bool]:
    """The Cholesky factor, with what rounding may have taken from the diagonal put back."""
    size = len(hessian)
    lift = size * np.finfo(float).eps * hessian.diagonal().max() + np.finfo(float).tiny
    for times in (1, 1e3, 1e6):  # a sum over many rows loses more
        with contextlib.suppress(linalg.LinAlgError):
            return linalg.cho_factor(hessian + times * lift * np.eye(size), check_finite=False)
    return np.diag(np.sqrt(np.abs(hessian.diagonal()) + lift)), False


def inverse(hessian: np.ndarray) -> np.ndarray:
    return linalg.cho_solve(factor(hessian), np.eye(len(hessian)), check_finite=False)


def minimise(
    expand: Callable[[np.ndarray], Expansion], point: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """Newton steps, halved where they overshoot, until one promises less than `tolerance`.

    Returns:
        The last point, and whether it is a minimum.
    """
    here = expand(point)
    for _ in range(300):
        gradient, hessian = here.derivatives()
        step = linalg.cho_solve(factor(hessian), gradient.ravel(), check_finite=False)
        step = step.reshape(point.shape)
        promise = float(np.vdot(gradient, step))
        if promise <= tolerance:
            return point, True
        for length in 0.5 ** np.arange(60):
            trial = expand(point - length * step)
            if trial.value <= here.value - 0.1 * length * promise + 1e-13 * abs(here.value):
                break
        else:
            break
        point = point - length * step
        here = trial
    return point, False
