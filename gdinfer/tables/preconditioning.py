"""Coordinates in which descent reaches the weak directions that matter.

Descent fits a direction of eigenvalue v after about √(largest / v) steps, which is what makes early stopping
shrink. Capping the eigenvalues speeds the whole path up and keeps that order below the cap. Ridge regression, whose
leave-one-out error has a closed form, says how far down the signal goes.
"""

import dataclasses

import numpy as np

from gdinfer.tables.spectrum import Spectrum

_HEADROOM = 100  # of the cap over ridge's penalty, so that what is above the cap needs no shrinking
_WORTHWHILE = 10  # the least factor by which capping must lower the largest eigenvalue


@dataclasses.dataclass
class Coordinates:
    """A design for descent.

    Attributes:
        design: A itself, or A times `basis`.
        squared_norm: That of the design.
        basis: Takes coefficients on the design to coefficients on A; None if they are the same.
        stretch: By how much each coordinate's ridge penalty must be multiplied to stay what it is on A.
    """

    design: np.ndarray
    squared_norm: float
    basis: np.ndarray | None = None
    stretch: np.ndarray | float = 1.0

    @classmethod
    def plain(cls, spectrum: Spectrum) -> "Coordinates":
        return cls(spectrum.A, spectrum.squared_norm)

    @classmethod
    def rotated(cls, spectrum: Spectrum, responses: np.ndarray, robust: bool) -> "Coordinates":
        """For descent with no ℓ1 penalty, which never leaves the row space. `responses` are (m, k), linear in A."""
        values, rotated = spectrum.values, spectrum.A @ spectrum.right
        cap = _HEADROOM * max(_ridge_penalty(spectrum, rotated, responses, robust), values[0])
        if cap * _WORTHWHILE > values[-1]:
            cap = spectrum.squared_norm
        stretch, widening = np.minimum(cap / values, 1), spectrum.A.shape[1] / spectrum.rank
        rotated *= np.sqrt(stretch * widening)
        return cls(rotated, cap * widening, spectrum.right * np.sqrt(stretch * widening), stretch)

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients if self.basis is None else self.basis @ coefficients


def _ridge_penalty(
    spectrum: Spectrum, rotated: np.ndarray, responses: np.ndarray, robust: bool
) -> float:
    """The ridge penalty of least leave-one-out error. With `robust`, outlying responses are pulled in first."""
    values, weights = spectrum.values, spectrum.weights[:, None]
    if values[-1] < _WORTHWHILE * _HEADROOM * values[0]:
        return float(values[-1])
    penalties = np.geomspace(values[-1], values[0], 30)
    inverses = 1 / (values[:, None] + penalties)
    room = np.maximum(1 - weights * (rotated**2 @ inverses + 1 / len(rotated)), 1e-12)
    errors = np.zeros(len(penalties))
    for response in responses.T[:, :, None]:
        pulled = response
        for _ in range(12 if robust else 1):
            centred = pulled - np.mean(weights * pulled)
            held_out = (centred - rotated @ (rotated.T @ (weights * centred) * inverses)) / room
            error = np.mean(weights * held_out**2, 0)
            fitted = pulled - held_out[:, [error.argmin()]]
            bound = 2 * np.median(np.abs(response - fitted))
            pulled = np.clip(response, fitted - bound, fitted + bound)
        errors += error
    return float(penalties[errors.argmin()])
