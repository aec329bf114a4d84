"""Devices: how much they hold, how arrays spread over them, and gathering from them."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from gdinfer._arguments import traced
from gdinfer._types import PyTree

_ALWAYS_FITS = 2**28  # bytes


def device_bytes() -> int | None:
    """Bytes on one device, where the backend says."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def _host_bytes() -> float:
    """The machine's RAM, or its container's limit if that is lower."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    return min(physical, int(limit)) if limit.isdigit() else physical


def _available_bytes(placed_like: Array | None) -> float:
    """What the devices that share this array's parts hold together, or else what one holds."""
    per_device = device_bytes()
    parts = 1
    hosts = 1
    if traced(placed_like):  # Only its mesh is known yet.
        parts = max(jax.typeof(placed_like).sharding.mesh.size, 1)
        hosts = min(parts, jax.process_count())
    elif placed_like is not None:
        sharding = placed_like.sharding
        parts = placed_like.size // math.prod(sharding.shard_shape(placed_like.shape))
        devices: set[Any] = sharding.device_set  # JAX publishes no type for a device.
        hosts = min(parts, len({device.process_index for device in devices}))
        if any(device.platform != jax.default_backend() for device in devices):
            per_device = None  # It was put on the CPU of a machine with an accelerator.
    return per_device * parts if per_device else _host_bytes() * hosts


def require_bytes(size: float, what: str, remedy: str, placed_like: Array | None = None) -> None:
    """Refuse a computation of `size` bytes that cannot fit.

    It runs on one device, or is spread over devices as the array `placed_like` is.
    """
    if size < _ALWAYS_FITS:
        return
    limit = _available_bytes(placed_like)
    if size > limit:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB of RAM, but there are only "
            f"{limit / 2**30:,.1f} GiB where it runs. {remedy}"
        )


def to_host(array: ArrayLike | np.generic) -> np.ndarray:
    """A whole array as NumPy. If it spans processes, all of them must call this."""
    if isinstance(array, Array) and not array.is_fully_addressable:
        return np.asarray(multihost_utils.process_allgather(array, tiled=True))
    return np.asarray(array)


def _on_automatic_axes(leaf: PyTree) -> PyTree:
    """A concrete array on a mesh with explicit axes, moved to the same mesh with automatic ones."""
    if not isinstance(leaf, Array) or traced(leaf) or not isinstance(leaf.sharding, NamedSharding):
        return leaf
    mesh = leaf.sharding.mesh
    if AxisType.Explicit not in mesh.axis_types:
        return leaf
    axis_types = (AxisType.Auto,) * len(mesh.axis_names)
    automatic = Mesh(mesh.devices, mesh.axis_names, axis_types=axis_types)
    return jax.device_put(leaf, NamedSharding(automatic, leaf.sharding.spec))


def no_mesh() -> contextlib.AbstractContextManager[object]:
    """A scope, outside any trace, in which the user's `jax.set_mesh` does not apply."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def with_automatic_sharding(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function` and leave sharding to the compiler.

    On a mesh with explicit axes, every operation would otherwise have to state its own.
    """
    ambient = jax.sharding.get_abstract_mesh()
    tracers = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.core.Tracer)]
    for mesh in (ambient, *(jax.typeof(leaf).sharding.mesh for leaf in tracers)):
        if AxisType.Explicit in mesh.axis_types:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)
    return function(*jax.tree.map(_on_automatic_axes, arguments))
