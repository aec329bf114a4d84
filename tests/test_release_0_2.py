"""Programs as they were written for 0.2.0. They pass on that release too, and must keep passing."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from sklearn.feature_selection import SelectFromModel

import gdinfer as gi

T, M, N, KEY = 6, 240, 40, jax.random.key(0)
SIGNAL = np.linspace(-3, 3, N)
MODEL = gi.models.linear()
A, Y = MODEL.sample(KEY, SIGNAL, M)
DESCENT = gi.Descent(gi.losses.pseudo_huber(), steps=T, step_size=0.1)


@pytest.mark.slow
def test_stepping_and_saved_states(tmp_path):
    whole = gi.infer(DESCENT, A, Y, memory=9, record=3, progress=False, patience=None)
    state = gi.start(DESCENT, A, Y, init=None, weights=None, design=None, key=KEY, memory=9)
    state, record = gi.step(DESCENT, state, A, Y, weights=None)
    assert isinstance(state, gi.State) and isinstance(record, gi.Record) and record.valid
    gi.save(state, tmp_path / "state.npz")
    state, path = gi.advance(DESCENT, gi.load(tmp_path / "state.npz", head=None), A, Y, record=5)
    assert path.steps.tolist() == [6, 7] and whole.steps.tolist() == [3, 6]
    np.testing.assert_allclose(path.risk[0], whole.risk[-1])
    assert (state.steps, state.flags, state.intercept) == (7, 0, 0)
    np.testing.assert_array_equal(state.iterate, path.iterates[-1])
    flags = (gi.Flag.NOISY, gi.Flag.LARGE_HEAD, gi.Flag.MEMORY_FULL)
    assert [flag.value for flag in flags] == [2**15, 2**19, 2**24]


@pytest.mark.slow
def test_the_risks_interval_signs_and_spectral_starts():
    found = gi.risk_interval(DESCENT, A, Y, step=T, metric=gi.losses.squared(), level=0.9)
    assert isinstance(found, gi.RiskInterval) and found.valid
    assert found.lower < found.estimate < found.upper
    path = gi.infer(DESCENT, A, Y, memory="exact")
    assert path.intervals(signal_strength=1.0).up_to_sign
    assert not path.intervals(signal_strength=1.0, sign=1).up_to_sign
    state = gi.spectral_start(A, Y, lambda y: jnp.tanh(y**2), steps=4, key=KEY, scale=2.0)
    np.testing.assert_allclose(np.mean(state.iterate**2), 4)


@pytest.mark.slow
def test_classes_and_heads():
    model = gi.models.multinomial()
    signal = np.c_[SIGNAL, np.cos(np.arange(N))]
    features, labels = model.sample(KEY, signal, 3 * M)
    descent = gi.Descent(
        gi.losses.multinomial(), outputs=2, steps=T, step_size=0.1, prox=gi.prox.group_l1(0.01)
    )
    path = gi.infer(descent, features, labels)
    assert path.feature_pvalues().shape == (T, N) and path.covariance.shape == (T, 2, 2)
    intervals = path.intervals(signal_strength=gi.signal_strength(model, features, labels))
    assert intervals.lower.shape == (T, N, 2) and path.tau.shape == (T, T, 2, 2)
    assert 0 < path.risk_of(gi.losses.zero_one())[-1] < 2 / 3
    theory = gi.state_evolution.solve(
        descent, model, signal=signal, ratio=18, key=KEY, particles=2000, memory=None, record=3
    )
    assert theory.bias.shape == (2, 2, 2)

    def scaled(prediction, target, head):
        return (head["gain"] * prediction - target) ** 2 / 2

    descent = gi.Descent(scaled, steps=T, optimizer=optax.sgd(0.05), head={"gain": 1.0})
    assert gi.infer(descent, A, Y).heads["gain"].shape == (T,)
    assert gi.cross_validate(descent, A, Y, folds=3).heads["gain"].shape == (T, 3)


@pytest.mark.slow
def test_studies_and_tables(tmp_path):
    study = gi.experiments.replicate(
        DESCENT, MODEL, signal=SIGNAL, n_samples=M, replications=2, key=KEY, memory=9, record=3
    )
    assert study.steps.tolist() == [3, 6]
    frame = pd.DataFrame(np.asarray(A)[:, :3], columns=list("abc"))
    counts = np.random.default_rng(0).poisson(np.exp(3 * frame.a))
    fitted = gi.GDRegressor(loss="poisson").fit(frame, counts, sample_weight=np.ones(M))
    assert fitted.summary().pvalue["a"] < 0.01 and fitted.predict(frame).shape == (M,)
    classes = pd.cut(frame.a + np.random.default_rng(1).normal(size=M) / 5, 3, labels=False)
    assert gi.GDClassifier().fit(frame, classes).predict_proba(frame).shape == (M, 3)
    frame.assign(y=counts).to_csv(tmp_path / "table.csv", index=False)
    table = gi.read_table(tmp_path / "table.csv", "y", drop=["c"])
    pd.testing.assert_frame_equal(table.features.reset_index(drop=True), frame[["a", "b"]])
    np.testing.assert_array_equal(table.target, counts)


@pytest.mark.slow
def test_a_selector_takes_a_table_with_text():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"noise": rng.normal(size=M), "shop": rng.choice(list("abcd"), M)})
    y = 3.0 * (frame.shop == "c") + rng.normal(size=M)
    selector = SelectFromModel(gi.GDRegressor()).fit(frame, y)
    assert selector.get_feature_names_out().tolist() == ["shop"]
    assert selector.estimator_.coef_.shape == (4,)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gdinfer.InferenceWarning")
def test_an_empty_batch_is_flagged_as_flat():
    weights = np.ones((T, M))
    weights[2] = 0
    path = gi.infer(DESCENT, A, Y, weights=weights)
    assert np.flatnonzero(path.flags & gi.Flag.FLAT).tolist() == [2]
