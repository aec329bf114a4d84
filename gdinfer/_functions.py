"""Losses, proxes and links as pytrees, and their application to whole arrays."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import partial_eval
from jax.typing import ArrayLike

from gdinfer._types import Numeric, PyTree


def static(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that is part of the pytree's structure, not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function:
    """A scalar function whose parameters are pytree leaves, so new values compile nothing.

    Attributes:
        parameters: Keyword arguments of `body`.
        body: The function itself, or None for a user's, which is the parameter "function".
        name: What to call it in messages.
        known_continuous: Whether it is known to have no jump and sound derivatives at its kinks.
        targets: The responses that a loss accepts: "any", "signs", "counts" or "classes".
        kinked: Whether a loss's second derivative, or a prox's first, is known to jump.
        nonexpansive: Whether it is a convex loss of bounded curvature, or the prox of a convex
            penalty.
    """

    parameters: dict[str, PyTree]
    body: Callable[..., Array] | None = dataclasses.field(metadata={"static": True})
    name: str = static()
    known_continuous: bool = static(True)
    targets: str = static("any")
    kinked: bool = static(False)
    nonexpansive: bool = static(False)

    @property
    def builtin(self) -> bool:
        """Whether it is one of ours, whose vector parameters hold a value per row or coordinate."""
        return self.body is not None

    def __call__(
        self, *arguments: PyTree, step: ArrayLike | None = None, head: PyTree = None
    ) -> Array:
        """Call the function, and pass on `step` and `head` only if it takes them."""
        keywords = {}
        if step is not None and takes(self, "step"):
            # The default integer, so that arithmetic on the step is in the default precision.
            keywords["step"] = step.astype(int) if isinstance(step, Array) else step
        if head is not None and takes(self, "head"):
            keywords["head"] = head
        if self.body is None:
            return self.parameters["function"](*arguments, **keywords)
        return self.body(*arguments, **self.parameters, **keywords)

    def __repr__(self) -> str:
        if not self.builtin:
            return self.name
        shown = ", ".join(f"{name}={brief(value)}" for name, value in self.parameters.items())
        return f"{self.name}({shown})"


def brief(value: object) -> str:
    """A short text for a parameter."""
    if isinstance(value, np.ndarray | Array) and not isinstance(value, jax.core.Tracer):
        return f"{float(value):g}" if value.ndim == 0 else f"<array {value.shape}>"
    return repr(value)


def _trial(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> PyTree:
    """`jax.eval_shape` on bare leaves, since JAX would cache any function in their structure."""
    leaves, structure = jax.tree.flatten(arguments)
    return jax.eval_shape(lambda leaves: function(*jax.tree.unflatten(structure, leaves)), leaves)


def failure(function: Callable[..., PyTree], *arguments: PyTree) -> Exception | None:
    """Why a user's function cannot take arguments of these shapes and dtypes, or None if it can.

    Python functions declare nothing of the kind, so a trial is the only way to know. This is the
    one place for it.
    """
    try:
        _trial(function, arguments)
    except Exception as error:
        return error
    return None


def result_shape(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[int, ...] | None:
    """The shape of the result, or None if the function cannot take these arguments."""
    if failure(function, *arguments) is not None:
        return None
    return _trial(function, arguments).shape


def untraceable(function: Function, error: Exception | None) -> TypeError | None:
    """Our own error in place of JAX's, if that says that the function is not written in JAX."""
    if isinstance(
        error, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError
    ):
        return TypeError(
            f"JAX cannot trace {function.name}. Write it with jax.numpy, and with jnp.where in "
            "place of `if`."
        )
    return None


def takes(function: Function, keyword: str) -> bool:
    """Whether the function has this keyword.

    Its first two positional arguments do not count, since they may have any name.
    """
    target = function.parameters["function"] if function.body is None else function.body
    try:
        parameters = inspect.signature(target).parameters
    except (TypeError, ValueError):  # functions written in C have no signature
        return False
    if keyword not in parameters:
        return False
    keyword_only = parameters[keyword].kind is inspect.Parameter.KEYWORD_ONLY
    return keyword_only or list(parameters).index(keyword) >= 2


def as_function(function: object, role: str) -> Function:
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
    return Function(parameters={"function": function}, body=None, name=name, known_continuous=False)


def map_vectors(
    function: Function, change: Callable[[Numeric], PyTree], others: Callable[[PyTree], PyTree]
) -> Function:
    """Apply `change` to the per-row or per-coordinate parameters, and `others` to the rest."""

    def visit(value: PyTree) -> PyTree:
        if isinstance(value, Function):
            return map_vectors(value, change, others)
        if function.builtin and jnp.ndim(value) == 1:
            return change(value)
        return jax.tree.map(others, value)

    parameters = {name: visit(value) for name, value in function.parameters.items()}
    return dataclasses.replace(function, parameters=parameters)


def take(function: Function, index: ArrayLike | slice) -> Function:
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


def vector_axes(function: Function) -> Function:
    """The `in_axes` that map a function's vector parameters along with its rows or coordinates."""
    return map_vectors(function, lambda vector: 0, lambda leaf: None)


def over_rows(
    scalar: Callable[[Function, Array, PyTree], PyTree],
    loss: Function,
    predictions: Array,
    y: PyTree,
) -> PyTree:
    """Evaluate `scalar(loss, prediction, target)` on every row.

    Integer responses reach a function as integers if it needs that, as for an index. Otherwise they
    reach it as floats, whose squares cannot overflow.

    Args:
        scalar: The function of one row.
        loss: Its vector parameters have m entries.
        predictions: (m,) or (m, k).
        y: Its arrays have m entries along their first axis.
    """
    mapped = jax.vmap(scalar, (vector_axes(loss), 0, 0))
    floats = jax.tree.map(lambda column: column.astype(predictions.dtype), y)
    has_integers = any(jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in jax.tree.leaves(y))
    if has_integers and not loss.known_continuous:
        with warnings.catch_warnings(action="error", category=DeprecationWarning):
            if failure(mapped, loss, predictions, floats) is not None:
                return mapped(loss, predictions, y)
    return mapped(loss, predictions, floats)


def scalar_value(
    loss: Function, prediction: Array, target: PyTree, step: ArrayLike | None, head: PyTree = None
) -> Array:
    """One row's loss, for a prediction of shape () or (k,), checked to be one number."""
    try:
        value = loss(prediction, target, step=step, head=head)
    except (TypeError, ValueError, IndexError) as error:
        head_text = "no head" if head is None else "a head"
        error.add_note(
            f"{loss.name} was given one row: a prediction of shape {prediction.shape}, a target of "
            f"shape {jax.tree.map(np.shape, target)}, and {head_text}. Check y, and outputs= and "
            "head= of the Descent."
        )
        not_jax = untraceable(loss, error)
        if not_jax is not None:
            raise not_jax from None
        raise
    is_array = isinstance(value, int | float | np.generic | np.ndarray | Array)
    if not is_array or jnp.size(value) != 1:
        remedy = (
            "sum over the outputs in it" if prediction.ndim else "pass y with one value per row"
        )
        raise ValueError(
            f"{loss.name} must return a scalar for one prediction and one row of y, but returned "
            f"{jax.tree.map(jnp.shape, value)}. Leave sums over rows to gdinfer, and {remedy}."
        )
    return jnp.asarray(value, prediction.dtype).reshape(())


def is_constant(function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether the result provably ignores `arguments`: no data flows from them to it."""
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    _, used_inputs = partial_eval.dce_jaxpr(program, [True] * len(program.outvars))
    return not any(used_inputs)
