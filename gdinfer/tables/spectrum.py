"""The singular values of a standardised design, and what the estimators read from them."""

import dataclasses

import numpy as np
from scipy import linalg

from gdinfer.diagnostics.design import check_design

_LEAST_INDEPENDENT = 50  # rows and columns; the theory is for large matrices


@dataclasses.dataclass
class Spectrum:
    """The non-zero eigenvalues of AᵀA, ascending, with the eigenvectors of the smaller Gram matrix."""

    A: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray) -> "Spectrum":
        values, vectors = np.linalg.eigh(A @ A.T if A.shape[1] > len(A) else A.T @ A)
        kept = values > values[-1] * 1e-12
        return cls(A, values[kept], vectors[:, kept])

    @property
    def wide(self) -> bool:
        return self.A.shape[1] > len(self.A)

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def squared_norm(self) -> float:
        """‖A‖², with the intercept's column."""
        return max(float(self.values[-1]), len(self.A) / self.A.shape[1])

    def looks_independent(self) -> bool:
        m, n = self.A.shape
        excess = self.values @ self.values * n / m**2 - 1 - (n - 1) / (m - 1)
        # The first two tests only spare the slower, full one.
        return min(m, n) >= _LEAST_INDEPENDENT and excess < 1 and check_design(self.A).independent

    def reduced(self) -> np.ndarray:
        """A wide design rotated onto its row space, which descent with no ℓ1 penalty never leaves."""
        return self.vectors * np.sqrt(self.values * self.A.shape[1] / self.rank)

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients on A that predict as these do on `reduced()`."""
        return self.vectors @ (coefficients * np.sqrt(self.A.shape[1] / self.rank / self.values)) @ self.A

    def basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Columns that span all, and which columns are in no linear relation with others."""
        n = self.A.shape[1]
        if self.rank == n:
            return np.arange(n), np.ones(n, bool)
        right = self.A.T @ (self.vectors / np.sqrt(self.values)) if self.wide else self.vectors
        pivots = linalg.qr(right.T, mode="r", pivoting=True)[1]
        return np.sort(pivots[: self.rank]), np.einsum("jk,jk->j", right, right) > 1 - 1e-8
