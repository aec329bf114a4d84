import collections
import dataclasses
import json
import pathlib
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdinfer as gi
from gdinfer._keys import fixed_signs
from gdinfer.descent.head import split_head
from gdinfer.storage import schema
from tests import oracles
from tests.experiments import worker
from tests.fixtures import states, write_v1, write_v2
from tests.support import assert_same, data

FIXTURES = pathlib.Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("kind", ["path", "theory", "study"])
def test_version_one_opens_whole_and_round_trips(kind, tmp_path):
    result = gi.load(FIXTURES / f"{kind}-v1.npz")
    assert result.steps.tolist() == list(range(1, result.flags.shape[-1] + 1))
    with np.load(FIXTURES / f"{kind}-v1.npz") as raw:
        for name in set(raw.files) - {"gdinfer"}:
            field, _, inner = name.partition(".")
            value = getattr(result, field)
            np.testing.assert_array_equal(
                getattr(value, inner) if inner else value, raw[name], strict=True
            )
    assert repr(result).startswith(kind.title())
    gi.save(result, tmp_path / "copy")
    assert_same(gi.load(tmp_path / "copy"), result)


def test_stored_path_still_gives_its_intervals():
    A, y, _ = data(m=12, n=6)
    literal = oracles.algorithm_one(A, y, np.zeros(6), [0.1] * 3, oracles.LOSSES["squared"])
    found = gi.load(FIXTURES / "path-v1.npz").intervals(bias=1)
    np.testing.assert_allclose(
        found.upper, literal.debiased + 1.959963984540054 * literal.sigma[:, None]
    )


@pytest.mark.slow
def test_a_batch_of_version_one_serves_as_a_new_one_does():
    old, new = gi.load(FIXTURES / "paths-v1.npz"), write_v1.paths()
    np.testing.assert_array_equal(old.targets["y"], write_v1.data()[1])
    for name in ("steps", "iterates", "intercepts", "flags"):
        np.testing.assert_allclose(getattr(old, name), getattr(new, name), atol=1e-12, strict=True)
    np.testing.assert_array_equal(old.covariance, old.sigma**2)
    np.testing.assert_allclose(old.risk_of(lambda p, t: (p - t["y"]) ** 2 / 2), old.risk)
    np.testing.assert_array_equal(old.best_step(), old.risk.argmin(1) + 1)
    np.testing.assert_allclose(old.feature_pvalues(), old.intervals(bias=1.0).pvalue)


def stored_arrays(file):
    with np.load(file) as stored:
        return [stored[name] for name in stored.files if name != "gdinfer"]


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*-v[23].npz")), ids=lambda file: file.stem)
def test_later_versions_open_whole_and_round_trip(file, tmp_path):
    result = gi.load(file)
    gi.save(result, tmp_path / "copy")
    assert_same(gi.load(tmp_path / "copy"), result)

    def contents(file):
        found = [(array.shape, array.dtype, array.tobytes()) for array in stored_arrays(file)]
        return collections.Counter(found)

    assert contents(file) <= contents(tmp_path / "copy")


@pytest.mark.parametrize("kind", list(schema.KINDS))
def test_the_schema_names_every_field_and_no_other(kind):
    cls, attributes = schema.KINDS[kind]
    fields = getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]
    assert sorted(attributes.values()) == sorted(fields)


def test_a_state_is_compressed(tmp_path):
    gi.save(gi.load(FIXTURES / "state-v2.npz"), tmp_path / "state")
    assert (tmp_path / "state").stat().st_size < 0.9 * (FIXTURES / "state-v2.npz").stat().st_size


def test_the_fingerprints_signs_are_fixed():
    assert fixed_signs(7, int).tolist() == [1, 1, 1, 1, 1, 1, 1]


def resumable_states():
    """One of version 2 is in the quick tier."""
    for file in sorted(FIXTURES.glob("state-*-v*.npz")):
        marks = [] if file.stem == "state-slots-v2" else [pytest.mark.slow]
        yield pytest.param(file, id=file.stem, marks=marks)


@pytest.mark.parametrize("file", list(resumable_states()))
def test_each_kind_of_state_goes_on_to_the_same_numbers(file):
    _, kind, _ = file.stem.split("-")
    path = states.second_half(kind, gi.load(file))
    expected = gi.load(file.with_name(file.name.replace("state", "resumed")))
    assert np.isfinite(path.debiased).all()
    # A merge divides two int32 lengths, which JAX does in float32, and its releases round apart.
    assert_same(path, expected, 1e-6)


