"""The coordinate particles, as copies of the vector that the update sees, so that its norms are those of n numbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.update import Learner, Parameters, fresh_learner, initial_parameters, move_of, update
from gdinfer.onsager.linearisation import fresh_twins, linearise

_AXIS = "gdinfer.copies"


def _whole(parameters: Parameters) -> Parameters:
    """All coordinates in one vector, with the intercept and the head that the copies share."""
    shared = jax.tree.map(lambda leaf: leaf[0], parameters)
    return shared._replace(coefficients=parameters.coefficients.reshape(-1, *shared.coefficients.shape[1:]))


def _agreed(parameters: Parameters) -> Parameters:
    """A copy's own norms move its intercept and head a little differently. All go on from the mean."""
    return Parameters(parameters.coefficients, *jax.lax.pmean((parameters.intercept, parameters.head), _AXIS))


class Copies(NamedTuple):
    """A learner for each copy, and its twins for `linearise`, stacked along the first axis."""

    learners: Learner
    twins: Array | None

    @classmethod
    def start(cls, descent: Descent, init: Array, length: int) -> "Copies":
        def one(part: Array) -> Copies:
            learner = fresh_learner(descent, initial_parameters(descent, part))
            return cls(learner, fresh_twins(descent, learner))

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
        return jax.tree.map(lambda leaf: leaf[0], self.learners)

    def stepped(self, descent: Descent, gradient: Parameters, tick: Tick) -> tuple["Copies", Parameters, Array, Array]:
        """Also return the first copy's move, the J of all coordinates, and whether it needed a secant."""

        def one(copy: Copies, part: Array) -> tuple[Copies, Parameters, Array, Array]:
            move = move_of(descent, gradient._replace(coefficients=part), tick)
            found = linearise(descent, copy.learners, move, tick, copy.twins, _AXIS)
            iterate, lookahead, memory = update(descent, copy.learners, move, tick)
            learner = Learner(_agreed(iterate), lookahead and _agreed(lookahead), memory)
            return Copies(learner, found.twins), move, found.jacobian, found.steep

        parts = gradient.coefficients.reshape(self.learners.iterate.coefficients.shape)
        after, moves, jacobians, steep = jax.vmap(one, axis_name=_AXIS)(self, parts)
        jacobian = jnp.moveaxis(jacobians, 0, 2).reshape(*jacobians.shape[1:3], -1)
        return after, jax.tree.map(lambda leaf: leaf[0], moves), jacobian, steep[0]
