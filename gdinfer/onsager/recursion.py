"""Algorithm 1 of Han and Xu, one row at a time, on data or on particles.

With u = −∂₁L, ℓ = −∂₁₁L, g = Aᵀu and J the derivative of the update, step t is

    X[t] = ℓ (e_t + Σ_a ρ̃_a X[a])             τ̃ = φ · mean over samples of X[t]        `tau_row`
    S ← J (η e_t + η Σ_a τ̃_a S_a[point], S)   ρ̃ = mean over coordinates of S[iterate]  `rho_row`
    held-out predictions = Aμ^t − Σ_a ρ̃_a u_a                                          `contract`
    R_t = τ̃_t⁻¹ (u_t − Σ_{a<t} τ̃_a R_a)       debiased iterate = μ^{t−1} − AᵀR_t       `Solved`

Every entry is a k × k block, and a runs over the slots of `slots`. The tildes mark that the step
sizes are left out: the paper's τ[t, s] is η_t τ̃[t, s], and its ρ[t, s] is ρ̃[t, s] / η_s.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from gdinfer._kernels import pseudo_inverse, stored
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.update import extrapolate
from gdinfer.engine.findings import Mean
from gdinfer.onsager.linearisation import iterate_components
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.sides import CoordinateSide, ForwardCoordinates, ForwardSamples, SampleSide
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.sweep import SweptCoordinates, SweptSamples
from gdinfer.onsager.tables import contract, in_slot, with_slots


def weight_of(step_size: Array) -> Array:
    """The step size, kept off 0 so that ρ = ρ̃ / η has its limit there."""
    return step_size + 1e-19


class Recursion(NamedTuple):
    """The two sides, and the newest rows of ρ̃.

    Attributes:
        samples: The side that finds τ̃.
        coordinates: The side that finds ρ̃.
        rho_iterate: (k, slots, k), the row of ρ̃ of the iterate.
        rho_point: That of the next gradient point, which differs under momentum.
    """

    samples: SampleSide
    coordinates: CoordinateSide
    rho_iterate: Array
    rho_point: Array

    @classmethod
    def start(
        cls,
        memory: Memory,
        *,
        k: int,
        components: int,
        samples: int,
        coordinates: int,
        dtype: DTypeLike,
        plain: bool = False,
    ) -> Self:
        """The recursion before the first step.

        Args:
            memory: How it remembers.
            k: The number of outputs.
            components: How many numbers each coordinate's state has.
            samples: How many samples to follow: m, or 1 if all respond alike.
            coordinates: How many coordinates, likewise.
            dtype: That of the data.
            plain: A promise that no step will have momentum or an optimiser.
        """
        size = memory.size
        tables = memory.table_dtype(dtype)
        sample_side: SampleSide
        if memory.exact and samples > 1:
            sample_side = SweptSamples.start(size, k, samples, tables)
        else:
            sample_side = ForwardSamples.start(size, k, samples, tables)
        coordinate_side: CoordinateSide
        if memory.exact and coordinates > 1:
            coordinate_side = SweptCoordinates.start(
                size, k, components, coordinates, tables, plain
            )
        else:
            coordinate_side = ForwardCoordinates.start(size, k, components, coordinates, tables)
        return cls(
            samples=sample_side,
            coordinates=coordinate_side,
            rho_iterate=jnp.zeros((k, size, k), dtype),
            rho_point=jnp.zeros((k, size, k), dtype),
        )

    @property
    def table_dtype(self) -> np.dtype:
        """The precision of the large tables."""
        return jax.tree.leaves(self.samples)[0].dtype

    def tau_row(
        self, slot: Array, curvature: Array, ratio: ArrayLike, draws: bool
    ) -> tuple[Self, Mean]:
        """This step's (k, slots, k) row of τ̃, from the (k, k, m) curvatures and φ = m/n."""
        samples, mean = self.samples.extend(slot, -curvature, self.rho_point, draws)
        return self._replace(samples=samples), jax.tree.map(lambda part: ratio * part, mean)

    def rho_row(
        self,
        descent: Descent,
        tick: Tick,
        slot: Array,
        jacobian: Array,
        tau_tilde: Array,
        draws: bool,
        with_jump: Callable[[Mean], Mean] | None = None,
    ) -> tuple[Self, Mean]:
        """This step's (k, slots, k) row of ρ̃.

        Args:
            descent: The algorithm.
            tick: This step's size and momentum.
            slot: Where this step goes.
            jacobian: (components, k + components, n), the update's derivative J.
            tau_tilde: (k, slots, k), this step's row of τ̃.
            draws: Whether to draw the row's sampling error.
            with_jump: What adds the part of the row that lies in an optimiser's jump.
        """
        chex.assert_equal_shape([tau_tilde, self.rho_iterate])
        coordinates, row = self.coordinates.extend(
            slot,
            jacobian,
            tau=tick.step_size * tau_tilde,
            weight=weight_of(tick.step_size),
            iterate=iterate_components(descent),
            draws=draws,
        )
        if with_jump is not None:
            row = with_jump(row)
        point = extrapolate(descent, row.value, self.rho_iterate, tick)
        return self._replace(coordinates=coordinates, rho_iterate=row.value, rho_point=point), row

    def merged(self, merge: Merge) -> Self:
        return self._replace(
            samples=self.samples.merged(merge),
            coordinates=self.coordinates.merged(merge),
            rho_iterate=merge.responses(self.rho_iterate, 1),
            rho_point=merge.responses(self.rho_point, 1),
        )

    def with_room(self, size: int) -> Self:
        return self._replace(
            samples=self.samples.with_room(size),
            coordinates=self.coordinates.with_room(size),
            rho_iterate=with_slots(self.rho_iterate, size, 1),
            rho_point=with_slots(self.rho_point, size, 1),
        )

    def widened(self, samples: int, coordinates: int) -> Self:
        """Follow at least so many distinct samples and coordinates from here on."""
        return self._replace(
            samples=self.samples.widened(samples), coordinates=self.coordinates.widened(coordinates)
        )

    def restarted(self, t: Array, jacobian: Array) -> Self:
        """Pass to another update rule, which takes its first gradient at the iterate."""
        coordinates = self.coordinates.restarted(t, jacobian)
        return self._replace(coordinates=coordinates, rho_point=self.rho_iterate)


