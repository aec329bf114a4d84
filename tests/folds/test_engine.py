"""Folds against literal loops in NumPy, and their place in the rest of the API."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from tests.support import assert_same, data

M, N, STEPS = 60, 40, 6
A, Y, SIGNAL = data(m=M, n=N)
ABSOLUTE = gi.Descent(gi.losses.absolute(), steps=STEPS, step_size=0.2, intercept=True)
INIT = np.random.default_rng(1).normal(size=(N, 3))
HEAD = np.array([1.0, -0.5, 0.7])
LABELS = np.random.default_rng(2).choice(["north", "south", "west"], M, p=[0.5, 0.3, 0.2])


def network(hidden, target, head):
    return (head @ jax.nn.relu(hidden) - target) ** 2 / 2


NETWORK = gi.Descent(network, steps=STEPS, step_size=0.1, outputs=3, head=HEAD)


def subgradient_descent(rows):
    """The predictions for all rows, by step, of a fit to some."""
    mu, intercept, found = np.zeros(N), 0.0, []
    for _ in range(STEPS):
        slope = np.sign(A[rows] @ mu + intercept - Y[rows])
        mu = mu - 0.2 * A[rows].T @ slope
        intercept -= 0.2 * slope.sum() / N
        found.append(A @ mu + intercept)
    return np.array(found)


def network_outputs(rows):
    """The network's outputs for all rows, by step, after training on some."""
    mu, head, found = INIT, HEAD, []
    for _ in range(STEPS):
        hidden = np.maximum(A[rows] @ mu, 0)
        error = hidden @ head - Y[rows]
        mu = mu - 0.1 * A[rows].T @ (np.outer(error, head) * (hidden > 0))
        head = head - 0.1 * error @ hidden / N
        found.append(np.maximum(A @ mu, 0) @ head)
    return np.array(found)


def held_out(fit, fold):
    found = np.zeros((STEPS, M))
    for label in np.unique(fold):
        found[:, fold == label] = fit(fold != label)[:, fold == label]
    return found


@pytest.mark.parametrize("folds", [4, M])
def test_folds_equal_a_loop_of_fits(folds):
    path = gi.infer(ABSOLUTE, A, Y, folds=folds)
    expected = held_out(subgradient_descent, np.arange(M) % folds)
    np.testing.assert_allclose(path.loo_predictions, expected, atol=1e-12)
    np.testing.assert_allclose(path.risk, np.abs(expected - Y).mean(1))
    whole = subgradient_descent(slice(None))
    np.testing.assert_allclose(path.iterates @ A.T + path.intercepts[:, None], whole, atol=1e-12)
    np.testing.assert_allclose(path.train_loss, np.abs(whole - Y).mean(1))
    assert path.tau is None and path.rho is None and path.valid.all()
    assert f"{folds} folds" in repr(path)


def test_each_labelled_fold_has_its_own_head(tmp_path):
    path = gi.infer(NETWORK, A, Y, init=INIT, folds=LABELS)
    errors = held_out(network_outputs, LABELS) - Y
    np.testing.assert_allclose(path.risk, (errors**2).mean(1) / 2)
    validated = gi.cross_validate(NETWORK, A, Y, init=INIT, folds=LABELS)
    np.testing.assert_allclose(validated.risk, path.risk)

    def absolute_error(hidden, target, head):
        return jnp.abs(head @ jax.nn.relu(hidden) - target)

    gi.save(path, tmp_path / "path")
    loaded = gi.load(tmp_path / "path")
    assert_same(loaded, path)
    for result in (loaded, validated):
        np.testing.assert_allclose(result.risk_of(absolute_error), np.abs(errors).mean(1))
    with pytest.warns(gi.InferenceWarning, match="take the rows as independent"):
        assert np.isfinite(path.feature_pvalues()).all()


