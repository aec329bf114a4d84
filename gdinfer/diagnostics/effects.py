"""How much a step has overfitted, which decides how far a broken assumption moves its risk.

The checks of the design and of the head estimate the error that they cause in the risk, and flag a
step by that. Their formulas are those of ridge regression with the same mean leverage, which early
stopping resembles. They are good enough to compare with a tolerance, and not to correct the risk.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import by_output, quotient
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent
from gdinfer.descent.rows import assess
from gdinfer.diagnostics.info import StepInfo

# Of the risk. The aim is 5%, and the rest is left for the estimates' own errors.
_TOLERANCE = 0.04
_MOST_FEEDBACK = 10


class Overfit(NamedTuple):
    """Three numbers that describe a step as if it were a ridge regression.

    Attributes:
        sensitivity: The derivative of the risk in a common factor on all rows' Onsager terms.
        leverage: h, the share of a row's residual that the fit has absorbed: the degrees of freedom
            over m.
        fitted_share: x, the degrees of freedom over n.
    """

    sensitivity: Array
    leverage: Array
    fitted_share: Array

    @classmethod
    def of(cls, descent: Descent, y: PyTree, info: StepInfo) -> Self:
        """From a step on data. The loss's slope stands for the residual."""
        term = info.onsager_term
        assert term is not None
        m = len(term)
        after = info.transition.after
        t = info.transition.tick.step
        fitted = assess(descent, after.fitted, y, after.learner.iterate.head, t).slope
        held_out = info.risk.slope
        sensitivity = -jnp.vdot(by_output(term), held_out) / m
        absorbed = quotient(jnp.vdot(held_out - fitted, held_out), jnp.vdot(held_out, held_out))
        leverage = jnp.clip(absorbed, 0, 1)
        fitted_share = jnp.minimum(leverage * m / len(info.change), 1)
        return cls(sensitivity=sensitivity, leverage=leverage, fitted_share=fitted_share)

    @property
    def feedback(self) -> Array:
        """The factor by which τ and ρ, each of which depends on the other, amplify an error."""
        return 1 / jnp.maximum(1 - self.fitted_share * self.leverage, 1 / _MOST_FEEDBACK)


def tolerated_error(info: StepInfo) -> Array:
    """The largest estimated error of a valid step's risk.

    A loss such as a log-likelihood can have a mean near 0. The spread of the rows' losses then
    gives the scale.
    """
    m = info.risk.slope.shape[-1]
    spread = info.risk.stderr * m**0.5
    return _TOLERANCE * jnp.maximum(jnp.abs(info.risk.mean), spread / 3)
