"""`replicate`: batches of replications, sharded over every device of every process."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

from gdinfer._arguments import count, parameter, positive, traced
from gdinfer._devices import device_memory, require_memory, to_host
from gdinfer._files import FilePath
from gdinfer._functions import Function, as_function, vector_lengths
from gdinfer._keys import require_key
from gdinfer.descent.description import Descent, require_descent
from gdinfer.diagnostics.flags import SPOILS_INTERVALS, describe, raise_errors, warn
from gdinfer.experiments.checkpoint import Checkpoint, Progress, settings_of
from gdinfer.experiments.replication import Experiment, covariance_product, replication
from gdinfer.experiments.study import Study
from gdinfer.inference.correlated import Correlated
from gdinfer.inference.inputs import vector, vector_or_sampler
from gdinfer.inference.intervals import require_level
from gdinfer.inference.run import run_memory
from gdinfer.models import Model, is_linear, require_model

_SPREAD = PartitionSpec("replications")


def replicate(
    descent: Descent,
    model: Model,
    *,
    signal: Any,
    n_samples: int,
    replications: int,
    key: Array,
    init: Any = None,
    design: Any = "gaussian",
    assume: Correlated | None = None,
    level: float = 0.95,
    bias: Any = None,
    signal_strength: Any = None,
    coordinates: Sequence[int] = (0,),
    test_samples: int = 4096,
    batch_size: int | None = None,
    memory_budget: float | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 10.0,
    progress: bool | None = None,
) -> Study:
    """Draw many data sets, run `infer` on each, and compare with the truth.

    Replication i depends only on `key` and i, not on the batch size or the devices.
    Under `jax.distributed`, every process makes the same call and gets the whole `Study`.

    Args:
        descent: The algorithm.
        model: The model of the data.
        signal: The vector μ*, whose dtype the study takes.
        n_samples: The rows m of each data set.
        replications: How many data sets.
        key: A random key.
        init: The starting vector, or a sampler `(key, shape)` to draw one for each replication.
        design: "gaussian", "student_t", "rademacher", a sampler `(key, shape)` of √n·A, or
            `Correlated(covariance)` for Gaussian rows.
        assume: The `design` that `infer` is given. By default that is independent entries, or the
            `Correlated` above. `Correlated()` hides the covariance.
        level: The confidence level.
        bias: A known bias for the intervals. The default is 1 for `models.linear`.
        signal_strength: A number, or "estimate" for `gdinfer.signal_strength` on each data set.
            The default for all other models is the true value.
        coordinates: The coefficients whose standardised errors are kept.
        test_samples: How many fresh draws measure each replication's true risk.
        batch_size: Replications in flight on each device. By default, what `memory_budget` allows.
        memory_budget: Bytes per device: by default a quarter of its memory, or a cache-sized 32 MiB
            where it reports none, as CPUs do. One replication always runs.
        devices: All by default.
        checkpoint: A folder in which progress is kept, and from which an interrupted run resumes.
        checkpoint_seconds: The least time between writes.
        progress: Whether to show a bar. By default it appears in a terminal or notebook after two seconds.
    """
    require_descent(descent)
    require_model(model)
    if traced(descent, model, signal, key):
        raise TypeError("replicate compiles and batches by itself. Call it outside jit and vmap.")
    if vector_lengths(descent.loss):
        raise ValueError("Fresh test rows have no per-row parameters. Give the loss single numbers.")
    if callable(signal):
        raise TypeError("signal must be a vector here, since it fixes n and the truth to cover. Draw it first.")
    signal, key = vector_or_sampler(signal, "signal"), require_key(key, "replicate")
    if init is not None:
        init = vector_or_sampler(init, "init")
        init = init if callable(init) else vector(init, "init", len(signal), "coefficient", signal.dtype)
    chosen = np.atleast_1d(np.asarray(coordinates))
    if chosen.size and (
        chosen.ndim > 1 or chosen.dtype.kind not in "iu" or np.any((chosen < 0) | (chosen >= len(signal)))
    ):
        raise ValueError(f"coordinates must be whole numbers from 0 to {len(signal) - 1}, but is {coordinates}.")
    name = design if isinstance(design, str) else None
    if isinstance(design, Correlated) and np.shape(design.covariance) != 2 * signal.shape:
        raise ValueError(f"To draw from, Correlated needs a covariance of shape {2 * signal.shape}.")
    design = None if name else design if isinstance(design, Correlated) else as_function(design, "design")
    experiment = Experiment(
        descent,
        model,
        signal,
        init,
        design,
        design if assume is None and isinstance(design, Correlated) else assume,
        *_calibration(model, signal, design, assume, bias, signal_strength),
        chosen.astype(np.int32),
        jax.random.key_data(key),
        str(jax.random.key_impl(key)),
        name,
        count(n_samples, "n_samples"),
        count(test_samples, "test_samples", 8),
        require_level(level),
    )
    replications = count(replications, "replications")
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("replications",))
    size = mesh.size * _batch_size(experiment, -(-replications // mesh.size), batch_size, memory_budget)
    store = None if checkpoint is None else Checkpoint(checkpoint, settings_of(experiment, replications))
    run = _batches(experiment, mesh, size, replications)
    done = _run_all(run, replications, store, checkpoint_seconds, progress)

    with np.errstate(invalid="ignore"):
        shares = done.covered / np.isfinite(done.summaries["coverage"]).sum(0)[:, None]
    study = Study(
        **done.summaries,
        coordinates=experiment.coordinates,
        coordinate_coverage=shares,
        level=experiment.level,
    )
    _report(study)
    return study


def _calibration(model: Model, signal: Array, design: Any, assume: Any, bias: Any, strength: Any) -> tuple[Any, Any]:
    """The bias and the signal strength for the intervals; both None to estimate the strength."""
    if bias is not None and strength is not None:
        raise ValueError("Give at most one of bias and signal_strength.")
    if isinstance(strength, str):
        if strength != "estimate":
            raise ValueError(f'signal_strength must be a number or "estimate", but is {strength!r}.')
        return None, None
    if strength is not None:
        return None, positive(strength, "signal_strength")
    if bias is not None or is_linear(model):
        return parameter(1.0 if bias is None else bias, "bias"), None
    if isinstance(design, Function) and assume is not None:
        raise ValueError('The covariance of your sampler is unknown here. Give signal_strength, or "estimate".')
    if not signal.any():
        raise ValueError("With no signal the bias cannot be estimated. Pass bias=1.0: any value covers 0 alike.")
    return None, jnp.sqrt(signal @ covariance_product(design, signal))


def _batch_size(e: Experiment, per_device: int, requested: int | None, budget: float | None) -> int:
    """Replications per device and round, evened out so that the last round wastes little."""
    n, T, dtype = len(e.signal), e.descent.steps, e.signal.dtype
    test = e.test_samples * (2 * T + n * isinstance(e.design, Function))
    one = run_memory(e.descent, e.n_samples, n, dtype, e.assume) + (2 * e.n_samples * n + test) * dtype.itemsize
    if requested is None:
        allowed = (device_memory() or 2**27) / 4 if budget is None else positive(budget, "memory_budget")
        requested = max(1, int(allowed // one))
    rounds = -(-per_device // count(requested, "batch_size"))
    size = -(-per_device // rounds)
    require_memory(size * one, f"A batch of {size:,} replications", "Lower batch_size, n_samples or the steps.")
    return size


@functools.partial(jax.jit, static_argnums=2)
@jax.default_matmul_precision("highest")
def _sharded_batch(experiment: Experiment, numbers: Array, mesh: Mesh) -> dict[str, Array]:
    def on_one_device(experiment: Experiment, numbers: Array) -> dict[str, Array]:
        if len(numbers) == 1:  # batched products are slower than plain ones
            return jax.tree.map(lambda x: x[None], replication(experiment, numbers[0]))
        return jax.vmap(replication, (None, 0))(experiment, numbers)

    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(PartitionSpec(), _SPREAD), out_specs=_SPREAD, check_vma=False
    )
    return spread(experiment, numbers)


def _batches(experiment: Experiment, mesh: Mesh, size: int, total: int) -> Callable[[int], dict[str, np.ndarray]]:
    """A function that runs the batch starting at a given replication."""

    def place(value: Any, spec: PartitionSpec) -> Array:
        value = np.asarray(value, jax.dtypes.canonicalize_dtype(np.asarray(value).dtype))
        return jax.make_array_from_callback(value.shape, NamedSharding(mesh, spec), lambda index: value[index])

    placed = jax.tree.map(lambda leaf: place(leaf, PartitionSpec()), experiment)

    def run(first: int) -> dict[str, np.ndarray]:
        found = _sharded_batch(placed, place(np.arange(first, first + size, dtype=np.int32), _SPREAD), mesh)
        return {name: to_host(values)[: total - first] for name, values in found.items()}

    return run


def _run_all(
    run: Callable[[int], dict[str, np.ndarray]],
    total: int,
    store: Checkpoint | None,
    seconds: float,
    bar: bool | None,
) -> Progress:
    progress = store.read() if store else None
    first = run(0)
    raise_errors(first["flags"])
    if store and progress:
        store.verify(progress, first)
    else:
        progress = Progress.empty(first, total).added(first)
    hidden = True if jax.process_index() else None if bar is None else not bar
    written = -np.inf
    with tqdm(total=total, initial=progress.done, unit="rep", disable=hidden, delay=2 * (bar is None)) as display:
        try:
            while progress.done < total:
                if store and time.monotonic() - written >= seconds:
                    store.write(progress)
                    written = time.monotonic()
                batch = run(progress.done)
                progress = progress.added(batch)
                display.update(len(batch["flags"]))
        finally:
            if store:
                store.write(progress)
    if store and jax.process_count() > 1:
        multihost_utils.sync_global_devices("checkpoint written")
    return progress


def _report(study: Study) -> None:
    raise_errors(study.flags)
    total = len(study.flags)
    if flagged := (study.flags != 0).any(1).sum():
        warn(f"{flagged} of {total} replications were flagged; see `flags`. " + " ".join(describe(study.flags)))
    if weak := (~study.intervals_valid & (study.flags & SPOILS_INTERVALS == 0)).any(1).sum():
        warn(
            f"In {weak} of {total} replications the bias or the signal strength could not be estimated at some "
            "step; see `intervals_valid`. More samples would help."
        )
