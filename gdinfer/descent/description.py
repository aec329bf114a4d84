"""`Descent`: the one description of the algorithm that every other part takes."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import count, nonnegative, parameter, traced
from gdinfer._functions import Function, as_function, brief, failure, takes
from gdinfer.descent.head import HeadLayout, split_head

_LEAVES = (
    "loss", "step_size", "prox", "momentum", "batch_fraction", "intercept_init", "intercept_rate", "head_values",
    "head_rate",
)  # fmt: skip
_STRUCTURE = ("steps", "optimizer", "intercept", "minibatch", "outputs", "head_layout", "schedules")


class Clock(NamedTuple):
    """Three counts of the steps taken. They differ only in a run that has changed its `Descent`.

    Attributes:
        step: Since the start.
        age: Since the update last forgot its memory; schedules read this.
        entry: Since this `Descent` took over; its arrays of T numbers are indexed by this.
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

    A pytree: step sizes, momenta, the batch fraction and the parameters of built-in losses and proxes
    are leaves, so changing or vmapping them compiles nothing anew.

    Args:
        loss: A scalar JAX function `(prediction, target)`. If it takes a keyword `step`, it is
            given the step number, counted from 1; if it takes `head`, the head.
        steps: The number of steps, T.
        step_size: A number, T numbers, or an optax schedule (which counts from 0).
        prox: A scalar function `(x, step_size)`, optionally with a keyword `step`. With `outputs`, x is a
            feature's row.
        momentum: Accelerated proximal gradient: the gradient is taken at μ^t + β(μ^t − μ^{t−1}).
            Give β as a number, as T numbers, or as "nesterov" for (t − 1)/(t + 2).
        optimizer: An optax optimiser, in place of `step_size` and `momentum`. Its parameters are μ, or the
            tuple (μ, intercept, head) of those that exist. A prox then follows each update, with step size 1.
        batch_fraction: The chance of each row to enter each step's minibatch. Gradients are summed
            over the batch and not rescaled.
        intercept: Whether to fit an intercept, one per output, which no prox touches. Its gradient is the sum
            over rows divided by n.
        intercept_init: Where the intercept starts.
        intercept_rate: A factor on the intercept's gradient, for where a small step size would slow it.
        outputs: The number k of predictions per row. μ is then (n, k), and the loss gets a vector of k predictions.
        head: A small pytree of further parameters, such as a network's later layers, at their starting values.
            They move as the intercept does. Leaves that are not numbers stay as they are.
        head_rate: A factor on the head's gradient.

    Example:
        >>> import gdinfer as gi
        >>> Descent(gi.losses.huber(2.0), steps=50, step_size=0.3, prox=gi.prox.l1(0.1))
        Descent(huber(delta=2), steps=50, step_size=0.3, prox=l1(strength=0.1))
    """

    loss: Function
    steps: int
    step_size: Any
    prox: Function | None
    momentum: Any
    optimizer: Any
    batch_fraction: Any
    intercept: bool
    intercept_init: Any
    intercept_rate: Any
    outputs: int | None
    head: Any
    head_rate: Any
    minibatch: bool = dataclasses.field(init=False)
    head_values: tuple[Any, ...] = dataclasses.field(init=False)
    head_layout: HeadLayout | None = dataclasses.field(init=False)
    schedules: tuple[Any, Any] = dataclasses.field(
        init=False
    )  # what continues `step_size` and `momentum` past T

    def __init__(
        self,
        loss: Callable[..., Any],
        *,
        steps: int,
        step_size: Any = None,
        prox: Callable[..., Any] | None = None,
        momentum: Any = None,
        optimizer: Any = None,
        batch_fraction: Any = 1.0,
        intercept: bool = False,
        intercept_init: Any = 0.0,
        intercept_rate: Any = 1.0,
        outputs: int | None = None,
        head: Any = None,
        head_rate: Any = 1.0,
    ) -> None:
        steps = count(steps, "steps")
        if optimizer is None and step_size is None:
            raise ValueError("Descent needs a step_size, or an optax optimizer.")
        if optimizer is not None and (step_size is not None or momentum is not None):
            raise ValueError(
                "An optimizer sets its own step size and momentum. Drop step_size and momentum."
            )
        if optimizer is not None and not (
            hasattr(optimizer, "init") and hasattr(optimizer, "update")
        ):
            raise TypeError(
                f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}."
            )
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(
                "intercept must be True or False. Give its starting value as intercept_init."
            )
        fraction = parameter(
            batch_fraction, "batch_fraction", lambda f: (f > 0) & (f <= 1), "in (0, 1]"
        )
        start = parameter(intercept_init, "intercept_init")
        rate = nonnegative(intercept_rate, "intercept_rate")
        head_rate = nonnegative(head_rate, "head_rate")
        outputs = None if outputs is None else count(outputs, "outputs")
        if fraction.ndim or rate.ndim or head_rate.ndim or start.shape not in ((), (outputs,)):
            raise ValueError(
                "batch_fraction, intercept_init, intercept_rate and head_rate must be single numbers. "
                "With outputs=k, intercept_init may hold k."
            )
        if not intercept and not traced(start) and start.any():
            raise ValueError(
                "intercept_init has no effect without intercept=True. Set that, or drop it."
            )
        function = as_function(loss, "loss")
        if head is not None and not takes(function, "head"):
            raise TypeError(
                f"The loss {function.name} cannot see the head. Write it as (prediction, target, head)."
            )
        if function.targets == "classes" and outputs is None:
            raise ValueError(
                "The multinomial loss needs outputs=k, where k is the number of classes less one."
            )
        values, layout = ((), None) if head is None else split_head(head)
        continues = callable(step_size) and not failure(
            step_size, jax.ShapeDtypeStruct((), np.int32)
        )
        self.__dict__.update(
            loss=function,
            steps=steps,
            step_size=None if step_size is None else _step_sizes(step_size, steps, continues),
            prox=None if prox is None else as_function(prox, "prox"),
            momentum=None if momentum is None else _momenta(momentum, steps),
            optimizer=optimizer,
            batch_fraction=fraction,
            intercept=bool(intercept),
            intercept_init=start,
            intercept_rate=rate,
            outputs=outputs,
            head=head,
            head_rate=head_rate,
            minibatch=traced(fraction) or bool(fraction < 1),
            head_values=values,
            head_layout=layout,
            schedules=(
                step_size if continues else None,
                _nesterov if isinstance(momentum, str) else None,
            ),
        )

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        """The shape of one row's prediction, and of one feature's coefficients."""
        return () if self.outputs is None else (self.outputs,)

    def tick(self, clock: Clock, dtype: Any) -> Tick:
        """The next step. Past its end, a schedule goes on and an array keeps its last value."""

        def value(table: Callable[[Any], Array], schedule: Any) -> Array:
            listed = table(jnp.minimum(clock.age if schedule else clock.entry, self.steps - 1))
            if schedule:  # a schedule computes in the precision of its count
                listed = jnp.where(
                    clock.age < self.steps, listed, schedule(jnp.asarray(clock.age, int))
                )
            return jnp.asarray(listed, dtype)

        return Tick(clock.step, *map(value, (self.step_size_at, self.momentum_at), self.schedules))

    def step_size_at(self, index: Any) -> Any:
        """The step size at a step index counted from 0, or at many; 1 with an optimiser."""
        return _at(self.step_size, index, 1.0)

    def momentum_at(self, index: Any) -> Any:
        """β at a step index counted from 0, or at many."""
        return _at(self.momentum, index, 0.0)

    def with_prox(self, prox: Function) -> "Descent":
        """A copy with another prox."""
        return altered(self, prox=prox)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES]
        return leaves, tuple(getattr(self, name) for name in _STRUCTURE)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], leaves: Any) -> "Descent":
        descent = object.__new__(cls)
        descent.__dict__.update(zip(_LEAVES + _STRUCTURE, (*leaves, *structure), strict=True))
        descent.__dict__["head"] = descent.head_layout and descent.head_layout.filled(
            descent.head_values
        )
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
        shown = "".join(
            f", {name}={brief(value)}" for name, value in options.items() if value is not None
        )
        shown += "".join(
            f", {name}=..." for name in ("optimizer", "head") if getattr(self, name) is not None
        )
        return f"Descent({self.loss!r}, steps={self.steps}{shown})"


def altered(descent: Descent, **fields: Any) -> Descent:
    """A copy with other fields. Unlike `dataclasses.replace` it checks nothing, and is safe when traced."""
    changed = copy.copy(descent)
    changed.__dict__.update(fields)
    return changed


def tabulated(descent: Descent) -> Descent:
    """For a run of exactly T steps: without the schedule objects, each new one of which would compile anew."""
    return altered(descent, schedules=(None, None))


def require_descent(descent: Any) -> None:
    if not isinstance(descent, Descent):
        raise TypeError(
            f"Expected a Descent, not {type(descent).__name__}. Build one: Descent(loss, steps=..., step_size=...)."
        )


def _at(values: Any, index: Any, default: float) -> Array:
    if values is not None and jnp.ndim(values):
        return jnp.asarray(values)[index]
    return jnp.full(jnp.shape(index), default if values is None else values)


def _per_step(values: Any, name: str, steps: int) -> Any:
    if values.ndim and len(values) != steps:
        raise ValueError(
            f"{name} has {len(values)} values for {steps} steps. Give one number, or one per step."
        )
    return values


def _step_sizes(step_size: Any, steps: int, traceable: bool) -> Any:
    if hasattr(step_size, "init"):
        raise TypeError("step_size is an optax optimiser. Pass it as optimizer= instead.")
    if callable(step_size):
        step_size = (
            jax.vmap(step_size)(jnp.arange(steps))
            if traceable
            else list(map(step_size, range(steps)))
        )
    return _per_step(nonnegative(step_size, "step_size"), "step_size", steps)


def _nesterov(index: Any) -> Any:
    return index / (index + 3)


def _momenta(momentum: Any, steps: int) -> Any:
    if isinstance(momentum, str):
        if momentum != "nesterov":
            raise ValueError(f'momentum must be a number or "nesterov", but is {momentum!r}.')
        momentum = _nesterov(np.arange(steps))
    return _per_step(
        parameter(momentum, "momentum", lambda b: (b >= 0) & (b < 1), "in [0, 1)"),
        "momentum",
        steps,
    )