def paper_rows(
    descent: Descent, blocks: Array, step_size: Array, step_sizes: Array
) -> tuple[Array, Array]:
    """The paper's rows of τ and ρ.

    Args:
        descent: The algorithm.
        blocks: (2, T, k, k), a step's rows of τ̃ and ρ̃.
        step_size: That step's.
        step_sizes: (T,), those of the steps that the rows run over.
    """
    tau_tilde, rho_tilde = blocks
    shape = (-1, *descent.prediction_shape, *descent.prediction_shape)
    tau = step_size * tau_tilde
    rho = rho_tilde / weight_of(step_sizes)[:, None, None]
    return tau.reshape(shape), rho.reshape(shape)


class Solved(NamedTuple):
    """Forward substitution, which finds τ̃⁻¹V for arrays V that arrive step by step.

    Attributes:
        sums: The table of sums of τ̃⁻¹V, for each V.
    """

    sums: tuple[Array, ...]

    @classmethod
    def start(cls, size: int, *like: Array) -> Self:
        return cls(tuple(jnp.zeros((size, *value.shape), value.dtype) for value in like))

    def extend(self, slot: Array, row: Array, *values: Array) -> tuple[Self, list[Array]]:
        """This step's τ̃⁻¹V, from its (k, slots, k) row of τ̃ and each V, whose first axis is k.

        Where a step has no curvature the result is 0, and later steps do not depend on it.
        """
        inverse = pseudo_inverse(jax.lax.dynamic_index_in_dim(row, slot, 1, keepdims=False))
        earlier = jnp.where(in_slot(slot, row.shape[1]), 0, row)
        found = [
            _left_product(inverse, value - contract(earlier, sums))
            for value, sums in zip(values, self.sums, strict=True)
        ]
        sums = tuple(stored(old, slot, new) for old, new in zip(self.sums, found, strict=True))
        return self._replace(sums=sums), found

    def with_room(self, size: int, *axes: int) -> Self:
        """With so many slots along these axes of each table."""
        return self._replace(sums=tuple(with_slots(sums, size, *axes) for sums in self.sums))


def _left_product(block: Array, array: Array) -> Array:
    if len(block) == 1:
        return block[0, 0] * array
    return jnp.tensordot(block, array, 1)
