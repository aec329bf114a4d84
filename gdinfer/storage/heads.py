"""What a file can keep of a head beside its numbers, and giving a loaded head its class and functions back."""

import dataclasses
from typing import Any

import jax

from gdinfer.descent.head import HeadLayout, split_head
from gdinfer.inference.state import State

_HEADS = ("head", "heads", "population_heads")


def skeleton_of(layout: HeadLayout) -> Any:
    """The head with 0 for each trained leaf, and None for each constant that JSON cannot hold."""
    leaves = [
        0 if leaf is None else leaf if isinstance(leaf, str | bool) else None
        for leaf in layout.constants
    ]
    return jax.tree.unflatten(layout.structure, leaves)


def layout_of(head: Any) -> HeadLayout | None:
    """The layout that a result keeps for this head: none, unless it has constants."""
    layout = split_head(head)[1]
    return layout if layout.has_constants else None


def _restored(result: Any, head: Any) -> Any:
    values, layout = split_head(head)
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(result):
        found = getattr(result, field.name)
        if field.name in _HEADS and found is not None:
            leaves = jax.tree.leaves(found)
            if len(leaves) != len(values) or any(
                leaf.shape[leaf.ndim - value.ndim :] != value.shape
                for leaf, value in zip(leaves, values, strict=True)
            ):
                raise ValueError(
                    f"head has arrays of shapes {[value.shape for value in values]}, which do not end those in the "
                    f"file, {[leaf.shape for leaf in leaves]}. Pass the head of the Descent that made it."
                )
            changes[field.name] = layout.filled(leaves, constants=False)
        elif field.name == "head_layout":
            changes[field.name] = layout_of(head)
        elif dataclasses.is_dataclass(found):
            changes[field.name] = _restored(found, head)
    return dataclasses.replace(result, **changes)


def with_head(result: Any, head: Any) -> Any:
    """The result, with its heads in the structure of `head`."""
    if isinstance(result, State):  # it keeps bare leaves, and takes the structure from each Descent
        return result
    if all(getattr(result, name, None) is None for name in _HEADS):
        raise ValueError(f"This {type(result).__name__} has no head. Drop head=.")
    return _restored(result, head)
