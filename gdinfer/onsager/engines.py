"""The Onsager recursion beside descent: for independent features, and by probes for any others."""

import abc
import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._kernels import as_matrix, by_output, by_unit
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.step import Position, Transition
from gdinfer.engine.findings import CorrectionError, Finding, HeldOut, Mean, OnsagerFinding
from gdinfer.engine.interface import Engine
from gdinfer.onsager.errors import TauErrors, may_be_noisy
from gdinfer.onsager.linearisation import (
    restart_jacobian,
    state_components,
    uniform_curvature,
    uniform_update,
)
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.past import Opening, Past
from gdinfer.onsager.probed import Probed
from gdinfer.onsager.recursion import Recursion
from gdinfer.onsager.sweep import padded
from gdinfer.onsager.tables import contract, in_slot
from gdinfer.onsager.twins import Feedback, Twins, update_jacobian


@dataclasses.dataclass(frozen=True, eq=False)
class OnsagerEngine(Engine):
    """What the two ways of finding τ̃ and ρ̃ share.

    Attributes:
        past: The past steps, by slot.
        twins: They follow an optimiser's jump; None without an optimiser.
    """

    needs_derivatives: ClassVar[bool] = True

    past: Past
    twins: Twins | None

    @property
    @abc.abstractmethod
    def table_dtype(self) -> np.dtype:
        """The precision of the large tables."""

    @abc.abstractmethod
    def _with_slots(self, size: int) -> Self:
        """With so many slots in the subclass's own tables."""

    @abc.abstractmethod
    def _carried_through(self, t: Array, jacobian: Array) -> Self:
        """With the subclass's responses passed on to the state of another update rule."""

    def restarted(self, descent: Descent, t: Array, before: Position, after: Position) -> Self:
        jacobian = restart_jacobian(descent, before.learner._replace(iterate=after.learner.iterate))
        twins = Twins.start(descent, after.learner, self.past.size)
        return dataclasses.replace(self._carried_through(t, jacobian), twins=twins)

    def describe(self) -> str:
        return "exact memory" if self.past.slots is None else f"{self.past.size} slots"

    @property
    def capacity(self) -> int | None:
        return self.past.size if self.past.slots is None else None

    def with_room(self, steps: int) -> Self:
        if self.capacity is None or steps <= self.capacity:
            return self
        size = padded(steps)
        twins = None if self.twins is None else self.twins.with_room(size)
        past = self.past.with_room(size)
        return dataclasses.replace(self._with_slots(size), past=past, twins=twins)

    def recording(self, kept: int | None) -> Self:
        return dataclasses.replace(self, past=self.past.recording(kept, self.table_dtype))

    def onsager_rows(
        self, found: OnsagerFinding, t: Array, kept_steps: Array
    ) -> tuple[Self, Array]:
        rows = jnp.stack([found.tau_tilde, found.rho_tilde.value])
        past, blocks = self.past.expanded(rows, t, kept_steps)
        return dataclasses.replace(self, past=past), blocks


def _empty_past(memory: Memory, position: Position) -> Past:
    coefficients = position.learner.iterate.coefficients
    return Past.start(memory, by_output(position.fitted), by_output(coefficients))


def _solve(
    opening: Opening,
    transition: Transition,
    *,
    tau_tilde: Array,
    rho_tilde: Mean,
    divisor: Array,
    jumped: Array,
) -> tuple[Past, OnsagerFinding]:
    """Remember the step, and solve for R and AᵀR with the row `divisor`."""
    u = -by_output(transition.derivatives.slope)
    g = -by_output(transition.gradient)
    past, scores, correction = opening.past.extended(opening.slot, divisor, u, g)
    return past, OnsagerFinding(
        tau_tilde=tau_tilde,
        rho_tilde=rho_tilde,
        u_sums=past.u,
        scores=scores,
        ratio=u.shape[1] / g.shape[1],
        jumped=jumped,
        discarded=opening.discarded,
        correction=correction,
        overflowed=transition.tick.step >= past.size if past.slots is None else False,
    )


def _finding(descent: Descent, transition: Transition, found: OnsagerFinding) -> Finding:
    """Take the Onsager term off the fitted values, which leaves the held-out predictions."""
    term = by_unit(contract(found.rho_tilde.value, found.u_sums), descent.outputs)
    after = transition.after
    held_out = HeldOut(predictions=after.fitted - term, fits=after.learner.iterate)
    return Finding(held_out=held_out, onsager=found)


