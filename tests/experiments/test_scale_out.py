import re
import socket
import time
from unittest import mock

import jax
import numpy as np
import optax
import pytest

import gdinfer as gi
from gdinfer.experiments import batches
from tests.experiments import worker
from tests.experiments.worker import started
from tests.support import assert_same


@pytest.fixture(scope="module")
def reference():
    return worker.study(batch_size=1)


@pytest.mark.slow
def test_batch_size_changes_nothing(reference):
    assert_same(worker.study(batch_size=4), reference, 1e-9)


@pytest.mark.slow
def test_batch_size_changes_nothing_with_rbg_keys():
    descent = gi.Descent(gi.losses.squared(), steps=1, step_size=0.1, batch_fraction=0.8)
    one, two = (
        worker.study(2, descent, key=jax.random.key(0, impl="rbg"), batch_size=size)
        for size in (1, 2)
    )
    assert_same(one, two, 1e-6)
    assert one.risk_estimate[0] != one.risk_estimate[1]


@pytest.mark.slow
def test_several_rounds_in_one_call_change_nothing(reference):
    with mock.patch.object(batches, "sharded_batch", wraps=batches.sharded_batch) as batch:
        study = worker.study(memory_budget=1)
    assert batch.call_count == 1
    _, numbers, _, at_once = batch.call_args.args
    assert (len(numbers), at_once) == (10, 1)
    assert_same(study, reference, 1e-9)


def _first_schedule(replications, **options):
    """How many replications a study runs at once, and how many in one compiled call."""
    with (
        mock.patch.object(batches, "sharded_batch", side_effect=StopIteration) as batch,
        pytest.raises(StopIteration),
    ):
        worker.study(replications, **options)
    _, numbers, _, at_once = batch.call_args.args
    return at_once, len(numbers)


def test_batches_follow_the_budget_and_the_work_that_is_left(tmp_path):
    assert _first_schedule(40, memory_budget=1e9) == (40, 40)
    assert _first_schedule(40, memory_budget=1) == (1, 14)
    assert _first_schedule(40, batch_size=30) == (20, 20)
    few, many = (_first_schedule(1000, memory_budget=1e7, folds=folds)[0] for folds in (2, 80))
    assert few > 2 * many
    worker.study(batch_size=1, checkpoint=tmp_path)
    assert _first_schedule(13, checkpoint=tmp_path) == (3, 3)
    with pytest.raises(MemoryError, match="Lower batch_size"):
        worker.study(10**9, batch_size=10**9)


def _loops(operation):
    for region in operation.regions:
        for block in region:
            for inner in block:
                if inner.operation.name == "stablehlo.while":
                    yield inner
                yield from _loops(inner)


def _has_fixed_length(loop):
    """Whether the condition only compares a counter with a constant, as that of a scan does."""
    names = [operation.operation.name for operation in loop.regions[0].blocks[0]]
    counts_up = re.search(r"LT,.*tensor<i(32|64)>", str(loop.regions[0].blocks[0]))
    return names == ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"] and counts_up


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"steps": 1000, "step_size": 0.2, "prox": gi.prox.l1(0.1), "momentum": 0.5},
        {"steps": 1000, "optimizer": optax.adam(0.1)},
        {"steps": 50, "step_size": 0.2, "prox": gi.prox.l1(0.1)},
        {"steps": 1000, "step_size": 0.2, "outputs": 2},
    ],
    ids=["long", "adam", "exact", "classes"],
)
def test_lowers_for_cuda_with_loops_of_fixed_length_and_full_precision(options):
    classes = "outputs" in options
    with (
        mock.patch.object(batches, "sharded_batch", side_effect=StopIteration) as batch,
        pytest.raises(StopIteration),
    ):
        gi.experiments.replicate(
            gi.Descent(gi.losses.multinomial() if classes else gi.losses.logistic(), **options),
            gi.models.multinomial() if classes else gi.models.logistic(),
            signal=np.vander(worker.SIGNAL, 2) if classes else worker.SIGNAL,
            n_samples=80,
            replications=4,
            batch_size=4,
            key=jax.random.key(0),
        )
    lowered = batches.sharded_batch.trace(*batch.call_args.args).lower(lowering_platforms=("cuda",))
    loops = list(_loops(lowered.compiler_ir().operation))
    assert loops and all(map(_has_fixed_length, loops))
    assert all("HIGHEST" in line for line in re.findall("dot_general.*", lowered.as_text()))


def test_a_loop_of_data_dependent_length_would_show():
    halve = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x))
    (loop,) = _loops(halve.trace(9.0).lower(lowering_platforms=("cuda",)).compiler_ir().operation)
    assert not _has_fixed_length(loop)


@pytest.mark.slow
def test_four_devices_under_a_mesh(reference, tmp_path):
    with started("devices", tmp_path) as process:
        assert process.wait(400) == 0
    assert_same(gi.load(tmp_path / "study.npz"), reference, 1e-9)
    for name, design in (("independent", None), ("correlated", gi.Correlated(probes=7))):
        expected = worker.path(design=design)
        for kind in ("Auto", "Explicit"):
            assert_same(gi.load(tmp_path / f"{name}-{kind}.npz"), expected, 1e-9)
            program = (tmp_path / f"{name}-{kind}.hlo").read_text()
            assert "f64[20,30]" in program and not re.search(r"f64\[(80,30|30,80)\]", program)


@pytest.mark.slow
def test_two_processes_finish_what_one_began(reference, tmp_path):
    worker.interrupted(tmp_path)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        started("distributed", tmp_path, port, 0) as first,
        started("distributed", tmp_path, port, 1) as second,
    ):
        assert (first.wait(400), second.wait(60)) == (0, 0)
    for rank in (0, 1):
        assert np.load(tmp_path / f"starts{rank}.npy").tolist() == [2, 4, 6, 8]
        assert_same(gi.load(tmp_path / f"study{rank}.npz"), reference, 1e-9)


@pytest.mark.slow
def test_kill_and_resume(tmp_path):
    file = tmp_path / "checkpoint.npz"
    with started("checkpoint", tmp_path) as process:
        while process.poll() is None and not file.exists():
            time.sleep(0.01)
    with np.load(file) as stored:
        assert 0 < np.count_nonzero(stored["width"][:, 0]) < 300
    assert_same(
        worker.study(300, batch_size=1, checkpoint=tmp_path), worker.study(300, batch_size=1)
    )
