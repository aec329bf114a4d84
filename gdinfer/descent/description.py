"""`Descent`: the one description of the algorithm that every other part takes."""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from gdinfer._arguments import count, nonnegative, parameter, traced
from gdinfer._functions import Function, as_function, brief, takes
from gdinfer._types import Numeric, PyTree
from gdinfer.descent.head import HeadLayout, split_head
from gdinfer.descent.schedules import NESTEROV, Schedule

_LEAVES = (
    "loss",
    "step_size",
    "prox",
    "momentum",
    "batch_fraction",
    "intercept_init",
    "intercept_rate",
    "head_values",
    "head_rate",
)
_STRUCTURE = ("steps", "optimizer", "intercept", "minibatch", "outputs", "head_layout", "schedules")


class Clock(NamedTuple):
    """Three counts of the steps taken. They differ only in a run that has changed its `Descent`.

    Attributes:
        step: Since the start.
        age: Since the momentum or the optimiser's state was last reset; schedules read this.
        entry: Since the piece began; its arrays of T numbers are indexed by this.
    """

    step: Array
    age: Array
    entry: Array


class Tick(NamedTuple):
    """One step's index, counted from 0, its step size η and its momentum β."""

    step: Array
    step_size: Array
    momentum: Array


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Descent:
    """Proximal gradient descent on Σ_i loss(⟨A_i, μ⟩, y_i) + Σ_j penalty(μ_j).

    It is a pytree. Step sizes, momenta, the batch fraction and the parameters of built-in losses
    and proxes are leaves, so changing or vmapping them compiles nothing anew.

    Args:
        loss: A scalar JAX function `(prediction, target)`. If it takes a keyword `step`, it is
            given the step number, counted from 1; if it takes `head`, the head.
        steps: The number of steps, T.
        step_size: A number, T numbers, or a schedule: a function of the count of steps, from 0, as
            those of optax are. For a run in pieces, see `advance`.
        prox: A scalar function `(x, step_size)`, optionally with a keyword `step`. With `outputs`,
            x holds one feature's k coefficients.
        momentum: Accelerated proximal gradient: the gradient is taken at μ^t + β(μ^t − μ^{t−1}).
            Give β as a number, as T numbers, or as "nesterov" for (t − 1)/(t + 2).
        optimizer: An optax optimiser, in place of `step_size` and `momentum`. Its parameters are μ,
            or the tuple (μ, intercept, head) of those that exist. A prox then follows each update,
            with step size 1.
        batch_fraction: The chance of each row to enter each step's minibatch. Gradients are summed
            over the batch and not rescaled.
        intercept: Whether to fit an intercept, one per output, which no prox touches. Its
            gradient is the sum over rows divided by n.
        intercept_init: Where the intercept starts.
        intercept_rate: A factor on the intercept's step size or, with an optimiser, on its update.
        outputs: The number k of predictions per row. μ is then (n, k), and the loss gets a vector
            of k predictions.
        head: A pytree of further parameters, such as a network's later layers, at their starting
            values. They move as the intercept does. Of an Equinox module the arrays of floats are
            trained, of Flax NNX the `nnx.Param`s, and of Flax Linen the "params". In any other
            pytree every number is, except in a field declared as `int`. Functions, masks and
            random keys stay as they are.
        head_rate: A factor on the head's step size or, with an optimiser, on its update, weight
            decay included. 0 freezes the head.

    Example:
        >>> import gdinfer as gi
        >>> Descent(gi.losses.huber(2.0), steps=50, step_size=0.3, prox=gi.prox.l1(0.1))
        Descent(huber(delta=2), steps=50, step_size=0.3, prox=l1(strength=0.1))
    """

    loss: Function
    steps: int
    step_size: Numeric | None
    prox: Function | None
    momentum: Numeric | None
    optimizer: optax.GradientTransformation | None
    batch_fraction: Numeric
    intercept: bool
    intercept_init: Numeric
    intercept_rate: Numeric
    outputs: int | None
    head: PyTree
    head_rate: Numeric
    minibatch: bool = dataclasses.field(init=False)
    head_values: tuple[Numeric, ...] = dataclasses.field(init=False)
    head_layout: HeadLayout | None = dataclasses.field(init=False)
    # What continues `step_size` and `momentum` past step T.
    schedules: tuple[Schedule | None, Schedule | None] = dataclasses.field(init=False)
    # `dataclasses.replace` passes this on, so that a copy keeps the schedules behind its arrays.
    _original: dataclasses.InitVar[object] = property(lambda self: self)  # noqa: RUF009

    def __init__(
        self,
        loss: Callable[..., ArrayLike],
        *,
        steps: int,
        step_size: ArrayLike | Sequence[float] | Callable[..., ArrayLike] | None = None,
        prox: Callable[..., ArrayLike] | None = None,
        momentum: ArrayLike | Sequence[float] | str | None = None,
        optimizer: optax.GradientTransformation | None = None,
        batch_fraction: ArrayLike = 1.0,
        intercept: bool = False,
        intercept_init: ArrayLike | Sequence[float] = 0.0,
        intercept_rate: ArrayLike = 1.0,
        outputs: int | None = None,
        head: PyTree = None,
        head_rate: ArrayLike = 1.0,
        _original: "Descent | None" = None,
    ) -> None:
        steps = count(steps, "steps")
        _require_one_update_rule(optimizer, step_size, momentum)
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(
                "intercept must be True or False. Give its starting value as intercept_init."
            )
        fraction = parameter(
            batch_fraction, "batch_fraction", lambda f: (f > 0) & (f <= 1), "in (0, 1]"
        )
        start = parameter(intercept_init, "intercept_init")
        intercept_rate = nonnegative(intercept_rate, "intercept_rate")
        head_rate = nonnegative(head_rate, "head_rate")
        outputs = None if outputs is None else count(outputs, "outputs")
        scalars = (fraction, intercept_rate, head_rate)
        if any(np.ndim(value) for value in scalars) or start.shape not in ((), (outputs,)):
            raise ValueError(
                "batch_fraction, intercept_init, intercept_rate and head_rate must be single "
                "numbers. With outputs=k, intercept_init may hold k."
            )
        if not intercept and not traced(start) and start.any():
            raise ValueError(
                "intercept_init has no effect without intercept=True. Set that, or drop it."
            )

        function = as_function(loss, "loss")
        if head is not None and not takes(function, "head"):
            raise TypeError(
                f"The loss {function.name} cannot see the head. "
                "Write it as (prediction, target, head)."
            )
        if function.targets == "classes" and outputs is None:
            raise ValueError(
                "The multinomial loss needs outputs=k, where k is the number of classes less one."
            )
        head_values, head_layout = ((), None) if head is None else split_head(head)

        step_size_schedule = _step_size_schedule(step_size, _original)
        momentum_schedule = _momentum_schedule(momentum, _original)
        step_sizes = _first_values(step_size, step_size_schedule, steps)
        momenta = _first_values(momentum, momentum_schedule, steps)
        self.__dict__.update(
            loss=function,
            steps=steps,
            step_size=None if step_size is None else _checked_step_sizes(step_sizes, steps),
            prox=None if prox is None else as_function(prox, "prox"),
            momentum=None if momentum is None else _checked_momenta(momenta, steps),
            optimizer=optimizer,
            batch_fraction=fraction,
            intercept=bool(intercept),
            intercept_init=start,
            intercept_rate=intercept_rate,
            outputs=outputs,
            head=head,
            head_rate=head_rate,
            minibatch=traced(fraction) or bool(fraction < 1),
            head_values=head_values,
            head_layout=head_layout,
            schedules=(step_size_schedule, momentum_schedule),
        )

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        """The shape of one row's prediction, and of one feature's coefficients."""
        return () if self.outputs is None else (self.outputs,)

    def tick(self, clock: Clock, dtype: DTypeLike) -> Tick:
        """The next step of a piece. An array that is used up begins again."""
        index = jax.lax.rem(clock.entry, np.asarray(self.steps, jnp.result_type(clock.entry)))
        return Tick(
            step=clock.step,
            step_size=jnp.asarray(self.step_size_at(index), dtype),
            momentum=jnp.asarray(self.momentum_at(index), dtype),
        )

    def step_size_at(self, index: ArrayLike) -> Array:
        """The step size at a step index counted from 0, or at many; 1 with an optimiser."""
        return _at(self.step_size, index, 1.0)

    def momentum_at(self, index: ArrayLike) -> Array:
        """β at a step index counted from 0, or at many."""
        return _at(self.momentum, index, 0.0)

    def with_prox(self, prox: Function) -> "Descent":
        """A copy with another prox."""
        return altered(self, prox=prox)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, PyTree]], tuple[Hashable, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES]
        return leaves, tuple(getattr(self, name) for name in _STRUCTURE)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Hashable, ...], leaves: Iterable[PyTree]) -> "Descent":
        descent = object.__new__(cls)
        descent.__dict__.update(zip(_LEAVES, leaves, strict=True))
        descent.__dict__.update(zip(_STRUCTURE, structure, strict=True))
        layout = descent.head_layout
        descent.__dict__["head"] = None if layout is None else layout.filled(descent.head_values)
        return descent

    def __repr__(self) -> str:
        options = {
            "step_size": self.step_size,
            "prox": self.prox,
            "momentum": self.momentum,
            "batch_fraction": self.batch_fraction if self.minibatch else None,
            "intercept": self.intercept or None,
            "outputs": self.outputs,
        }
        parts = [repr(self.loss), f"steps={self.steps}"]
        for name, value in options.items():
            if value is not None:
                parts.append(f"{name}={brief(value)}")
        for name in ("optimizer", "head"):
            if getattr(self, name) is not None:
                parts.append(f"{name}=...")
        return f"Descent({', '.join(parts)})"


