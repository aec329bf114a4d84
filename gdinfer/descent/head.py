"""A head: any pytree, split into the numbers that are trained and the rest."""

import dataclasses
import sys
from collections.abc import Hashable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import require_finite, traced
from gdinfer._keys import is_key
from gdinfer._types import Numeric, PyTree

# What Flax Linen keeps next to "params" in a module's variables.
_LINEN_COLLECTIONS = ("batch_stats", "cache", "constants", "intermediates", "perturbations")


class Buffer:
    """An array of a head that is not trained, such as a mask, a random key or a running mean.

    It is part of the head's structure, so it is hashed and compared by its contents.
    """

    def __init__(self, array: Numeric) -> None:
        self.array = array.copy() if isinstance(array, np.ndarray) else array
        contents: Hashable = id(array)
        if not traced(array):
            with jax.ensure_compile_time_eval():
                numbers = jax.random.key_data(array) if is_key(array) else array
            contents = np.asarray(numbers).tobytes()
        self._identity = (array.shape, str(array.dtype), contents)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Buffer) and self._identity == other._identity


@dataclasses.dataclass(frozen=True)
class HeadLayout:
    """A head's structure, and its leaves that are not trained, such as an activation function.

    Attributes:
        structure: The pytree's structure.
        constants: One entry per leaf: None where it is trained, a `Buffer` for any other array, and
            otherwise the leaf itself.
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
            elif not constants:
                leaves.append(None)
            elif isinstance(constant, Buffer):
                leaves.append(constant.array)
            else:
                leaves.append(constant)
        return jax.tree.unflatten(self.structure, leaves)


def _is_instance(node: object, module: str, *names: str) -> bool:
    """`isinstance` for classes of a library that only the user imports."""
    if module not in sys.modules:
        return False
    return isinstance(node, tuple(getattr(sys.modules[module], name) for name in names))


def _is_left_alone(parent: PyTree, key: Hashable, child: PyTree) -> bool:
    """Whether a container says that this child of it is no parameter."""
    if _is_instance(parent, "flax.nnx", "Variable"):
        return not _is_instance(parent, "flax.nnx", "Param")
    if isinstance(child, np.ndarray | Array) and _is_instance(
        parent, "flax.nnx", "Module", "State"
    ):
        return True
    if isinstance(key, jax.tree_util.DictKey):
        return key.key in _LINEN_COLLECTIONS and "params" in parent
    if isinstance(key, jax.tree_util.GetAttrKey):
        fields = (getattr(cls, "__annotations__", {}) for cls in type(parent).__mro__)
        return any(declared.get(key.name) in (int, "int") for declared in fields)
    return False


def _is_parameter(leaf: object, in_module: bool) -> bool:
    """Whether a leaf is a number to train. In a library's module, only arrays of floats are."""
    if isinstance(leaf, bool) or not isinstance(leaf, int | float | np.number | np.ndarray | Array):
        return False
    if in_module and isinstance(leaf, int | float):
        return False
    dtype = leaf.dtype if isinstance(leaf, np.number | np.ndarray | Array) else np.dtype(float)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("head holds complex numbers. Give their real and imaginary parts apart.")
    if jnp.issubdtype(dtype, jnp.floating):
        return True
    # A starting value may be written as a whole number. Unsigned ones are raw keys or counters.
    return not in_module and jnp.issubdtype(dtype, jnp.signedinteger)


def _trained(node: PyTree, in_module: bool = False) -> Iterator[bool]:
    """For each leaf, in the order of `jax.tree.leaves`, whether it is trained."""
    in_module |= _is_instance(node, "equinox", "Module") or _is_instance(node, "flax.nnx", "Module")
    for place, child in jax.tree.leaves_with_path(node, is_leaf=lambda item: item is not node):
        if not place:
            yield _is_parameter(node, in_module)
        elif _is_left_alone(node, place[0], child):
            yield from (False for _ in jax.tree.leaves(child))
        else:
            yield from _trained(child, in_module)


def _constant(leaf: object) -> Hashable:
    if isinstance(leaf, np.ndarray | Array):
        return Buffer(leaf)
    if not isinstance(leaf, Hashable):
        raise TypeError(
            f"head holds a {type(leaf).__name__}, which is neither a number nor hashable. Register "
            "its class as a pytree, or keep it in the loss."
        )
    return leaf


def split_head(head: PyTree) -> tuple[tuple[Numeric, ...], HeadLayout]:
    """The trained leaves, as floats, and the layout that puts them back."""
    leaves, structure = jax.tree.flatten(head)
    values: list[Numeric] = []
    constants: list[Hashable] = []
    for leaf, trained in zip(leaves, _trained(head), strict=True):
        if trained:
            values.append(jnp.asarray(leaf, float) if traced(leaf) else np.asarray(leaf, float))
            constants.append(None)
        else:
            constants.append(_constant(leaf))
    if not values:
        raise ValueError(
            f"head has no numbers to train: it is {head!r}. Give a pytree of arrays, or drop it. "
            "Of a Flax Linen module, give the variables that its init returns."
        )
    layout = HeadLayout(structure, tuple(constants))
    require_finite(layout.filled(values, constants=False), "head")
    return tuple(values), layout
