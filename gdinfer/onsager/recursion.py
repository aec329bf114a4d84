"""Algorithm 1 of Han and Xu, one row at a time, on data or on particles.

With u = −∂₁L, ℓ = −∂₁₁L, g = Aᵀu and J the derivative of the update, step t is

    X[t] = ℓ (e_t + Σ_a ρ̃_a X[a])               τ̃ = φ · mean over samples of X[t]               `tau_row`
    S ← J (η e_t + η Σ_a τ̃_a S_a[point], S)     ρ̃ = mean over coordinates of S[iterate]         `rho_row`
    held-out predictions = Aμ^t − Σ_a ρ̃_a u_a                                                   `echo`
    R_t = τ̃_t⁻¹ (u_t − Σ_{a<t} τ̃_a R_a)         debiased iterate = μ^{t−1} − AᵀR_t              `Solved`

Every entry is a k × k block, and a runs over the slots of `slots`. The tildes mark that the step sizes are left
out: the paper's τ[t, s] is η_t τ̃[t, s], and its ρ[t, s] is ρ̃[t, s] / η_s.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import pseudo_inverse, stored
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.update import extrapolate
from gdinfer.onsager.linearisation import iterate_components
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.sides import Coordinates, Samples
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.sweep import SweptCoordinates, SweptSamples


def weight_of(step_size: Array) -> Array:
    """The step size, kept off 0 so that ρ = ρ̃ / η has its limit there."""
    return step_size + 1e-19


class Recursion(NamedTuple):
    """The two sides, and the newest rows of ρ̃: the iterate's, and the next gradient point's.

    Rows come back stacked: the row itself, and then, if asked for, `draws` of its sampling error.
    """

    samples: Any
    coordinates: Any
    rho_iterate: Array
    rho_point: Array

    @classmethod
    def start(
        cls,
        memory: Memory,
        k: int,
        rows: int,
        samples: int,
        coordinates: int,
        dtype: Any,
        plain: bool = False,
    ) -> "Recursion":
        """For so many distinct samples and coordinates, and so many rows of state in each coordinate.

        `plain` promises that no step will have momentum or an optimiser.
        """
        size, tables = memory.size, memory.table_dtype(dtype)
        return cls(
            (SweptSamples if memory.exact and samples > 1 else Samples).start(
                size, k, samples, tables
            ),
            SweptCoordinates.start(size, k, rows, coordinates, tables, plain)
            if memory.exact and coordinates > 1
            else Coordinates.start(size, k, rows, coordinates, tables),
            *(jnp.zeros((k, size, k), dtype) for _ in range(2)),
        )

    def tau_row(
        self, slot: Array, curvature: Array, ratio: Any, draws: bool
    ) -> tuple["Recursion", Array]:
        samples, means = self.samples.extend(slot, -curvature, self.rho_point, draws)
        return self._replace(samples=samples), ratio * means

    def rho_row(
        self,
        descent: Descent,
        tick: Tick,
        slot: Array,
        jacobian: Array,
        tau_tilde: Array,
        draws: bool,
        mend: Callable[[Array], Array] | None = None,
    ) -> tuple["Recursion", Array]:
        coordinates, means = self.coordinates.extend(
            slot,
            jacobian,
            tick.step_size * tau_tilde,
            weight_of(tick.step_size),
            iterate_components(descent),
            draws,
        )
        means = mend(means) if mend else means
        point = extrapolate(descent, means[0], self.rho_iterate, tick)
        return Recursion(self.samples, coordinates, means[0], point), means

    def merged(self, merge: Merge) -> "Recursion":
        rows = (merge.responses(row, 1) for row in (self.rho_iterate, self.rho_point))
        return Recursion(self.samples.merged(merge), self.coordinates.merged(merge), *rows)

    def widened(self, samples: int, coordinates: int) -> "Recursion":
        """Follow at least so many distinct samples and coordinates from here on."""
        return self._replace(
            samples=self.samples.widened(samples), coordinates=self.coordinates.widened(coordinates)
        )

    def restarted(self, t: Array, jacobian: Array) -> "Recursion":
        """Pass to another update rule, which takes its first gradient at the iterate."""
        return self._replace(
            coordinates=self.coordinates.restarted(t, jacobian), rho_point=self.rho_iterate
        )


def paper_rows(
    descent: Descent, blocks: Array, step_size: Array, step_sizes: Array
) -> tuple[Array, Array]:
    """The paper's rows of τ and ρ from the stacked (2, T, k, k) rows of τ̃ and ρ̃."""
    shape = (-1, *2 * descent.prediction_shape)
    return (step_size * blocks[0]).reshape(shape), (
        blocks[1] / weight_of(step_sizes)[:, None, None]
    ).reshape(shape)


def contract(row: Array, sums: Array) -> Array:
    """Σ_a row_a · sums[a], such as the Onsager term Σ_a ρ̃_a u_a."""
    return jnp.tensordot(row, sums)


class Solved(NamedTuple):
    """Forward substitution: the sums of R = τ̃⁻¹V, for each array of a pytree V that arrives step by step."""

    sums: Any

    @classmethod
    def start(cls, size: int, like: Any) -> "Solved":
        return cls(jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), like))

    def extend(self, slot: Array, row: Array, values: Any) -> tuple["Solved", Any]:
        """R_t. Where a step has no curvature R_t is 0, and later steps do not depend on it."""
        inverse = pseudo_inverse(jax.lax.dynamic_index_in_dim(row, slot, 1, keepdims=False))
        earlier = jnp.where((jnp.arange(row.shape[1]) == slot)[:, None], 0, row)
        found = jax.tree.map(
            lambda v, sums: _left(inverse, v - contract(earlier, sums)), values, self.sums
        )
        return Solved(
            jax.tree.map(lambda sums, new: stored(sums, slot, new), self.sums, found)
        ), found


def _left(block: Array, array: Array) -> Array:
    return block[0, 0] * array if len(block) == 1 else jnp.tensordot(block, array, 1)