def altered(descent: Descent, **fields: object) -> Descent:
    """A copy with other fields.

    Unlike `dataclasses.replace` it checks nothing, and is safe when traced.
    """
    changed = copy.copy(descent)
    changed.__dict__.update(fields)
    return changed


def tabulated(descent: Descent) -> Descent:
    """A copy without the schedule functions, for a run of exactly T steps.

    Their first T values are already in arrays, and each new function would compile anew.
    """
    return altered(descent, schedules=(None, None))


def require_descent(descent: object) -> None:
    if not isinstance(descent, Descent):
        raise TypeError(
            f"Expected a Descent, not {type(descent).__name__}. "
            "Build one: Descent(loss, steps=..., step_size=...)."
        )


def _require_one_update_rule(optimizer: object, step_size: object, momentum: object) -> None:
    if optimizer is None:
        if step_size is None:
            raise ValueError("Descent needs a step_size, or an optax optimizer.")
        return
    if step_size is not None or momentum is not None:
        raise ValueError(
            "An optimizer sets its own step size and momentum. Drop step_size and momentum."
        )
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}."
        )


def _at(values: Numeric | None, index: ArrayLike, default: float) -> Array:
    """The values at some step indices, given one value per step, one for all steps, or none."""
    if values is not None and jnp.ndim(values):
        return jnp.asarray(values)[index]
    return jnp.full(jnp.shape(index), default if values is None else values)


