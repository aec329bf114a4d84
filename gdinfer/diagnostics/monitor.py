"""The one sequence of checks, which follows a run on data or on particles step by step."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdinfer._devices import to_host
from gdinfer._flags import SPOILS_ALL, Flag
from gdinfer._kernels import by_output
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.rows import is_flat, row_losses
from gdinfer.descent.step import Position, Update
from gdinfer.diagnostics.coupling import probe_coupling
from gdinfer.diagnostics.departures import Departures
from gdinfer.diagnostics.effects import tolerated_error
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.head import head_error, initial_response
from gdinfer.diagnostics.info import StepInfo
from gdinfer.diagnostics.precision import coarse_memory, is_erratic, noisy_intervals, noisy_risk
from gdinfer.diagnostics.smoothness import probe_loss, probe_optimizer, probe_prox, target_flags
from gdinfer.diagnostics.stability import Motion, loss_ceiling, stable
from gdinfer.diagnostics.start import identical_units
from gdinfer.engine.findings import OnsagerFinding
from gdinfer.onsager.linearisation import may_couple

# The mean square swing of the predictions, in units of σ², from which coverage suffers.
_HARMFUL_SWING = 0.16
_SMALL_BATCH = 64  # rows, below which the batch is the likely cause of an unclear mean curvature


class Monitor(NamedTuple):
    """What the checks remember, so that a step's verdict never depends on later steps.

    Attributes:
        flags: Those that hold from here on.
        kinked: Whether a probe has met a kink, which rules out derivatives of the results.
        first: The predictions at which the update rule began.
        onsager_term: The latest step's fitted values less its held-out predictions.
        ceiling: The training loss that counts as divergence.
        motion: How the iterate has been moving.
        suspect: Where an optimiser is linearised, the update that is next probed for a jump: the
            latest that its twins found to jump, if any.
        pending: Whether there was one.
        jumps: How many probed updates jumped.
        departures: How far A is from what the recursion assumes. None with folds and on particles.
        head_response: (p,), how much each number of a head has responded to a single row. None
            without a head, and with folds.
    """

    flags: Array
    kinked: Array
    first: Array
    onsager_term: Array
    ceiling: Array
    motion: Motion
    suspect: Update | None
    pending: Array
    jumps: Array
    departures: Departures | None = None
    head_response: Array | None = None

    @classmethod
    def start(
        cls,
        descent: Descent,
        position: Position,
        coefficients: Array,
        linearised: bool = True,
        departures: Departures | None = None,
    ) -> Self:
        """A monitor for `accepting` to complete.

        Args:
            descent: The algorithm.
            position: Where it starts.
            coefficients: All of them; on particles, `position` holds only one copy.
            linearised: Whether the engine needs derivatives.
            departures: What `check_start` measured of A.
        """
        zero = jnp.zeros((), position.fitted.dtype)
        count = jnp.zeros((), jnp.int32)
        suspect = None
        if linearised and descent.optimizer is not None:
            tick = Tick(step=count, step_size=zero, momentum=zero)
            suspect = Update(learner=position.learner, move=position.learner.iterate, tick=tick)
        monitor = cls(
            flags=count,
            kinked=jnp.array(False),
            first=position.fitted,
            onsager_term=jnp.zeros_like(position.fitted),
            ceiling=zero,
            motion=Motion.start(coefficients),
            suspect=suspect,
            pending=jnp.array(False),
            jumps=count,
            departures=departures,
            head_response=initial_response(position.learner.iterate.head) if linearised else None,
        )
        return lax.stop_gradient(monitor)

    def restarted(self, descent: Descent, position: Position, linearised: bool) -> Self:
        """For another update rule, which begins at `position`. Earlier verdicts stand."""
        coefficients = position.learner.iterate.coefficients
        fresh = self.start(descent, position, coefficients, linearised, self.departures)
        if jax.tree.map(len, self.head_response) == jax.tree.map(len, fresh.head_response):
            fresh = fresh._replace(head_response=self.head_response)
        return fresh._replace(flags=self.flags, kinked=self.kinked, onsager_term=self.onsager_term)

    def pruned(self) -> Self:
        """Without the checks that its values show can never fail, so that they are not compiled."""
        if self.departures is None or jax.tree.map(to_host, self.departures).any():
            return self
        return self._replace(departures=None)

    def accepting(self, descent: Descent, y: PyTree, flags: Array | int = 0) -> Self:
        """Take in a loss and responses, which may be new, and the `flags` of `start`'s checks."""
        losses = row_losses(descent, self.first, y, descent.head_values, jnp.int32(0))
        return self._replace(
            flags=self.flags | flags | target_flags(descent, y),
            ceiling=lax.stop_gradient(loss_ceiling(losses)),
        )

    def check(
        self, descent: Descent, y: PyTree, info: StepInfo, sized: bool = True
    ) -> tuple[Self, Array]:
        """Judge one step. Return the monitor after it, and the step's flags.

        Without `sized`, the number of coordinates is not the real n.
        """
        descent, y, info = lax.stop_gradient((descent, y, info))
        motion = self.motion.observe(info.change, info.train_loss, self.ceiling)
        diverged = motion.diverged | ~jnp.isfinite(info.risk.mean)
        monitor = self._replace(motion=motion, flags=self.flags | raised(diverged, Flag.DIVERGED))
        if info.onsager is not None:
            monitor = monitor._check_recursion(descent, info, info.onsager)
            monitor = monitor._check_smoothness(descent, y, info, info.onsager, sized)
            monitor = monitor._check_bias(descent, y, info)
        passing = jnp.where(stable(monitor.flags), _passing_flags(descent, info), 0)
        return monitor, monitor.flags | passing

    def _check_recursion(self, descent: Descent, info: StepInfo, found: OnsagerFinding) -> Self:
        """Whether the recursion still describes descent."""
        transition = info.transition
        derivatives = transition.derivatives
        assert derivatives.curvature is not None
        variance = _residual_variance(info, found)
        flat = is_flat(derivatives.curvature)

        flags = self.flags | raised(found.overflowed, Flag.MEMORY_FULL)
        if found.divided_by is not None:
            vanished = is_flat(found.divided_by) & is_flat(-found.divided_by)
            flags |= raised(vanished & derivatives.slope.any(), Flag.UNRESOLVED)
        # Optimisers and minibatches jitter by design, and the recursion follows them.
        if descent.optimizer is None and not descent.minibatch:
            swing = self.motion.swing(transition.before.fitted, transition.after.fitted)
            harmful = swing > _HARMFUL_SWING * variance
            flags |= raised(harmful & ~self.motion.diverged, Flag.OSCILLATING)

        imprecise = (
            noisy_risk(descent, info, found, self.flags)
            | noisy_intervals(info, found, flat)
            | coarse_memory(descent, info, found)
        )
        term = info.onsager_term
        if term is None:
            term = self.onsager_term
        else:
            erratic = is_erratic(info, term, self.onsager_term, variance)
            # From an independent start, the first term is about as large as the first move.
            fitted = (info.clock.step == 0) | (flags & Flag.FITTED_START != 0)
            imprecise |= raised(erratic & fitted, Flag.FITTED_START)
            imprecise |= raised(erratic & ~fitted, Flag.NOISY)
        flags |= jnp.where(stable(flags), imprecise, 0)
        return self._replace(flags=flags, onsager_term=term)

    def _check_bias(self, descent: Descent, y: PyTree, info: StepInfo) -> Self:
        """On data, whether the design or a trained head has moved the risk too far."""
        if info.held_out is None:
            return self
        flags = jnp.zeros_like(self.flags)
        if self.departures is not None:
            flags |= self.departures.step_flags(descent, y, info)
        response = self.head_response
        if response is not None:
            response, error = head_error(descent, y, info, response)
            flags |= raised(error > tolerated_error(info), Flag.LARGE_HEAD)
        # The estimates rest on the held-out predictions, so they mean nothing once those are wrong.
        flags = jnp.where(self.flags & SPOILS_ALL == 0, flags, 0)
        return self._replace(flags=self.flags | flags, head_response=response)

    def _check_smoothness(
        self, descent: Descent, y: PyTree, info: StepInfo, found: OnsagerFinding, sized: bool
    ) -> Self:
        """Probe a user's functions for jumps and for coupling."""
        monitor = self
        if self.suspect is not None:
            newer = found.jumped | ~self.pending
            suspect = jax.tree.map(
                lambda new, old: jnp.where(newer, new, old), info.transition.update, self.suspect
            )
            monitor = self._replace(
                suspect=suspect,
                pending=self.pending | found.jumped,
                kinked=self.kinked | found.jumped,
            )
        if descent.loss.known_continuous and not may_couple(descent):
            return monitor
        # Probes are dear, so they come at steps 1, 2, 4, 8, … and at the last.
        entry = info.clock.entry
        last = entry == descent.steps - 1 if info.last is None else info.last
        due = (entry & (entry + 1) == 0) | last
        return lax.cond(due, lambda: monitor._probed(descent, y, info, sized), lambda: monitor)

    def _probed(self, descent: Descent, y: PyTree, info: StepInfo, sized: bool) -> Self:
        transition = info.transition
        learner, move, tick = transition.update
        flags = jnp.zeros_like(self.flags)
        kinked = self.kinked
        jumps = self.jumps
        if not descent.loss.known_continuous:
            predictions = jnp.stack([self.first, transition.before.fitted, transition.after.fitted])
            found, kink = probe_loss(descent, predictions, y, learner.point.head, tick.step)
            flags |= found
            kinked |= kink
        if descent.prox is not None and not descent.prox.known_continuous:
            found, kink = probe_prox(descent, learner.point.coefficients + move.coefficients, tick)
            flags |= found
            kinked |= kink
        if may_couple(descent):
            mixes, couples = probe_coupling(descent, learner, move, tick)
            flags |= raised(mixes, Flag.COUPLED)
            if not sized:
                flags |= raised(couples, Flag.NEEDS_SIZE)
        if self.suspect is not None:
            jumped, kink = probe_optimizer(descent, *self.suspect)
            # The twins account for one jump, but not for jumps that feed on each other.
            jumps += jumped & self.pending
            flags |= raised(jumps > 1, Flag.UPDATE_JUMPS | Flag.OPTIMIZER_JUMPS)
            kinked |= kink
        return self._replace(
            flags=self.flags | jnp.where(stable(self.flags), flags, 0),
            kinked=kinked,
            pending=jnp.array(False),
            jumps=jumps,
        )


