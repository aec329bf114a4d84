"""The progress of a study, and keeping it in a folder."""

import dataclasses
import hashlib
import pathlib
import shutil

import jax
import numpy as np
from jax.experimental import multihost_utils

import gdinfer
from gdinfer import _archive
from gdinfer._files import FilePath
from gdinfer._flags import SPOILS_ALL
from gdinfer._reporting import warn
from gdinfer._types import PyTree
from gdinfer.experiments.batches import Batch
from gdinfer.experiments.replication import Experiment
from gdinfer.experiments.study import LATER_FIELDS

Settings = dict[str, str | int | float | list[str] | None]


def _resized(values: np.ndarray, length: int) -> np.ndarray:
    """The array cut, or padded with zeros, along its first axis."""
    resized = np.zeros((length, *values.shape[1:]), values.dtype)
    resized[: len(values)] = values[:length]
    return resized


@dataclasses.dataclass
class Progress:
    """What a study has found so far.

    Attributes:
        done: How many replications are finished.
        summaries: Arrays with a row for every replication, of which the first `done` are filled.
        covered: (T, n) or (T, n, k*), how many replications covered each coefficient.
    """

    done: int
    summaries: dict[str, np.ndarray]
    covered: np.ndarray

    @classmethod
    def empty(cls, batch: Batch, replications: int) -> "Progress":
        """Room for so many replications like those of `batch`."""
        summaries = {
            name: _resized(values[:0], replications)
            for name, values in batch.items()
            if name != "covered"
        }
        covered = np.zeros(batch["covered"].shape[1:], np.int64)
        return cls(done=0, summaries=summaries, covered=covered)

    def added(self, batch: Batch) -> "Progress":
        """Progress after the next replications. An interrupt on the way leaves this one sound."""
        done = self.done + len(batch["covered"])
        for name, values in self.summaries.items():
            values[self.done : done] = batch[name]
        covered = self.covered + batch["covered"].sum(0)
        return Progress(done=done, summaries=self.summaries, covered=covered)

    def fits(self, batch: Batch) -> bool:
        """Whether the batch has these arrays, in these shapes. Only later fields may be extra."""
        stored = {name: values.shape[1:] for name, values in self.summaries.items()}
        stored["covered"] = self.covered.shape
        found = {name: values.shape[1:] for name, values in batch.items()}
        earlier = {name: shape for name, shape in found.items() if name not in LATER_FIELDS}
        return stored in (found, earlier)


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf, np.float64).tobytes())
    return digest.hexdigest()


def _text_digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def settings_of(experiment: Experiment) -> Settings:
    """What must be equal for two runs to share a checkpoint.

    Of a function, only its parameters are here. `Checkpoint.resumed` compares what it computes.
    """
    descent = experiment.descent
    update = (
        descent.loss,
        descent.step_size,
        descent.prox,
        descent.momentum,
        descent.batch_fraction,
        descent.intercept_init,
        descent.intercept_rate,
    )
    memory = experiment.memory
    metrics = experiment.metrics
    folds = experiment.folds
    return {
        "descent": _digest(update),
        "model": _digest(experiment.model),
        "signal": _digest(experiment.signal),
        "init": _digest(experiment.init),
        "covariance": _digest((experiment.design, experiment.assume)),
        "bias": _digest(experiment.bias),
        "coordinates": _digest(experiment.coordinates),
        "key": _digest(experiment.key_data),
        "steps": descent.steps,
        "design": experiment.design_name,
        "n_samples": experiment.n_samples,
        "test_samples": experiment.test_samples,
        "level": experiment.level,
        "dtype": experiment.signal.dtype.name,
        # A setting that an older checkpoint lacks is read as None, so that must be its default.
        "memory": memory if isinstance(memory, str | None) else int(memory),
        "record": experiment.record,
        "outputs": descent.outputs,
        "head": _digest((descent.head_values, descent.head_rate)) if descent.head_values else None,
        "metrics": [*sorted(metrics), _digest(metrics)] if metrics else None,
        "folds": _text_digest(folds) if isinstance(folds, tuple) else folds,
        "debias": None if experiment.debias == "residuals" else experiment.debias,
        "start": None if experiment.start is None else _digest(experiment.start),
    }


def _agreement(stored: Progress, batch: Batch) -> dict[str, np.ndarray]:
    """For each summary, which of the first replications gave the same numbers when run again."""
    size = min(stored.done, len(batch["flags"]))
    old = {name: values[:size] for name, values in stored.summaries.items()}
    new = {name: values[:size] for name, values in batch.items()}
    ignored = (old["flags"] | new["flags"]) & SPOILS_ALL != 0
    ignored[:, 0] = False
    # Named designs and long runs hold float32 numbers, whose last bits depend on the batch size.
    rounding = max(np.finfo(new["width"].dtype).eps ** 0.4, 1e-4)
    agreement = {}
    for name in old.keys() & {"risk_true", "risk_estimate", "width", "metric_truths"}:
        close = np.isclose(old[name], new[name], rtol=rounding, atol=0, equal_nan=True)
        by_step = close.reshape(*ignored.shape, -1).all(2)
        agreement[name] = (by_step | ignored).all(1)
    # Only the coverage shows the sign of the bias. Rounding may move a coefficient or two across
    # a bound.
    moved = np.abs(old["coverage"] - new["coverage"]) > 0.01 + 2 / stored.covered[0].size
    agreement["coverage"] = (~moved | ignored).all(1)
    return agreement