def _per_step(values: Numeric, name: str, steps: int) -> Numeric:
    if values.ndim and len(values) != steps:
        raise ValueError(
            f"{name} has {len(values)} values for {steps} steps. Give one number, or one per step."
        )
    return values


def _step_size_schedule(step_size: object, original: Descent | None) -> Schedule | None:
    if original is not None and step_size is original.step_size:
        return original.schedules[0]
    if hasattr(step_size, "init"):
        raise TypeError("step_size is an optax optimiser. Pass it as optimizer= instead.")
    return Schedule.of(step_size) if callable(step_size) else None


def _momentum_schedule(momentum: object, original: Descent | None) -> Schedule | None:
    if original is not None and momentum is original.momentum:
        return original.schedules[1]
    if not isinstance(momentum, str):
        return None
    if momentum != "nesterov":
        raise ValueError(f'momentum must be a number or "nesterov", but is {momentum!r}.')
    return NESTEROV


def _first_values(given: object, schedule: Schedule | None, steps: int) -> object:
    """The user's argument, or the first T values of the schedule that it stands for."""
    if schedule is None or getattr(given, "shape", None) == (steps,):
        return given
    if schedule is NESTEROV:  # On the host, it is exact whatever JAX's precision.
        return schedule.function(np.arange(steps))
    return schedule.at(np.arange(steps))


def _checked_step_sizes(step_sizes: object, steps: int) -> Numeric:
    return _per_step(nonnegative(step_sizes, "step_size"), "step_size", steps)


def _checked_momenta(momenta: object, steps: int) -> Numeric:
    values = parameter(momenta, "momentum", lambda b: (b >= 0) & (b < 1), "in [0, 1)")
    return _per_step(values, "momentum", steps)
