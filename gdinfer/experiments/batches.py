"""Batches of replications, sharded over every device of every process."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gdinfer._arguments import count, positive
from gdinfer._devices import device_bytes, require_bytes, to_host
from gdinfer._functions import Function
from gdinfer._recording import Recording
from gdinfer.experiments.replication import Experiment, replication
from gdinfer.inference.footprint import run_bytes
from gdinfer.onsager.memory import plan

Batch = dict[str, np.ndarray]
AXIS = "replications"
_SPREAD = PartitionSpec(AXIS)


def per_device(e: Experiment, share: int, requested: int | None, budget: float | None) -> int:
    """Replications per device and round, out of its `share`, evened out so that the last round wastes little."""
    n, dtype, recording = len(e.signal), e.signal.dtype, Recording.of(e.descent.steps, e.record)
    test = e.test_samples * (
        2 * recording.kept * (e.descent.outputs or 1) + n * isinstance(e.design, Function)
    )
    one = run_bytes(
        e.descent, e.n_samples, n, dtype, e.assume, plan(e.memory, e.descent), recording
    )
    one += (2 * e.n_samples * n + test) * dtype.itemsize
    if requested is None:
        allowed = (
            (device_bytes() or 2**27) / 4 if budget is None else positive(budget, "memory_budget")
        )
        requested = max(1, int(allowed // one))
    rounds = -(-share // count(requested, "batch_size"))
    size = -(-share // rounds)
    remedy = "Lower batch_size or n_samples, or keep fewer steps with record=."
    require_bytes(size * one, f"A batch of {size:,} replications", remedy)
    return size


@functools.partial(jax.jit, static_argnums=2)
@jax.default_matmul_precision("highest")
def sharded_batch(experiment: Experiment, numbers: Array, mesh: Mesh) -> dict[str, Array]:
    def on_one_device(experiment: Experiment, numbers: Array) -> dict[str, Array]:
        one = functools.partial(replication, experiment)
        if len(numbers) == 1:  # batched products are slower than plain ones
            return jax.tree.map(lambda x: x[None], one(numbers[0]))
        # Under vmap, JAX's rbg generators draw the whole batch from its first key.
        return jax.lax.map(one, numbers) if "rbg" in experiment.key_kind else jax.vmap(one)(numbers)

    spread = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), _SPREAD),
        out_specs=_SPREAD,
        check_vma=False,
    )
    return spread(experiment, numbers)


def batches(experiment: Experiment, mesh: Mesh, size: int, total: int) -> Callable[[int], Batch]:
    """A function that runs the batch starting at a given replication."""

    def place(value: Any, spec: PartitionSpec) -> Array:
        value = to_host(value)
        value = np.asarray(value, jax.dtypes.canonicalize_dtype(value.dtype))
        return jax.make_array_from_callback(
            value.shape, NamedSharding(mesh, spec), lambda index: value[index]
        )

    placed = jax.tree.map(lambda leaf: place(leaf, PartitionSpec()), experiment)

    def run(first: int) -> Batch:
        found = sharded_batch(
            placed, place(np.arange(first, first + size, dtype=np.int32), _SPREAD), mesh
        )
        return {name: to_host(values)[: total - first] for name, values in found.items()}

    return run
