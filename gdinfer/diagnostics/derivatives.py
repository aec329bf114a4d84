"""Refusing the derivatives that autodiff would get wrong.

The Onsager matrices are means of the loss's curvature and of the update's slope. At a kink these
jump, and as a parameter moves, rows or coordinates cross the jump. Autodiff sees none of that, and
can even get the sign wrong.
"""

import functools
import logging
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._arguments import traced
from gdinfer.descent.description import Descent

Tree = TypeVar("Tree")

_KINK = (
    "gdinfer cannot differentiate this run: {} has a kink or a jump, across which autodiff misses "
    "how the Onsager matrices change. Use smooth parts (losses.pseudo_huber, prox.l2, "
    "prox.from_penalty, momentum), or compare a grid of values with jax.vmap."
)


class DerivativeError(ValueError):
    """A derivative was asked for that would be wrong."""


def _raise_if(message: str, condition: Array | bool) -> None:
    if condition:
        raise DerivativeError(message)


def _is_no_refusal(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], DerivativeError))


def _raise_from_compiled_code(message: str, condition: Array) -> None:
    """JAX passes a callback's error on to the caller, and also logs it as though it were a crash.

    The filter drops that second copy, of this one error alone.
    """
    if condition:
        logging.getLogger("jax._src.debugging").addFilter(_is_no_refusal)
    _raise_if(message, condition)


def refuse_derivatives(values: Tree, condition: Array | bool, message: str) -> Tree:
    """The same values. If `condition` holds, differentiating any of them raises the message."""
    leaves, structure = jax.tree.flatten(values)
    watched = {
        i: leaf
        for i, leaf in enumerate(leaves)
        if traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    }
    if not watched or condition is False:
        return values

    # A Python bool is known now, even where the rule is traced. JAX keeps the rule, so that must
    # not refer to a traced condition.
    certain = condition is True

    @jax.custom_jvp
    def identity(watched: dict[int, Array], holds: Array | bool) -> dict[int, Array]:
        return watched

    @identity.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[dict[int, Array], dict[int, Array]]:
        holds = True if certain else primals[1]
        if traced(holds):
            jax.debug.callback(functools.partial(_raise_from_compiled_code, message), holds)
        else:
            _raise_if(message, holds)
        return primals[0], tangents[0]

    watched = identity(watched, condition)
    return jax.tree.unflatten(structure, [watched.get(i, leaf) for i, leaf in enumerate(leaves)])


def guarded(descent: Descent, kinked: Array, results: Tree) -> Tree:
    """The results of the recursion, which refuse derivatives if the run has kinks.

    Built-in parts declare theirs. `kinked` tells whether a probe has met one in any other.
    """
    parts = [part for part in (descent.loss, descent.prox) if part is not None]
    for part in parts:
        if part.kinked:
            return refuse_derivatives(results, True, _KINK.format(part.name))
    if descent.optimizer is None and all(part.known_continuous for part in parts):
        return results
    return refuse_derivatives(results, kinked, _KINK.format("the loss, the prox or the optimiser"))
