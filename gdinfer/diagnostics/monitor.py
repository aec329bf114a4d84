"""The one sequence of checks, which follows a run on data or on particles step by step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdinfer._flags import Flag
from gdinfer.descent.description import Clock, Descent, Tick
from gdinfer.descent.rows import Derivatives, row_losses
from gdinfer.descent.update import Learner, Parameters
from gdinfer.diagnostics.coupling import probe_coupling
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.precision import (
    Precision,
    expansion,
    is_erratic,
    precision_flags,
    saddle_gain,
)
from gdinfer.diagnostics.smoothness import probe_loss, probe_optimizer, probe_prox, target_flags
from gdinfer.diagnostics.stability import Motion, is_flat, loss_ceiling, stable
from gdinfer.diagnostics.start import identical_units
from gdinfer.onsager.linearisation import may_couple

# The mean square swing of the predictions, in units of σ², from which coverage suffers.
_HARMFUL_SWING = 0.16


class Update(NamedTuple):
    """The arguments of one update."""

    learner: Learner
    move: Parameters
    tick: Tick


class Observation(NamedTuple):
    """What the checks see of one step.

    Attributes:
        update: What the update was given.
        jumped: Whether its twins straddled a jump.
        derivatives: The loss's.
        change: Of the coefficients.
        before: The predictions before the step.
        after: The predictions after it.
        train_loss: After it.
        risk: The test error after it.
        variance: The mean of σ² over the outputs.
        precision: The recursion's own errors.
        correction: On data, the predictions less the held-out ones.
    """

    update: Update
    jumped: Array
    derivatives: Derivatives
    change: Array
    before: Array
    after: Array
    train_loss: Array
    risk: Array
    variance: Array
    precision: Precision
    correction: Array | None = None


class Monitor(NamedTuple):
    """What the checks remember, so that a step's verdict never depends on later steps.

    Attributes:
        flags: Those that hold from here on.
        kinked: Whether a probe has met a kink, which rules out derivatives of the results.
        first: The predictions at which the update rule began.
        correction: The latest step's.
        ceiling: The training loss that counts as divergence.
        motion: How the iterate has been moving.
        suspect: With an optimiser, the update that is next probed for a jump: the latest that its twins
            found to jump, if any.
        pending: Whether there was one.
        jumps: How many probed updates jumped.
    """

    flags: Array
    kinked: Array
    first: Array
    correction: Array
    ceiling: Array
    motion: Motion
    suspect: Update | None
    pending: Array
    jumps: Array

    @classmethod
    def start(
        cls, descent: Descent, learner: Learner, fitted: Array, coefficients: Array
    ) -> "Monitor":
        """A monitor for `facing` to complete."""
        zero, count, no = jnp.zeros((), fitted.dtype), jnp.zeros((), jnp.int32), jnp.array(False)
        suspect = (
            None
            if descent.optimizer is None
            else Update(learner, learner.iterate, Tick(count, zero, zero))
        )
        motion = Motion.start(coefficients)
        return lax.stop_gradient(
            cls(count, no, fitted, jnp.zeros_like(fitted), zero, motion, suspect, no, count)
        )

    def facing(self, descent: Descent, y: Any) -> "Monitor":
        """Take in a loss and responses, which may be new."""
        ceiling = loss_ceiling(
            row_losses(descent, self.first, y, descent.head_values, jnp.int32(0))
        )
        return self._replace(
            flags=self.flags | target_flags(descent, y), ceiling=lax.stop_gradient(ceiling)
        )

    def check(
        self, descent: Descent, y: Any, clock: Clock, seen: Observation, sized: bool = True
    ) -> tuple["Monitor", Array]:
        """Return this step's flags too. Without `sized`, the number of coordinates is not the real n."""
        descent, y, seen = lax.stop_gradient((descent, y, seen))
        motion = self.motion.observe(seen.change, seen.train_loss, self.ceiling)
        flags = self.flags | raised(motion.diverged | ~jnp.isfinite(seen.risk), Flag.DIVERGED)
        if (
            descent.optimizer is None and not descent.minibatch
        ):  # those jitter by design, and inference follows them
            harmful = motion.swing(seen.before, seen.after) > _HARMFUL_SWING * seen.variance
            flags |= raised(harmful & ~motion.diverged, Flag.OSCILLATING)
        flat = is_flat(seen.derivatives.curvature)
        gain = jnp.where(
            flat, 0, saddle_gain(seen.derivatives, seen.correction)
        )  # `flat` has a flag, which passes
        # Momentum makes rows ring. An optimiser's own schedule makes them rough too, but that does no harm.
        precision = (
            seen.precision._replace(row_drift=0) if descent.momentum is None else seen.precision
        )
        lasting = precision_flags(precision, self.flags, expansion(descent, *seen.update), gain)
        monitor = self._replace(motion=motion)
        if seen.correction is not None:
            erratic = is_erratic(
                seen.correction,
                self.correction,
                seen.after - seen.before,
                seen.change,
                seen.variance,
            )
            # From an independent start, the first correction is about as large as the first move.
            fitted = (clock.step == 0) | (flags & Flag.FITTED_START != 0)
            lasting |= jnp.where(
                fitted, raised(erratic, Flag.FITTED_START), raised(erratic, Flag.NOISY)
            )
            monitor = monitor._replace(correction=seen.correction)
        monitor = monitor._replace(flags=flags | jnp.where(stable(flags), lasting, 0))
        if self.suspect is not None:
            newer = seen.jumped | ~self.pending
            suspect = jax.tree.map(
                lambda new, old: jnp.where(newer, new, old), seen.update, self.suspect
            )
            monitor = monitor._replace(
                suspect=suspect,
                pending=self.pending | seen.jumped,
                kinked=self.kinked | seen.jumped,
            )

        # Probes are dear, so they come at steps 1, 2, 4, 8, … and at the last.
        due = (clock.entry & (clock.entry + 1) == 0) | (clock.entry == descent.steps - 1)
        if may_couple(descent) or not descent.loss.known_continuous:
            monitor = lax.cond(
                due, lambda m: m._probed(descent, y, seen, sized), lambda m: m, monitor
            )
        passing = raised(flat, Flag.FLAT)
        if (descent.outputs or 1) > 1:
            same = identical_units(seen.update.learner.iterate.coefficients, seen.derivatives.slope)
            passing = jnp.where(same, Flag.IDENTICAL_UNITS.value, passing)
        return monitor, monitor.flags | jnp.where(stable(flags), passing, 0)

    def _probed(self, descent: Descent, y: Any, seen: Observation, sized: bool) -> "Monitor":
        learner, move, tick = seen.update
        findings: list[tuple[Array, Array | bool]] = []
        jumps = self.jumps
        if not descent.loss.known_continuous:
            predictions = jnp.stack([self.first, seen.before, seen.after])
            findings.append(probe_loss(descent, predictions, y, learner.point.head, tick.step))
        if descent.prox is not None and not descent.prox.known_continuous:
            findings.append(
                probe_prox(descent, learner.point.coefficients + move.coefficients, tick)
            )
        if may_couple(descent):
            mixes, couples = probe_coupling(descent, *seen.update)
            findings.append(
                (
                    raised(mixes, Flag.COUPLED) | raised(couples & (not sized), Flag.NEEDS_SIZE),
                    False,
                )
            )
        if self.suspect is not None:
            jumped, kinked = probe_optimizer(descent, *self.suspect)
            # The twins account for one jump, but not for jumps that feed on each other.
            jumps += jumped & self.pending
            findings.append((raised(jumps > 1, Flag.UPDATE_JUMPS | Flag.OPTIMIZER_JUMPS), kinked))
        flags, kinked = self.flags, self.kinked
        for found, kink in findings:
            flags, kinked = flags | jnp.where(stable(self.flags), found, 0), kinked | kink
        return self._replace(flags=flags, kinked=kinked, pending=jnp.array(False), jumps=jumps)
