"""Turning flags into errors and warnings."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gdinfer._arguments import traced
from gdinfer._flags import CAUSES, ERRORS, UNSTABLE, Flag


class InferenceWarning(UserWarning):
    """Some of the results cannot be trusted; the message says which and why."""


def steps_text(mask: Any, steps: Any = None) -> str:
    """Name the steps at which a mask is set. Its last axis runs over `steps`, which are 1, 2, … by default."""
    mask = np.asarray(mask)
    rows = np.flatnonzero(mask.reshape(-1, mask.shape[-1]).any(0))
    numbers = (
        np.arange(1, mask.shape[-1] + 1)
        if steps is None
        else np.asarray(steps).reshape(-1, mask.shape[-1])[0]
    )
    runs = np.split(numbers[rows], np.flatnonzero(np.diff(rows) > 1) + 1)
    parts = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
    return ("step " if len(rows) == 1 else "steps ") + ", ".join(
        parts[:5] + ["..."] * (len(parts) > 5)
    )


def describe(flags: Any, steps: Any = None, among: int = -1) -> list[str]:
    """One sentence per distinct cause that is flagged."""
    flags = np.asarray(flags)
    flags = np.where(flags & Flag.OPTIMIZER_JUMPS, flags & ~Flag.UPDATE_JUMPS.value, flags)
    found = {
        CAUSES[flag]: flags & flag != 0 for flag in Flag if flag & among and (flags & flag).any()
    }
    return [f"At {steps_text(mask, steps)}: {cause}" for cause, mask in found.items()]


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


def report(flags: Any, advise: Callable[[], str], steps: Any = None) -> None:
    """Raise or warn, unless the flags are traced. `advise` says what to do about instability."""
    if traced(flags) or not (flags := np.asarray(flags)).any():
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
