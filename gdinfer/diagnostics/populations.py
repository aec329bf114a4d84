"""The checks that only state evolution needs, on its populations of particles."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from gdinfer._flags import Flag
from gdinfer._kernels import quotient
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.rows import row_losses
from gdinfer.descent.update import (
    Learner,
    Parameters,
    fresh_learner,
    initial_parameters,
    move_of,
    update,
)
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.smoothness import target_flags
from gdinfer.diagnostics.stability import Motion, loss_ceiling, stable
from gdinfer.onsager.linearisation import may_couple

# The spread of the cosine between the iterate and the signal that begins to show in the risk.
_APART = 0.1
# The lazy matrix's `mismatch` at which the bias of a run reaches about 1%.
HARMFUL_MISMATCH = 0.2
# What the recursion finds wrong with the paper's intervals.
_OF_RESIDUALS = Flag.FLAT | Flag.NOISY_INTERVALS | Flag.COARSE_INTERVALS


class SizeProbe(NamedTuple):
    """Finds, with no derivative, whether the update depends on the number of coordinates.

    A second learner has only the first half of them, and is given the same gradients. An update
    that treats each coordinate by itself takes both learners to the same place.
    """

    learner: Learner

    @classmethod
    def start(cls, descent: Descent, init: Array) -> "SizeProbe | None":
        """None if the update is known to treat each coordinate by itself."""
        if not may_couple(descent):
            return None
        return cls(fresh_learner(descent, initial_parameters(descent, init[: len(init) // 2])))

    def follow(
        self, descent: Descent, gradient: Parameters, tick: Tick, reached: Array
    ) -> tuple["SizeProbe", Array]:
        """Take the step that led to the coefficients `reached`; say whether the result differs."""
        half = len(self.learner.iterate.coefficients)
        gradient = gradient._replace(coefficients=gradient.coefficients[:half])
        learner = update(descent, self.learner, move_of(descent, gradient, tick), tick)
        gaps = jnp.abs(learner.iterate.coefficients - reached[:half])
        differs = (gaps > 1e-3 * jnp.abs(reached).mean()).reshape(half, -1).any(1)
        # Rounding alone may put a single coordinate on the other side of a jump.
        return SizeProbe(learner), differs.sum() > 1


class LazyStepInfo(NamedTuple):
    """One step of descent on a lazily drawn matrix.

    Attributes:
        tick: Its index, step size and momentum.
        gradient: That in all parameters.
        before: The coefficients of all particles before the step.
        after: Those after it.
        train_loss: The mean loss of the training rows after it.
        risk: That of new rows.
        mismatch: The larger of its two products', which shows a want of particles.
    """

    tick: Tick
    gradient: Parameters
    before: Array
    after: Array
    train_loss: Array
    risk: Array
    mismatch: Array


class LazyMonitor(NamedTuple):
    """The checks of descent on a lazily drawn matrix. Nothing is linearised, so they are few.

    Attributes:
        flags: Those raised so far, all of which last.
        ceiling: The training loss that counts as divergence.
        motion: How the iterate has been moving.
        size_probe: None if n is known, or cannot matter.
    """

    flags: Array
    ceiling: Array
    motion: Motion
    size_probe: SizeProbe | None

    @classmethod
    def start(cls, descent: Descent, init: Array, fitted: Array, y: PyTree, sized: bool) -> Self:
        """From the first coefficients and predictions. `sized` says whether n is known."""
        losses = row_losses(descent, fitted, y, descent.head_values, jnp.int32(0))
        return cls(
            flags=jnp.asarray(target_flags(descent, y), jnp.int32),
            ceiling=loss_ceiling(losses),
            motion=Motion.start(init),
            size_probe=None if sized else SizeProbe.start(descent, init),
        )

    def check(self, descent: Descent, info: LazyStepInfo) -> Self:
        """The monitor after a step, whose `flags` are that step's."""
        motion = self.motion.observe(info.after - info.before, info.train_loss, self.ceiling)
        flags = self.flags | raised(motion.diverged | ~jnp.isfinite(info.risk), Flag.DIVERGED)
        flags |= raised((info.mismatch > HARMFUL_MISMATCH) & stable(flags), Flag.NOISY)
        size_probe = self.size_probe
        if size_probe is not None:
            size_probe, differs = size_probe.follow(descent, info.gradient, info.tick, info.after)
            flags |= raised(differs & stable(flags), Flag.NEEDS_SIZE)
        return self._replace(flags=flags, motion=motion, size_probe=size_probe)


def with_held_out_curvature(flags: Array, flat: Array) -> Array:
    """The (T,) flags for intervals from held-out predictions, whose curvature may be `flat`."""
    flags &= ~_OF_RESIDUALS.value
    return flags | raised(flat & stable(flags) & (flags & Flag.IDENTICAL_UNITS == 0), Flag.FLAT)


def pooled_flags(flags: Array) -> Array:
    """(T,), the flags of any of the (populations, T).

    Noise in a few populations shows in the standard errors, so that flag takes a majority.
    """
    noisy = (flags & Flag.NOISY != 0).mean(0) > 0.5
    return jnp.bitwise_or.reduce(flags & ~Flag.NOISY.value, axis=0) | raised(noisy, Flag.NOISY)


def parted(iterates: Array, signal: Array) -> Array:
    """(T,), True from the step at which the populations have gone different ways.

    In the limit, descent stays on a saddle that a symmetry puts it on. Particles leave it by their
    own sampling noise, at a time that depends on their number, each population its own way.

    Args:
        iterates: (populations, T, particles) or (populations, T, particles, k).
        signal: (populations, particles) or (populations, particles, k*).
    """
    iterates = iterates.reshape(*iterates.shape[:3], -1)
    signal = signal.reshape(*signal.shape[:2], -1)
    sizes = jnp.sqrt((iterates**2).sum((2, 3)) * (signal**2).sum((1, 2))[:, None])
    cosines = quotient(jnp.einsum("ptji,pjk->ptik", iterates, signal), sizes[..., None, None])
    least = max(_APART, 8 / signal.shape[1] ** 0.5)
    ordinary = jnp.maximum(0.5 * jnp.abs(cosines.mean(0)), least)
    return (cosines.std(0, ddof=1) > ordinary).any((1, 2)).cumsum() > 0


def with_parting(flags: Array, apart: Array) -> Array:
    """The (T,) flags, with the steps at which the populations have `parted` marked as noisy."""
    return flags | raised(apart, Flag.NOISY)