def _residual_variance(info: StepInfo, found: OnsagerFinding) -> Array:
    """The paper's σ², averaged over the outputs."""
    if info.debiased is not None and info.uses_residuals:
        return jnp.diag(info.debiased.covariance).mean()
    return found.ratio * jnp.mean(found.scores**2)


def _is_small_batch(info: StepInfo) -> Array:
    """Whether only a few rows entered the gradient, though many more have a slope."""
    in_batch = by_output(info.transition.derivatives.slope).any(0).sum()
    return (in_batch < _SMALL_BATCH) & (2 * in_batch < info.risk.slope.any(0).sum())


def _passing_flags(descent: Descent, info: StepInfo) -> Array:
    """The flags that concern this step's intervals alone, and do not last."""
    derivatives = info.transition.derivatives
    if info.debiased is not None and info.debiased.flat is not None:
        flat = info.debiased.flat
    else:
        assert derivatives.curvature is not None
        flat = is_flat(derivatives.curvature)
    flags = raised(flat, Flag.FLAT)
    if info.held_out is not None and info.uses_residuals:
        flags |= raised(flat & _is_small_batch(info), Flag.SMALL_BATCH)
    if (descent.outputs or 1) == 1:
        return flags
    same = identical_units(info.transition.before.learner.iterate.coefficients, derivatives.slope)
    return jnp.where(same, Flag.IDENTICAL_UNITS.value, flags)
