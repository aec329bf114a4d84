"""`replicate`: its loop over batches, and its warnings."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jax.typing import ArrayLike
from tqdm.auto import tqdm

from gdinfer._arguments import count, traced
from gdinfer._devices import no_mesh
from gdinfer._files import FilePath
from gdinfer._flags import ONLY_INTERVALS, SPOILS_INTERVALS
from gdinfer._keys import require_key
from gdinfer._recording import Recording
from gdinfer._reporting import describe, raise_errors, warn
from gdinfer._sampling import Sampler
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, require_descent, tabulated
from gdinfer.experiments import arguments
from gdinfer.experiments.batches import AXIS, Batch, batches, make_schedule
from gdinfer.experiments.checkpoint import Checkpoint, Progress, settings_of
from gdinfer.experiments.replication import Experiment
from gdinfer.experiments.study import Study
from gdinfer.folds.labels import Folds
from gdinfer.inference.method import Debias, debias_method
from gdinfer.inference.state import State
from gdinfer.intervals.confidence import require_level
from gdinfer.intervals.designs import Correlated
from gdinfer.models import Model, require_model
from gdinfer.onsager.memory import EXACT_STEPS


def replicate(
    descent: Descent,
    model: Model,
    *,
    signal: ArrayLike,
    n_samples: int,
    replications: int,
    key: Array,
    init: ArrayLike | Sampler | None = None,
    start: Callable[[Array, PyTree, Array], State] | None = None,
    design: str | Sampler | Correlated = "gaussian",
    assume: Correlated | None = None,
    folds: Folds | None = None,
    debias: Debias | None = None,
    memory: int | str | None = None,
    record: int | None = None,
    metrics: Mapping[str, Callable[..., Array]] | None = None,
    level: float = 0.95,
    bias: ArrayLike | None = None,
    signal_strength: ArrayLike | str | None = None,
    coordinates: Sequence[int] = (0,),
    test_samples: int = 4096,
    batch_size: int | None = None,
    memory_budget: float | None = None,
    devices: Sequence[jax.Device] | None = None,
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
        signal: The true coefficients μ*, of shape (n,) or (n, k*). The study takes their dtype.
        n_samples: The number of rows m of each data set.
        replications: How many data sets.
        key: A random key.
        init: The starting coefficients, or a sampler `(key, shape)` that draws them for each
            replication.
        start: For a start that depends on the data, such as `spectral_start` or a warm start: a
            function `(A, y, key)` that returns a `State`. It is traced, and `advance` goes on
            from its result. That state decides `init`, `folds`, `debias`, `memory` and the design
            that the run assumes.
        design: How A is drawn: "gaussian", "student_t", "rademacher", a sampler `(key, shape)` of
            √n·A, or `Correlated(covariance)` for Gaussian rows.
        assume: The `design` that `infer` and `signal_strength` are given. By default that is
            independent entries, or the `Correlated` above. `Correlated()` hides the covariance.
        folds: As for `infer`: a number of folds, or a label for each row.
        debias: As for `infer`.
        memory: As for `infer`.
        record: Keep only every so-many-th step, and the last.
        metrics: Further test errors, by name, each a function `(prediction, target)` of one row,
            such as `{"error": gdinfer.losses.zero_one()}`. They fill `Study.metrics`.
        level: The confidence level of the intervals. The tests reject below 1 − level.
        bias: A known bias for the intervals, or one per step. The default is 1 for
            `models.linear`, if the descent has one output and no head.
        signal_strength: A number, or "estimate" for `gdinfer.signal_strength` on each data set,
            which gives the sign of the bias too. Otherwise the truth gives that sign, and by
            default the strength as well. With several outputs, it gives the whole bias matrix.
        coordinates: The features whose standardised errors are kept.
        test_samples: How many fresh draws measure each replication's true risk.
        batch_size: How many replications each device runs at once. By default, as many as
            `memory_budget` allows.
        memory_budget: Bytes per device. The default is a quarter of what the device has, or a
            cache-sized 32 MiB if it does not say, as CPUs do not. One replication always runs.
        devices: Which to use; all by default.
        checkpoint: A folder in which progress is kept. Repeat the call to resume an interrupted
            study, or raise `replications` to extend a finished one.
        checkpoint_seconds: The least time between writes.
        progress: Whether to show a bar. By default it appears in a terminal or notebook after two
            seconds.
    """
    require_descent(descent)
    require_model(model)
    if traced(descent, model, signal, key):
        raise TypeError("replicate compiles and batches by itself. Call it outside jit and vmap.")
    arguments.require_same_for_all_rows(descent.loss, "The loss")
    signal = arguments.checked_signal(signal)
    n = len(signal)
    key = require_key(key, "replicate")
    row_law = arguments.checked_design(design, n)
    if bias is not None and signal_strength is not None:
        raise ValueError("Give at most one of bias and signal_strength.")
    n_samples = count(n_samples, "n_samples")
    recording = Recording.of(descent.steps, record)
    # The test set is whitened, which takes more draws than a row has normal variables.
    normal_variables = signal.size // n + (descent.outputs or 1)
    experiment = Experiment(
        # After a start, `advance` decides where a schedule goes on, so it needs the schedule.
        descent=tabulated(descent) if start is None else descent,
        model=model,
        signal=signal,
        init=arguments.checked_init(init, descent, signal),
        start=arguments.checked_start(start, init=init, folds=folds, debias=debias, memory=memory),
        design=row_law,
        design_name=design if isinstance(design, str) else None,
        assume=arguments.checked_assume(assume, row_law, n),
        metrics=arguments.checked_metrics(metrics),
        bias=arguments.checked_bias(bias, descent.steps, recording.numbers),
        strength=arguments.checked_strength(signal_strength),
        coordinates=arguments.checked_coordinates(coordinates, n),
        key_data=jax.random.key_data(key),
        key_kind=str(jax.random.key_impl(key)),
        n_samples=n_samples,
        test_samples=count(test_samples, "test_samples", max(8, 2 * normal_variables)),
        level=require_level(level),
        folds=arguments.checked_folds(folds, n_samples),
        debias=debias_method(debias, memory, with_folds=folds is not None),
        memory=memory,
        record=None if recording.every == 1 else recording.every,
    )
    experiment = arguments.with_intervals(
        experiment, estimate_strength=isinstance(signal_strength, str)
    )
    replications = count(replications, "replications")

    store = None
    wanted = replications
    if checkpoint is not None:
        store = Checkpoint(checkpoint, settings_of(experiment), replications)
        if store.exact and descent.steps > EXACT_STEPS:
            experiment = dataclasses.replace(experiment, memory="exact")
        if store.progress is not None and store.raised:
            wanted -= store.progress.done

    mesh = Mesh(np.array(jax.devices() if devices is None else devices), (AXIS,))
    with no_mesh():
        share = math.ceil(wanted / mesh.size)
        schedule = make_schedule(experiment, share, batch_size, memory_budget)
        run = batches(experiment, mesh, schedule, replications)
        finished, steps = _run_all(run, replications, store, checkpoint_seconds, progress)
    study = _study(experiment, finished, steps)
    _report(study, has_intervals=experiment.bias_source is not None)
    return study


