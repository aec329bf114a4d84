"""Batches of replications, sharded over every device of every process."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gdinfer._arguments import count, positive
from gdinfer._devices import device_bytes, require_bytes, to_host
from gdinfer._functions import Function
from gdinfer._recording import Recording
from gdinfer._types import Numeric, PyTree
from gdinfer.experiments.replication import Experiment, replication, shapes_after_start
from gdinfer.inference.footprint import run_bytes
from gdinfer.onsager.memory import plan

# What `replication` returns, stacked over some replications.
Batch = dict[str, np.ndarray]

AXIS = "replications"
_SPREAD = PartitionSpec(AXIS)

# The budget of a device that reports no size, as CPUs do not: about that of their cache.
_CPU_BUDGET = 2**25

# A compiled call gets its scratch space anew from the operating system, which for a 1200 × 1000
# design costs up to a quarter of a replication. So one call runs several rounds, as long as it
# stays short enough (some 20 GB read) for progress bars and checkpoints.
_MOST_ROUNDS = 16
_BYTES_READ_PER_CALL = 2e10


class BatchPlan(NamedTuple):
    """What each device does in one compiled call.

    Attributes:
        at_once: How many replications it runs side by side, in a round.
        rounds: How many rounds it runs, one after another.
    """

    at_once: int
    rounds: int


def _tree_bytes(shapes: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _engine_bytes(experiment: Experiment, recording: Recording) -> int:
    if experiment.start is not None:
        # A step holds the state, its successor, and about as much again in intermediate results.
        state, path = shapes_after_start(experiment)
        return 3 * _tree_bytes(state) + _tree_bytes(path)
    folds = experiment.folds
    return run_bytes(
        descent=experiment.descent,
        m=experiment.n_samples,
        n=len(experiment.signal),
        dtype=experiment.signal.dtype,
        design=experiment.assume,
        memory=plan(experiment.memory, experiment.descent) if folds is None else None,
        recording=recording,
        folds=len(set(folds)) if isinstance(folds, tuple) else folds,
    )


def replication_bytes(experiment: Experiment) -> int:
    """An estimate of the bytes that one replication needs while it runs."""
    descent = experiment.descent
    n = len(experiment.signal)
    recording = Recording.of(descent.steps, experiment.record)
    # Drawing A takes as much room again as A does.
    numbers = 2 * experiment.n_samples * n
    per_test_row = recording.kept * (2 * (descent.outputs or 1) + len(experiment.metrics))
    if isinstance(experiment.design, Function):
        per_test_row += n
    numbers += experiment.test_samples * per_test_row
    return _engine_bytes(experiment, recording) + numbers * experiment.signal.dtype.itemsize


def _evened(total: int, most: int) -> int:
    """The size of the fewest equal parts, of at most `most`, that hold `total`."""
    return math.ceil(total / math.ceil(total / most))


def _budget(memory_budget: float | None) -> float:
    if memory_budget is not None:
        return float(positive(memory_budget, "memory_budget"))
    available = device_bytes()
    return available / 4 if available else _CPU_BUDGET


def make_schedule(
    experiment: Experiment, share: int, batch_size: int | None, memory_budget: float | None
) -> BatchPlan:
    """Divide one device's `share` of the replications, so that the last call wastes little."""
    one = replication_bytes(experiment)
    if batch_size is None:
        at_once = _evened(share, max(1, int(_budget(memory_budget) // one)))
        read_per_round = at_once * one * experiment.descent.steps
        most = int(np.clip(_BYTES_READ_PER_CALL // read_per_round, 1, _MOST_ROUNDS))
        rounds = _evened(math.ceil(share / at_once), most)
    else:
        at_once = _evened(share, count(batch_size, "batch_size"))
        rounds = 1
    require_bytes(
        at_once * one,
        f"A batch of {at_once:,} replications",
        "Lower batch_size or n_samples, or keep fewer steps with record=.",
    )
    return BatchPlan(at_once=at_once, rounds=rounds)


@functools.partial(jax.jit, static_argnames=("mesh", "at_once"))
@jax.default_matmul_precision("highest")
def sharded_batch(
    experiment: Experiment, numbers: Array, mesh: Mesh, at_once: int
) -> dict[str, Array]:
    """Run the replications of these `numbers`, of which each device takes an equal share."""

    def on_one_device(experiment: Experiment, numbers: Array) -> dict[str, Array]:
        one = functools.partial(replication, experiment)
        # Batched products are slower than plain ones. And under vmap, JAX's rbg generators draw
        # the whole batch from its first key.
        if at_once == 1 or "rbg" in experiment.key_kind:
            return jax.lax.map(one, numbers)
        return jax.lax.map(one, numbers, batch_size=at_once)

    spread = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), _SPREAD),
        out_specs=_SPREAD,
        check_vma=False,
    )
    return spread(experiment, numbers)


def batches(
    experiment: Experiment, mesh: Mesh, schedule: BatchPlan, total: int
) -> Callable[[int], Batch]:
    """A function that runs the batch that starts at a given replication, out of `total`."""
    size = mesh.size * schedule.rounds * schedule.at_once

    def place(value: Numeric, spec: PartitionSpec) -> Array:
        on_host = to_host(value)
        on_host = np.asarray(on_host, jax.dtypes.canonicalize_dtype(on_host.dtype))
        sharding = NamedSharding(mesh, spec)
        return jax.make_array_from_callback(on_host.shape, sharding, lambda index: on_host[index])

    placed = jax.tree.map(lambda leaf: place(leaf, PartitionSpec()), experiment)

    def run(first: int) -> Batch:
        numbers = place(np.arange(first, first + size, dtype=np.int32), _SPREAD)
        found = sharded_batch(placed, numbers, mesh, schedule.at_once)
        return {name: to_host(values)[: total - first] for name, values in found.items()}

    return run