@pytest.mark.slow
def test_a_run_in_saved_pieces_equals_the_run_in_one(tmp_path):
    def lion(steps):
        return gi.Descent(
            gi.losses.hinge(),
            steps=steps,
            optimizer=optimizer,
            prox=gi.prox.hard_threshold(1e-4),
            batch_fraction=0.5,
        )

    optimizer = optax.lion(0.05)
    labels = np.sign(Y)
    options = {"folds": 4, "key": jax.random.key(0)}
    whole = gi.infer(lion(6), A, labels, record=3, **options)
    state, first = gi.advance(lion(3), gi.start(lion(3), A, labels, **options), A, labels)
    gi.save(state, tmp_path / "state")
    state, second = gi.advance(lion(3), gi.load(tmp_path / "state"), A, labels)
    assert repr(state).endswith("4 folds") and whole.flags.tolist() == [0, 0]
    for name in ("risk", "debiased", "sigma", "chi_square", "iterates"):
        ends = [getattr(piece, name)[-1] for piece in (first, second)]
        np.testing.assert_allclose(getattr(whole, name), ends, atol=1e-12)


@pytest.mark.slow
def test_another_update_rule_takes_over_every_fold():
    plain = gi.Descent(gi.losses.absolute(), steps=3, step_size=0.2, intercept=True)
    sgd = gi.Descent(gi.losses.absolute(), steps=2, optimizer=optax.sgd(0.2), intercept=True)
    state, _ = gi.advance(plain, gi.start(plain, A, Y, folds=4), A, Y)
    state, _ = gi.advance(sgd, state, A, Y)
    _, record = gi.step(sgd, state, A, Y)
    expected = held_out(subgradient_descent, np.arange(M) % 4)
    np.testing.assert_allclose(record.loo_predictions, expected[-1], atol=1e-12)


@pytest.mark.slow
def test_an_update_that_mixes_coordinates_and_a_loss_with_only_a_gradient():
    mixing = np.linalg.inv(np.eye(N) + np.cov(np.random.default_rng(3).normal(size=(N, 80))))
    optimizer = optax.stateless(lambda gradient, _: -0.2 * mixing @ gradient)

    @jax.custom_vjp
    def loss(prediction, target):
        return (prediction - target) ** 2 / 2

    def backward(error, cotangent):
        on_host = jax.pure_callback(np.asarray, error, error, vmap_method="expand_dims")
        return cotangent * on_host, None

    loss.defvjp(lambda p, target: (loss(p, target), p - target), backward)

    def fit(rows):
        mu, found = np.zeros(N), []
        for _ in range(STEPS):
            mu = mu - 0.2 * mixing @ A[rows].T @ (A[rows] @ mu - Y[rows])
            found.append(A @ mu)
        return np.array(found)

    path = gi.infer(gi.Descent(loss, steps=STEPS, optimizer=optimizer), A, Y, folds=3)
    np.testing.assert_allclose(path.loo_predictions, held_out(fit, np.arange(M) % 3), atol=1e-12)
    assert path.intervals(bias=1.0).valid.all()


@pytest.mark.slow
def test_jit_vmap_and_grad():
    def run(step_size):
        descent = gi.Descent(gi.losses.huber(), steps=STEPS, step_size=step_size)
        return gi.infer(descent, A, Y, folds=4)

    sizes = np.array([0.1, 0.1 + 1e-7])
    paths = jax.jit(jax.vmap(run))(sizes)
    assert_same(jax.tree.map(lambda leaf: leaf[0], paths), run(0.1), 1e-10)
    np.testing.assert_allclose(paths.risk_of(gi.losses.huber()), paths.risk)
    slope = jax.grad(lambda size: run(size).risk[-1])(0.1)
    np.testing.assert_allclose(slope, np.diff(paths.risk[:, -1])[0] / 1e-7, rtol=1e-4)


