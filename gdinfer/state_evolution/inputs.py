"""From `signal`, `init` and the counts that `solve` is given to the particles of a population."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import count
from gdinfer._devices import require_bytes
from gdinfer._functions import Function, require_length, result_shape, vector_lengths
from gdinfer._recording import Recording
from gdinfer._sampling import sample
from gdinfer.descent import Descent
from gdinfer.descent.inputs import coefficients, vector_or_sampler
from gdinfer.inference.footprint import run_bytes
from gdinfer.onsager.linearisation import may_couple
from gdinfer.onsager.memory import Memory
from gdinfer.state_evolution.population import Layout


def coordinates(descent: Descent, signal: Any, init: Any) -> tuple[Any, Any, int | None]:
    """The checked signal and start, each an array or a sampler, and n if anything tells it."""
    signal, init = (
        vector_or_sampler(signal, "signal"),
        None if init is None else vector_or_sampler(init, "init"),
    )
    lengths = [len(value) for value in (signal, init) if isinstance(value, Array)]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"signal has {lengths[0]} coordinates and init has {lengths[1]}. They must match."
        )
    if isinstance(init, Array):
        init = coefficients(init, "init", len(init), descent, init.dtype)
    n = [*lengths, *(vector_lengths(descent.prox) if descent.prox else []), None][0]
    if descent.prox is not None and n is not None:
        require_length(descent.prox, n, "coefficient")
    return signal, init, n


def lay_out(
    descent: Descent,
    n: int | None,
    particles: int,
    populations: int,
    memory: Memory,
    recording: Recording,
) -> Layout:
    """Populations of whole copies of the n coordinates, with enough particles for orthonormal draws."""
    draws = max(min(descent.steps, 1000), (descent.outputs or 1) * min(descent.steps, memory.size))
    populations = count(populations, "populations", 2)
    width = max(-(-count(particles, "particles") // populations), 4 * draws + 64)
    width += -width % (n or 1)
    return Layout(
        n, width, n if n and may_couple(descent) else width, populations, memory, recording
    )


def require_room(descent: Descent, layout: Layout, dtype: Any) -> None:
    k, width, kept = descent.outputs or 1, layout.width, layout.recording.kept
    numbers = (
        layout.populations * kept * k * (6 * width + 8 * kept * k)
        + layout.memory.size * k * (5 + k) * width
    )
    require_bytes(
        run_bytes(descent, width, width, dtype, None, layout.memory, layout.recording)
        + numbers * dtype.itemsize,
        f"State evolution for {descent.steps:,} steps with {layout.populations * width:,} particles",
        "Take fewer particles, or keep fewer steps with record=.",
    )


def particles_of(
    value: Any, name: str, key: Array, width: int, row: tuple[int, ...], dtype: Any
) -> Array:
    """`width` coordinates: copies of an array, or a sampler's draws. Each has shape `row`, unless it draws rows."""
    if value is None:
        return jnp.zeros((width, *row), dtype)
    if not isinstance(value, Function):
        return value[np.arange(width) % len(value)].astype(dtype)
    shape = result_shape(lambda key: jnp.asarray(value(key, (width,))), key) or ()
    if len(shape) == 2 and shape[0] == width:
        return jnp.asarray(value(key, (width,)), dtype)
    return sample(value, key, (width, *row), dtype, name)
