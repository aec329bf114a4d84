"""Correlated features: the `Correlated` option and the linear algebra of its intervals."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import count, numeric, require_finite, traced
from gdinfer._kernels import large_eigh
from gdinfer._types import Numeric


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Correlated:
    """Tells `infer` and `signal_strength` that the features may be correlated.

    Intervals for every signal need the covariance, or more rows than columns. With neither,
    held-out predictions give intervals that hold on average, as random effects.

    Args:
        covariance: The (n, n) covariance of a row of √n·A, if known. It may be singular only
            where it serves to draw data or to predict descent.
        probes: Without folds, how many random vectors estimate each trace. The default makes
            probes × min(m, n) about 4000, and probes × m at most 32,000; m or more are exact.
    """

    covariance: Numeric | None = None
    probes: int | None = None
    singular: bool = dataclasses.field(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.probes is not None:
            count(self.probes, "probes")
        if self.covariance is None:
            return
        covariance = numeric(self.covariance, "covariance")
        object.__setattr__(self, "covariance", covariance)
        square = covariance.ndim == 2 and covariance.shape[0] == covariance.shape[1]
        if not square or covariance.size == 0:
            raise ValueError(
                f"covariance must be a square matrix, but has shape {covariance.shape}."
            )
        if not traced(covariance):
            object.__setattr__(self, "singular", _is_singular(np.asarray(covariance, float)))

    def tree_flatten(self) -> tuple[tuple[Numeric | None], tuple[int | None, bool]]:
        return (self.covariance,), (self.probes, self.singular)

    @classmethod
    def tree_unflatten(
        cls, structure: tuple[int | None, bool], leaves: Sequence[Numeric | None]
    ) -> "Correlated":
        design = object.__new__(cls)
        probes, singular = structure
        design.__dict__.update(covariance=leaves[0], probes=probes, singular=singular)
        return design


def _is_singular(covariance: np.ndarray) -> bool:
    """Raise if it is no covariance matrix at all."""
    require_finite(covariance, "covariance")
    spread = np.sqrt(np.abs(np.diag(covariance)))
    if (np.abs(covariance - covariance.T) > 1e-5 * np.outer(spread, spread)).any():
        raise ValueError(
            "covariance is not symmetric. Pass the covariance itself, not a factor of it."
        )
    try:
        return bool((np.diag(np.linalg.cholesky(covariance)) < 1e-6 * spread).any())
    except np.linalg.LinAlgError:
        eigenvalues = np.linalg.eigvalsh(covariance)
    if eigenvalues[0] < -1e-5 * eigenvalues[-1]:
        raise ValueError(
            "covariance is not positive definite, nor even semi-definite: it has the eigenvalue "
            f"{eigenvalues[0]:.3g}. Pass a true covariance matrix."
        )
    return True


def require_design(design: object, n: int) -> None:
    """Check the user's `design=` for an A of n columns."""
    if design is None:
        return
    if not isinstance(design, Correlated):
        raise TypeError(
            f"design must be None, for independent entries, or Correlated(...), but is {design!r}."
        )
    if design.covariance is not None and len(design.covariance) != n:
        raise ValueError(
            f"covariance has shape {design.covariance.shape}, but A has {n} columns. "
            "They must match."
        )
    if design.singular:
        raise ValueError(
            "covariance is not positive definite, and intervals need its inverse. Drop redundant "
            "features, or give no covariance; a sample covariance cannot stand in for the true one."
        )


def invert(covariance: Numeric) -> Array:
    """The inverse of an (n, n) positive definite matrix."""
    factor = jax.scipy.linalg.cho_factor(covariance, lower=True)
    return jax.scipy.linalg.cho_solve(factor, jnp.eye(len(covariance), dtype=covariance.dtype))


class ColumnSpace(NamedTuple):
    """The span of A's columns and, with an intercept, of the vector of ones.

    Attributes:
        basis: (m, n) orthonormal columns, some 0 if A lacks full rank; centred with an intercept.
        solver: (n, n), such that the centred A times `solver` is `basis`.
        identified: (n,), which coefficients are not confounded with others.
        rank: The number of non-zero columns of `basis`.
        intercept: 1 if the span includes the vector of ones, else 0.
    """

    basis: Array
    solver: Array
    identified: Array
    rank: Array
    intercept: Array

    @classmethod
    def of(cls, A: Array, intercept: bool) -> "ColumnSpace":
        """The span of an (m, n) matrix, from the eigenvectors of its columns' correlations."""
        chex.assert_rank(A, 2)
        eps = jnp.finfo(A.dtype).eps
        centred = A - A.mean(0, keepdims=True) if intercept else A
        gram = centred.T @ centred
        varies = jnp.diag(gram) > (100 * eps) ** 2 * jnp.einsum("ij,ij->j", A, A)
        inverse_norms = jnp.where(varies, jax.lax.rsqrt(jnp.diag(gram)), 0)
        values, vectors = large_eigh(inverse_norms[:, None] * gram * inverse_norms[None])
        kept = values > values[-1] * eps * (10 + len(values) ** 0.5)
        inverse_roots = jnp.where(kept, jax.lax.rsqrt(values), 0)
        solver = inverse_norms[:, None] * vectors * inverse_roots[None]
        null_space_share = jnp.where(kept[None], 0, vectors**2).sum(1)
        return cls(
            basis=centred @ solver,
            solver=solver,
            identified=null_space_share < jnp.sqrt(eps),
            rank=kept.sum().astype(A.dtype),
            intercept=jnp.asarray(intercept, A.dtype),
        )

    @property
    def freedom(self) -> Array:
        """The residual degrees of freedom: m minus the dimension of the span."""
        return len(self.basis) - self.rank - self.intercept

    @property
    def leverage(self) -> Array:
        """(m,), the diagonal of the projection onto the span."""
        return jnp.einsum("ij,ij->i", self.basis, self.basis) + self.intercept / len(self.basis)

    def remove(self, rows: Array) -> Array:
        """Project vectors of length m, along the last axis, off the span."""
        centred = rows - self.intercept * rows.mean(-1, keepdims=True)
        return centred - (centred @ self.basis) @ self.basis.T
