import dataclasses
import pathlib
import shutil

import jax
import numpy as np
import pytest

import gdinfer as gi
from gdinfer import _archive
from tests.experiments import worker
from tests.fixtures import write_v1
from tests.support import assert_same

FIXTURES = pathlib.Path(write_v1.__file__).parent
RELEASED = pathlib.Path(worker.__file__).parent / "fixtures"


def test_other_settings_are_refused(tmp_path):
    def run(**options):
        return worker.study(batch_size=1, checkpoint=tmp_path, **options)

    run()
    before = (tmp_path / "checkpoint.npz").read_bytes()
    for options, message in [
        ({"key": jax.random.key(1)}, "differs in key"),
        ({"design": "rademacher", "level": 0.9}, "differs in design, level"),
        ({"memory": 12, "record": 2}, "differs in memory, record"),
        ({"metrics": {"error": gi.losses.zero_one()}}, "differs in metrics"),
        ({"folds": 5}, "differs in folds"),
        ({"folds": np.arange(80) // 20}, "differs in folds"),
        ({"debias": "held_out"}, "differs in debias"),
        ({"replications": 9}, "already holds 10 replications"),
        (
            {"descent": dataclasses.replace(worker.DESCENT, prox=gi.prox.l2(0.1))},
            "a function or option has changed",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**options)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before
    assert_same(run(debias="residuals"), run())


def test_a_cut_array_is_refused(tmp_path):
    worker.interrupted(tmp_path)
    with np.load(tmp_path / "checkpoint.npz") as stored:
        arrays = dict(stored)
    np.savez(tmp_path / "checkpoint.npz", **arrays | {"width": arrays["width"][:5]})
    with pytest.raises(ValueError, match="damaged"):
        worker.study(batch_size=1, checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In . of 4 replications the bias")
def test_a_long_study_of_version_one_resumes_exactly(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-long-v1.npz", tmp_path / "checkpoint.npz")
    with worker.batch_starts() as starts:
        study = write_v1.study("long", checkpoint=tmp_path)
    assert starts == [2, 3]
    released = gi.load(FIXTURES / "study-long-v1.npz")
    for name in (
        "coverage",
        "width",
        "risk_estimate",
        "risk_true",
        "standardized_errors",
        "coordinate_coverage",
    ):
        np.testing.assert_allclose(
            getattr(study, name), getattr(released, name), rtol=1e-5, atol=1e-5, err_msg=name
        )
    assert_same(write_v1.study("long", checkpoint=tmp_path), study)
    assert study.train_loss is study.false_positives is study.power is None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adam", "decreasing"])
def test_estimates_of_version_one_that_differ_are_made_again(name, tmp_path):
    old = shutil.copy(
        FIXTURES / f"checkpoint-{name}-v1.npz", tmp_path / "checkpoint.npz"
    ).read_bytes()
    with pytest.warns(gi.InferenceWarning, match="Its 2 replications are run again"):
        study = write_v1.study(name, checkpoint=tmp_path)
    assert_same(study, write_v1.study(name))
    assert (tmp_path / "checkpoint-v1.npz").read_bytes() == old


def test_raising_replications_adds_only_the_new_ones(tmp_path):
    worker.study(4, batch_size=1, checkpoint=tmp_path)
    with worker.batch_starts() as starts:
        study = worker.study(7, batch_size=1, checkpoint=tmp_path)
    assert starts == [4, 5, 6]
    assert_same(study, worker.study(7, batch_size=1))
    assert_same(worker.study(7, batch_size=1, checkpoint=tmp_path), study)


def test_an_unfinished_study_can_be_shortened(tmp_path):
    worker.interrupted(tmp_path)
    assert_same(worker.study(3, batch_size=1, checkpoint=tmp_path), worker.study(3, batch_size=1))


def test_a_checkpoint_of_version_two_resumes_and_grows_without_the_new_fields(tmp_path):
    shutil.copy(RELEASED / "checkpoint-v2.npz", tmp_path / "checkpoint.npz")
    with worker.batch_starts() as starts:
        study = worker.study(batch_size=1, checkpoint=tmp_path)
        longer = worker.study(12, batch_size=1, checkpoint=tmp_path)
    assert starts == list(range(2, 12))
    released = gi.load(RELEASED / "study-v2.npz")
    # A named design is drawn in float32, whose last bit depends on the compiled program.
    assert_same(study, released, 1e-5)
    for old in (released, study, longer):
        assert old.train_loss is old.false_positives is old.power is old.metrics is None
    assert "power" not in longer.to_dataframe()
    with pytest.raises(ValueError, match="has no power"):
        longer.mean("power")


def test_other_estimates_are_made_again_only_if_another_release_wrote_them(tmp_path):
    file = tmp_path / "checkpoint.npz"
    worker.interrupted(tmp_path)
    header, arrays = _archive.read(file)
    arrays["width"] = 1.1 * arrays["width"]
    _archive.write(file, header, arrays)
    with pytest.raises(ValueError, match="a function or option has changed"):
        worker.study(batch_size=1, checkpoint=tmp_path)
    del header["release"]
    _archive.write(file, header, arrays)
    old = file.read_bytes()
    with pytest.warns(gi.InferenceWarning, match="Its 2 replications are run again"):
        study = worker.study(batch_size=1, checkpoint=tmp_path)
    assert_same(study, worker.study(batch_size=1))
    assert (tmp_path / f"checkpoint-v{header['version']}.npz").read_bytes() == old


@pytest.mark.slow
def test_a_changed_metric_is_refused(tmp_path):
    def run(replications, metric):
        options = {"metrics": {"gap": metric}, "batch_size": 1, "checkpoint": tmp_path}
        return worker.study(replications, **options)

    def absolute(prediction, target):
        return abs(prediction - target)

    first = run(2, absolute).metrics["gap"]
    np.testing.assert_array_equal(run(3, absolute).metrics["gap"].true[:2], first.true)
    with pytest.raises(ValueError, match="a function or option has changed"):
        run(4, lambda prediction, target: (prediction - target) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The folds came from labels")
def test_another_start_or_other_folds_are_refused(tmp_path):
    def run(**options):
        return worker.study(2, init=None, batch_size=1, checkpoint=tmp_path, **options)

    run(folds=np.arange(80) % 4)
    with pytest.raises(ValueError, match="differs in folds"):
        run(folds=np.arange(80) // 20)
    with pytest.raises(ValueError, match=r"differs in .*start"):
        run(start=lambda A, y, key: gi.start(worker.DESCENT, A, y, key=key))
