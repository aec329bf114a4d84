"""The update's Jacobian, with the part that lies in an optimiser's jump, which autodiff misses.

From an empty state, adaptive optimisers move by the sign of the gradient. Autodiff gives a sign the
slope 0, though its mean slope is the jump times the gradient's density; and while the gradient
changes slowly, the next steps are nearly as steep. So every coordinate has two *twins*, whose
gradients are all shifted a little, down and up. They straddle a jump in whichever step and state
array it falls, and their gap is a difference quotient for Σ_s ρ̃[t, s] c_s, where c_s is the share
of the shift that step s got.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import each_times, finite_or_zero, put, quotient, stored
from gdinfer._keys import fixed_signs
from gdinfer.descent.description import Descent
from gdinfer.descent.step import Update
from gdinfer.descent.update import Learner
from gdinfer.engine.findings import Mean
from gdinfer.onsager.linearisation import linearise, state_components, update_map
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.tables import contract, mean_over_units, with_slots

_JUMP = 10  # how many times more of the twins' gap the derivative must miss than it explains


class Feedback(NamedTuple):
    """How the twins' own predictions come back to their gradients.

    Attributes:
        tau_tilde: (k, slots, k), this step's row of τ̃.
        u: (k, m), this step's.
        u_sums: (slots, k, m), those of the earlier steps.
    """

    tau_tilde: Array
    u: Array
    u_sums: Array


class Twins(NamedTuple):
    """For each of the k outputs, a pair of twins that see that output's gradient shifted.

    Attributes:
        state: (2, k, components, n).
        offsets: (slots, k, 2, k, n), the sums of their gradient points less the coordinate's own.
        window: (k,), the size of the shift, or 0 until there has been a gradient.
        shifted: (slots, k), the sums of the shares c.
        jump: (slots,), the impulse of the first step that jumped, or 0.
    """

    state: Array
    offsets: Array
    window: Array
    shifted: Array
    jump: Array

    @classmethod
    def start(cls, descent: Descent, learner: Learner, size: int) -> Self | None:
        """Twins of this learner, or None if it has no optimiser."""
        if descent.optimizer is None:
            return None
        state = state_components(descent, learner)
        k = descent.outputs or 1
        return cls(
            state=jnp.broadcast_to(state, (2, k, *state.shape)),
            offsets=jnp.zeros((size, k, 2, k, state.shape[1]), state.dtype),
            window=jnp.zeros(k, state.dtype),
            shifted=jnp.zeros((size, k), state.dtype),
            jump=jnp.zeros(size, state.dtype),
        )

    def merged(self, merge: Merge) -> Self:
        return self._replace(
            offsets=merge.sums(self.offsets),
            shifted=merge.sums(self.shifted),
            jump=merge.responses(self.jump, 0),
        )

    def with_room(self, size: int) -> Self:
        return self._replace(
            offsets=with_slots(self.offsets, size, 0),
            shifted=with_slots(self.shifted, size, 0),
            jump=with_slots(self.jump, size, 0),
        )

    def _share(self, feedback: Feedback | None) -> Array:
        """(k,), this step's c: 1 until the jump, and then the slope of its u on the jump's.

        The gradients' noise has that same regression, so the shift stays small relative to it as
        descent converges.
        """
        if feedback is None:
            return jnp.ones_like(self.window)
        then = jnp.tensordot(self.jump, feedback.u_sums, 1)
        slope = quotient((feedback.u * then).sum(1), (then * then).sum(1))
        return jnp.where(self.jump.any(), slope, 1)

    def follow(
        self,
        apply: Callable[[Array], Array],
        inputs: Array,
        jacobian: Array,
        slot: Array,
        feedback: Feedback | None,
        copies: str | None,
    ) -> "UpdateJacobian":
        """Take the step that `update_map` describes, and add the first jump's mean slope to J."""
        k = len(self.window)
        n = inputs.shape[1]
        signs = fixed_signs(n, inputs.dtype)[None, None]
        units = n if copies is None else n * jax.lax.axis_size(copies)

        # The usual bandwidth of a density estimate, narrowed because outputs share most of their
        # noise. Random signs leave unchanged the norms that an update may take.
        bandwidth = _mean_size(inputs[:k], copies) * units**-0.2 / k
        window = jnp.where(self.window > 0, self.window, bandwidth)
        share = self._share(feedback)
        shift = jnp.diag(window)[..., None] * (signs * share[None, :, None])
        moves = inputs[None, None, :k] + jnp.stack([-shift, shift])
        own_offsets = self.state[:, :, :k] - inputs[None, None, k : 2 * k]
        offsets = stored(self.offsets, slot, jnp.moveaxis(own_offsets, 2, 0))
        if feedback is not None:
            moves += jnp.moveaxis(contract(feedback.tau_tilde, offsets), 0, 2)
        before = jnp.concatenate([moves, self.state], 2)
        state = jax.vmap(jax.vmap(apply))(before)

        missed, jumped = _missed_by_derivative(jacobian, before, state, copies)
        first = jumped & ~self.jump.any()
        widths = jnp.diag(_mean_size(_gap(before)[:k], copies))
        jump_slope = jnp.where(first, missed * signs * quotient(1, widths)[None, :, None], 0)
        twins = Twins(
            state=state,
            offsets=offsets,
            window=window,
            shifted=put(self.shifted, slot, share * (window > 0).astype(window.dtype)),
            jump=jnp.where(first, jnp.arange(len(self.jump)) == slot, self.jump),
        )
        jacobian = jnp.concatenate([jacobian[:, :k] + jump_slope, jacobian[:, k:]], 1)
        return UpdateJacobian(jacobian=jacobian, twins=twins, jumped=jumped)

    def slopes(self) -> Array:
        """(k, k, n), each coordinate's difference quotient of its iterate by the shift."""
        gap = _gap(self.state[:, :, : len(self.window)])
        signs = fixed_signs(gap.shape[-1], gap.dtype)[None, None]
        return gap * signs * quotient(0.5, self.window)[None, :, None]

    def corrected(self, rho_tilde: Mean, slopes: Array | None = None) -> Mean:
        """A row of ρ̃ that adds up to the mean slope. What autodiff missed goes to the jump's step.

        `slopes` are these twins' own, unless they are part of a larger population.
        """
        slopes = self.slopes() if slopes is None else slopes

        def corrected_row(row: Array, mean_slope: Array) -> Array:
            left = mean_slope - (row * self.shifted[None]).sum(1)
            return row + jnp.where(self.jump.any(), left[:, None] * self.jump[None, :, None], 0)

        means = mean_over_units(slopes, draws=rho_tilde.draws is not None)
        value = corrected_row(rho_tilde.value, means.value)
        if rho_tilde.draws is None or means.draws is None:
            return Mean(value)
        return Mean(value, jax.vmap(corrected_row)(rho_tilde.draws, means.draws))


