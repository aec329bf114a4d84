"""`State` and `Record`: a run between two steps, and what one step found."""

import dataclasses
from typing import Any

import jax
from jax import Array

from gdinfer._arguments import traced
from gdinfer._flags import SPOILS_ALL
from gdinfer._functions import static
from gdinfer.descent.description import Clock
from gdinfer.descent.step import Position
from gdinfer.diagnostics.monitor import Monitor
from gdinfer.intervals.debiasing import Geometry
from gdinfer.onsager.errors import TauErrors
from gdinfer.onsager.past import Past
from gdinfer.onsager.twins import Twins


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """A run between two steps: a pytree of fixed size that holds no function, for `step`, `advance` and `save`.

    Read it through `steps`, `iterate`, `intercept` and `flags`; its fields are gdinfer's own.
    """

    clock: Clock
    position: Position
    past: Past
    twins: Twins | None
    errors: TauErrors | None
    geometry: Geometry
    monitor: Monitor
    fingerprint: Array
    key_data: Array | None
    key_kind: str | None = static()
    rule: str = static()
    freedom: int | None = static()

    @property
    def steps(self) -> Array:
        """How many steps have been taken."""
        return self.clock.step

    @property
    def iterate(self) -> Array:
        """The coefficients."""
        return self.position.learner.iterate.coefficients

    @property
    def intercept(self) -> Array:
        """The intercept, or 0 without one."""
        return self.position.learner.iterate.offset

    @property
    def flags(self) -> Array:
        """The bits of `Flag` that every further step will have."""
        return self.monitor.flags

    def __repr__(self) -> str:
        if traced(self) or getattr(self.steps, "ndim", None) != 0:
            return "State(...)"
        slots = "exact memory" if self.past.slots is None else f"{len(self.past.u)} slots"
        size = f"{len(self.position.fitted)} samples, {len(self.iterate)} features"
        return f"State: after {self.steps} steps, {size}, {slots}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """One row of a `Path`, which describes the fields under their plural names."""

    step: Array
    iterate: Array
    intercept: Array
    head: Any
    debiased: Array
    sigma: Array
    covariance: Array
    scores: Array
    loo_predictions: Array
    risk: Array
    risk_stderr: Array
    train_loss: Array
    flags: Array
    signal_energy: Array
    signal_energy_stderr: Array
    signal_energy_noise: Array
    point: Array
    gradient: Array
    step_size: Array

    @property
    def valid(self) -> Array:
        """False if the step's results cannot be used."""
        return self.flags & SPOILS_ALL == 0
