"""The rows of τ̃ and ρ̃ for correlated features, measured on the actual A with random probes.

Perturb the predictions of step s by ε, and let K and H be the m × m responses of u_t and of Aμ^t.
Then τ̃ = tr K / n and ρ̃ = tr H (tr K)⁻¹. With several outputs tr K is often singular, so ρ̃ is
found from a second kind of probe that perturbs u itself; its K starts as the identity.
"""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from gdinfer._kernels import each_times
from gdinfer.descent.description import Descent, Tick
from gdinfer.engine.findings import Mean
from gdinfer.onsager.linearisation import iterate_components
from gdinfer.onsager.recursion import Solved
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.sweep import tile_size
from gdinfer.onsager.tables import contract, impulse, mean_over_units, with_slots


def probe_count(probes: int | None, rows: int, rank: int) -> int:
    """The number of probes, unless the user gave one.

    The error of tr H falls with the probes times the rank of A. In a very tall A that trace matters
    little.
    """
    if probes is None:
        probes = -(-4000 // max(min(rows, rank), rows // 8))
    return min(rows, probes)


def draw_probes(key: Array, number: int, rows: int, dtype: DTypeLike) -> Array:
    """Vectors ε with E εεᵀ = I. With as many as rows they are a basis, and the traces exact."""
    if number >= rows:
        return jnp.eye(rows, dtype=dtype) * rows**0.5
    return jax.random.rademacher(key, (number, rows), dtype)


def pushed_forward(tick: Tick, jacobian: Array, tangents: Array, gradient: Array) -> Array:
    """The (components, b, n) tangents of the learner's state after a step.

    Args:
        tick: The step's size.
        jacobian: (components, k + components, n), the update's derivative.
        tangents: (components, b, n), those before the step.
        gradient: (k, b, n), the tangents of its g.
    """
    k = len(gradient)
    from_move = each_times(jacobian[:, :k], tick.step_size * gradient)
    return from_move + each_times(jacobian[:, k:], tangents)


class _Traces(NamedTuple):
    """What the probes of some slots give. Each array has those slots as its second axis.

    Attributes:
        tangents: As in `Probed`.
        of_u: (k, slots, k, kinds), tr K.
        of_projected_u: The same for tr PK.
        of_fit: (k, slots, k, n), the terms whose sum over coordinates is tr H.
    """

    tangents: Array
    of_u: Array
    of_projected_u: Array
    of_fit: Array


class ProbedRows(NamedTuple):
    """A step's (k, slots, k) rows of τ̃, of ρ̃ and of tr PK."""

    tau_tilde: Array
    rho_tilde: Mean
    projected: Array


class Probed(NamedTuple):
    """P probes, and the responses of descent to them.

    Attributes:
        probes: (P, m).
        probes_times_A: (P, n).
        projected: (P, m), the probes after a projection P, for tr PK.
        tangents: (components, slots, k, kinds, P, n), the response of the learner's state to each
            probe in each slot and output.
        inverse: (tr K)⁻¹.
        rho_iterate: (k, slots, k), the newest row of ρ̃.
    """

    probes: Array
    probes_times_A: Array
    projected: Array
    tangents: Array
    inverse: Solved
    rho_iterate: Array

    @classmethod
    def start(
        cls, A: Array, probes: Array, projected: Array, *, size: int, k: int, components: int
    ) -> Self:
        kinds = 1 if k == 1 else 2
        row = jnp.zeros((k, size, k), A.dtype)
        return cls(
            probes=probes,
            probes_times_A=probes @ A,
            projected=projected,
            tangents=jnp.zeros((components, size, k, kinds, len(probes), A.shape[1]), A.dtype),
            inverse=Solved.start(size, row),
            rho_iterate=row,
        )

    def extend(
        self,
        descent: Descent,
        tick: Tick,
        slot: Array,
        A: Array,
        curvature: Array,
        jacobian: Array,
        exact: bool,
    ) -> tuple[Self, ProbedRows]:
        """Push the probes through one step.

        Args:
            descent: The algorithm.
            tick: The step's index and size.
            slot: Where this step goes.
            A: (m, n).
            curvature: (k, k, m), ∂₁₁L.
            jacobian: (components, k + components, n), the update's derivative.
            exact: Whether the slots fill up in order, so that the later ones can be skipped.
        """
        components, size, k, kinds, number, n = self.tangents.shape
        m = len(A)
        chex.assert_shape([curvature, jacobian], [(k, k, m), (components, k + components, n)])

        def through_step(tangents: Array, impulses: Array) -> _Traces:
            by_probe = (k, *tangents.shape[1:-1], m)
            flat = tangents.reshape(components, -1, n)
            fresh = impulses[..., None, None, None] * self.probes.reshape(1, 1, 1, 1, number, m)
            kind = jnp.arange(kinds).reshape(1, 1, 1, kinds, 1, 1)
            predictions = (flat[:k] @ A.T).reshape(by_probe) + jnp.where(kind == 0, fresh, 0)
            u = each_times(-curvature, predictions.reshape(k, -1, m)).reshape(by_probe)
            u = u + jnp.where(kind == 1, fresh, 0)
            after = pushed_forward(tick, jacobian, flat, u.reshape(k, -1, m) @ A)
            after = after.reshape(tangents.shape)
            iterate = after[iterate_components(descent)][:, :, :, -1]
            return _Traces(
                tangents=after,
                of_u=jnp.tensordot(u, self.probes) / number,
                of_projected_u=jnp.tensordot(u, self.projected) / number,
                of_fit=(iterate * self.probes_times_A[None, None, None]).sum(-2) / number,
            )

        def one_tile(part: tuple[Array, Array, Array]) -> _Traces:
            first, *inputs = part
            empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(through_step, *inputs))
            return lax.cond(first <= tick.step, through_step, lambda *_: empty, *inputs)

        def in_tiles(array: Array) -> Array:
            return array.reshape(len(array), -1, tile, *array.shape[2:]).swapaxes(0, 1)

        def untiled(tiles: Array) -> Array:
            return tiles.swapaxes(0, 1).reshape(tiles.shape[1], size, *tiles.shape[3:])

        impulses = impulse(slot, size, k, A.dtype)
        tile = tile_size(size) if exact else size
        if tile == size:
            traces = through_step(self.tangents, impulses)
        else:
            tiles = (jnp.arange(0, size, tile), in_tiles(self.tangents), in_tiles(impulses))
            traces = jax.tree.map(untiled, lax.map(one_tile, tiles))

        inverse, _ = self.inverse.extend(slot, traces.of_u[..., -1], impulses)
        fit = mean_over_units(traces.of_fit, draws=True)
        rho_tilde = jax.tree.map(lambda mean: contract(n * mean, inverse.sums[0]), fit)
        after = self._replace(
            tangents=traces.tangents, inverse=inverse, rho_iterate=rho_tilde.value
        )
        return after, ProbedRows(
            tau_tilde=traces.of_u[..., 0] / n,
            rho_tilde=rho_tilde,
            projected=traces.of_projected_u[..., 0],
        )

    def merged(self, merge: Merge) -> Self:
        inverse = merge.responses(merge.sums(self.inverse.sums[0]), 2)
        return self._replace(
            tangents=merge.responses(self.tangents, 1),
            inverse=Solved((inverse,)),
            rho_iterate=merge.responses(self.rho_iterate, 1),
        )

    def with_room(self, size: int) -> Self:
        return self._replace(
            tangents=with_slots(self.tangents, size, 1),
            inverse=self.inverse.with_room(size, 0, 2),
            rho_iterate=with_slots(self.rho_iterate, size, 1),
        )

    def restarted(self, jacobian: Array) -> Self:
        """Pass to another update rule, whose state has this derivative by the present one."""
        shape = self.tangents.shape
        carried = self.tangents.reshape(shape[0], -1, shape[-1])[: jacobian.shape[1]]
        return self._replace(tangents=each_times(jacobian, carried).reshape(-1, *shape[1:]))
