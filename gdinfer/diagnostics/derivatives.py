"""Refusing the derivatives that autodiff would get wrong.

The Onsager matrices are means of the loss's curvature and of the update's slope. At a kink these jump, and as a
parameter moves, rows or coordinates cross the jump. Autodiff sees none of that, and can even get the sign wrong.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._arguments import traced
from gdinfer.descent import Descent

_MESSAGE = (
    "gdinfer cannot differentiate this run: {} has a kink or a jump, across which autodiff misses how the Onsager "
    "matrices change. Use smooth parts (losses.pseudo_huber, prox.l2, prox.from_penalty, momentum), or compare a "
    "grid of values with jax.vmap."
)


def _refuse(kinked: Any) -> None:
    if kinked:
        raise ValueError(_MESSAGE.format("the loss, the prox or the optimiser"))


def guarded(descent: Descent, kinked: Array, results: Any) -> Any:
    """The results, which raise if they are differentiated though the run has kinks, by its parts or by its probes."""
    if not traced(results):
        return results
    parts = [part for part in (descent.loss, descent.prox) if part is not None]
    known = [part.name for part in parts if part.kinked]
    probed = descent.optimizer is not None or not all(part.known_continuous for part in parts)

    @jax.custom_jvp
    def checked(values: Any, kinked: Array) -> Any:
        return values

    @checked.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        if known:
            raise ValueError(_MESSAGE.format(known[0]))
        if probed and traced(primals[1]):
            jax.debug.callback(_refuse, primals[1])
        elif probed:
            _refuse(primals[1])
        return primals[0], tangents[0]

    leaves, structure = jax.tree.flatten(results)
    floats = {i: leaf for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)}
    floats = checked(floats, kinked)
    return jax.tree.unflatten(structure, [floats.get(i, leaf) for i, leaf in enumerate(leaves)])
