"""What a file keeps of a head, and how a loaded head gets its class and functions back."""

import dataclasses
from collections.abc import Sequence

import jax

from gdinfer._types import Numeric, PyTree
from gdinfer.descent.head import HeadLayout, split_head
from gdinfer.inference.state import State

_HEADS = ("head", "heads", "fold_heads", "population_heads")


def skeleton_of(layout: HeadLayout) -> PyTree:
    """The head with 0 for each trained leaf, and None for each constant that JSON cannot hold."""
    leaves: list[int | str | None] = []
    for constant in layout.constants:
        if constant is None:
            leaves.append(0)
        elif isinstance(constant, str | bool):
            leaves.append(constant)
        else:
            leaves.append(None)
    return jax.tree.unflatten(layout.structure, leaves)


def _require_same_shapes(saved: Sequence[Numeric], given: Sequence[Numeric]) -> None:
    """Check a head's arrays against the saved ones, which may have leading axes, as over steps."""
    matches = len(saved) == len(given) and all(
        leaf.shape[leaf.ndim - value.ndim :] == value.shape
        for leaf, value in zip(saved, given, strict=True)
    )
    if not matches:
        raise ValueError(
            f"head has arrays of shapes {[value.shape for value in given]}, which do not match the "
            f"last axes of those in the file, {[leaf.shape for leaf in saved]}. "
            "Pass the head of the Descent that made it."
        )


def _restored(result: PyTree, head: PyTree) -> PyTree:
    values, layout = split_head(head)
    changes: dict[str, PyTree] = {}
    for field in dataclasses.fields(result):
        found = getattr(result, field.name)
        if field.name in _HEADS and found is not None:
            leaves = jax.tree.leaves(found)
            _require_same_shapes(leaves, values)
            changes[field.name] = layout.filled(leaves, constants=False)
        elif field.name == "head_layout":
            changes[field.name] = layout if layout.has_constants else None
        elif dataclasses.is_dataclass(found):
            changes[field.name] = _restored(found, head)
    return dataclasses.replace(result, **changes)


def with_head(result: PyTree, head: PyTree) -> PyTree:
    """The result, with its heads in the structure of `head`."""
    if isinstance(result, State):
        saved = result.position.learner.iterate.head
        if not saved:
            return result
        values, layout = split_head(head)
        _require_same_shapes(saved, values)
        return dataclasses.replace(result, head_layout=layout)
    if all(getattr(result, name, None) is None for name in _HEADS):
        raise ValueError(f"This {type(result).__name__} has no head. Drop head=.")
    return _restored(result, head)
