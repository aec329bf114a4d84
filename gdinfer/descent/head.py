"""A head: any small pytree, split into the numbers that are trained and the rest."""

import dataclasses
from collections.abc import Hashable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import require_finite, traced
from gdinfer._types import Numeric, PyTree


@dataclasses.dataclass(frozen=True)
class HeadLayout:
    """A head's structure, and its leaves that are not numbers, such as an activation function.

    Attributes:
        structure: The pytree's structure.
        constants: One entry per leaf: the leaf itself, or None where it is trained.
    """

    structure: jax.tree_util.PyTreeDef
    constants: tuple[Hashable, ...]

    @property
    def has_constants(self) -> bool:
        return any(leaf is not None for leaf in self.constants)

    def filled(self, values: Iterable[PyTree], *, constants: bool = True) -> PyTree:
        """The head with these trained leaves. Without `constants`, None stands for the others."""
        remaining = iter(values)
        leaves = []
        for constant in self.constants:
            if constant is None:
                leaves.append(next(remaining))
            else:
                leaves.append(constant if constants else None)
        return jax.tree.unflatten(self.structure, leaves)


def _is_trained(leaf: object) -> bool:
    """Whether a leaf is a number to train or a constant to keep. One that is neither is refused."""
    if isinstance(leaf, int | float | np.number | np.ndarray | Array) and not isinstance(
        leaf, bool
    ):
        dtype = jnp.result_type(leaf)
        if not (jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)):
            raise TypeError(
                f"head holds an array of {dtype}, which cannot be trained. Keep masks, random keys "
                "and the like in the loss."
            )
        return True
    if not isinstance(leaf, Hashable):
        raise TypeError(
            f"head holds a {type(leaf).__name__}, which is neither a number nor hashable. Register "
            "its class as a pytree, or keep it in the loss."
        )
    return False


def split_head(head: PyTree) -> tuple[tuple[Numeric, ...], HeadLayout]:
    """The trained leaves, as floats, and the layout that puts them back."""
    leaves, structure = jax.tree.flatten(head)
    values: list[Numeric] = []
    constants: list[Hashable] = []
    for leaf in leaves:
        if _is_trained(leaf):
            values.append(jnp.asarray(leaf, float) if traced(leaf) else np.asarray(leaf, float))
            constants.append(None)
        else:
            constants.append(leaf)
    if not values:
        raise ValueError(
            f"head has no numbers to train: it is {head!r}. Give a pytree of arrays, or drop it."
        )
    layout = HeadLayout(structure, tuple(constants))
    require_finite(layout.filled(values, constants=False), "head")
    return tuple(values), layout
