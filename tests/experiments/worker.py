"""Studies and runs in other processes, to kill or to give other devices.

Usage: worker.py MODE FOLDER [...].
"""

import dataclasses
import subprocess
import sys
from contextlib import contextmanager, suppress
from unittest import mock

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import gdinfer as gi
from gdinfer.experiments.checkpoint import Progress

DESCENT = gi.Descent(
    gi.losses.pseudo_huber(),
    steps=5,
    step_size=0.2,
    prox=gi.prox.l1(0.1),
    batch_fraction=0.8,
    intercept=True,
)
PART = dataclasses.replace(DESCENT, steps=40, momentum=0.5)
SIGNAL = np.linspace(-2, 2, 30)


@contextmanager
def started(*arguments):
    with subprocess.Popen([sys.executable, __file__, *map(str, arguments)]) as process:
        try:
            yield process
        finally:
            process.kill()


def study(replications=10, descent=DESCENT, **options):
    options = {
        "signal": SIGNAL,
        "n_samples": 80,
        "init": jax.random.normal,
        "key": jax.random.key(0),
        "test_samples": 64,
    } | options
    return gi.experiments.replicate(
        descent, gi.models.linear(), replications=replications, **options
    )


def interrupted(folder):
    """Leave a checkpoint of 2 replications. The progress bar hears of each batch but the first."""
    with (
        mock.patch("tqdm.std.tqdm.update", side_effect=KeyboardInterrupt),
        suppress(KeyboardInterrupt),
    ):
        study(batch_size=1, checkpoint=folder)


@contextmanager
def batch_starts():
    """Collect the number of the first replication of each batch that is added to a study."""
    starts = []
    added = Progress.added

    def spy(progress, batch):
        starts.append(progress.done)
        return added(progress, batch)

    with mock.patch.object(Progress, "added", spy):
        yield starts


def data():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(80, 30)) / 30**0.5
    return A, A @ SIGNAL + rng.normal(size=80)


def first_state():
    return gi.start(PART, *data(), key=jax.random.key(1), memory=30)


def path(place=lambda A: A, design=None):
    A, y = data()
    return gi.infer(DESCENT, place(A), y, design=design, key=jax.random.key(1))


def main(mode, folder, *rest):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    if mode == "devices":
        jax.config.update("jax_num_cpu_devices", 4)
        mesh = jax.make_mesh((2, 2), ("rows", "features"))
        with jax.set_mesh(mesh):
            signal = jax.device_put(SIGNAL, NamedSharding(mesh, PartitionSpec("features")))
            gi.save(study(signal=signal), f"{folder}/study.npz")
        for kind in (AxisType.Auto, AxisType.Explicit):
            rows = NamedSharding(
                jax.make_mesh((4,), ("rows",), axis_types=(kind,)), PartitionSpec("rows")
            )
            for name, design in (("independent", None), ("correlated", gi.Correlated(probes=7))):
                gi.save(
                    path(lambda A, rows=rows: jax.device_put(A, rows), design),
                    f"{folder}/{name}-{kind.name}.npz",
                )
                A = jax.device_put(np.ones((80, 30)), rows)
                run = jax.jit(
                    lambda A, design=design: gi.infer(
                        DESCENT, A, np.ones(80), design=design, key=jax.random.key(1)
                    )
                )
                with open(f"{folder}/{name}-{kind.name}.hlo", "w") as stream:
                    stream.write(run.lower(A).compile().as_text())
    elif mode == "distributed":
        address = f"127.0.0.1:{rest[0]}"
        rank = int(rest[1])
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        assert jax.device_count() == 2
        with batch_starts() as starts:
            study(batch_size=1, checkpoint=folder)
        gi.save(study(batch_size=1, checkpoint=folder), f"{folder}/study{rank}.npz")
        np.save(f"{folder}/starts{rank}.npy", starts)
    elif mode == "run":
        state = first_state()
        for _ in range(1000):
            state, _ = gi.advance(PART, state, *data())
            gi.save(state, f"{folder}/state.npz")
    else:
        study(300, batch_size=1, checkpoint=folder, checkpoint_seconds=0)


if __name__ == "__main__":
    main(*sys.argv[1:])
