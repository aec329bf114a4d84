"""The singular values of a standardised design, and what the estimators read from them."""

import dataclasses
import functools

import numpy as np
from scipy import linalg

# Eigenvalues below this share of the largest are lost in the Gram matrix, and need the slower
# singular value decomposition.
_GRAM_RESOLVES = 1e-9


@dataclasses.dataclass
class Spectrum:
    """The r non-zero eigenvalues of AᵀWA, ascending, for row weights W of mean 1.

    Attributes:
        A: (m, n), the design, with centred columns.
        weights: (m,), the diagonal of W.
        values: (r,), the eigenvalues.
        vectors: (min(m, n), r), the eigenvectors of the smaller Gram matrix of √W·A.
    """

    A: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(
        cls, A: np.ndarray, weights: np.ndarray | None = None, rounding: np.ndarray | None = None
    ) -> "Spectrum":
        """`rounding` bounds the error in each column. Directions that it may explain count as 0."""
        m, n = A.shape
        if weights is None:
            weights = np.ones(m)
        weighted = A * np.sqrt(weights)[:, None]
        upright = weighted.T if n > m else weighted
        values, vectors = np.linalg.eigh(upright.T @ upright)
        kept = np.ones(len(values), bool)
        kept[0] = n < m  # centring takes one dimension from the rows
        if values[kept][0] < _GRAM_RESOLVES * values[-1]:
            triangle = np.linalg.qr(upright, mode="r")
            driver = "gesvd" if n < 200 else "gesdd"
            _, singular, directions = linalg.svd(triangle, lapack_driver=driver)
            values = singular[::-1] ** 2
            vectors = directions[::-1].T
            kept &= values > 1e-24 * values[-1]
        spectrum = cls(A=A, weights=weights, values=values[kept], vectors=vectors[:, kept])
        resolved = _GRAM_RESOLVES * values[-1]
        if rounding is None or spectrum.values[0] > resolved:
            return spectrum
        typical = rounding / 8  # rounding is mostly far below its bound
        real = spectrum.values > np.minimum(m * typical**2 @ spectrum.right**2, resolved)
        return dataclasses.replace(
            spectrum, values=spectrum.values[real], vectors=spectrum.vectors[:, real]
        )

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def squared_norm(self) -> float:
        """‖√W·A‖², with the intercept's column."""
        m, n = self.A.shape
        return max(float(self.values[-1]), m / n)

    @functools.cached_property
    def right(self) -> np.ndarray:
        """(n, r), the eigenvectors of AᵀWA."""
        m, n = self.A.shape
        if n <= m:
            return self.vectors
        right = self.A.T @ (np.sqrt(self.weights)[:, None] * self.vectors / np.sqrt(self.values))
        if self.values[0] > _GRAM_RESOLVES * self.values[-1]:
            return right
        # Rounding has tilted the weak directions towards the strong ones.
        return np.linalg.qr(right[:, ::-1])[0][:, ::-1]

    @functools.cached_property
    def left(self) -> np.ndarray:
        """(m, r), the left singular vectors of √W·A."""
        m, n = self.A.shape
        if n > m:
            return self.vectors
        return np.sqrt(self.weights)[:, None] * (self.A @ self.vectors) / np.sqrt(self.values)

    def identified(self) -> np.ndarray:
        """(n,), which columns are in no linear relation with others."""
        return np.einsum("jk,jk->j", self.right, self.right) > 1 - 1e-8

    def determines(self, combination: np.ndarray) -> bool:
        """Whether the data determine this combination of the coefficients."""
        rest = combination - self.right @ (combination @ self.right)
        return bool(rest @ rest <= 1e-16 * (combination @ combination) + 1e-16)
