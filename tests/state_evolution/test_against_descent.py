"""The theory against descent on real matrices, and `compare`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg

import gdinfer as gi
from tests.state_evolution.support import KEY, SIGNAL, assert_matches, optax_runs, solve
from tests.support import assert_mean, seed

pytestmark = pytest.mark.slow

L, M, compare = gi.losses, gi.models, gi.state_evolution.compare
TEACHER, UNITS = np.split(np.random.default_rng(0).normal(size=(250, 5)), [2], axis=1)
HEAD, STEPS = {"w": np.array([0.6, -0.4, 0.3]), "b": 0.0}, 10


def network(hidden, target, head):
    return (jnp.tanh(hidden) @ head["w"] + head["b"] - target) ** 2 / 2


def teacher(indices):
    return jnp.tanh(indices[0]) + 0.5 * jnp.tanh(indices[1]) + 0.5


def censor(index, noise):
    limit = 1 + noise["limit"]
    return {
        "time": jnp.minimum(index + noise["event"], limit),
        "seen": (index + noise["event"] < limit).astype(int),
    }


def censored_loss(prediction, target):
    gap = prediction - target["time"]
    return jnp.stack([jax.nn.softplus(-gap), gap**2 / 2])[target["seen"]]


def agreeing_theory(loss, optimizer, model, signal, init, m, head=None):
    outputs = init.shape[1] if init.ndim == 2 else None
    descent = gi.Descent(loss, steps=STEPS, optimizer=optimizer, outputs=outputs, head=head)
    theory = solve(
        descent, model, signal=signal, init=init, ratio=m / len(signal), particles=20_000
    )
    assert theory.valid.all()
    for name, values in optax_runs(loss, optimizer, STEPS, model, signal, init, head, m).items():
        assert_matches(theory, name, values)
    return descent, theory


def test_clipped_lamb_after_a_warm_up_from_zero():
    """Its norms are those of n numbers, and its sign step comes second."""
    optimizer = optax.chain(
        optax.clip_by_global_norm(5.0), optax.lamb(optax.linear_schedule(0, 0.15, 2))
    )
    agreeing_theory(L.pseudo_huber(), optimizer, M.linear(), SIGNAL[:250], UNITS[:, 0], 400)


def test_clipped_descent_on_a_censored_model():
    model = M.Model(censor, {"event": jax.random.normal, "limit": jax.random.exponential})
    optimizer = optax.chain(optax.clip_by_global_norm(10.0), optax.sgd(0.3))
    descent, theory = agreeing_theory(
        censored_loss, optimizer, model, SIGNAL[:250], UNITS[:, 0], 400
    )
    np.testing.assert_allclose(theory.risk_of(censored_loss), theory.risk)
    with pytest.raises(ValueError, match="does not tell n"):
        solve(
            gi.Descent(L.squared(), steps=1, optimizer=descent.optimizer),
            M.linear(),
            signal=jax.random.normal,
        )


def relu_network(hidden, target, head):
    return (jax.nn.relu(hidden) @ head["w"] + head["b"] - target) ** 2 / 2


def hinge(prediction, target):
    return jnp.maximum(1 - prediction * target, 0)


def absolute(prediction, target):
    return jnp.abs(prediction - target)


def hard_threshold(x, step_size=None):
    return jnp.where(jnp.abs(x) > 0.4, x, 0)


NEIGHBOURS = gi.Correlated(linalg.toeplitz(0.7 ** np.arange(250)))
JUMPS = {
    "hinge": (hinge, optax.sgd(0.2), M.logistic(), None, None),
    "Lion": (absolute, optax.lion(0.1), M.linear(), None, None),
    "hard threshold": (L.squared(), optax.sgd(0.2), M.linear(), hard_threshold, None),
    "correlated, Adam": (hinge, optax.adam(0.05), M.logistic(), None, NEIGHBOURS),
}


@pytest.mark.parametrize("case", JUMPS)
def test_losses_and_updates_that_jump(case):
    loss, optimizer, model, prox, design = JUMPS[case]
    signal = SIGNAL[:250] / 2 * np.sign(UNITS[:, 1])
    init = 0.3 * UNITS[:, 0]
    descent = gi.Descent(loss, steps=30, optimizer=optimizer, prox=prox)
    options = {"signal": signal, "init": init, "ratio": 2, "particles": 10_000}
    theory = solve(descent, model, derivatives=False, design=design, **options)
    assert theory.valid.all()
    runs = optax_runs(
        loss, optimizer, 30, model, signal, init, None, 500, prox, design or "gaussian"
    )
    for name, values in runs.items():
        assert_matches(theory, name, values)


def test_relu_network_with_a_trained_head():
    model = M.multi_index(teacher, M.normal(0.3))
    optimizer = optax.sgd(0.1)
    init = 0.5 * UNITS
    descent = gi.Descent(relu_network, steps=20, optimizer=optimizer, outputs=3, head=HEAD)
    options = {"signal": TEACHER, "init": init, "ratio": 3, "particles": 10_000}
    theory = solve(descent, model, derivatives=False, metrics={"loss": relu_network}, **options)
    assert theory.valid.all()
    np.testing.assert_allclose(theory.metrics["loss"], theory.risk)
    runs = optax_runs(relu_network, optimizer, 20, model, TEACHER, init, HEAD, 750)
    for name, values in runs.items():
        assert_matches(theory, name, values)


def assert_debiased_as_predicted(theory, descent, share=1.0, **options):
    """On 24 data sets at m/n = 2, whose held-out fits train on this share of the rows."""

    def one(key):
        data_key, run_key = jax.random.split(key)
        A, y = M.logistic().sample(data_key, SIGNAL, 1000)
        path = gi.infer(descent, A, y, key=run_key, **options)
        bias = path.debiased @ SIGNAL / (SIGNAL @ SIGNAL)
        return bias, path.sigma, (path.debiased - jnp.outer(bias, SIGNAL)).std(1)

    bias, sigma, spread = jax.lax.map(one, jax.random.split(jax.random.key(seed(4)), 24))
    assert_matches(theory, "bias", bias)
    assert_matches(theory, "sigma", sigma / share**0.5)
    assert_matches(theory, "sigma", spread / share**0.5)


def test_held_out_bias_and_sigma_of_the_recursion_under_minibatches():
    descent = gi.Descent(L.logistic(), steps=6, step_size=1.0, batch_fraction=0.3)
    theory = solve(descent, M.logistic(), ratio=2, debias="held_out")
    assert_debiased_as_predicted(theory, descent, debias="held_out")


def test_held_out_bias_and_sigma_of_folds_for_the_hinge():
    descent = gi.Descent(L.hinge(), steps=6, step_size=0.6)
    theory = solve(descent, M.logistic(), ratio=0.9 * 2, derivatives=False)
    assert_debiased_as_predicted(theory, descent, share=0.9, folds=10)


def norm_gap(found, expected):
    return np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected))


@pytest.mark.filterwarnings("ignore:.*mean curvature")  # singular in a network's first steps
def test_network_with_a_head_under_adam():
    model = M.multi_index(teacher, M.normal(0.3))
    descent, theory = agreeing_theory(
        network, optax.adam(0.05), model, TEACHER, 0.5 * UNITS, 750, HEAD
    )
    assert theory.overlap.shape == (STEPS, 3, 2) and theory.bias.shape == (STEPS, 2, 3)
    np.testing.assert_allclose(theory.risk_of(network), theory.risk)

    A, y = model.sample(KEY, TEACHER, 750)
    path = jax.jit(lambda: gi.infer(descent, A, y, init=0.5 * UNITS))()
    found = compare(path, theory, signal=TEACHER)
    for name in ("tau", "rho", "risk"):
        assert getattr(found, name) == pytest.approx(
            norm_gap(getattr(path, name), getattr(theory, name))
        )
    heads = (np.c_[result.heads["w"], result.heads["b"]] for result in (path, theory))
    assert found.heads == pytest.approx(norm_gap(*heads))
    blocks = theory.tau_unscaled.swapaxes(1, 2).reshape(3 * STEPS, -1)
    corrections = np.linalg.solve(blocks, path.gradients.swapaxes(1, 2).reshape(3 * STEPS, -1))
    np.testing.assert_allclose(
        found.oracle_debiased,
        path.points - corrections.reshape(STEPS, 3, -1).swapaxes(1, 2),
        atol=1e-6,
    )
    mean = np.einsum("tsij,snj->tni", theory.tau, path.points) + np.einsum(
        "tij,nj->tni", theory.delta, TEACHER
    )
    np.testing.assert_allclose(found.w, path.gradients - mean, atol=1e-9)


@pytest.fixture(scope="module")
def runs():
    """A theory, and paths on 32 data sets, for a descent with all the options but an optimiser."""
    options = {
        "momentum": "nesterov",
        "intercept": True,
        "prox": gi.prox.l1(SIGNAL / 20),
        "batch_fraction": 0.6,
    }
    descent, model = (
        gi.Descent(L.pseudo_huber(), steps=8, step_size=0.3, **options),
        M.linear(M.student_t(3), intercept=1),
    )

    def one(key):
        data_key, batch_key = jax.random.split(key)
        return gi.infer(
            descent, *model.sample(data_key, SIGNAL, 600), init=-SIGNAL / 3, key=batch_key
        )

    return solve(descent, model, init=-SIGNAL / 3), jax.lax.map(
        one, jax.random.split(jax.random.key(seed(3)), 32)
    )


def test_linear_model_has_bias_one(runs):
    np.testing.assert_allclose(runs[0].bias, 1, atol=1e-9)
    np.testing.assert_allclose(runs[0].delta, -runs[0].tau.sum(1), atol=1e-9)


def test_minibatches_momentum_intercept_and_paired_strengths(runs):
    theory, paths = runs
    assert not theory.flags.any()
    assert_matches(theory, "estimation_error", np.mean((paths.iterates - SIGNAL) ** 2, -1))
    for name in ("intercepts", "train_loss", "risk", "sigma", "tau", "rho"):
        assert_matches(theory, name, getattr(paths, name))


def test_compare(runs):
    theory, paths = runs
    found = jax.vmap(lambda path: compare(path, theory, signal=SIGNAL))(paths)
    for name in ("tau", "rho", "sigma", "risk"):
        expected = [norm_gap(values, getattr(theory, name)) for values in getattr(paths, name)]
        np.testing.assert_allclose(getattr(found, name), expected)
    assert_matches(theory, "sigma", np.std(found.oracle_debiased - SIGNAL, -1))
    assert_matches(theory, "cov_w", np.einsum("btn,bsn->bts", found.w, found.w) / len(SIGNAL))
    assert_mean(np.mean(found.w * SIGNAL, -1), 0)


def test_compare_uses_the_steps_that_both_kept_and_found_valid(runs):
    theory, path = runs[0], jax.tree.map(lambda x: x[0], runs[1])
    thinned = {
        name: getattr(theory, name)[1::2] for name in ("steps", "flags", "sigma", "risk", "delta")
    }
    thinned |= {name: getattr(theory, name)[1::2, 1::2] for name in ("tau", "rho", "tau_unscaled")}
    spoilt = dataclasses.replace(
        path, flags=path.flags.at[-1].set(gi.Flag.DIVERGED), risk=path.risk.at[-1].set(np.nan)
    )
    found = compare(spoilt, dataclasses.replace(theory, **thinned))
    assert found.risk == pytest.approx(norm_gap(path.risk[1:6:2], theory.risk[1:6:2]))
    assert found.tau == pytest.approx(norm_gap(path.tau[1:6:2, 1::2], theory.tau[1:6:2, 1::2]))
    assert np.isnan(found.oracle_debiased).all()
    with pytest.raises(ValueError, match="one row per coefficient"):
        compare(path, theory, signal=SIGNAL[:3])
