"""The progress of a study, and keeping it in a folder."""

import dataclasses
import hashlib
import pathlib
import shutil
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from gdinfer import _archive
from gdinfer._files import FilePath
from gdinfer._flags import SPOILS_ALL
from gdinfer._reporting import warn
from gdinfer.experiments.replication import Experiment


@dataclasses.dataclass
class Progress:
    """The summaries of the first `done` replications, and how often each coefficient was covered."""

    done: int
    summaries: dict[str, np.ndarray]
    covered: np.ndarray

    @classmethod
    def empty(cls, batch: dict[str, np.ndarray], replications: int) -> "Progress":
        summaries = {
            k: np.zeros((replications, *v.shape[1:]), v.dtype)
            for k, v in batch.items()
            if k != "covered"
        }
        return cls(0, summaries, np.zeros(batch["covered"].shape[1:], np.int64))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: values.shape for name, values in self.summaries.items()} | {
            "covered": self.covered.shape
        }

    def added(self, batch: dict[str, np.ndarray]) -> "Progress":
        """Progress after the next replications. An interrupt on the way leaves this one sound."""
        size = len(batch["covered"])
        for name, values in self.summaries.items():
            values[self.done : self.done + size] = batch[name]
        return Progress(self.done + size, self.summaries, self.covered + batch["covered"].sum(0))


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf, np.float64).tobytes())
    return digest.hexdigest()


def settings_of(experiment: Experiment, replications: int) -> dict[str, Any]:
    """What must be equal for two runs to share a checkpoint. Functions are compared by what they compute."""
    e, d = experiment, experiment.descent
    numbers = {
        "descent": (
            d.loss,
            d.step_size,
            d.prox,
            d.momentum,
            d.batch_fraction,
            d.intercept_init,
            d.intercept_rate,
        ),
        "model": e.model,
        "signal": e.signal,
        "init": e.init,
        "covariance": (e.design, e.assume),
        "bias": e.bias,
        "coordinates": e.coordinates,
        "key": e.key_data,
    }
    return {name: _digest(tree) for name, tree in numbers.items()} | {
        "replications": replications,
        "steps": d.steps,
        "design": e.design_name,
        "n_samples": e.n_samples,
        "test_samples": e.test_samples,
        "level": e.level,
        "dtype": e.signal.dtype.name,
        # These are None by default, as they are in a checkpoint of version 1.
        "memory": e.memory if isinstance(e.memory, str | None) else int(e.memory),
        "record": e.record,
        "outputs": d.outputs,
        "head": _digest((d.head_values, d.head_rate)) if d.head_values else None,
    }


class Checkpoint:
    """One file in a folder that all processes share and the first one writes.

    Attributes:
        progress: What the file held at the start, if there was one.
        version: That file's format version.
        exact: Whether the study began in version 1, whose memory was exact at any length, and so goes on that way.
    """

    def __init__(self, folder: FilePath, settings: dict[str, Any]) -> None:
        pathlib.Path(folder).mkdir(parents=True, exist_ok=True)
        self.file, self.settings = pathlib.Path(folder) / "checkpoint.npz", settings
        self.version, self.exact = _archive.VERSION, False
        self.progress = self._read() if self.file.exists() else None
        done = self.progress.done if self.progress else 0
        if jax.process_count() > 1 and np.ptp(multihost_utils.process_allgather(done)):
            raise ValueError(
                f"The processes see different files at {self.file}. Use a folder that all share."
            )

    def _refuse(self, what: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.file} comes from other settings: {what}. Restore them, or use another folder."
        )

    def _read(self) -> Progress:
        header, arrays = _archive.read(self.file)
        theirs = header.get("settings", {})
        self.version, self.exact = header["version"], header.get("exact", header["version"] == 1)
        ours: dict[str, Any] = self.settings | (
            {"memory": None} if self.exact and self.settings["memory"] == "exact" else {}
        )
        if changed := [name for name, value in ours.items() if theirs.get(name) != value]:
            raise self._refuse(f"it differs in {', '.join(changed)}")
        self.settings = ours
        if "covered" not in arrays or header.get("done") not in range(1, ours["replications"] + 1):
            raise _archive.damaged(self.file, "its count of replications is missing or impossible")
        covered = arrays.pop("covered")
        return Progress(header["done"], arrays, covered)

    def resumed(self, batch: dict[str, np.ndarray]) -> Progress | None:
        """The stored progress, if it starts as the first batch, run again, does."""
        if (progress := self.progress) is None:
            return None
        if progress.shapes != Progress.empty(batch, self.settings["replications"]).shapes:
            raise _archive.damaged(self.file, "its arrays do not have the shapes of this study")
        size = min(progress.done, len(batch["flags"]))
        old, new = (
            {name: values[:size] for name, values in x.items()} for x in (progress.summaries, batch)
        )
        valid = (old["flags"] | new["flags"]) & SPOILS_ALL == 0
        valid[:, 0] = True
        # Named designs and long memories hold float32 numbers, whose last bits depend on the batch size.
        rounding = max(np.finfo(new["width"].dtype).eps ** 0.4, 1e-4)
        same_fits, *same_estimates = (
            np.allclose(old[name][valid], new[name][valid], rtol=rounding, atol=0, equal_nan=True)
            for name in ("risk_true", "risk_estimate", "width")
        )
        # Only the coverage shows the sign of the bias. Rounding may move a coefficient or two across a bound.
        gaps = np.abs(old["coverage"] - new["coverage"])[valid]
        if (
            same_fits
            and all(same_estimates)
            and not (gaps > 0.01 + 2 / progress.covered[0].size).any()
        ):
            return progress
        if not (same_fits and self.version == 1):
            raise self._refuse(
                "its first replications give other results, so a function or option has changed"
            )
        kept = self.file.with_name("checkpoint-v1.npz")
        if jax.process_index() == 0:
            shutil.copyfile(self.file, kept)
        warn(
            f"The checkpoint {self.file} is from gdinfer 0.1.0, whose estimates for this study differ from today's, as "
            f"they do for adaptive optimisers, correlated features and a negative bias. Its {progress.done} "
            f"replications are run again, so that the two are not mixed. It is kept as {kept.name}."
        )
        return None

    def write(self, progress: Progress) -> None:
        if jax.process_index() == 0:
            header = {"settings": self.settings, "done": progress.done, "exact": self.exact}
            _archive.write(self.file, header, progress.summaries | {"covered": progress.covered})