def _distinct_units(descent: Descent, data: Data) -> tuple[int, int]:
    """How many samples, and how many coordinates, to follow: 1 where all respond alike."""
    samples, coordinates = data.A.shape
    if data.weights is None and uniform_curvature(descent, data.y, data.A.dtype):
        samples = 1
    if uniform_update(descent, data.A.dtype):
        coordinates = 1
    return samples, coordinates


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class RecursionEngine(OnsagerEngine):
    """Algorithm 1, for independent features.

    Attributes:
        recursion: Its two sides.
        errors: The sampling error of τ̃, in runs where that can matter.
    """

    recursion: Recursion
    errors: TauErrors | None

    @classmethod
    def start(cls, descent: Descent, data: Data, position: Position, memory: Memory) -> Self:
        k = descent.outputs or 1
        if memory.exact and memory.resumable:  # A sweep cannot be widened later.
            samples, coordinates = data.A.shape
        else:
            samples, coordinates = _distinct_units(descent, data)
        recursion = Recursion.start(
            memory,
            k=k,
            components=len(state_components(descent, position.learner)),
            samples=samples,
            coordinates=coordinates,
            dtype=data.A.dtype,
            plain=descent.optimizer is None and descent.momentum is None and not memory.resumable,
        )
        noisy = samples > 1 and (may_be_noisy(descent) or data.weights is not None)
        errors = None
        if noisy or memory.resumable:
            errors = TauErrors.start(memory.size, k, recursion.table_dtype)
        return cls(
            past=_empty_past(memory, position),
            twins=Twins.start(descent, position.learner, memory.size),
            recursion=recursion,
            errors=errors,
        )

    def hold_out(
        self, descent: Descent, data: Data, transition: Transition
    ) -> tuple[Self, Finding]:
        m, n = data.A.shape
        tick = transition.tick
        curvature = transition.derivatives.curvature
        assert curvature is not None
        draws = self.errors is not None or may_be_noisy(descent)
        by_slot = (self.recursion, self.twins, self.errors)
        opening = self.past.opened(tick, self.recursion.rho_iterate, by_slot)
        recursion, twins, errors = opening.others
        slot = opening.slot
        rho_point = recursion.rho_point

        recursion, tau_tilde = recursion.tau_row(slot, curvature, m / n, draws)
        u = -by_output(transition.derivatives.slope)
        feedback = Feedback(tau_tilde=tau_tilde.value, u=u, u_sums=opening.past.u)
        jacobian, twins, jumped = update_jacobian(descent, transition.update, twins, slot, feedback)
        with_jump = None if twins is None else twins.corrected
        recursion, rho_tilde = recursion.rho_row(
            descent, tick, slot, jacobian, tau_tilde.value, draws, with_jump
        )
        past, found = _solve(
            opening,
            transition,
            tau_tilde=tau_tilde.value,
            rho_tilde=rho_tilde,
            divisor=tau_tilde.value,
            jumped=jumped,
        )

        if errors is not None:
            errors, relative, rho_tilde = errors.extend(slot, tau_tilde, rho_point, rho_tilde)
            error = CorrectionError(
                rows=relative.reshape(*relative.shape[:2], -1), sums=as_matrix(past.solved.sums[1])
            )
            found = found._replace(rho_tilde=rho_tilde, correction_error=error)
        engine = dataclasses.replace(
            self, past=past, twins=twins, recursion=recursion, errors=errors
        )
        return engine, _finding(descent, transition, found)

    def adapted(self, descent: Descent, data: Data) -> Self:
        recursion = self.recursion.widened(*_distinct_units(descent, data))
        return dataclasses.replace(self, recursion=recursion)

    @property
    def table_dtype(self) -> np.dtype:
        return self.recursion.table_dtype

    def _with_slots(self, size: int) -> Self:
        errors = None if self.errors is None else self.errors.with_room(size)
        return dataclasses.replace(self, recursion=self.recursion.with_room(size), errors=errors)

    def _carried_through(self, t: Array, jacobian: Array) -> Self:
        return dataclasses.replace(self, recursion=self.recursion.restarted(t, jacobian))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ProbeEngine(OnsagerEngine):
    """The same quantities for correlated features, from random probes of the actual A.

    Attributes:
        probed: The probes and their responses.
        projection_diagonal: (m,), the diagonal of the projection P off the columns of A, if R is
            to be solved from tr PK in place of τ̃. Debiasing needs that for an unknown covariance.
    """

    probed: Probed
    projection_diagonal: Array | None

    @classmethod
    def start(
        cls,
        descent: Descent,
        data: Data,
        position: Position,
        memory: Memory,
        *,
        probes: Array,
        projected: Array,
        projection_diagonal: Array | None,
    ) -> Self:
        """With (P, m) probes, and the same after any projection."""
        probed = Probed.start(
            data.A,
            probes,
            projected,
            size=memory.size,
            k=descent.outputs or 1,
            components=len(state_components(descent, position.learner)),
        )
        return cls(
            past=_empty_past(memory, position),
            twins=Twins.start(descent, position.learner, memory.size),
            probed=probed,
            projection_diagonal=projection_diagonal,
        )

    def hold_out(
        self, descent: Descent, data: Data, transition: Transition
    ) -> tuple[Self, Finding]:
        tick = transition.tick
        curvature = transition.derivatives.curvature
        assert curvature is not None
        opening = self.past.opened(tick, self.probed.rho_iterate, (self.probed, self.twins))
        probed, twins = opening.others
        slot = opening.slot

        jacobian, twins, jumped = update_jacobian(descent, transition.update, twins, slot)
        exact = self.past.slots is None
        probed, rows = probed.extend(descent, tick, slot, data.A, curvature, jacobian, exact)
        divisor = rows.tau_tilde
        if self.projection_diagonal is not None:
            # The diagonal block of tr PK needs no probe.
            diagonal = -curvature @ self.projection_diagonal
            divisor = jnp.where(in_slot(slot, self.past.size), diagonal[:, None], rows.projected)
        past, found = _solve(
            opening,
            transition,
            tau_tilde=rows.tau_tilde,
            rho_tilde=rows.rho_tilde,
            divisor=divisor,
            jumped=jumped,
        )

        if len(curvature) == 1:
            found = found._replace(divided_by=curvature)
        engine = dataclasses.replace(self, past=past, twins=twins, probed=probed)
        return engine, _finding(descent, transition, found)

    @property
    def table_dtype(self) -> np.dtype:
        return self.probed.tangents.dtype

    def _with_slots(self, size: int) -> Self:
        return dataclasses.replace(self, probed=self.probed.with_room(size))

    def _carried_through(self, t: Array, jacobian: Array) -> Self:
        return dataclasses.replace(self, probed=self.probed.restarted(jacobian))