@pytest.mark.slow
def test_a_stored_state_goes_on_as_it_did():
    path = write_v2.second_half(gi.load(FIXTURES / "state-v2.npz"))
    assert path.steps[-1] == 24 and np.isfinite(path.debiased).all()
    assert_same(
        path, gi.load(FIXTURES / "resumed-v2.npz"), 1e-4
    )  # the slots' tables are in float32


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_numbers(tmp_path):
    file = tmp_path / "state.npz"
    with worker.started("run", tmp_path) as process:
        while process.poll() is None and not file.exists():
            time.sleep(0.01)
        time.sleep(0.1)
        assert process.poll() is None
    resumed = gi.load(file)
    ours, (A, y) = worker.first_state(), worker.data()
    while ours.steps < resumed.steps:
        ours, _ = gi.advance(worker.PART, ours, A, y)
    found, expected = (gi.advance(worker.PART, state, A, y) for state in (resumed, ours))
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_other_results_round_trip(tmp_path):
    path, (A, y, _) = gi.load(FIXTURES / "path-v1.npz"), data(m=12, n=6)
    descent = gi.Descent(gi.losses.squared(), steps=3, step_size=0.1)
    for result in (
        path.intervals(bias=1.0),
        gi.cross_validate(descent, A, y, folds=3),
        gi.state_evolution.compare(path, gi.load(FIXTURES / "theory-v1.npz")),
        gi.RiskInterval(*np.arange(4.0), np.int32(2), np.True_, 0.9),
    ):
        gi.save(result, tmp_path / "result")
        assert_same(gi.load(tmp_path / "result"), result)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    weight: np.ndarray
    activation: object


def test_a_head_of_the_users_class_comes_back_with_a_pattern(tmp_path):
    path, pattern = gi.load(FIXTURES / "path-v2.npz"), Layer(np.zeros(2), jnp.tanh)
    weights = path.heads["scales"][0]
    path = dataclasses.replace(path, heads=Layer(weights, None), head_layout=split_head(pattern)[1])
    gi.save(path, file := tmp_path / "p.npz")
    np.testing.assert_array_equal(gi.load(file).heads.weight, weights)
    found = gi.load(file, head=pattern).risk_of(lambda p, _, head: head.activation(p) @ head.weight)
    np.testing.assert_allclose(found, (np.tanh(path.loo_predictions).mean(1) * weights).sum(1))
    with pytest.raises(ValueError, match="Pass the head of the Descent"):
        gi.load(file, head=Layer(np.zeros(3), jnp.tanh))


@pytest.mark.parametrize(
    "name", ["path-v1", "paths-v1", "theory-v1", "study-v1", "path-v2", "state-v2"]
)
def test_any_array_that_was_cut_or_dropped_is_refused(name, tmp_path):
    with np.load(FIXTURES / f"{name}.npz") as stored:
        arrays = dict(stored)
    for member, array in arrays.items():
        rest = {key: value for key, value in arrays.items() if key != member}
        # In version 1 nothing else records a study's number of features.
        axes = [0] if member == "coordinate_coverage" else range(array.ndim if array.size else 0)
        for edited in [rest, *(rest | {member: np.delete(array, 0, axis)} for axis in axes)]:
            np.savez(tmp_path / "edited.npz", **edited)
            with pytest.raises(
                ValueError, match="not written" if member == "gdinfer" else "damaged"
            ):
                gi.load(tmp_path / "edited.npz")


def test_a_cut_result_is_not_saved(tmp_path):
    path = gi.load(FIXTURES / "path-v2.npz")
    with pytest.raises(ValueError, match="risk has shape"):
        gi.save(dataclasses.replace(path, risk=path.risk[:2]), tmp_path / "p.npz")


def test_structured_targets(tmp_path):
    path = gi.load(FIXTURES / "path-v1.npz")
    y = path.targets
    for targets in ({"../y": y, "a.b": y + 1}, (y, y.astype(np.float32), y.astype(jnp.bfloat16))):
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
        gi.save(dataclasses.replace(path, targets=np.array(12 * [{}])), file)
    assert list(tmp_path.iterdir()) == [file]
    assert_same(gi.load(file), path)
    with pytest.raises(TypeError, match="Path, Theory or Study first"):
        gi.save(file, path)
