"""Coordinates in which descent reaches the weak directions that matter.

Descent fits a direction of eigenvalue v after about √(largest / v) steps, which is what makes early
stopping shrink. Capping the eigenvalues speeds the whole path up and keeps that order below the
cap. Ridge regression, whose leave-one-out error has a closed form, says how far down the signal
goes.
"""

import dataclasses

import numpy as np

from gdinfer.tables.spectrum import Spectrum

_HEADROOM = 100  # of the cap over ridge's penalty, so that what is above the cap needs no shrinking
_WORTHWHILE = 10  # the least factor by which capping must lower the largest eigenvalue


@dataclasses.dataclass
class Preconditioned:
    """A design for descent.

    Attributes:
        design: (m, r), A itself or A times `basis`.
        squared_norm: That of the design.
        stretch: (r,), the factor that keeps each coordinate's ridge penalty what it is on A.
        basis: (n, r), which takes coefficients on the design to those on A; None for A itself.
    """

    design: np.ndarray
    squared_norm: float
    stretch: np.ndarray
    basis: np.ndarray | None = None

    @classmethod
    def plain(cls, spectrum: Spectrum) -> "Preconditioned":
        stretch = np.ones(spectrum.A.shape[1])
        return cls(design=spectrum.A, squared_norm=spectrum.squared_norm, stretch=stretch)

    @classmethod
    def rotated(cls, spectrum: Spectrum, responses: np.ndarray, robust: bool) -> "Preconditioned":
        """For descent with no ℓ1 penalty, which never leaves the row space of A.

        Args:
            spectrum: That of A.
            responses: (m, k), roughly linear in A.
            robust: Whether some responses may be outliers.
        """
        values = spectrum.values
        design = spectrum.A @ spectrum.right
        cap = _HEADROOM * max(_ridge_penalty(spectrum, design, responses, robust), values[0])
        if cap * _WORTHWHILE > values[-1]:
            cap = spectrum.squared_norm
        stretch = np.minimum(cap / values, 1)
        # The penalty takes the columns of a design to have mean square one over their number.
        widening = spectrum.A.shape[1] / spectrum.rank
        factors = np.sqrt(stretch * widening)
        design *= factors
        return cls(
            design=design,
            squared_norm=cap * widening,
            stretch=stretch,
            basis=spectrum.right * factors,
        )

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients on A, from those on the design."""
        return coefficients if self.basis is None else self.basis @ coefficients


def _ridge_penalty(
    spectrum: Spectrum, rotated: np.ndarray, responses: np.ndarray, robust: bool
) -> float:
    """The ridge penalty of least leave-one-out error. With `robust`, outliers are clipped first."""
    values = spectrum.values
    if values[-1] < _WORTHWHILE * _HEADROOM * values[0]:
        return float(values[-1])
    weights = spectrum.weights[:, None]
    penalties = np.geomspace(values[-1], values[0], 30)
    inverses = 1 / (values[:, None] + penalties)
    leverages = weights * (rotated**2 @ inverses + 1 / len(rotated))
    room = np.maximum(1 - leverages, 1e-12)
    errors = np.zeros(len(penalties))
    for response in responses.T[:, :, None]:
        clipped = response
        for _ in range(12 if robust else 1):
            centred = clipped - np.mean(weights * clipped)
            coefficients = rotated.T @ (weights * centred) * inverses
            held_out_residuals = (centred - rotated @ coefficients) / room
            error = np.mean(weights * held_out_residuals**2, 0)
            fitted = clipped - held_out_residuals[:, [error.argmin()]]
            bound = 2 * np.median(np.abs(response - fitted))
            clipped = np.clip(response, fitted - bound, fitted + bound)
        errors += error
    return float(penalties[errors.argmin()])
