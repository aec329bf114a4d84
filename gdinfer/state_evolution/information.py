"""The true indices Z⁰, and the information parameter δ̃_t = φ E ∂u_t/∂Z⁰.

An index is the product of a row of A with a column of the signal. δ̃ says how much of the signal a
gradient carries.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._kernels import by_output, by_unit, put
from gdinfer._keys import fixed_normals
from gdinfer._roughness import Roughness, roughness, with_derivative
from gdinfer._types import PyTree
from gdinfer.descent import Descent
from gdinfer.descent.rows import derivatives
from gdinfer.models import Model
from gdinfer.onsager.slots import Merge
from gdinfer.state_evolution.gaussians import inner_products, lattice_draws, orthonormalise

_PROBES = 64
_SURPLUS = 16  # draws of the noise for each one that is kept
_FAINT = 0.15  # a twin's signal strength, relative to the noise's typical size
_RESPONSES = 16  # the most columns of y that the draws are made orthogonal to


class Truth(NamedTuple):
    """A population's signal and the model's draws.

    Attributes:
        model: The model.
        signal: μ*, (particles,) or (particles, k*).
        basis: (k*, particles), orthonormal, with a zero row for a column that adds no direction.
        factor: (k*, k*), lower triangular, with μ*ᵀ = factor @ basis.
        directions: (k*, particles), the standard normals behind Z⁰ = factor @ directions.
        spare: (any, particles), more standard normals from the same lattice.
        noise: ξ.
    """

    model: Model
    signal: Array
    basis: Array
    factor: Array
    directions: Array
    spare: Array
    noise: PyTree

    @classmethod
    def draw(
        cls, model: Model, signal: Array, noise_key: Array, lattice_key: Array, spare: int = 0
    ) -> "Truth":
        """Draw as many sample particles as `signal` has rows, each with so many spare normals."""
        basis, factor = orthonormalise(by_output(signal))
        columns, width = basis.shape
        noise = model.draw_noise(noise_key, _SURPLUS * width, signal.dtype)
        normals, noise = lattice_draws(lattice_key, noise, columns + spare, width, signal.dtype)
        return cls(
            model=model,
            signal=signal,
            basis=basis,
            factor=factor,
            directions=normals[:columns],
            spare=normals[columns:],
            noise=noise,
        )

    @property
    def indices(self) -> Array:
        """(k*, particles), Z⁰."""
        return self.factor @ self.directions

    def respond(self, indices: Array) -> PyTree:
        """The responses that the same noise gives at these (k*, particles) indices."""
        return self.model.respond(indices[0] if self.signal.ndim == 1 else indices.T, self.noise)

    def independent_of_draws(self, y: PyTree) -> Array:
        """(any, particles), vectors that a fresh Gaussian on the samples is uncorrelated with.

        The normal quantiles of the noise, which is sorted, stand in for it if it has heavy tails.
        """
        width = len(self.signal)
        dtype = self.signal.dtype
        ones = jnp.ones((1, width), dtype)
        quantiles = jax.scipy.special.ndtri((jnp.arange(width, dtype=dtype) + 0.5) / width)
        columns = [leaf.reshape(width, -1).T.astype(dtype) for leaf in jax.tree.leaves(y)]
        responses = jnp.concatenate(columns)[:_RESPONSES]
        return jnp.concatenate([ones, self.directions, quantiles[None], responses])


def probe_response(descent: Descent, truth: Truth) -> Roughness:
    """Whether y or u has a jump or a kink as a function of Z⁰.

    For each of a few draws of the noise, Z⁰ moves along a line through 0.
    """
    dtype = truth.signal.dtype
    rows = np.arange(_PROBES) * (len(truth.signal) // _PROBES)
    few = truth._replace(noise=jax.tree.map(lambda values: values[rows], truth.noise))
    lines = fixed_normals((len(truth.basis), _PROBES), dtype)
    lines /= np.linalg.norm(lines, axis=0, keepdims=True)
    normals = jnp.asarray(fixed_normals((descent.outputs or 1, _PROBES), dtype))
    predictions = by_unit(normals, descent.outputs)
    # Zeros in the head could hide y from u.
    head = tuple(jnp.where(leaf == 0, 0.1, leaf) for leaf in descent.head_values)

    def columns(tree: PyTree) -> Array:
        leaves = [leaf.reshape(_PROBES, -1).astype(dtype) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate(leaves, axis=1)

    def mixture(distance: Array) -> Array:
        y = few.respond(distance[None] * lines)
        slope = derivatives(descent, predictions, y, head, None, jnp.int32(0)).slope
        values = columns((y, slope))
        return (values * fixed_normals(values.shape, dtype)).sum(1)

    reach = 5 * jnp.linalg.norm(truth.factor) + 2 * jnp.abs(columns(few.noise)).max(1)
    reach += jnp.abs(truth.model.intercept).max() + 1
    return jax.tree.map(jnp.any, roughness(with_derivative(mixture), -reach, reach))


class Information(NamedTuple):
    """Follows each particle's dependence on Z⁰, in whichever way the model allows.

    Where the response is smooth, that is the derivative of u by each index. Where it is not,
    Gaussian integration by parts gives δ̃. That divides by the signal, so in a direction that has
    none, a twin of the population with a faint signal gives a difference quotient.

    Attributes:
        changes: (slots, k, k*, particles), the slots' sums of the derivatives of u, or of what
            each twin adds to u.
        smooth: Whether to differentiate.
        faint: The strength of a twin's signal.
    """

    changes: Array
    smooth: Array
    faint: Array

    @classmethod
    def start(cls, truth: Truth, smooth: Array, slots: int, k: int) -> "Information":
        noise = jax.lax.stop_gradient(jax.tree.leaves(truth.noise)[0])
        typical = jnp.exp(jnp.mean(jnp.log(jnp.abs(noise))))
        return cls(
            changes=jnp.zeros((slots, k, *truth.basis.shape), truth.basis.dtype),
            smooth=smooth,
            faint=_FAINT * jnp.where(typical > 0, typical, 1),
        )

    def extend(
        self,
        slot: Array,
        truth: Truth,
        u_of: Callable[[Array, PyTree], Array],
        u: Array,
        rho_point: Array,
        onsager_term: Array,
    ) -> tuple["Information", Array]:
        """Take in a step, and return its (k, k*) δ̃_t/φ.

        Args:
            slot: The step's slot.
            truth: The signal and the model's draws.
            u_of: Gives u from a (k, particles) shift of the predictions and from the responses.
            u: (k, particles), this step's negative slopes of the loss.
            rho_point: The row of ρ̃ that made the predictions' Onsager term.
            onsager_term: (k, particles), the gradient's Onsager term, divided by φ.
        """
        chex.assert_equal_shape([u, onsager_term])
        shifts = jnp.tensordot(rho_point, self.changes)
        indices = truth.indices
        axes = jnp.eye(len(indices), dtype=u.dtype)

        def u_at(shift: Array, indices: Array) -> Array:
            return u_of(shift, truth.respond(indices))

        def by_derivative() -> tuple[Array, Array]:
            def along(shift: Array, axis: Array) -> Array:
                tangent = jnp.broadcast_to(axis[:, None], indices.shape)
                return jax.jvp(u_at, (jnp.zeros_like(u), indices), (shift, tangent))[1]

            changes = jax.vmap(along, in_axes=(1, 0), out_axes=1)(shifts, axes)
            return changes, changes.mean(2)

        def by_parts() -> tuple[Array, Array]:
            directions = truth.directions[None]
            twins = indices[None] + self.faint * axes[:, :, None] * directions
            changes = jax.vmap(u_at, in_axes=(1, 0), out_axes=1)(shifts, twins) - u[:, None]
            from_twins = (changes * directions).mean(2) / self.faint
            from_signal = inner_products(u, truth.directions)
            from_signal -= inner_products(onsager_term, truth.basis)
            absent = (jnp.diag(truth.factor) == 0)[None]
            moments = jnp.where(absent, from_twins, from_signal)
            factor = jnp.where(absent, axes, truth.factor)
            delta = jax.scipy.linalg.solve_triangular(factor, moments.T, trans=1, lower=True)
            return changes, delta.T

        changes, delta = jax.lax.cond(self.smooth, by_derivative, by_parts)
        return self._replace(changes=put(self.changes, slot, changes)), delta

    def merged(self, merge: Merge) -> "Information":
        return self._replace(changes=merge.sums(self.changes))
