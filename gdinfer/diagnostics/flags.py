"""What can be wrong with a step, and how to say it."""

import enum
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arrays import traced


class InferenceWarning(UserWarning):
    """Some of the results cannot be trusted; the message says which and why."""


class Flag(enum.IntFlag):
    """The bits of `Path.flags` and `Theory.flags`.

    Attributes:
        DIVERGED: The loss blew up, or something is not finite.
        OSCILLATING: The iterates swing back and forth without settling.
        LOSS_JUMPS: The derivative of the loss jumps.
        UPDATE_JUMPS: The prox or the optimiser's update jumps.
        COUPLED: The update couples coordinates.
        BAD_TARGETS: y is outside what the loss accepts.
        BAD_SCALE: A is not scaled as assumed.
        STRONGLY_CORRELATED: The columns of A are far from independent.
        CORRELATED: The columns of A are not independent. The risk may still be close.
        FLAT: The mean curvature is not clearly positive. The risk still holds.
        KINK: Autodiff is wrong at an exact 0. Derivatives were taken beside it, so all results hold.
        WRONG_COVARIANCE: A does not match the covariance given to `Correlated`. The risk still holds.
        UNRESOLVED: With `Correlated`, a step so far had no curvature to measure the matrices by.
        POOR_APPROXIMATION: With `approximate=True`, the matrices change too abruptly to extrapolate.
    """

    DIVERGED = 1
    OSCILLATING = 2
    LOSS_JUMPS = 4
    UPDATE_JUMPS = 8
    COUPLED = 16
    BAD_TARGETS = 32
    BAD_SCALE = 64
    STRONGLY_CORRELATED = 128
    CORRELATED = 256
    FLAT = 512
    KINK = 1024
    WRONG_COVARIANCE = 2048
    UNRESOLVED = 4096
    POOR_APPROXIMATION = 8192


UNSTABLE = Flag.DIVERGED | Flag.OSCILLATING
SPOILS_INTERVALS = sum(flag for flag in Flag if flag is not Flag.KINK)
SPOILS_ALL = SPOILS_INTERVALS - Flag.CORRELATED - Flag.FLAT - Flag.WRONG_COVARIANCE

ERRORS = {
    Flag.BAD_TARGETS: "y is outside what the loss accepts. The logistic loss takes labels -1 and +1, so pass "
    "2 * y - 1 for 0/1 labels; the Poisson loss takes counts of at least 0.",
    Flag.COUPLED: "The update couples coordinates, as global-norm clipping, L-BFGS or a projection on a ball do, "
    "and the theory then fails. Use a coordinate-wise prox and optimiser, such as optax.clip or prox.box.",
    Flag.LOSS_JUMPS: "The derivative of the loss jumps, as for the absolute, quantile or hinge loss. Autodiff "
    "misses a jump, so tau would be wrong. Use a smooth loss: losses.pseudo_huber, smoothed_quantile or logistic.",
    Flag.UPDATE_JUMPS: "The prox or the optimiser's update jumps, as a hard threshold or a sign does. Autodiff "
    "misses a jump, so rho would be wrong. Use a continuous one such as prox.l1; with prox.mcp or prox.scad, "
    "lower the step size or raise gamma.",
}
_CORRELATED = (
    "The columns of A do not look independent with mean 0 and equal variance, so the intervals do not hold and "
    "the risk may be off. Standardise the columns and pass design=gdinfer.Correlated(); gdinfer.check_design(A) "
    "gives details."
)
CAUSES = ERRORS | {
    Flag.DIVERGED: "Descent diverged. Lower the step size.",
    Flag.OSCILLATING: "Descent oscillates without settling, and the estimates drift from the truth. "
    "Lower the step size.",
    Flag.BAD_SCALE: "A is not scaled as assumed: its entries must have variance 1/n. "
    "Standardise the columns and divide by sqrt(n).",
    Flag.STRONGLY_CORRELATED: _CORRELATED,
    Flag.CORRELATED: _CORRELATED,
    Flag.FLAT: "The mean curvature of the loss is near 0 or negative, so the intervals do not hold; the risk does. "
    "Use other steps, start nearer to the signal, or widen the quadratic part of the loss.",
    Flag.WRONG_COVARIANCE: "A does not match the covariance given, so the intervals do not hold; the risk does. "
    "Give the covariance of a row of sqrt(n) * A, with centred columns, or give none.",
    Flag.UNRESOLVED: "The mean curvature of the loss vanished at a step, so the correlated form cannot measure "
    "rho from there on. Widen the quadratic part of the loss, or use cross_validate for the risk.",
    Flag.POOR_APPROXIMATION: "The Onsager matrices change too abruptly to be extrapolated. Drop approximate=True.",
    Flag.KINK: "Autodiff gives a wrong derivative of the loss or prox at a kink at exactly 0, which this run hit. "
    "Derivatives were taken just beside it, so the results hold. Use jax.nn.softplus or jnp.where to avoid this.",
}


def raised(condition: Any, flag: Flag) -> Array:
    """The flag's bit where `condition` holds."""
    return jnp.where(condition, np.int32(flag), np.int32(0))


def steps_text(mask: Any) -> str:
    """Name the steps at which a mask, with the steps on its last axis, is set."""
    mask = np.asarray(mask)
    steps = np.flatnonzero(mask.reshape(-1, mask.shape[-1]).any(0)) + 1
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    parts = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
    return ("step " if len(steps) == 1 else "steps ") + ", ".join(parts[:5] + ["..."] * (len(parts) > 5))


def describe(flags: Any, among: int = -1) -> list[str]:
    """One sentence per distinct cause that is flagged."""
    flags = np.asarray(flags)
    found = {CAUSES[flag]: flags & flag != 0 for flag in Flag if flag & among and (flags & flag).any()}
    return [f"At {steps_text(mask)}: {cause}" for cause, mask in found.items()]


def warn(message: str, category: type[Warning] = InferenceWarning) -> None:
    """Warn at the first caller outside this package."""
    package, frame, level = str(Path(__file__).parents[1]), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def raise_errors(flags: np.ndarray) -> None:
    """Raise for the flags that mean that the problem itself is ill-posed."""
    for flag, message in ERRORS.items():
        if (flags & flag).any():
            raise ValueError(message)


def report(flags: Any, advise: Callable[[], str]) -> None:
    """Raise or warn, unless the flags are traced. `advise` says what to do about instability."""
    if traced(flags) or not (flags := np.asarray(flags)).any():
        return
    unstable = flags & UNSTABLE != 0
    # Advice comes first: it raises for non-finite input, which can set any flag.
    advice = advise() if unstable.any() else ""
    raise_errors(flags)
    if unstable.any():
        cause = CAUSES[Flag.DIVERGED if (flags & Flag.DIVERGED).any() else Flag.OSCILLATING]
        warn(f"At {steps_text(unstable)}: {cause} {advice} These steps are False in `valid`; earlier ones are kept.")
    for message in describe(flags, ~UNSTABLE):
        warn(message)
