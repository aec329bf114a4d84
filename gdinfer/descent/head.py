"""A head: any small pytree, split into the numbers that are trained and the rest."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import require_finite, traced


@dataclasses.dataclass(frozen=True)
class HeadLayout:
    """The structure of a head, and its leaves that are not numbers, such as an activation function.

    Attributes:
        structure: The pytree's structure.
        constants: One entry per leaf: the leaf itself, or None where it is trained.
    """

    structure: Any
    constants: tuple[Any, ...]

    @property
    def has_constants(self) -> bool:
        return any(leaf is not None for leaf in self.constants)

    def filled(self, values: Any, *, constants: bool = True) -> Any:
        """The head with these trained leaves. Without `constants`, None stands for the others."""
        remaining = iter(values)
        leaves = [
            next(remaining) if leaf is None else leaf if constants else None
            for leaf in self.constants
        ]
        return jax.tree.unflatten(self.structure, leaves)


def _is_real(leaf: Any) -> bool:
    return any(jnp.issubdtype(jnp.result_type(leaf), kind) for kind in (jnp.floating, jnp.integer))


def split_head(head: Any) -> tuple[tuple[Any, ...], HeadLayout]:
    """The trained leaves, as floats, and the layout that puts them back."""
    leaves, structure = jax.tree.flatten(head)
    values, constants = [], []
    for leaf in leaves:
        trained = isinstance(leaf, int | float | np.number | np.ndarray | Array) and not isinstance(
            leaf, bool
        )
        if trained and not _is_real(leaf):
            raise TypeError(
                f"head holds an array of {jnp.result_type(leaf)}, which cannot be trained. Keep masks, random keys "
                "and the like in the loss."
            )
        if not trained and not isinstance(leaf, Hashable):
            raise TypeError(
                f"head holds a {type(leaf).__name__}, which is neither a number nor hashable. Register its class as "
                "a pytree, or keep it in the loss."
            )
        constants.append(None if trained else leaf)
        if trained:
            values.append(jnp.asarray(leaf, float) if traced(leaf) else np.asarray(leaf, float))
    if not values:
        raise ValueError(
            f"head has no numbers to train: it is {head!r}. Give a pytree of arrays, or drop it."
        )
    layout = HeadLayout(structure, tuple(constants))
    require_finite(layout.filled(values, constants=False), "head")
    return tuple(values), layout
