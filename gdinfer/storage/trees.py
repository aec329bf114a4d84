"""A result as a JSON description and named arrays, and back.

A file can name no class but those of the schema.
"""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdinfer._devices import to_host
from gdinfer.descent.head import HeadLayout, split_head
from gdinfer.storage.heads import skeleton_of
from gdinfer.storage.schema import KINDS, NAMES

# One node of the JSON description: its "kind", and what that kind needs.
Node = dict[str, Any]
Arrays = dict[str, np.ndarray]
_JsonKey = str | int | float | list["_JsonKey"]


@functools.cache
def _named_tuple(fields: tuple[str, ...]) -> type:
    """One class for equal fields, so that two loaded results have the same structure."""
    return collections.namedtuple("Fields", fields, rename=True, module="collections")


def _json_key(key: object) -> _JsonKey:
    if isinstance(key, np.generic):
        key = key.item()
    if isinstance(key, tuple):
        return [_json_key(part) for part in key]
    if not isinstance(key, str | int | float):
        raise TypeError(
            f"The key {key!r} cannot be saved. Use text or numbers as the keys of y and of a head."
        )
    return key


def _hashable(key: _JsonKey) -> Any:
    if isinstance(key, list):
        return tuple(_hashable(part) for part in key)
    return key


def _children(value: Any, name: str) -> tuple[str, list[tuple[Any, Any]]]:
    """The kind of a container, and its keys and items.

    A container of the user's own class takes the nearest plain kind.
    """
    cls = type(value)
    if cls in NAMES:
        attributes = KINDS[NAMES[cls]].attributes
        return NAMES[cls], [(key, getattr(value, field)) for key, field in attributes.items()]
    if cls is dict:
        return "dict", list(value.items())
    if cls in (list, tuple):
        return cls.__name__, list(enumerate(value))
    found = jax.tree.leaves_with_path(value, is_leaf=lambda item: item is not value)
    is_leaf = any(not place for place, _ in found)
    if is_leaf or cls.__module__.startswith("gdinfer."):
        raise TypeError(
            f"{name} holds a {cls.__name__}, which cannot be saved. Keep only arrays in it."
        )
    if found and all(isinstance(key, jax.tree_util.GetAttrKey) for (key,), _ in found):
        return "namedtuple", [(key.name, item) for (key,), item in found]
    if found and all(isinstance(key, jax.tree_util.DictKey) for (key,), _ in found):
        return "ordered", [(key.key, item) for (key,), item in found]
    return "tuple", [(i, item) for i, (_, item) in enumerate(found)]


def _foreign_to_npy(dtype: np.dtype) -> bool:
    """True for bfloat16 and its kin, in which some optimisers keep their state."""
    return dtype.isbuiltin == 2


def _encoded_layout(layout: HeadLayout, name: str, arrays: Arrays) -> Node:
    try:
        return {"kind": "layout", "head": encode(skeleton_of(layout), name, arrays)}
    except TypeError:  # JSON cannot hold its keys. A state needs only the head's bare leaves.
        return encode(None, name, arrays)


def encode(value: Any, name: str, arrays: Arrays) -> Node:
    """Describe `value` in JSON, moving its arrays into `arrays`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = to_host(value if isinstance(value, jax.Array) else np.asarray(value))
        arrays[name] = array.view(f"u{array.itemsize}") if _foreign_to_npy(array.dtype) else array
        return {
            "kind": "scalar" if isinstance(value, np.generic) else "array",
            "name": name,
            "shape": list(array.shape),
            "dtype": array.dtype.name,
        }
    if isinstance(value, str | int | float | None):
        return {"kind": "value", "value": value}
    if isinstance(value, HeadLayout):
        return _encoded_layout(value, name, arrays)
    kind, children = _children(value, name)
    prefix = f"{name}." if name else ""
    items = []
    for position, (key, child) in enumerate(children):
        # Users' keys stay in the header, and never become the name of a member of the archive.
        label = key if kind in KINDS else position
        items.append([_json_key(key), encode(child, f"{prefix}{label}", arrays)])
    return {"kind": kind, "items": items}


def _array(node: Node, arrays: Arrays) -> np.ndarray:
    name = node["name"]
    if name not in arrays:
        raise ValueError(f"{name} is missing")
    array = arrays[name]
    if "shape" not in node:  # Version 1 did not record it.
        return array
    shape = tuple(node["shape"])
    dtype = jnp.dtype(node["dtype"])
    if _foreign_to_npy(dtype) and array.dtype == f"u{dtype.itemsize}":
        array = array.view(dtype)
    if array.shape != shape or array.dtype.name != dtype.name:
        raise ValueError(
            f"{name} was saved as {dtype} of shape {shape}, and is {array.dtype} of {array.shape}"
        )
    return array


def decode(node: Node, arrays: Arrays) -> Any:
    """The inverse of `encode`. A field that the file lacks takes its class's default."""
    kind = node["kind"]
    if kind == "array":
        return _array(node, arrays)
    if kind == "scalar":
        return _array(node, arrays)[()]
    if kind == "value":
        return node["value"]
    if kind == "layout":
        return split_head(decode(node["head"], arrays))[1]
    items = {_hashable(key): decode(item, arrays) for key, item in node["items"]}
    if kind == "dict":
        return items
    if kind == "ordered":
        return collections.OrderedDict(items)
    if kind == "list":
        return list(items.values())
    if kind == "tuple":
        return tuple(items.values())
    if kind == "namedtuple":
        return _named_tuple(tuple(items))(*items.values())
    cls, attributes = KINDS[kind]
    return cls(**{attributes[key]: item for key, item in items.items()})
