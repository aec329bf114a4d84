"""What a step reports, and all that the checks may read of it."""

from typing import NamedTuple

from jax import Array

from gdinfer.descent.description import Clock
from gdinfer.descent.rows import Assessment
from gdinfer.descent.step import Transition
from gdinfer.engine.findings import HeldOut, OnsagerFinding
from gdinfer.intervals.debiasing import Debiased


class StepInfo(NamedTuple):
    """One step, on data or on particles.

    Attributes:
        clock: The steps taken before it.
        transition: The step of descent. On particles, its learners are those of one copy.
        change: (n,) or (n, k), that of all the coefficients.
        train_loss: The mean loss of the rows after the step.
        risk: The loss of the held-out predictions.
        onsager: What the recursion found. None with folds.
        held_out: The held-out predictions. None on particles.
        debiased: The debiased iterate. None on particles.
        last: Whether the run ends with it. None if `descent.steps` tells.
    """

    clock: Clock
    transition: Transition
    change: Array
    train_loss: Array
    risk: Assessment
    onsager: OnsagerFinding | None
    held_out: HeldOut | None = None
    debiased: Debiased | None = None
    last: Array | None = None

    @property
    def uses_residuals(self) -> bool:
        """Whether the intervals are the paper's, from R = τ̃⁻¹U."""
        return self.debiased is None or self.debiased.test is None

    @property
    def onsager_term(self) -> Array | None:
        """On data, the fitted values less the held-out predictions."""
        if self.held_out is None:
            return None
        return self.transition.after.fitted - self.held_out.predictions
