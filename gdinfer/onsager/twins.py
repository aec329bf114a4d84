"""The part of ρ̃ that lies in an optimiser's jump, which autodiff misses.

From an empty memory, adaptive optimisers move by the sign of the gradient. Autodiff gives a sign the slope 0, though
its mean slope is the jump times the gradient's density; and while the gradient changes slowly, the next steps are
nearly as steep. So every coordinate has two twins, whose gradients are all shifted a little, down and up. They
straddle a jump in whichever step and state array it falls, and their gap is a difference quotient for Σ_s ρ̃[t, s] c_s,
where c_s is the share of the shift that step s got.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import each_times, finite_or_zero, put, quotient, stored
from gdinfer._keys import fixed_signs
from gdinfer.descent.description import Descent
from gdinfer.descent.update import Learner
from gdinfer.onsager.linearisation import state_components
from gdinfer.onsager.sides import averaging
from gdinfer.onsager.slots import Merge

_JUMP = 10  # how many times more of the twins' gap the derivative must miss than it explains


class Twins(NamedTuple):
    """For each of the k outputs, a pair of twins that see that output's gradient shifted.

    Attributes:
        state: (2, k, rows, n).
        offsets: (slots, k, 2, k, n), the sums of their gradient points less the coordinate's own.
        window: (k,), the size of the shift, or 0 until there has been a gradient.
        shifted: (slots, k), the sums of the shares c.
        jump: (slots,), the nudge of the first step that jumped, or 0.
    """

    state: Array
    offsets: Array
    window: Array
    shifted: Array
    jump: Array

    @classmethod
    def start(cls, descent: Descent, learner: Learner, size: int) -> "Twins | None":
        if descent.optimizer is None:
            return None
        rows, k = state_components(descent, learner), descent.outputs or 1
        shapes = ((size, k, 2, k, rows.shape[1]), k, (size, k), size)
        return cls(
            jnp.broadcast_to(rows, (2, k, *rows.shape)),
            *(jnp.zeros(shape, rows.dtype) for shape in shapes),
        )

    def merged(self, merge: Merge) -> "Twins":
        offsets, shifted = merge.sums(self.offsets), merge.sums(self.shifted)
        return self._replace(offsets=offsets, shifted=shifted, jump=merge.responses(self.jump, 0))

    def with_room(self, size: int) -> "Twins":
        grown = [
            jnp.zeros((size, *x.shape[1:]), x.dtype).at[: len(x)].set(x)
            for x in (self.offsets, self.shifted, self.jump)
        ]
        return self._replace(offsets=grown[0], shifted=grown[1], jump=grown[2])

    def share(self, u: Array, sums: Array) -> Array:
        """(k,), this step's c: 1 until the jump, and then the slope of its u on the jump's, given the sums of u.

        The gradients' noise has that same regression, so the shift stays small beside it as descent converges.
        """
        then = jnp.tensordot(self.jump, sums, 1)
        return jnp.where(self.jump.any(), quotient((u * then).sum(1), (then * then).sum(1)), 1)

    def follow(
        self,
        apply: Callable[[Array], Array],
        inputs: Array,
        jacobian: Array,
        slot: Array,
        tau_tilde: Array | None = None,
        share: Array | float = 1,
        copies: str | None = None,
    ) -> tuple["Twins", Array, Array]:
        """Take the step of `update_map`. Return J, with the first jump's mean slope added, and whether it jumped.

        `copies` names a mapped axis whose members are parts of one population.
        """

        def mean_size(array: Array) -> Array:
            sizes = jnp.abs(array).mean(-1)
            return sizes if copies is None else jax.lax.pmean(sizes, copies)

        k, n = len(self.window), inputs.shape[1]
        signs, units = (
            fixed_signs(n, inputs.dtype),
            n * (1 if copies is None else jax.lax.axis_size(copies)),
        )
        # The usual bandwidth of a density estimate, narrowed because outputs share most of their noise.
        # Random signs leave the norms that an update may take unchanged.
        window = jnp.where(self.window > 0, self.window, mean_size(inputs[:k]) * units**-0.2 / k)
        moves = inputs[:k] + jnp.stack([-jnp.diag(window), jnp.diag(window)])[..., None] * (
            signs * jnp.reshape(share, (-1, 1))
        )
        offsets = stored(
            self.offsets, slot, jnp.moveaxis(self.state[:, :, :k] - inputs[k : 2 * k], 2, 0)
        )
        if tau_tilde is not None:
            moves += jnp.moveaxis(jnp.tensordot(tau_tilde, offsets), 0, 2)
        before = jnp.concatenate([moves, self.state], 2)
        state = jax.vmap(jax.vmap(apply))(before)

        given, gap = ((pair[1] - pair[0]).swapaxes(0, 1) for pair in (before, state))
        explained = each_times(jacobian, given)
        missed = finite_or_zero(gap - explained)
        rounding = 8 * jnp.finfo(gap.dtype).eps * (jnp.abs(state[0]).swapaxes(0, 1) + jnp.abs(gap))
        missed = jnp.where(jnp.abs(missed) > rounding, missed, 0)
        # Coordinates are judged one by one, since the few that land on a steep flank would swamp a mean.
        moved, change = (jnp.minimum(jnp.abs(x - given[k:]), jnp.abs(x)) for x in (explained, gap))
        leaps = mean_size(jnp.where(jnp.abs(missed) > _JUMP * moved, change, 0)).sum(1)
        jumped = (leaps > 0.5 * mean_size(change).sum(1) + 0.1 * mean_size(gap).sum(1)).any()
        first = jumped & ~self.jump.any()
        credit = jnp.where(
            first, missed * signs * quotient(1, jnp.diag(mean_size(given[:k])))[:, None], 0
        )
        jump = jnp.where(first, jnp.arange(len(self.jump)) == slot, self.jump)
        twins = Twins(
            state,
            offsets,
            window,
            put(self.shifted, slot, share * (window > 0).astype(window.dtype)),
            jump,
        )
        return twins, jnp.concatenate([jacobian[:, :k] + credit, jacobian[:, k:]], 1), jumped

    def slopes(self) -> Array:
        """(k, k, n), each coordinate's difference quotient of its iterate by the shift."""
        k, n = len(self.window), self.state.shape[-1]
        gap = (self.state[1, :, :k] - self.state[0, :, :k]).swapaxes(0, 1)
        return gap * fixed_signs(n, gap.dtype) * quotient(0.5, self.window)[:, None]

    def corrected(self, rho_tilde: Array, slopes: Array) -> Array:
        """Rows of ρ̃ that add up to the mean slope. What autodiff left of that goes to the step that jumped."""
        means = jnp.moveaxis(slopes @ averaging(slopes.shape[-1], slopes.dtype), -1, 0)
        left = means - (rho_tilde * self.shifted).sum(2)
        return rho_tilde + jnp.where(self.jump.any(), left[:, :, None] * self.jump[:, None], 0)
