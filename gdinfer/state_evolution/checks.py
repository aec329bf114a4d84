"""What can go wrong in state evolution alone. The checks that it shares with data are those of `Monitor`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import traced
from gdinfer._flags import Flag
from gdinfer._kernels import quotient
from gdinfer._reporting import steps_text, warn
from gdinfer.diagnostics.flags import raised

_APART = (
    0.1  # the spread of a cosine between the iterate and the signal that begins to show in the risk
)

ROUGH_RESPONSE = (
    "gdinfer cannot differentiate state evolution in the signal or the model: the response has a kink or a jump, and "
    "autodiff misses the particles that cross it. Compare a grid of values with jax.vmap."
)
BATCH_FRACTION = (
    "gdinfer cannot differentiate state evolution in batch_fraction: autodiff misses the particles that jump into the "
    "batch. Compare a grid of values with jax.vmap."
)


def pooled_flags(flags: Array) -> Array:
    """The flags of any population. Noise in a few shows in the standard errors, so that flag takes a majority."""
    noisy = (flags & Flag.NOISY != 0).mean(0) > 0.5
    return jnp.bitwise_or.reduce(flags & ~Flag.NOISY.value, axis=0) | raised(noisy, Flag.NOISY)


def parted(iterates: Array, signal: Array) -> Array:
    """(T,), True from the step at which the populations have gone different ways.

    In the limit, descent stays on a saddle that a symmetry puts it on. Particles leave it by their own sampling noise,
    at a time that depends on their number, each population in its own direction.

    Args:
        iterates: (populations, T, particles) or (populations, T, particles, k).
        signal: (populations, particles) or (populations, particles, k*).
    """
    iterates, signal = (
        iterates.reshape(*iterates.shape[:3], -1),
        signal.reshape(*signal.shape[:2], -1),
    )
    sizes = jnp.sqrt((iterates**2).sum((2, 3)) * (signal**2).sum((1, 2))[:, None])
    cosines = quotient(jnp.einsum("ptji,pjk->ptik", iterates, signal), sizes[..., None, None])
    ordinary = jnp.maximum(0.5 * jnp.abs(cosines.mean(0)), max(_APART, 8 / signal.shape[1] ** 0.5))
    return (cosines.std(0, ddof=1) > ordinary).any((1, 2)).cumsum() > 0


def warn_if_parted(apart: Any, steps: Any) -> None:
    if not traced(apart) and np.any(apart):
        warn(
            f"At {steps_text(apart, steps)}: The populations have gone different ways. Descent starts on a saddle and "
            "leaves it by chance, at a step that depends on n, so the limit does not predict it. Give an init that "
            "overlaps the signal, or use experiments.replicate. These steps are False in `valid`."
        )


def warn_if_jumps(jumps: Any) -> None:
    if not traced(jumps) and jumps:
        warn(
            'The response jumps, so delta_method="derivative" gives a wrong delta, bias and risk. Use "auto".'
        )