@pytest.mark.slow
def test_patience_and_a_spectral_start():
    descent = gi.Descent(gi.losses.squared(), steps=400, step_size=0.2)
    path = gi.infer(descent, A, Y, folds=4, patience=20, record=5)
    assert path.best_step() < path.steps[-1] < 400

    state = gi.spectral_start(A, Y, jnp.square, steps=4, key=jax.random.key(0), scale=2.0, folds=3)
    plain = gi.spectral_start(A, Y, jnp.square, steps=4, key=jax.random.key(0), scale=2.0)
    np.testing.assert_allclose(state.iterate, plain.iterate)
    fits = np.asarray(state.engine.positions.learner.iterate.coefficients)
    np.testing.assert_allclose((fits**2).mean(1), 4)
    assert not np.allclose(fits[0], fits[1])


def test_the_design_concerns_only_the_intervals():
    path = gi.infer(ABSOLUTE, 2 * A, Y, folds=4)
    assert path.valid.all()
    with pytest.warns(gi.InferenceWarning, match="design=gdinfer.Correlated"):
        assert not path.intervals(bias=1.0).valid.any()


def test_divergence_is_flagged():
    with pytest.warns(gi.InferenceWarning, match="diverged"):
        path = gi.infer(gi.Descent(gi.losses.squared(), steps=STEPS, step_size=5.0), A, Y, folds=4)
    assert not path.valid[-1]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": 1}, ValueError, "at least 2"),
        ({"folds": 2.5}, TypeError, "integer"),
        ({"folds": M + 1}, ValueError, "leave-one-out"),
        ({"folds": np.arange(5)}, ValueError, "one label for each of the 60 rows"),
        ({"folds": np.zeros(M)}, ValueError, "same label"),
        ({"folds": np.r_[np.nan, np.arange(M - 1) % 3]}, ValueError, "missing labels"),
        ({"folds": [None, *LABELS[1:]]}, ValueError, "missing labels"),
        ({"folds": 4, "debias": "residuals"}, ValueError, "Drop debias"),
        ({"folds": 4, "memory": 30}, ValueError, "folds replace"),
        ({"debias": "loo"}, ValueError, '"residuals" or "held_out"'),
    ],
)
def test_bad_keywords(options, error, message):
    with pytest.raises(error, match=message):
        gi.infer(ABSOLUTE, A, Y, **options)


def test_traced_labels_a_lonely_class_and_too_many_folds():
    with pytest.raises(TypeError, match="close over"):
        jax.jit(lambda labels: gi.infer(ABSOLUTE, A, Y, folds=labels))(np.arange(M) % 4)
    labels = np.where(np.arange(M) % 4 == 0, 1.0, -1.0)
    with pytest.raises(gi.InferenceWarning, match="class is missing from a fold's training rows"):
        gi.infer(gi.Descent(gi.losses.hinge(), steps=2, step_size=0.1), A, labels, folds=4)
    tall = np.ones((1_000_000, 1))
    with pytest.raises(MemoryError, match=r"1,000,000 folds.*merge groups"):
        gi.infer(ABSOLUTE, tall, tall, folds=len(tall))


def test_the_risks_interval_equals_its_formula():
    folds = 4
    fold = np.arange(M) % folds
    losses = np.abs(held_out(subgradient_descent, fold)[-1] - Y)
    gains = np.zeros((folds, folds))
    for f, g in zip(*np.nonzero(1 - np.eye(folds)), strict=True):
        without_both = np.abs(subgradient_descent((fold != f) & (fold != g))[-1] - Y)
        gains[f, g] = (without_both - losses)[fold == f].sum()
    centred = (gains - gains.sum(0) / (folds - 1)) * (1 - np.eye(folds))
    variance = losses.var(ddof=1) / M + (gains.sum() / (M * (folds - 1))) ** 2
    variance += max((centred * centred.T).sum(), 0) / M**2 * (folds - 1) / (folds - 2)

    found = gi.risk_interval(ABSOLUTE, A, Y, folds=folds, step=STEPS)
    np.testing.assert_allclose([found.estimate, found.stderr], [losses.mean(), variance**0.5])
    with pytest.raises(ValueError, match="at least 3"):
        gi.risk_interval(ABSOLUTE, A, Y, folds=2)
