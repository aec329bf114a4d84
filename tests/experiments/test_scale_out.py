import contextlib
import re
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import gdinfer as gi
from tests.experiments import worker
from tests.support import assert_same


@contextlib.contextmanager
def started(*arguments):
    with subprocess.Popen([sys.executable, worker.__file__, *map(str, arguments)]) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def reference():
    return worker.study(batch_size=1)


def test_batch_size_changes_nothing(reference):
    assert_same(worker.study(batch_size=4), reference, 1e-9)


def test_four_devices(reference, tmp_path):
    with started("devices", tmp_path) as process:
        assert process.wait(400) == 0
    assert_same(gi.load(tmp_path / "study.npz"), reference, 1e-9)
    for name, design in (("independent", None), ("correlated", gi.Correlated())):
        expected = worker.path(design=design)
        for kind in ("Auto", "Explicit"):
            assert_same(gi.load(tmp_path / f"{name}-{kind}.npz"), expected, 1e-9)
            program = (tmp_path / f"{name}-{kind}.hlo").read_text()
            assert "f64[20,30]" in program and not re.search(r"f64\[(80,30|30,80)\]", program)


def test_two_processes(reference, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        started("distributed", tmp_path, port, 0) as first,
        started("distributed", tmp_path, port, 1) as second,
    ):
        assert (first.wait(400), second.wait(60)) == (0, 0)
    for name in ("study0", "study1", "resumed0", "resumed1"):
        assert_same(gi.load(tmp_path / f"{name}.npz"), reference, 1e-9)


def test_kill_and_resume(tmp_path):
    file = tmp_path / "checkpoint.npz"
    with started("checkpoint", tmp_path) as process:
        while process.poll() is None and not file.exists():
            time.sleep(0.01)
    with np.load(file) as stored:
        assert 0 < np.count_nonzero(stored["width"][:, 0]) < 2000
    assert_same(worker.study(2000, batch_size=1, checkpoint=tmp_path), worker.study(2000, batch_size=1))


def test_other_settings_are_refused(tmp_path):
    def run(scale=1.0, **options):
        descent = gi.Descent(lambda p, y: scale * (p - y) ** 2, steps=2, step_size=0.05)
        return worker.study(descent=descent, checkpoint=tmp_path, **options)

    run()
    before = (tmp_path / "checkpoint.npz").read_bytes()
    for options, message in [
        ({"key": jax.random.key(1)}, "differs in key"),
        ({"design": "rademacher", "level": 0.9}, "differs in design, level"),
        ({"scale": 1.01}, "a function or option has changed"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**options)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before
