"""The coordinate particles, as copies of the vector that the update sees.

That way any norm that the update takes is one of n numbers, as it is on data.
"""

from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.step import Update
from gdinfer.descent.update import (
    Learner,
    Parameters,
    fresh_learner,
    initial_parameters,
    move_of,
    update,
)
from gdinfer.engine.findings import Mean
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.twins import Feedback, Twins, update_jacobian

_AXIS = "gdinfer.copies"

Tree = TypeVar("Tree")


def _first(stacked: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[0], stacked)


def _side_by_side(stacked: Array) -> Array:
    """(..., all coordinates) from (copies, ..., n)."""
    return jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], -1)


def _whole(parameters: Parameters) -> Parameters:
    """All coordinates in one vector, with the intercept and the head that the copies share."""
    shared = _first(parameters)
    coefficients = parameters.coefficients.reshape(-1, *shared.coefficients.shape[1:])
    return shared._replace(coefficients=coefficients)


def _agreed(parameters: Parameters) -> Parameters:
    """A copy's own norms move its intercept and head a little differently. All take the mean."""
    intercept, head = jax.lax.pmean((parameters.intercept, parameters.head), _AXIS)
    return parameters._replace(intercept=intercept, head=head)


def _updated(descent: Descent, learner: Learner, move: Parameters, tick: Tick) -> Learner:
    """Update one copy, inside a map over all of them."""
    learner = update(descent, learner, move, tick)
    learner = learner._replace(iterate=_agreed(learner.iterate))
    if learner.lookahead is not None:
        learner = learner._replace(lookahead=_agreed(learner.lookahead))
    return learner


class CopiesStep(NamedTuple):
    """The copies after a step, the first one's move, the J of all, and whether it jumped."""

    copies: "Copies"
    move: Parameters
    jacobian: Array
    jumped: Array


class Copies(NamedTuple):
    """A learner for each copy, and any twins, stacked along the first axis."""

    learners: Learner
    twins: Twins | None

    @classmethod
    def start(
        cls, descent: Descent, init: Array, length: int, slots: int | None = None
    ) -> "Copies":
        """Copies of `length` coordinates each, which together start at `init`.

        Give the recursion's number of `slots` if the update is to be linearised.
        """

        def one(part: Array) -> Copies:
            learner = fresh_learner(descent, initial_parameters(descent, part))
            twins = None if slots is None else Twins.start(descent, learner, slots)
            return cls(learners=learner, twins=twins)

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

    def merged(self, merge: Merge) -> Self:
        if self.twins is None:
            return self
        return self._replace(twins=jax.vmap(lambda twins: twins.merged(merge))(self.twins))

    def _parts(self, gradient: Parameters) -> Array:
        return gradient.coefficients.reshape(self.learners.iterate.coefficients.shape)

    def updated(self, descent: Descent, gradient: Parameters, tick: Tick) -> Self:
        """Update every copy with its part of the `gradient`."""

        def one(learner: Learner, part: Array) -> Learner:
            move = move_of(descent, gradient._replace(coefficients=part), tick)
            return _updated(descent, learner, move, tick)

        learners = jax.vmap(one, axis_name=_AXIS)(self.learners, self._parts(gradient))
        return self._replace(learners=learners)

    def stepped(
        self, descent: Descent, gradient: Parameters, tick: Tick, slot: Array, feedback: Feedback
    ) -> CopiesStep:
        """Do as `updated` does, and linearise the update too."""

        def one(copy: Copies, part: Array) -> CopiesStep:
            move = move_of(descent, gradient._replace(coefficients=part), tick)
            arguments = Update(learner=copy.learners, move=move, tick=tick)
            found = update_jacobian(descent, arguments, copy.twins, slot, feedback, _AXIS)
            learner = _updated(descent, copy.learners, move, tick)
            after = Copies(learners=learner, twins=found.twins)
            return CopiesStep(copies=after, move=move, jacobian=found.jacobian, jumped=found.jumped)

        steps = jax.vmap(one, axis_name=_AXIS)(self, self._parts(gradient))
        return steps._replace(
            move=_first(steps.move), jacobian=_side_by_side(steps.jacobian), jumped=steps.jumped[0]
        )

    def corrected(self, rho_tilde: Mean) -> Mean:
        """A row of ρ̃ with the part that lies in an optimiser's jump."""
        if self.twins is None:
            return rho_tilde
        slopes = _side_by_side(jax.vmap(Twins.slopes)(self.twins))
        return _first(self.twins).corrected(rho_tilde, slopes)
