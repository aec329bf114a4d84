"""`replicate`: its arguments, its loop over batches, and its warnings."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from tqdm.auto import tqdm

from gdinfer._arguments import count, numeric, positive, require_finite, traced
from gdinfer._devices import no_mesh, to_host
from gdinfer._files import FilePath
from gdinfer._flags import SPOILS_INTERVALS
from gdinfer._functions import Function, as_function, vector_lengths
from gdinfer._keys import require_key
from gdinfer._recording import Recording
from gdinfer._reporting import describe, raise_errors, warn
from gdinfer.descent.description import Descent, require_descent, tabulated
from gdinfer.descent.inputs import coefficients, vector_or_sampler
from gdinfer.experiments.batches import AXIS, Batch, batches, per_device
from gdinfer.experiments.checkpoint import Checkpoint, Progress, settings_of
from gdinfer.experiments.replication import Experiment
from gdinfer.experiments.study import Study
from gdinfer.intervals.confidence import require_level
from gdinfer.intervals.debiasing import residual_freedom
from gdinfer.intervals.designs import Correlated, require_design
from gdinfer.models import Model, is_linear, require_model
from gdinfer.onsager.memory import EXACT_STEPS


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
    memory: int | str | None = None,
    record: int | None = None,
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
        signal: μ*, of shape (n,) or (n, k*), whose dtype the study takes.
        n_samples: The rows m of each data set.
        replications: How many data sets.
        key: A random key.
        init: The starting coefficients, or a sampler `(key, shape)` to draw them for each replication.
        design: "gaussian", "student_t", "rademacher", a sampler `(key, shape)` of √n·A, or
            `Correlated(covariance)` for Gaussian rows.
        assume: The `design` that `infer` is given. By default that is independent entries, or the
            `Correlated` above. `Correlated()` hides the covariance.
        memory: As for `infer`.
        record: Keep only every so-many-th step, and the last.
        level: The confidence level.
        bias: A known bias for the intervals, or one per step. The default is 1 for `models.linear`, if the
            descent has one output and no head.
        signal_strength: A number, or "estimate" for `gdinfer.signal_strength` on each data set, which gives the
            sign of the bias too. Otherwise the truth gives that sign, and by default the strength as well; with
            several outputs, it gives the whole matrix of the bias.
        coordinates: The features whose standardised errors are kept.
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
        raise ValueError(
            "Fresh test rows have no per-row parameters. Give the loss single numbers."
        )
    if callable(signal):
        raise TypeError(
            "signal must be a vector here, since it fixes n and the truth to cover. Draw it first."
        )
    signal, key = vector_or_sampler(signal, "signal"), require_key(key, "replicate")
    if init is not None:
        init = vector_or_sampler(init, "init")
        init = (
            init
            if callable(init)
            else coefficients(init, "init", len(signal), descent, signal.dtype)
        )
    chosen = np.atleast_1d(np.asarray(coordinates))
    if chosen.size and (
        chosen.ndim > 1
        or chosen.dtype.kind not in "iu"
        or np.any((chosen < 0) | (chosen >= len(signal)))
    ):
        raise ValueError(
            f"coordinates must be whole numbers from 0 to {len(signal) - 1}, but is {coordinates}."
        )
    name = design if isinstance(design, str) else None
    if isinstance(design, Correlated) and np.shape(design.covariance) != 2 * signal.shape[:1]:
        raise ValueError(
            f"To draw from, Correlated needs a covariance of shape {2 * signal.shape[:1]}."
        )
    design = (
        None
        if name
        else design
        if isinstance(design, Correlated)
        else as_function(design, "design")
    )
    assume = design if assume is None and isinstance(design, Correlated) else assume
    require_design(assume, len(signal))
    kept = Recording.of(descent.steps, record).numbers
    if bias is not None and signal_strength is not None:
        raise ValueError("Give at most one of bias and signal_strength.")
    experiment = Experiment(
        descent=tabulated(descent),
        model=model,
        signal=signal,
        init=init,
        design=design,
        assume=assume,
        bias=_bias(bias, descent, kept),
        strength=_strength(signal_strength),
        coordinates=chosen.astype(np.int32),
        key_data=jax.random.key_data(key),
        key_kind=str(jax.random.key_impl(key)),
        calibration=None,
        design_name=name,
        n_samples=count(n_samples, "n_samples"),
        test_samples=count(
            test_samples,
            "test_samples",
            max(8, 2 * signal.size // len(signal) + 2 * (descent.outputs or 1)),
        ),
        level=require_level(level),
        memory=memory,
        record=None if len(kept) == descent.steps else int(kept[0]),
    )
    experiment = _calibrated(experiment, estimate=isinstance(signal_strength, str))
    replications = count(replications, "replications")
    store = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, settings_of(experiment, replications))
    )
    if store and store.exact and descent.steps > EXACT_STEPS:
        experiment = dataclasses.replace(experiment, memory="exact")
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), (AXIS,))
    size = mesh.size * per_device(
        experiment, -(-replications // mesh.size), batch_size, memory_budget
    )
    with no_mesh():
        run = batches(experiment, mesh, size, replications)
        done = _run_all(run, replications, store, checkpoint_seconds, progress)

    with np.errstate(invalid="ignore"):
        shares = (done.covered.T / np.isfinite(done.summaries["coverage"]).sum(0)).T
    study = Study(
        **done.summaries,
        coordinates=experiment.coordinates,
        coordinate_coverage=shares,
        level=experiment.level,
        steps=kept,
    )
    _report(study, experiment.calibration is not None)
    return study


def _bias(bias: Any, descent: Descent, kept: np.ndarray) -> np.ndarray | None:
    """A given bias, cut to the kept steps if there is one for every step."""
    if bias is None:
        return None
    bias = np.asarray(to_host(numeric(bias, "bias")), float)
    require_finite(bias, "bias")
    if not bias.any():
        raise ValueError("bias must be finite and not 0.")
    return bias[kept - 1] if bias.ndim in (1, 3) and len(bias) == descent.steps else bias


def _strength(strength: Any) -> Any:
    if isinstance(strength, str) and strength != "estimate":
        raise ValueError(f'signal_strength must be a number or "estimate", but is {strength!r}.')
    return (
        None
        if strength is None or isinstance(strength, str)
        else positive(strength, "signal_strength")
    )


def _calibrated(e: Experiment, estimate: bool) -> Experiment:
    """Decide what the intervals rest on, and warn if there can be none."""
    signal, k = to_host(e.signal).reshape(len(e.signal), -1), e.descent.outputs or 1
    if residual_freedom(e.assume, (e.n_samples, len(signal)), e.descent.intercept) == 0:
        warn(
            "With an unknown covariance, intervals need more samples than parameters. The study has the risk only."
        )
        return e
    if e.bias is not None or estimate:
        return dataclasses.replace(e, calibration="estimate" if estimate else "bias")
    if e.strength is not None:
        if max(k, signal.shape[1]) > 1:
            raise ValueError(
                "One signal strength does not determine a matrix of biases. Drop it, or give bias."
            )
        return dataclasses.replace(e, calibration="strength")
    if is_linear(e.model) and k == 1 and e.descent.head is None:
        return dataclasses.replace(e, calibration="bias", bias=np.asarray(1.0))
    if k == 1 and isinstance(e.design, Function) and e.assume is not None:
        raise ValueError(
            'The covariance of your sampler is unknown here. Give signal_strength, or "estimate".'
        )
    if not signal.any():
        raise ValueError(
            "With no signal the bias cannot be estimated. Pass bias=1.0: any value covers 0 alike."
        )
    if min(k, np.linalg.matrix_rank(signal)) < signal.shape[1]:
        warn(
            f"Intervals need the signal's {signal.shape[1]} columns to be independent, and an output for each. "
            "The study has the risk only."
        )
        return e
    return dataclasses.replace(e, calibration="truth")


def _run_all(
    run: Callable[[int], Batch],
    total: int,
    store: Checkpoint | None,
    seconds: float,
    bar: bool | None,
) -> Progress:
    first = run(0)
    raise_errors(first["flags"])
    progress = (store.resumed(first) if store else None) or Progress.empty(first, total).added(
        first
    )
    hidden = True if jax.process_index() else None if bar is None else not bar
    written = -np.inf
    with tqdm(
        total=total, initial=progress.done, unit="rep", disable=hidden, delay=2 * (bar is None)
    ) as display:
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


def _report(study: Study, has_intervals: bool) -> None:
    raise_errors(study.flags)
    total = len(study.flags)
    if flagged := (study.flags != 0).any(1).sum():
        causes = " ".join(describe(study.flags, study.steps))
        warn(f"{flagged} of {total} replications were flagged; see `flags`. {causes}")
    weak = (~study.intervals_valid & (study.flags & SPOILS_INTERVALS == 0)).any(1).sum()
    if weak and has_intervals:
        warn(
            f"In {weak} of {total} replications the bias or the signal strength could not be estimated at some "
            "step; see `intervals_valid`. More samples would help."
        )