def _progress_bar(done: int, total: int, show: bool | None) -> tqdm:
    if jax.process_index() != 0:
        show = False
    if show is None:
        return tqdm(total=total, initial=done, unit="rep", disable=None, delay=2)
    return tqdm(total=total, initial=done, unit="rep", disable=not show)


def _require_steps(found: np.ndarray, expected: np.ndarray) -> None:
    if (found != expected).any():
        raise ValueError(
            "start took more steps on some data sets than on others, so their results cannot be "
            "compared step by step. Give it a fixed number of steps."
        )


def _run_all(
    run: Callable[[int], Batch],
    total: int,
    store: Checkpoint | None,
    seconds: float,
    show_progress: bool | None,
) -> tuple[Progress, np.ndarray]:
    """All the replications that `store` lacks, and the numbers of the kept steps."""
    first = run(0)
    raise_errors(first["flags"])
    steps = first["steps"][0]
    _require_steps(first.pop("steps"), steps)
    progress = store.resumed(first) if store else None
    if progress is None:
        progress = Progress.empty(first, total).added(first)
    written = -np.inf
    with _progress_bar(progress.done, total, show_progress) as bar:
        try:
            while progress.done < total:
                if store and time.monotonic() - written >= seconds:
                    store.write(progress)
                    written = time.monotonic()
                batch = run(progress.done)
                _require_steps(batch["steps"], steps)
                progress = progress.added(batch)
                bar.update(len(batch["flags"]))
        finally:
            if store:
                store.write(progress)
    if store and jax.process_count() > 1:
        multihost_utils.sync_global_devices("checkpoint written")
    return progress, steps


def _study(experiment: Experiment, finished: Progress, steps: np.ndarray) -> Study:
    summaries = dict(finished.summaries)

    def by_metric(field: str) -> dict[str, np.ndarray] | None:
        if not experiment.metrics:
            return None
        stacked = summaries.pop(field)
        columns = sorted(experiment.metrics)
        return {name: stacked[:, :, columns.index(name)] for name in experiment.metrics}

    metric_estimates = by_metric("metric_estimates")
    metric_truths = by_metric("metric_truths")
    with_intervals = np.isfinite(summaries["coverage"]).sum(0)
    with np.errstate(invalid="ignore"):
        coordinate_coverage = (finished.covered.T / with_intervals).T
    return Study(
        **summaries,
        coordinates=np.asarray(experiment.coordinates),
        coordinate_coverage=coordinate_coverage,
        level=experiment.level,
        steps=steps.copy(),
        metric_estimates=metric_estimates,
        metric_truths=metric_truths,
        random_effects=experiment.random_effects,
        debias=experiment.debias if "train_loss" in summaries else None,
    )


def _report(study: Study, has_intervals: bool) -> None:
    raise_errors(study.flags)
    total = len(study.flags)
    flags = study.flags if has_intervals else study.flags & ~int(ONLY_INTERVALS)
    flagged = (flags != 0).any(1).sum()
    if flagged:
        causes = " ".join(describe(flags, study.steps))
        warn(f"{flagged} of {total} replications were flagged; see `flags`. {causes}")
    unexplained = ~study.intervals_valid & (study.flags & SPOILS_INTERVALS == 0)
    weak = unexplained.any(1).sum()
    if weak and has_intervals:
        warn(
            f"In {weak} of {total} replications the bias or the signal strength could not be "
            "estimated at some step; see `intervals_valid`. More samples would help."
        )
