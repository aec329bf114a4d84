"""From the arguments of `solve` to the size of a population and its coordinate particles."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import count
from gdinfer._devices import require_bytes
from gdinfer._functions import Function, as_function, require_length, result_shape, vector_lengths
from gdinfer._recording import Recording
from gdinfer._sampling import Sampler, sample
from gdinfer.descent import Descent
from gdinfer.descent.inputs import coefficients, vector_or_sampler
from gdinfer.inference.footprint import run_bytes
from gdinfer.intervals.designs import Correlated
from gdinfer.onsager.linearisation import may_couple
from gdinfer.onsager.memory import Memory
from gdinfer.state_evolution.population import Layout

# The values of a signal or a start, or a sampler of them.
Law: TypeAlias = Array | Function

_PER_GAUSSIAN = 4  # particles, so that the draws can be orthonormal and still look normal
_PER_HEAD_NUMBER = 100  # particles, so that a head hardly fits their sampling noise

_BY_PARTS = {"auto": (False, True), "derivative": (False, False), "parts": (True, True)}


class SolverChoice(NamedTuple):
    """The choice of solver.

    Attributes:
        derivatives: Whether to run the Onsager recursion.
        debias: "residuals" or "held_out".
        by_parts: (2,), whether the recursion finds δ by parts for a smooth response, and whether
            for one that jumps.
    """

    derivatives: bool
    debias: str
    by_parts: np.ndarray


def choose_method(
    derivatives: bool | None,
    design: Correlated | None,
    debias: str | None,
    delta_method: str,
    memory: int | str | None,
) -> SolverChoice:
    """Fill in the defaults of these arguments of `solve`, and refuse those that conflict."""
    if derivatives is not None and not isinstance(derivatives, bool | np.bool_):
        raise TypeError(f"derivatives must be True or False, but is {derivatives!r}.")
    if debias not in (None, "residuals", "held_out"):
        raise ValueError(f'debias must be "residuals" or "held_out", but is {debias!r}.')
    if delta_method not in tuple(_BY_PARTS):
        raise ValueError(
            f'delta_method must be "auto", "derivative" or "parts", but is {delta_method!r}.'
        )
    by_parts = np.array(_BY_PARTS[delta_method])
    if derivatives is None:
        derivatives = design is None
    if derivatives and design is not None:
        raise ValueError(
            "The solver with derivatives is for independent features. With a design, pass "
            "derivatives=False or leave it out."
        )
    if derivatives:
        return SolverChoice(derivatives=True, debias=debias or "residuals", by_parts=by_parts)

    conflicts = {
        'debias="residuals"': debias == "residuals",
        'delta_method="derivative"': delta_method == "derivative",
        f"memory={memory!r}": memory not in (None, "exact"),
    }
    for argument, given in conflicts.items():
        if given:
            raise ValueError(
                f"{argument} belongs to the Onsager recursion, which does not run with "
                "derivatives=False or with a design. Leave it out."
            )
    return SolverChoice(derivatives=False, debias="held_out", by_parts=by_parts)


def known_covariance(design: Correlated | None) -> ArrayLike | None:
    """The covariance of the features, or None if they are independent."""
    if design is None:
        return None
    if not isinstance(design, Correlated):
        raise TypeError(
            "design must be None, for independent features, or Correlated(covariance), but is a "
            f"{type(design).__name__}."
        )
    if design.covariance is None:
        raise ValueError(
            "State evolution has no data from which to learn the covariance of the features. "
            "Give it: design=Correlated(covariance)."
        )
    return design.covariance


def named_metrics(
    metrics: Mapping[str, Callable[..., ArrayLike]] | None,
) -> dict[str, Function] | None:
    """The checked `metrics`."""
    if metrics is None:
        return None
    if not isinstance(metrics, Mapping) or not all(isinstance(name, str) for name in metrics):
        raise TypeError(
            "metrics must be a dict from names to functions (prediction, target), such as "
            '{"error": gdinfer.losses.zero_one()}.'
        )
    functions = {
        name: as_function(metric, f"metrics[{name!r}]") for name, metric in metrics.items()
    }
    for name, function in functions.items():
        require_no_rows(function, f"the metric {name!r}")
    return functions


def require_no_rows(function: Function, role: str) -> None:
    """Refuse a loss or metric with one parameter per row of A."""
    if vector_lengths(function):
        raise ValueError(
            f"State evolution has no data set, so each parameter of {role} must be a single "
            "number, not one per row."
        )


def coordinates(
    descent: Descent,
    signal: ArrayLike | Sampler,
    init: ArrayLike | Sampler | None,
    covariance: ArrayLike | None,
) -> tuple[Law, Law | None, int | None]:
    """The checked signal and start, and the number n of features if any argument tells it."""
    signal_law = vector_or_sampler(signal, "signal")
    init_law = None if init is None else vector_or_sampler(init, "init")
    arguments = {"signal": signal_law, "init": init_law, "the covariance": covariance}
    lengths = {
        name: len(value)
        for name, value in arguments.items()
        if isinstance(value, Array | np.ndarray)
    }
    if len(set(lengths.values())) > 1:
        sizes = " and ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"The numbers of features must match, but {sizes}.")
    if isinstance(init_law, Array):
        init_law = coefficients(init_law, "init", len(init_law), descent, init_law.dtype)

    known = list(lengths.values())
    if descent.prox is not None:
        known += vector_lengths(descent.prox)
    n = known[0] if known else None
    if descent.prox is not None and n is not None:
        require_length(descent.prox, n, "coefficient")
    return signal_law, init_law, n


def lay_out(
    descent: Descent,
    n: int | None,
    *,
    particles: int,
    populations: int,
    memory: Memory | None,
    recording: Recording,
    debias: str,
) -> Layout:
    """Size the populations: whole copies of the n coordinates, and enough for their Gaussians."""
    populations = count(populations, "populations", 2)
    share = -(-count(particles, "particles") // populations)
    k = descent.outputs or 1
    if memory is None:
        gaussians = (descent.steps + 2) * k
        # Twice the usual number, so that any run is accurate at ratios from 1/2 to 2.
        share = max(share, 2 * _PER_GAUSSIAN * gaussians)
        head_numbers = sum(np.size(leaf) for leaf in descent.head_values)
        share = max(share, _PER_HEAD_NUMBER * head_numbers)
    else:
        gaussians = max(min(descent.steps, 1000), k * min(descent.steps, memory.size))
    width = max(share, _PER_GAUSSIAN * gaussians + 64)
    if n is not None:
        width += -width % n
    return Layout(
        n=n,
        width=width,
        length=n if n is not None and may_couple(descent) else width,
        populations=populations,
        memory=memory,
        recording=recording,
        debias=debias,
    )


def require_room(descent: Descent, layout: Layout, dtype: np.dtype) -> None:
    """Refuse a run that cannot fit in RAM, or on the device."""
    k = descent.outputs or 1
    width = layout.width
    kept = layout.recording.kept
    results = layout.populations * kept * k * (6 * width + 8 * kept * k) * dtype.itemsize
    remedy = "Take fewer particles, or keep fewer steps with record=."
    if layout.memory is None:
        vectors = (descent.steps + 2) * k
        # The bases, their images and the draws for them; and the factors and their inverses.
        working = vectors * (6 * width + 10 * vectors) * dtype.itemsize
        remedy += (
            " With derivatives=False the need also grows as the square of steps × outputs, so "
            "take fewer of those, or use experiments.replicate."
        )
    else:
        working = run_bytes(descent, width, width, dtype, None, layout.memory, layout.recording)
        working += layout.memory.size * k * (5 + k) * width * dtype.itemsize
    particles = layout.populations * width
    what = f"State evolution for {descent.steps:,} steps with {particles:,} particles"
    require_bytes(working + results, what, remedy)


def particles_of(
    law: Law | None, name: str, key: Array, width: int, row: tuple[int, ...], dtype: np.dtype
) -> Array:
    """`width` coordinates: zeros, copies of an array, or a sampler's draws.

    Zeros and draws have the shape `row` each, unless the sampler adds an axis of its own.
    """
    if law is None:
        return jnp.zeros((width, *row), dtype)
    if not isinstance(law, Function):
        return law[np.arange(width) % len(law)].astype(dtype)
    shape = result_shape(lambda key: jnp.asarray(law(key, (width,))), key) or ()
    if len(shape) == 2 and shape[0] == width:
        return jnp.asarray(law(key, (width,)), dtype)
    return sample(law, key, (width, *row), dtype, name)
