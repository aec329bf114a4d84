"""Turning flags into errors and warnings."""

import pathlib
import traceback
import warnings
from collections.abc import Callable

import numpy as np
from jax.typing import ArrayLike

from gdinfer._arguments import traced
from gdinfer._flags import CAUSES, ERRORS, UNSTABLE, Flag

_PACKAGE = str(pathlib.Path(__file__).parent)
_ALL = -1
_MOST_RUNS = 5  # of steps that a message lists
# Flags that are set with a more general one, whose message they replace.
_EXPLAINS = {Flag.OPTIMIZER_JUMPS: Flag.UPDATE_JUMPS, Flag.SMALL_BATCH: Flag.FLAT}


class InferenceWarning(UserWarning):
    """Some of the results cannot be trusted; the message says which and why."""


def steps_text(mask: ArrayLike, steps: ArrayLike | None = None) -> str:
    """Name the steps at which a mask is set. Its last axis runs over `steps`, or over 1, 2, …"""
    mask = np.asarray(mask)
    length = mask.shape[-1]
    places = np.flatnonzero(mask.reshape(-1, length).any(0))
    numbers = np.arange(1, length + 1) if steps is None else np.reshape(steps, (-1, length))[0]
    runs = np.split(np.asarray(numbers)[places], np.flatnonzero(np.diff(places) > 1) + 1)
    parts = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
    if len(parts) > _MOST_RUNS:
        parts = [*parts[:_MOST_RUNS], "..."]
    noun = "step" if len(places) == 1 else "steps"
    return f"{noun} {', '.join(parts)}"


def describe(flags: ArrayLike, steps: ArrayLike | None = None, among: int = _ALL) -> list[str]:
    """One sentence for each distinct cause that is flagged, of those `among` some flags."""
    flags = np.asarray(flags)
    for particular, general in _EXPLAINS.items():
        flags = np.where(flags & particular, flags & ~general.value, flags)
    masks = {CAUSES[flag]: flags & flag != 0 for flag in Flag if (flags & flag & among).any()}
    return [f"At {steps_text(mask, steps)}: {cause}" for cause, mask in masks.items()]


def warn(message: str, category: type[Warning] = InferenceWarning) -> None:
    """Warn, and let Python show the user's line and not one of this package.

    The depth of the call decides only which line is shown. From Python 3.12 on, `warnings.warn`
    can find it by itself, with `skip_file_prefixes`.
    """
    files = [entry.filename for entry in reversed(traceback.extract_stack())]
    outside = [level for level, file in enumerate(files, 1) if not file.startswith(_PACKAGE)]
    warnings.warn(message, category, stacklevel=min(outside, default=1))


def raise_errors(flags: np.ndarray) -> None:
    """Raise for the flags that mean that the problem itself is ill-posed."""
    for flag, message in ERRORS.items():
        if (flags & flag).any():
            raise ValueError(message)


def report(
    flags: ArrayLike, advise: Callable[[], str], steps: ArrayLike | None = None, among: int = _ALL
) -> None:
    """Raise or warn, unless the flags are traced.

    Args:
        flags: (T,), or a batch of such.
        advise: What says how to make an unstable run stable.
        steps: The numbers of the T steps, if they are not 1, 2, …
        among: The flags to tell of.
    """
    if traced(flags):
        return
    flags = np.asarray(flags) & among
    if not flags.any():
        return
    unstable = flags & UNSTABLE != 0
    # Advice comes first: it raises for non-finite input, which can set any flag.
    advice = advise() if unstable.any() else ""
    raise_errors(flags)
    if unstable.any():
        cause = CAUSES[Flag.DIVERGED if (flags & Flag.DIVERGED).any() else Flag.OSCILLATING]
        warn(
            f"At {steps_text(unstable, steps)}: {cause} {advice} "
            "These steps are False in `valid`; earlier ones are kept."
        )
    for message in describe(flags, steps, ~UNSTABLE):
        warn(message)