class Checkpoint:
    """One file, in a folder that all processes share and the first one writes to.

    Attributes:
        progress: What the file held at the start, if there was one, with room for `replications`.
        raised: Whether more replications are now wanted than the file was written for.
        version: The file's format version.
        release: The version of gdinfer that wrote it, which 0.2.0 and earlier did not record.
        exact: Whether the study began in format version 1, whose memory was exact at any length,
            and so goes on that way.
    """

    def __init__(self, folder: FilePath, settings: Settings, replications: int) -> None:
        pathlib.Path(folder).mkdir(parents=True, exist_ok=True)
        self.file = pathlib.Path(folder) / "checkpoint.npz"
        self.settings = settings
        self.replications = replications
        self.raised = False
        self.version = _archive.VERSION
        self.release: str | None = gdinfer.__version__
        self.exact = False
        self.progress = self._read() if self.file.exists() else None
        done = self.progress.done if self.progress else 0
        if jax.process_count() > 1 and np.ptp(multihost_utils.process_allgather(done)):
            raise ValueError(
                f"The processes see different files at {self.file}. Use a folder that all share."
            )

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.file} comes from other settings: {difference}. "
            "Restore them, or use another folder."
        )

    def _read(self) -> Progress:
        header, arrays = _archive.read(self.file)
        stored = header.get("settings", {})
        self.version = header["version"]
        self.release = header.get("release")
        self.exact = header.get("exact", self.version == 1)
        if self.exact and self.settings["memory"] == "exact":
            self.settings = self.settings | {"memory": None}
        changed = [name for name, value in self.settings.items() if stored.get(name) != value]
        if changed:
            raise self._refusal(f"it differs in {', '.join(changed)}")

        done = header.get("done")
        planned = stored.get("replications")
        if not (isinstance(done, int) and isinstance(planned, int) and 1 <= done <= planned):
            raise _archive.damaged(self.file, "its count of replications is missing or impossible")
        covered = arrays.pop("covered", None)
        if covered is None or any(values.shape[:1] != (planned,) for values in arrays.values()):
            raise _archive.damaged(self.file, "its arrays do not hold all its replications")
        if done > self.replications:
            raise ValueError(
                f"The checkpoint {self.file} already holds {done} replications, more than the "
                f"{self.replications} asked for. Ask for at least {done}, or use another folder."
            )
        self.raised = self.replications > planned
        summaries = {name: _resized(values, self.replications) for name, values in arrays.items()}
        return Progress(done=done, summaries=summaries, covered=covered)

    def resumed(self, batch: Batch) -> Progress | None:
        """The stored progress, if it starts as the first batch does when that is run again.

        None means that the study must begin anew. Fields that the file lacks stay absent.
        """
        if self.progress is None:
            return None
        if not self.progress.fits(batch):
            raise _archive.damaged(self.file, "its arrays do not have the shapes of this study")
        same = {}
        # A function that jumps can turn rounding into a real gap, in the odd replication. Metrics
        # may jump, and so may the loss and the update under folds, which a start can have too.
        descent_may_jump = self.settings["folds"] is not None or self.settings["start"] is not None
        for name, agrees in _agreement(self.progress, batch).items():
            may_jump = descent_may_jump or name == "metric_truths"
            same[name] = agrees.mean() >= (0.5 if may_jump else 1)
        if all(same.values()):
            return self.progress
        if not same["risk_true"] or self.release == gdinfer.__version__:
            raise self._refusal(
                "its first replications give other results, so a function or option has changed"
            )
        kept = self.file.with_name(f"checkpoint-v{self.version}.npz")
        if jax.process_index() == 0:
            shutil.copyfile(self.file, kept)
        warn(
            f"The checkpoint {self.file} is from another release of gdinfer. Its fits are the "
            "same as now, but its estimates are not: either the method or one of your options "
            f"has changed. Its {self.progress.done} replications are run again, so that the two "
            f"are not mixed. The old file is kept as {kept.name}."
        )
        return None

    def write(self, progress: Progress) -> None:
        if jax.process_index() != 0:
            return
        header = {
            "settings": self.settings | {"replications": self.replications},
            "done": progress.done,
            "exact": self.exact,
            "release": gdinfer.__version__,
        }
        _archive.write(self.file, header, progress.summaries | {"covered": progress.covered})
