import collections
import dataclasses
import json
import pathlib

import jax
import numpy as np
import pytest

import gdinfer as gi
from tests import oracles
from tests.support import assert_same, data

FIXTURES = pathlib.Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("kind", ["path", "theory", "study"])
def test_version_one_opens_whole_and_round_trips(kind, tmp_path):
    result = gi.load(FIXTURES / f"{kind}-v1.npz")
    with np.load(FIXTURES / f"{kind}-v1.npz") as raw:
        for name in set(raw.files) - {"gdinfer"}:
            field, _, inner = name.partition(".")
            value = getattr(result, field)
            np.testing.assert_array_equal(getattr(value, inner) if inner else value, raw[name], strict=True)
    assert repr(result).startswith(kind.title())
    gi.save(result, tmp_path / "copy")
    assert_same(gi.load(tmp_path / "copy"), result)


def test_stored_path_still_gives_its_intervals():
    A, y, _ = data(m=12, n=6)
    literal = oracles.algorithm_one(A, y, np.zeros(6), [0.1] * 3, oracles.LOSSES["squared"])
    found = gi.load(FIXTURES / "path-v1.npz").intervals(bias=1)
    np.testing.assert_allclose(found.upper, literal.debiased + 1.959963984540054 * literal.sigma[:, None])


def test_structured_targets(tmp_path):
    path = gi.load(FIXTURES / "path-v1.npz")
    y = path.targets
    for targets in ({"../y": y, "a.b": y + 1}, (y, y.astype(np.float32))):
        changed = dataclasses.replace(path, targets=targets, freedom=4)
        gi.save(changed, tmp_path / "p.npz")
        assert_same(gi.load(tmp_path / "p.npz"), changed)
    gi.save(
        dataclasses.replace(path, targets=collections.namedtuple("Row", "y trust")(y, 2 * y)),
        tmp_path / "p.npz",
    )
    np.testing.assert_array_equal(gi.load(tmp_path / "p.npz").targets.trust, 2 * y)


def test_precision_survives_without_x64():
    with jax.enable_x64(False):
        assert gi.load(FIXTURES / "path-v1.npz").risk.dtype == np.float64


def test_bad_files(tmp_path):
    file, whole = tmp_path / "bad.npz", (FIXTURES / "path-v1.npz").read_bytes()
    for content, message in [
        (whole[:-40], "truncated"),
        (b"", "truncated"),
        (b"a,b\n1,2", "not written by gdinfer"),
    ]:
        file.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            gi.load(file)
    for arrays, message in [
        ({"x": np.array([{}])}, "not written by gdinfer"),
        ({"gdinfer": json.dumps({"version": 99})}, "version 99.*Upgrade"),
        ({"gdinfer": json.dumps({"version": 1})}, "damaged"),
    ]:
        np.savez(file, **arrays)
        with pytest.raises(ValueError, match=message):
            gi.load(file)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path, file = gi.load(FIXTURES / "path-v1.npz"), tmp_path / "p.npz"
    gi.save(path, file)
    with pytest.raises(ValueError, match="pickle"):
        gi.save(dataclasses.replace(path, targets=np.array([{}])), file)
    assert list(tmp_path.iterdir()) == [file]
    assert_same(gi.load(file), path)
    with pytest.raises(TypeError, match="Path, Theory or Study first"):
        gi.save(file, path)
