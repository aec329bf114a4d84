"""The coordinate particles, as copies of the vector that the update sees, so that its norms are those of n numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.update import (
    Learner,
    Parameters,
    fresh_learner,
    initial_parameters,
    move_of,
    update,
)
from gdinfer.onsager.linearisation import linearise, update_map
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.twins import Twins

_AXIS = "gdinfer.copies"


def _first(stacked: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], stacked)


def _side_by_side(stacked: Array) -> Array:
    """(..., all coordinates) from (copies, ..., n)."""
    return jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], -1)


def _whole(parameters: Parameters) -> Parameters:
    """All coordinates in one vector, with the intercept and the head that the copies share."""
    shared = _first(parameters)
    return shared._replace(
        coefficients=parameters.coefficients.reshape(-1, *shared.coefficients.shape[1:])
    )


def _agreed(parameters: Parameters) -> Parameters:
    """A copy's own norms move its intercept and head a little differently. All go on from the mean."""
    return Parameters(
        parameters.coefficients, *jax.lax.pmean((parameters.intercept, parameters.head), _AXIS)
    )


class Copies(NamedTuple):
    """A learner for each copy, and any twins, stacked along the first axis."""

    learners: Learner
    twins: Twins | None

    @classmethod
    def start(cls, descent: Descent, init: Array, length: int, slots: int) -> "Copies":
        def one(part: Array) -> Copies:
            learner = fresh_learner(descent, initial_parameters(descent, part))
            return cls(learner, Twins.start(descent, learner, slots))

        return jax.vmap(one)(init.reshape(-1, length, *init.shape[1:]))

    @property
    def iterate(self) -> Parameters:
        return _whole(self.learners.iterate)

    @property
    def point(self) -> Parameters:
        return _whole(self.learners.point)

    @property
    def first(self) -> Learner:
        """The copy that the checks probe."""
        return _first(self.learners)

    def merged(self, merge: Merge) -> "Copies":
        return self._replace(
            twins=self.twins and jax.vmap(lambda twins: twins.merged(merge))(self.twins)
        )

    def stepped(
        self,
        descent: Descent,
        gradient: Parameters,
        tick: Tick,
        slot: Array,
        tau_tilde: Array,
        u: Array,
        sums: Array,
    ) -> tuple["Copies", Parameters, Array, Array]:
        """Also return the first copy's move, the J of all coordinates, and whether it jumped. `sums` are those of u."""

        def one(copy: Copies, part: Array) -> tuple[Copies, Parameters, Array, Array]:
            move = move_of(descent, gradient._replace(coefficients=part), tick)
            apply, inputs = update_map(descent, copy.learners, move, tick)
            twins, jacobian, jumped = (
                copy.twins,
                linearise(descent, apply, inputs),
                jnp.array(False),
            )
            if twins is not None:
                twins, jacobian, jumped = twins.follow(
                    apply, inputs, jacobian, slot, tau_tilde, share, _AXIS
                )
            iterate, lookahead, memory = update(descent, copy.learners, move, tick)
            learner = Learner(_agreed(iterate), lookahead and _agreed(lookahead), memory)
            return Copies(learner, twins), move, jacobian, jumped

        share: Any = self.twins and _first(self.twins).share(u, sums)
        parts = gradient.coefficients.reshape(self.learners.iterate.coefficients.shape)
        after, moves, jacobians, jumped = jax.vmap(one, axis_name=_AXIS)(self, parts)
        return after, _first(moves), _side_by_side(jacobians), jumped[0]

    def corrected(self, rho_tilde: Array) -> Array:
        """Rows of ρ̃ with the part that lies in an optimiser's jump."""
        if self.twins is None:
            return rho_tilde
        return _first(self.twins).corrected(
            rho_tilde, _side_by_side(jax.vmap(Twins.slopes)(self.twins))
        )
