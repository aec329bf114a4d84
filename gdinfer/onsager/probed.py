"""The rows of τ̃ and ρ̃ for correlated features, measured on the actual A with random probes.

Nudge the predictions of step s by ε, and let K and H be the m × m responses of u_t and of Aμ^t. Then τ̃ = tr K / n
and ρ̃ = tr H (tr K)⁻¹. With several outputs tr K is often singular, so ρ̃ is found from a second set of probes that
nudge u itself; their K starts as the identity.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdinfer._kernels import each_times
from gdinfer.descent.description import Descent, Tick
from gdinfer.onsager.linearisation import iterate_components
from gdinfer.onsager.recursion import Solved, contract
from gdinfer.onsager.sides import averaging, impulse
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.sweep import tile_size


def probe_count(probes: int | None, rows: int, rank: int) -> int:
    """The error of tr H falls with the probes times the rank of A. In a very tall A that trace matters little."""
    return min(rows, -(-4000 // max(min(rows, rank), rows // 8)) if probes is None else probes)


def draw_probes(key: Array, number: int, rows: int, dtype: Any) -> Array:
    """Vectors ε with E εεᵀ = I. With as many as rows they are a basis, and the traces exact."""
    if number >= rows:
        return jnp.eye(rows, dtype=dtype) * rows**0.5
    return jax.random.rademacher(key, (number, rows), dtype)


def push(descent: Descent, tick: Tick, jacobian: Array, tangents: Array, gradient: Array) -> Array:
    """The tangents (rows, b, n) of the learner's state after a step, given the tangents (k, b, n) of its g."""
    k = len(gradient)
    return each_times(jacobian[:, :k], tick.step_size * gradient) + each_times(
        jacobian[:, k:], tangents
    )


class Probed(NamedTuple):
    """Stands in for `Recursion`.

    Attributes:
        probes: (P, m).
        pulled: (P, n), Aᵀ times the probes.
        projected: (P, m), the probes after a projection P, for tr PK.
        tangents: (rows, slots, k, kinds, P, n), the state's response to each probe in each slot and output.
        inverse: (tr K)⁻¹.
        rho_iterate: The newest row of ρ̃.
    """

    probes: Array
    pulled: Array
    projected: Array
    tangents: Array
    inverse: Solved
    rho_iterate: Array

    @classmethod
    def start(
        cls, size: int, k: int, rows: int, A: Array, probes: Array, projected: Array
    ) -> "Probed":
        tangents = jnp.zeros((rows, size, k, 1 + (k > 1), len(probes), A.shape[1]), A.dtype)
        row = jnp.zeros((k, size, k), A.dtype)
        return cls(probes, probes @ A, projected, tangents, Solved.start(size, row), row)

    def rows(
        self,
        descent: Descent,
        tick: Tick,
        slot: Array,
        A: Array,
        curvature: Array,
        jacobian: Array,
        exact: bool,
    ) -> tuple["Probed", Array, Array, Array]:
        """The rows of τ̃, of ρ̃ with draws of its error, and of tr PK. An `exact` memory fills up in order."""
        (_, size, k, kinds, number, n), m = self.tangents.shape, len(A)
        nudges, tile = impulse(slot, size, k, A.dtype), tile_size(size) if exact else size
        weights = averaging(n, A.dtype) * n / number

        def through(tangents: Array, nudges: Array) -> tuple[Array, ...]:
            shape, flat = tangents.shape[1:-1], tangents.reshape(len(tangents), -1, n)
            fresh = nudges[..., None, None, None] * self.probes
            on_predictions, on_u = (
                fresh * (jnp.arange(kinds) == i)[:, None, None] for i in range(2)
            )
            predictions = (flat[:k] @ A.T).reshape(k, *shape, m) + on_predictions
            u = each_times(-curvature, predictions.reshape(k, -1, m)).reshape(k, *shape, m) + on_u
            tangents = push(descent, tick, jacobian, flat, u.reshape(k, -1, m) @ A).reshape(
                tangents.shape
            )
            by_coordinate = (tangents[iterate_components(descent)][:, :, :, -1] * self.pulled).sum(
                -2
            )
            traces = [jnp.tensordot(u, probes) / number for probes in (self.probes, self.projected)]
            return tangents, *traces, by_coordinate @ weights

        def one_tile(part: tuple[Array, Array, Array]) -> tuple[Array, ...]:
            first, *inputs = part
            empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(through, *inputs))
            return lax.cond(first <= tick.step, through, lambda *_: empty, *inputs)

        if tile == size:
            found = through(self.tangents, nudges)
        else:
            tiles = [
                x.reshape(len(x), -1, tile, *x.shape[2:]).swapaxes(0, 1)
                for x in (self.tangents, nudges)
            ]
            parts = lax.map(one_tile, (jnp.arange(0, size, tile), *tiles))
            found = tuple(x.swapaxes(0, 1).reshape(x.shape[1], size, *x.shape[3:]) for x in parts)
        tangents, K, projected, H = found
        inverse, _ = self.inverse.extend(slot, K[..., -1], nudges)
        rho_tilde = contract(jnp.moveaxis(H, -1, 0), inverse.sums)
        after = self._replace(tangents=tangents, inverse=inverse, rho_iterate=rho_tilde[0])
        return after, K[None, ..., 0] / n, rho_tilde, projected[..., 0]

    def merged(self, merge: Merge) -> "Probed":
        return self._replace(
            tangents=merge.responses(self.tangents, 1),
            inverse=Solved(merge.responses(merge.sums(self.inverse.sums), 2)),
            rho_iterate=merge.responses(self.rho_iterate, 1),
        )

    def restarted(self, t: Array, jacobian: Array) -> "Probed":
        """Pass to another update rule, whose state has this derivative by the present one."""
        flat = self.tangents.reshape(len(self.tangents), -1, self.tangents.shape[-1])[
            : jacobian.shape[1]
        ]
        return self._replace(
            tangents=each_times(jacobian, flat).reshape(-1, *self.tangents.shape[1:])
        )
