import dataclasses
import pathlib
import shutil
from unittest import mock

import jax
import numpy as np
import pytest

import gdinfer as gi
from gdinfer.experiments.checkpoint import Progress
from tests.experiments import worker
from tests.fixtures import write_v1
from tests.support import assert_same

FIXTURES = pathlib.Path(write_v1.__file__).parent


def test_other_settings_are_refused(tmp_path):
    def run(**options):
        return worker.study(batch_size=1, checkpoint=tmp_path, **options)

    run()
    before = (tmp_path / "checkpoint.npz").read_bytes()
    for options, message in [
        ({"key": jax.random.key(1)}, "differs in key"),
        ({"design": "rademacher", "level": 0.9}, "differs in design, level"),
        ({"memory": 12, "record": 2}, "differs in memory, record"),
        (
            {"descent": dataclasses.replace(worker.DESCENT, prox=gi.prox.l2(0.1))},
            "a function or option has changed",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**options)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before


def test_a_cut_array_is_refused(tmp_path):
    worker.interrupted(tmp_path)
    with np.load(tmp_path / "checkpoint.npz") as stored:
        arrays = dict(stored)
    np.savez(tmp_path / "checkpoint.npz", **arrays | {"width": arrays["width"][:5]})
    with pytest.raises(ValueError, match="damaged"):
        worker.study(batch_size=1, checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore:In . of 4 replications the bias")
def test_a_long_study_of_version_one_resumes_exactly(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-long-v1.npz", tmp_path / "checkpoint.npz")
    with mock.patch.object(Progress, "added", autospec=True, side_effect=Progress.added) as added:
        study = write_v1.study("long", checkpoint=tmp_path)
    assert [call.args[0].done for call in added.call_args_list] == [2, 3]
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


@pytest.mark.parametrize("name", ["adam", "decreasing"])
def test_estimates_of_version_one_that_differ_are_made_again(name, tmp_path):
    old = shutil.copy(
        FIXTURES / f"checkpoint-{name}-v1.npz", tmp_path / "checkpoint.npz"
    ).read_bytes()
    with pytest.warns(gi.InferenceWarning, match="Its 2 replications are run again"):
        study = write_v1.study(name, checkpoint=tmp_path)
    assert_same(study, write_v1.study(name))
    assert (tmp_path / "checkpoint-v1.npz").read_bytes() == old
