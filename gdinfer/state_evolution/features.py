"""Correlated features in state evolution: A = G Σ^½, where G has independent entries."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import root


class Features(NamedTuple):
    """The covariance Σ of a row of √n·A.

    A population holds whole copies of the n coordinates, and Σ acts on each copy by itself.

    Attributes:
        square_root: (n, n), the symmetric Σ^½; None for independent features.
    """

    square_root: Array | None

    @classmethod
    def of(cls, covariance: Array | None) -> "Features":
        """From an (n, n) covariance, which may be singular."""
        if covariance is None:
            return cls(None)
        values, vectors = jnp.linalg.eigh(covariance)
        return cls((vectors * root(values)[None]) @ vectors.T)

    def times_root(self, vectors: Array) -> Array:
        """Σ^½ times each of the (..., particles) vectors."""
        if self.square_root is None:
            return vectors
        copies = vectors.reshape(-1, len(self.square_root))
        return (copies @ self.square_root).reshape(vectors.shape)
