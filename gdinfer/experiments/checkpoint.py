"""The progress of a study, and keeping it in a folder."""

import dataclasses
import hashlib
import pathlib
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from gdinfer import _archive
from gdinfer._files import FilePath
from gdinfer.diagnostics.flags import SPOILS_ALL
from gdinfer.experiments.replication import Experiment


@dataclasses.dataclass
class Progress:
    """The summaries of the first `done` replications, and how often each coefficient was covered."""

    done: int
    summaries: dict[str, np.ndarray]
    covered: np.ndarray

    @classmethod
    def empty(cls, batch: dict[str, np.ndarray], replications: int) -> "Progress":
        summaries = {k: np.zeros((replications, *v.shape[1:]), v.dtype) for k, v in batch.items() if k != "covered"}
        return cls(0, summaries, np.zeros(batch["covered"].shape[1:], np.int64))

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
    }


class Checkpoint:
    """One file in a folder that all processes share and the first one writes."""

    def __init__(self, folder: FilePath, settings: dict[str, Any]) -> None:
        pathlib.Path(folder).mkdir(parents=True, exist_ok=True)
        self.file, self.settings = pathlib.Path(folder) / "checkpoint.npz", settings

    def _refuse(self, what: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.file} comes from other settings: {what}. Restore them, or use another folder."
        )

    def read(self) -> Progress | None:
        progress = None
        if self.file.exists():
            header, arrays = _archive.read(self.file)
            theirs = header.get("settings", {})
            if changed := [name for name, value in self.settings.items() if theirs.get(name) != value]:
                raise self._refuse(f"it differs in {', '.join(changed)}")
            covered = arrays.pop("covered")
            progress = Progress(header["done"], arrays, covered)
        if jax.process_count() > 1 and np.ptp(multihost_utils.process_allgather(progress.done if progress else 0)):
            raise ValueError(f"The processes see different files at {self.file}. Use a folder that all share.")
        return progress

    def verify(self, progress: Progress, batch: dict[str, np.ndarray]) -> None:
        """Refuse the stored progress unless it starts as the first batch, run again, does."""
        size = min(progress.done, len(batch["flags"]))
        valid = (batch["flags"][:size] & progress.summaries["flags"][:size]) & SPOILS_ALL == 0
        valid[:, 0] = True
        for name in ("risk_estimate", "risk_true", "width"):
            stored, fresh = progress.summaries[name][:size][valid], batch[name][:size][valid]
            if not np.allclose(stored, fresh, rtol=np.finfo(fresh.dtype).eps ** 0.4, atol=0, equal_nan=True):
                raise self._refuse("its first replications give other results, so a function or option has changed")

    def write(self, progress: Progress) -> None:
        if jax.process_index() == 0:
            header = {"settings": self.settings, "done": progress.done}
            _archive.write(self.file, header, progress.summaries | {"covered": progress.covered})
