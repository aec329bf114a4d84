"""Saving and loading results, with no pickle."""

import collections
import dataclasses
from typing import Any

import numpy as np

from gdinfer import _archive
from gdinfer._arguments import traced
from gdinfer._devices import to_host
from gdinfer._files import FilePath
from gdinfer.experiments.study import Study
from gdinfer.inference.path import Path
from gdinfer.state_evolution.theory import Estimates, Theory

_KINDS = {"Path": Path, "Theory": Theory, "Study": Study, "Estimates": Estimates}


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Describe `value` in JSON, moving its arrays into `arrays`."""
    items: list[tuple[Any, Any]]
    if dataclasses.is_dataclass(value):
        kind, items = (
            type(value).__name__,
            [(f.name, getattr(value, f.name)) for f in dataclasses.fields(value)],
        )
    elif isinstance(value, dict):
        kind, items = "dict", list(value.items())
    elif isinstance(value, tuple):
        kind = "namedtuple" if hasattr(value, "_fields") else "tuple"
        items = list(value._asdict().items() if hasattr(value, "_asdict") else enumerate(value))
    elif hasattr(value, "dtype"):
        arrays[name] = to_host(value)
        return {"kind": "array", "name": name}
    else:
        return {"kind": "value", "value": value}
    # Users' dict keys stay in the header, and never become the name of a member of the archive.
    labels = range(len(items)) if kind == "dict" else [key for key, _ in items]
    prefix = f"{name}." if name else ""
    return {
        "kind": kind,
        "items": [
            [key, _encode(item, f"{prefix}{label}", arrays)] for label, (key, item) in zip(labels, items, strict=True)
        ],
    }


def _decode(node: dict[str, Any], arrays: dict[str, np.ndarray]) -> Any:
    kind = node["kind"]
    if kind in ("array", "value"):
        return arrays[node["name"]] if kind == "array" else node["value"]
    items = {key: _decode(item, arrays) for key, item in node["items"]}
    if kind == "namedtuple":
        return collections.namedtuple("Targets", items)(**items)
    return items if kind == "dict" else tuple(items.values()) if kind == "tuple" else _KINDS[kind](**items)


def save(result: Path | Theory | Study, file: FilePath) -> None:
    """Write a result to `file`, under exactly that name, as a versioned `.npz`.

    The write is atomic: if it fails, an earlier file of that name is left as it was.
    """
    if type(result) not in (Path, Theory, Study):
        raise TypeError(f"save(result, file) takes a Path, Theory or Study first, not {type(result).__name__}.")
    if traced(result):
        raise TypeError("A traced result cannot be saved. Return it from jit or vmap first.")
    arrays: dict[str, np.ndarray] = {}
    _archive.write(file, {"result": _encode(result, "", arrays)}, arrays)


def load(file: FilePath) -> Any:
    """Read a `Path`, `Theory` or `Study`. Its arrays come back as NumPy, in the precision they were saved in."""
    header, arrays = _archive.read(file)
    if "settings" in header:
        raise ValueError(f"{file} is a checkpoint. Pass its folder to replicate(..., checkpoint=) to resume.")
    try:
        return _decode(header["result"], arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise _archive.damaged(file, error) from None
