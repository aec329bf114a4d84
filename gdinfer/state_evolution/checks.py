"""The errors and warnings of `solve`. The checks behind them are in `diagnostics`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import traced
from gdinfer._flags import ONLY_INTERVALS, Flag
from gdinfer._reporting import report, steps_text, warn
from gdinfer._roughness import Roughness
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent
from gdinfer.diagnostics.derivatives import guarded, refuse_derivatives
from gdinfer.diagnostics.populations import HARMFUL_MISMATCH
from gdinfer.state_evolution.theory import NEEDS_NO_DERIVATIVES, WITHOUT_DERIVATIVES, Theory

_USE_A_GRID = "Compare a grid of values with jax.vmap."
_ROUGH_RESPONSE = (
    "gdinfer cannot differentiate state evolution in the signal or the model: the response has a "
    f"kink or a jump, and autodiff misses the particles that cross it. {_USE_A_GRID}"
)
_BATCH_FRACTION = (
    "gdinfer cannot differentiate state evolution in batch_fraction: autodiff misses the particles "
    f"that enter or leave the batch. {_USE_A_GRID}"
)
_LAZY_MATRIX = (
    "gdinfer cannot differentiate state evolution with derivatives=False or with a design: that "
    f"solver does not look for the kinks and jumps that autodiff would miss. {_USE_A_GRID}"
)


class Kinks(NamedTuple):
    """Whether descent met a kink, and how rough the model's response is."""

    descent: Array
    response: Roughness


def report_flags(theory: Theory, ratio: ArrayLike, advise: Callable[[], str]) -> None:
    """Raise or warn as `infer` does, but with the remedies that `solve` has."""
    if traced(theory.flags):
        return
    flags = np.asarray(theory.flags)
    silent = 0
    if theory.debias == "held_out":
        silent |= ONLY_INTERVALS  # These show as NaN in the bias and in σ.
    if not theory.derivatives:
        silent |= Flag.NOISY.value
    try:
        report(flags, advise, theory.steps, among=~silent)
    except ValueError as error:
        if not (flags & NEEDS_NO_DERIVATIVES).any():
            raise
        raise ValueError(f"{error} {WITHOUT_DERIVATIVES}") from None
    too_few = flags & silent & Flag.NOISY != 0
    if too_few.any():
        warn(
            f"At {steps_text(too_few, theory.steps)}: There are too few particles for so many "
            "steps at a ratio so far from 1. These steps are False in `valid`. "
            f"Take particles={_enough_particles(theory, ratio):_}."
        )


def _enough_particles(theory: Theory, ratio: ArrayLike) -> int:
    """So many that the lazy matrix is accurate even if every step adds new directions."""
    lopsidedness = max(np.asarray(ratio).item(), 1 / np.asarray(ratio).item())
    vectors = (int(np.asarray(theory.steps)[-1]) + 2) * (theory.outputs or 1)
    particles = theory.populations * vectors * lopsidedness / HARMFUL_MISMATCH
    return 1000 * math.ceil(particles / 1000)


def warn_if_parted(apart: Array, steps: ArrayLike | None) -> None:
    if not traced(apart) and np.any(apart):
        warn(
            f"At {steps_text(apart, steps)}: The populations have gone different ways. Descent "
            "starts on a saddle and leaves it by chance, at a step that depends on n, so the limit "
            "does not predict it. Give an init that overlaps the signal, or use "
            "experiments.replicate. These steps are False in `valid`."
        )


def warn_if_jumps(jumps: Array) -> None:
    if not traced(jumps) and jumps:
        warn(
            'The response jumps, so delta_method="derivative" gives a wrong delta, bias and risk. '
            'Use "auto".'
        )


def guard_derivatives(
    theory: Theory, descent: Descent, data: PyTree, kinks: Kinks | None
) -> Theory:
    """The theory, which raises where autodiff would get its derivative wrong.

    `data` holds the signal and the model. `kinks` is None if nothing was probed for them.
    """
    if kinks is None:
        return refuse_derivatives(theory, True, _LAZY_MATRIX)
    refuse_derivatives(data, kinks.response.jump | kinks.response.kink, _ROUGH_RESPONSE)
    refuse_derivatives(descent.batch_fraction, descent.minibatch, _BATCH_FRACTION)
    return guarded(descent, kinks.descent, theory)
