"""The singular values of a standardised design, and what the estimators read from them."""

import dataclasses
import functools

import numpy as np
from scipy import linalg

from gdinfer.diagnostics.design import check_design

_LEAST_INDEPENDENT = 50  # rows and columns; the theory is for large matrices
_GRAM_RESOLVES = (
    1e-9  # of the largest eigenvalue; smaller ones need the slower singular value decomposition
)


@dataclasses.dataclass
class Spectrum:
    """The non-zero eigenvalues of AᵀWA, ascending, for row weights W of mean 1.

    Attributes:
        A: The design, with centred columns.
        weights: The diagonal of W.
        values: The eigenvalues.
        vectors: The eigenvectors of the smaller Gram matrix of √W·A.
    """

    A: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(
        cls, A: np.ndarray, weights: np.ndarray | None = None, rounding: np.ndarray | None = None
    ) -> "Spectrum":
        """`rounding` bounds the error in each column's entries; a direction that it could explain counts as 0."""
        (m, n), wide = A.shape, A.shape[1] > len(A)
        weighted = A if weights is None else A * np.sqrt(weights)[:, None]
        tall = weighted.T if wide else weighted
        values, vectors = np.linalg.eigh(tall.T @ tall)
        kept = np.arange(len(values)) >= (n >= m)  # centring takes one dimension from the rows
        if values[kept][0] < _GRAM_RESOLVES * values[-1]:
            singular, rows = linalg.svd(
                np.linalg.qr(tall, mode="r"), lapack_driver="gesvd" if n < 200 else "gesdd"
            )[1:]
            values, vectors = singular[::-1] ** 2, rows[::-1].T
            kept &= values > 1e-24 * values[-1]
        spectrum = cls(
            A, np.ones(m) if weights is None else weights, values[kept], vectors[:, kept]
        )
        if rounding is None or spectrum.values[0] > _GRAM_RESOLVES * values[-1]:
            return spectrum
        # Typical rounding is far below its bound.
        real = spectrum.values > np.minimum(
            m * (rounding / 8) ** 2 @ spectrum.right**2, _GRAM_RESOLVES * values[-1]
        )
        return cls(A, spectrum.weights, spectrum.values[real], spectrum.vectors[:, real])

    @property
    def wide(self) -> bool:
        return self.A.shape[1] > len(self.A)

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def squared_norm(self) -> float:
        """‖√W·A‖², with the intercept's column."""
        return max(float(self.values[-1]), len(self.A) / self.A.shape[1])

    @functools.cached_property
    def right(self) -> np.ndarray:
        """The eigenvectors of AᵀWA, as columns."""
        if not self.wide:
            return self.vectors
        right = self.A.T @ (np.sqrt(self.weights)[:, None] * self.vectors / np.sqrt(self.values))
        if self.values[0] > _GRAM_RESOLVES * self.values[-1]:
            return right
        # Rounding has tilted the weak directions towards the strong ones.
        return np.linalg.qr(right[:, ::-1])[0][:, ::-1]

    def looks_independent(self) -> bool:
        m, n = self.A.shape
        excess = (
            self.values @ self.values * n / m**2 - 1 - (n - 1) / (m - 1) * np.mean(self.weights**2)
        )
        # The first two tests only spare the slower, full one.
        return min(m, n) >= _LEAST_INDEPENDENT and excess < 1 and check_design(self.A).independent

    def identified(self) -> np.ndarray:
        """Which columns are in no linear relation with others."""
        return np.einsum("jk,jk->j", self.right, self.right) > 1 - 1e-8

    def determines(self, combination: np.ndarray) -> bool:
        """Whether the data determine this combination of the coefficients."""
        left = combination - self.right @ (combination @ self.right)
        return bool(left @ left <= 1e-16 * (combination @ combination) + 1e-16)

    def spanning_columns(self) -> np.ndarray:
        """As few columns as span all."""
        if self.rank == self.A.shape[1]:
            return np.arange(self.rank)
        return np.sort(linalg.qr(self.right.T, mode="r", pivoting=True)[1][: self.rank])
