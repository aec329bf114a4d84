"""A result as a JSON description and named arrays, and back. A file can name no class but gdinfer's own records."""

import collections
import dataclasses
import functools
import importlib
import pkgutil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdinfer import descent, diagnostics, inference, onsager
from gdinfer._devices import to_host
from gdinfer.descent.head import HeadLayout
from gdinfer.diagnostics.design import DesignCheck
from gdinfer.experiments.study import Study
from gdinfer.inference.intervals import Intervals
from gdinfer.inference.path import Path
from gdinfer.inference.risk import RiskInterval
from gdinfer.inference.state import Record, State
from gdinfer.inference.strength import SignalStrength
from gdinfer.inference.validation import CrossValidation
from gdinfer.state_evolution.comparison import Comparison
from gdinfer.state_evolution.theory import Estimates, Theory
from gdinfer.storage.heads import layout_of, skeleton_of

RESULTS = (
    Path, Theory, Study, State, Record, Intervals, RiskInterval, SignalStrength, CrossValidation, Comparison,
    DesignCheck,
)  # fmt: skip

Node = dict[str, Any]


@functools.cache
def _records() -> dict[str, Any]:
    """The results, and the named tuples of the core that are their parts, by name."""
    modules = [
        importlib.import_module(module.name)
        for package in (descent, onsager, diagnostics, inference)
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
    ]
    parts = [
        value
        for module in modules
        for value in vars(module).values()
        if isinstance(value, type) and issubclass(value, tuple) and value.__module__ == module.__name__
    ]
    return {kind.__name__: kind for kind in (*parts, Estimates, *RESULTS)}


@functools.cache
def _named_tuple(fields: tuple[str, ...]) -> Any:
    """One class for equal fields, so that two loaded results have the same structure."""
    return collections.namedtuple("Fields", fields, rename=True, module="collections")


def _key(key: Any) -> Any:
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, tuple):
        return [_key(part) for part in key]
    if not isinstance(key, str | int | float):
        raise TypeError(f"The key {key!r} cannot be saved. Use text or numbers as the keys of y and of a head.")
    return key


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


def _children(value: Any, name: str) -> tuple[str, list[tuple[Any, Any]]]:
    """The kind of a container, and its keys and items. One of the user's class takes the nearest plain kind."""
    kind = type(value)
    if _records().get(kind.__name__) is kind:
        fields = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return kind.__name__, [(field, getattr(value, field)) for field in fields]
    if kind in (dict, list, tuple):
        return kind.__name__, list(value.items() if kind is dict else enumerate(value))
    found = jax.tree.leaves_with_path(value, is_leaf=lambda item: item is not value)
    ours = kind.__module__.startswith("gdinfer.")
    if ours or any(not place for place, _ in found):
        raise TypeError(f"{name} holds a {kind.__name__}, which cannot be saved. Keep only arrays in it.")
    if found and all(isinstance(key, jax.tree_util.GetAttrKey) for (key,), _ in found):
        return "namedtuple", [(key.name, item) for (key,), item in found]
    if found and all(isinstance(key, jax.tree_util.DictKey) for (key,), _ in found):
        return "ordered", [(key.key, item) for (key,), item in found]
    return "tuple", [(i, item) for i, (_, item) in enumerate(found)]


def encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Node:
    """Describe `value` in JSON, moving its arrays into `arrays`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = to_host(value)
        # The npy format does not know bfloat16 and its kin, in which some optimisers keep their memory.
        arrays[name] = array.view(f"u{array.itemsize}") if array.dtype.isbuiltin == 2 else array
        node = {"kind": "array", "name": name, "shape": list(array.shape), "dtype": array.dtype.name}
        return node | {"kind": "scalar"} if isinstance(value, np.generic) else node
    if isinstance(value, str | int | float | None):
        return {"kind": "value", "value": value}
    if isinstance(value, HeadLayout):
        return {"kind": "layout", "head": encode(skeleton_of(value), name, arrays)}
    kind, items = _children(value, name)
    # Users' keys stay in the header, and never become the name of a member of the archive.
    labels = [key if kind in _records() else i for i, (key, _) in enumerate(items)]
    prefix = f"{name}." if name else ""
    return {
        "kind": kind,
        "items": [
            [_key(key), encode(item, f"{prefix}{label}", arrays)]
            for label, (key, item) in zip(labels, items, strict=True)
        ],
    }


def _array(node: Node, arrays: dict[str, np.ndarray]) -> np.ndarray:
    if node["name"] not in arrays:
        raise ValueError(f"{node['name']} is missing")
    array = arrays[node["name"]]
    if "shape" not in node:  # version 1
        return array
    shape, dtype = tuple(node["shape"]), jnp.dtype(node["dtype"])
    array = array.view(dtype) if dtype.isbuiltin == 2 and array.dtype == f"u{dtype.itemsize}" else array
    if (array.shape, array.dtype.name) != (shape, dtype.name):
        raise ValueError(f"{node['name']} was saved as {dtype} of shape {shape}, and is {array.dtype} of {array.shape}")
    return array


def decode(node: Node, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of `encode`."""
    kind = node["kind"]
    if kind in ("array", "scalar"):
        return _array(node, arrays)[() if kind == "scalar" else ...]
    if kind == "value":
        return node["value"]
    if kind == "layout":
        return layout_of(decode(node["head"], arrays))
    items = {_hashable(key): decode(item, arrays) for key, item in node["items"]}
    if kind in ("dict", "ordered"):
        return items if kind == "dict" else collections.OrderedDict(items)
    if kind in ("list", "tuple"):
        return list(items.values()) if kind == "list" else tuple(items.values())
    return _named_tuple(tuple(items))(*items.values()) if kind == "namedtuple" else _records()[kind](**items)
