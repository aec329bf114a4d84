"""The true indices Z⁰, and the information parameter δ̃_t = φ E ∂u_t/∂Z⁰: how much of the signal a gradient carries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._kernels import by_output, by_unit, put
from gdinfer._keys import fixed_normals
from gdinfer._roughness import Roughness, roughness, with_derivative
from gdinfer.descent import Descent
from gdinfer.descent.rows import derivatives
from gdinfer.models import Model
from gdinfer.onsager.slots import Merge
from gdinfer.state_evolution.gaussians import even_pairs, orthonormalise

_PROBES = 64
_SURPLUS = 16  # draws of the noise for each one that is kept


class Truth(NamedTuple):
    """A population's signal and the model's draws. With a signal of k* columns, μ*ᵀ = factor · basis.

    Attributes:
        model: The model.
        signal: (particles,) or (particles, k*).
        basis: (k*, particles), orthonormal, with a zero row for a column that adds no direction.
        factor: (k*, k*), lower triangular.
        directions: (k*, particles), the standard normals behind Z⁰ = factor · directions.
        noise: ξ.
    """

    model: Model
    signal: Array
    basis: Array
    factor: Array
    directions: Array
    noise: Any

    @classmethod
    def draw(cls, model: Model, signal: Array, noise_key: Array, pair_key: Array) -> "Truth":
        (basis, factor), width = orthonormalise(by_output(signal)), len(signal)
        noise = model.draw_noise(noise_key, _SURPLUS * width, signal.dtype)
        return cls(
            model,
            signal,
            basis,
            factor,
            *even_pairs(pair_key, noise, len(basis), width, signal.dtype),
        )

    @property
    def indices(self) -> Array:
        """(k*, particles), Z⁰."""
        return self.factor @ self.directions

    def respond(self, indices: Array) -> Any:
        """The responses that the same noise gives at these (k*, particles) indices."""
        return self.model.respond(indices[0] if self.signal.ndim == 1 else indices.T, self.noise)


def probe_response(descent: Descent, truth: Truth) -> Roughness:
    """Whether y or u has a jump or a kink in Z⁰, along a line through 0 for each of a few draws of the noise."""
    dtype, k, width = truth.signal.dtype, descent.outputs or 1, len(truth.signal)
    rows = np.arange(_PROBES) * (width // _PROBES)
    few = truth._replace(noise=jax.tree.map(lambda x: x[rows], truth.noise))
    lines = fixed_normals((len(truth.basis), _PROBES), dtype)
    lines /= np.linalg.norm(lines, axis=0)
    predictions = by_unit(jnp.asarray(fixed_normals((k, _PROBES), dtype)), descent.outputs)
    head = tuple(
        jnp.where(leaf == 0, 0.1, leaf) for leaf in descent.head_values
    )  # zeros may hide y from u

    def columns(tree: Any) -> Array:
        return jnp.concatenate(
            [leaf.reshape(_PROBES, -1).astype(dtype) for leaf in jax.tree.leaves(tree)], 1
        )

    def mixture(along: Array) -> Array:
        y = few.respond(along * lines)
        values = columns((y, derivatives(descent, predictions, y, head, None, jnp.int32(0)).slope))
        return (values * fixed_normals(values.shape, dtype)).sum(1)

    reach = 5 * jnp.linalg.norm(truth.factor) + 2 * jnp.abs(columns(few.noise)).max(1)
    reach += jnp.abs(truth.model.intercept).max() + 1
    return jax.tree.map(jnp.any, roughness(with_derivative(mixture), -reach, reach))


class Information(NamedTuple):
    """Follows each particle's dependence on Z⁰, in whichever way the model allows.

    Where the response is smooth, that is the derivative of u by each index. Where it is not, Gaussian integration by
    parts gives δ̃. That divides by the signal, so in a direction that has none, a twin population with a faint one
    gives a difference quotient.

    Attributes:
        changes: (slots, k, k*, particles), the sums of the derivatives of u, or of what each twin adds to u.
        smooth: Whether to differentiate.
        faint: The strength of a twin's signal.
    """

    changes: Array
    smooth: Array
    faint: Array

    @classmethod
    def start(cls, truth: Truth, smooth: Array, slots: int, k: int) -> "Information":
        typical = jnp.exp(
            jnp.mean(jnp.log(jnp.abs(jax.lax.stop_gradient(jax.tree.leaves(truth.noise)[0]))))
        )
        changes = jnp.zeros((slots, k, *truth.basis.shape), truth.basis.dtype)
        return cls(changes, smooth, 0.15 * jnp.where(typical > 0, typical, 1))

    def extend(
        self,
        slot: Array,
        truth: Truth,
        u_of: Callable[[Array, Any], Array],
        u: Array,
        rho_point: Array,
        echoed: Array,
    ) -> tuple["Information", Array]:
        """Return the (k, k*) δ̃_t/φ.

        Args:
            slot: The step's slot.
            truth: The signal and the model's draws.
            u_of: u, from a (k, particles) shift of the predictions and from the responses.
            u: This step's.
            rho_point: The row of ρ̃ that made the predictions' Onsager term.
            echoed: (k, particles), the gradient's Onsager term over φ.
        """
        fed, indices = jnp.tensordot(rho_point, self.changes), truth.indices
        axes, width = jnp.eye(len(indices), dtype=u.dtype), u.shape[1]

        def moved(shift: Array, indices: Array) -> Array:
            return u_of(shift, truth.respond(indices))

        def by_derivative() -> tuple[Array, Array]:
            def along(shift: Array, axis: Array) -> Array:
                tangent = jnp.broadcast_to(axis[:, None], indices.shape)
                return jax.jvp(moved, (jnp.zeros_like(u), indices), (shift, tangent))[1]

            changes = jax.vmap(along, (1, 0), 1)(fed, axes)
            return changes, changes.mean(2)

        def by_parts() -> tuple[Array, Array]:
            twins = indices + self.faint * axes[:, :, None] * truth.directions
            changes = jax.vmap(moved, (1, 0), 1)(fed, twins) - u[:, None]
            absent = jnp.diag(truth.factor) == 0
            moments = jnp.where(
                absent,
                (changes * truth.directions).mean(2) / self.faint,
                (u @ truth.directions.T - echoed @ truth.basis.T) / width,
            )
            factor = jnp.where(absent, axes, truth.factor)
            return changes, jax.scipy.linalg.solve_triangular(
                factor, moments.T, trans=1, lower=True
            ).T

        changes, delta = jax.lax.cond(self.smooth, by_derivative, by_parts)
        return self._replace(changes=put(self.changes, slot, changes)), delta

    def merged(self, merge: Merge) -> "Information":
        return self._replace(changes=merge.sums(self.changes))
