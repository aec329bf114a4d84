"""Losses, proxes and links as pytrees, and their application to whole arrays."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def static() -> Any:
    """A dataclass field that is part of the pytree's structure, not a leaf."""
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function:
    """A scalar function whose parameters are pytree leaves, so new values compile nothing.

    Attributes:
        parameters: Keyword arguments of `body`.
        body: The function itself.
        name: What to call it in messages.
        builtin: Whether vector parameters hold one value per row or coordinate.
        vetted: Whether it is known to have no jump and sound derivatives at its kinks.
        targets: The responses that a loss accepts: "any", "signs" or "counts".
    """

    parameters: dict[str, Any]
    body: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    name: str = static()
    builtin: bool = dataclasses.field(default=True, metadata={"static": True})
    vetted: bool = dataclasses.field(default=True, metadata={"static": True})
    targets: str = dataclasses.field(default="any", metadata={"static": True})

    def __call__(self, *arguments: Any, step: Any = None) -> Array:
        function = self.body if self.builtin else self.parameters["function"]
        keywords = dict(self.parameters) if self.builtin else {}
        if step is not None and _takes_step(function):
            keywords["step"] = step
        return function(*arguments, **keywords)

    def __repr__(self) -> str:
        if not self.builtin:
            return self.name
        return f"{self.name}({', '.join(f'{k}={brief(v)}' for k, v in self.parameters.items())})"


def brief(value: Any) -> str:
    """A short text for a parameter."""
    if isinstance(value, np.ndarray | Array) and not isinstance(value, jax.core.Tracer):
        return f"{float(value):g}" if value.ndim == 0 else f"<array {value.shape}>"
    return repr(value)


def _takes_step(function: Callable[..., Any]) -> bool:
    # A prox's second positional argument, the step size, may well be named `step` too.
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    return "step" in parameters and (
        parameters["step"].kind is inspect.Parameter.KEYWORD_ONLY or list(parameters).index("step") >= 2
    )


def as_function(function: Any, role: str) -> Function:
    """Wrap a user's callable. The leaves of a `jax.tree_util.Partial` stay leaves."""
    if isinstance(function, Function):
        return function
    if not callable(function):
        raise TypeError(f"{role} must be a function, but is {function!r}.")
    name = getattr(function, "__name__", type(function).__name__)
    if getattr(function, "__module__", None) in ("gdinfer.losses", "gdinfer.prox"):
        raise TypeError(f"{role} is the factory {name} itself. Call it: {name}(...).")
    if not all(isinstance(x, int | float | np.ndarray | Array) for x in jax.tree.leaves(function)):
        function = jax.tree_util.Partial(function)
    return Function({"function": function}, callable, name, builtin=False, vetted=False)


def map_vectors(function: Function, change: Callable[[Any], Any], others: Callable[[Any], Any]) -> Function:
    """Apply `change` to the per-row or per-coordinate parameters and `others` to the other leaves."""

    def visit(value: Any) -> Any:
        if isinstance(value, Function):
            return map_vectors(value, change, others)
        return change(value) if function.builtin and jnp.ndim(value) == 1 else jax.tree.map(others, value)

    return dataclasses.replace(function, parameters={k: visit(v) for k, v in function.parameters.items()})


def take(function: Function, index: Any) -> Function:
    """Restrict a function's vector parameters to some rows or coordinates."""
    return map_vectors(function, lambda vector: jnp.asarray(vector)[index], lambda leaf: leaf)


def vector_lengths(function: Function) -> list[int]:
    """The lengths of a function's per-row or per-coordinate parameters."""
    return jax.tree.leaves(map_vectors(function, len, lambda leaf: None))


def require_length(function: Function, size: int, unit: str) -> None:
    """Check that vector parameters have one value per `unit`."""
    for length in vector_lengths(function):
        if length != size:
            raise ValueError(
                f"A parameter of {function.name} has {length} values for {size} {unit}s. "
                f"Give one number, or one per {unit}."
            )


def over_rows(scalar: Callable[[Function, Array, Any], Any], loss: Function, predictions: Array, y: Any) -> Any:
    """Evaluate `scalar(loss, prediction, target)` on every row."""
    axes = map_vectors(loss, lambda vector: 0, lambda leaf: None)
    return jax.vmap(scalar, in_axes=(axes, 0, 0))(loss, predictions, y)


def scalar_value(loss: Function, prediction: Array, target: Any, step: Any) -> Array:
    """One row's loss, checked to be a scalar."""
    try:
        value = loss(prediction, target, step=step)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"JAX cannot trace {loss.name}. Write it with jax.numpy, and with jnp.where in place of `if`."
        ) from error
    if not isinstance(value, int | float | np.generic | np.ndarray | Array) or jnp.shape(value) != ():
        raise ValueError(
            f"{loss.name} must return a scalar for one prediction and one row of y, but returned "
            f"{jax.tree.map(jnp.shape, value)}. Leave sums over rows to gdinfer, and pass y with one value per row."
        )
    return jnp.asarray(value, prediction.dtype)


def row_values(metric: Function, predictions: Array, y: Any) -> Array:
    """`metric` for (T, m) predictions, whose row i belongs to step i + 1."""

    def one_step(row: Array, step: Array) -> Array:
        return over_rows(lambda f, p, target: scalar_value(f, p, target, step), metric, row, y)

    return jax.vmap(one_step)(predictions, jnp.arange(1, len(predictions) + 1))


def is_constant(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the result provably ignores `arguments`: no data flows from them to it."""
    stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), arguments)
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), *stacked)
    except (ValueError, TypeError, IndexError):
        return False
    return True