def _mean_size(array: Array, copies: str | None) -> Array:
    sizes = jnp.abs(array).mean(-1)
    return sizes if copies is None else jax.lax.pmean(sizes, copies)


def _gap(pairs: Array) -> Array:
    """(components, k, n), the upper twins less the lower, from (2, k, components, n)."""
    return (pairs[1] - pairs[0]).swapaxes(0, 1)


def _missed_by_derivative(
    jacobian: Array, before: Array, after: Array, copies: str | None
) -> tuple[Array, Array]:
    """The part of the twins' new gap that J does not explain, and whether that is a jump."""
    k = before.shape[1]
    given = _gap(before)
    gap = _gap(after)
    explained = each_times(jacobian, given)
    missed = finite_or_zero(gap - explained)
    rounding = 8 * jnp.finfo(gap.dtype).eps * (jnp.abs(after[0]).swapaxes(0, 1) + jnp.abs(gap))
    missed = jnp.where(jnp.abs(missed) > rounding, missed, 0)

    def change_in(new_gap: Array) -> Array:
        """A component may add to its old value or replace it, so the lesser change counts."""
        return jnp.minimum(jnp.abs(new_gap - given[k:]), jnp.abs(new_gap))

    def total(array: Array) -> Array:
        return _mean_size(array, copies).sum(1)

    # Coordinates are judged one by one, since the few on a steep flank would swamp a mean.
    change = change_in(gap)
    leaps = jnp.where(jnp.abs(missed) > _JUMP * change_in(explained), change, 0)
    return missed, (total(leaps) > 0.5 * total(change) + 0.1 * total(gap)).any()


class UpdateJacobian(NamedTuple):
    """The (components, k + components, n) J, the twins after the step, and whether it jumped."""

    jacobian: Array
    twins: Twins | None
    jumped: Array


def update_jacobian(
    descent: Descent,
    update: Update,
    twins: Twins | None,
    slot: Array,
    feedback: Feedback | None = None,
    copies: str | None = None,
) -> UpdateJacobian:
    """The derivative of one update, coordinate by coordinate, with the slope of any first jump.

    Args:
        descent: The algorithm.
        update: What the update was given.
        twins: Those of the learner, if it has an optimiser.
        slot: Where this step goes.
        feedback: What lets the twins follow the whole run, and not only its first jump.
        copies: The name of a mapped axis whose members are parts of one population.
    """
    apply, inputs = update_map(descent, update.learner, update.move, update.tick)
    jacobian = linearise(descent, apply, inputs)
    chex.assert_shape(jacobian, (None, *inputs.shape))
    if twins is None:
        return UpdateJacobian(jacobian=jacobian, twins=None, jumped=jnp.array(False))
    return twins.follow(apply, inputs, jacobian, slot, feedback, copies)
