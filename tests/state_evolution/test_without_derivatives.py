"""`solve(derivatives=False)`, `design=`, `debias=` and `metrics=`."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from scipy import optimize

import gdinfer as gi
from tests import oracles
from tests.state_evolution.support import KEY, SIGNAL, assert_near, solve
from tests.support import assert_same, margin

L, M = gi.losses, gi.models
ONES = np.ones(200)
SVM = gi.Descent(L.hinge(), steps=80, step_size=0.3 / (1 + np.arange(80) / 6), prox=gi.prox.l2(1.0))
SIGNS = M.one_bit(M.normal(0.0))
ERROR = {"error": L.zero_one()}


def lazy(descent, model, **options):
    return solve(descent, model, derivatives=False, **options)


@pytest.fixture(scope="module")
def svm():
    return lazy(SVM, SIGNS, signal=ONES, ratio=2, metrics=ERROR, record=10)


@pytest.mark.slow
def test_hinge_reaches_the_published_misclassification(svm):
    """The value is that of the solver in SPOC-group/RAF."""
    assert not svm.flags.any()
    assert svm.metrics["error"][-1] == pytest.approx(0.2019, rel=0.015)


def test_metric_equals_the_angle_between_iterate_and_signal(svm):
    angles = np.arccos(svm.overlap / np.sqrt(np.diag(svm.cov_z)[2:]))
    errors = svm.stderr.metrics["error"]
    assert np.all(np.abs(svm.metrics["error"] - angles / np.pi) < margin(8, 9) * errors)
    np.testing.assert_allclose(svm.risk_of(ERROR["error"]), svm.metrics["error"])
    np.testing.assert_allclose(svm.risk_stderr_of(ERROR["error"]), errors)


def test_a_theory_with_unknown_entries_is_saved_shown_and_drawn(svm, tmp_path):
    partial = dataclasses.replace(svm, tau=svm.tau.at[:, 0].set(np.nan))
    gi.save(partial, tmp_path / "svm")
    assert_same(gi.load(tmp_path / "svm"), partial)
    assert "error" in repr(partial).splitlines()[1]
    image = gi.plots.onsager(partial, "tau").images[0]
    assert np.isfinite([image.norm.vmin, image.norm.vmax]).all()
    plt.close("all")
    with pytest.raises(ValueError, match="metrics has shape"):
        gi.save(dataclasses.replace(svm, metrics={"error": np.zeros(3)}), tmp_path / "cut")


def test_compare_takes_a_path_from_folds(svm):
    A, y = SIGNS.sample(KEY, ONES, 400)
    path = gi.infer(SVM, A, y, folds=5, record=10)
    found = gi.state_evolution.compare(path, svm, signal=ONES)
    assert found.tau is None and found.rho is None and "tau" not in repr(found)
    assert np.isnan(found.oracle_debiased).all() and np.isnan(found.w).all()
    for name in ("risk", "sigma"):
        gap = getattr(path, name) - getattr(svm, name)
        expected = np.linalg.norm(gap) / np.linalg.norm(getattr(svm, name))
        assert getattr(found, name) == pytest.approx(expected)
    other = dataclasses.replace(svm, debias="residuals")
    assert gi.state_evolution.compare(path, other).sigma is None


@pytest.mark.slow
def test_divergence_is_reported():
    steep = gi.Descent(L.squared(), steps=20, step_size=0.8)
    with pytest.warns(gi.InferenceWarning, match="diverged.*is safe"):
        theory = lazy(steep, M.linear(), particles=5000)
    assert theory.valid[0] and not theory.valid[-1]


def test_least_squares_follows_marchenko_pastur():
    theory = lazy(gi.Descent(L.squared(), steps=20, step_size=0.3), M.linear(), particles=5000)
    # With no offset, step t is debiased as the paper debiases step t + 1.
    sigma = np.array([oracles.marchenko_pastur_sigma(1.2, 0.3, 5, 1, t) for t in range(2, 22)])
    assert_near(theory, "sigma", sigma)
    assert_near(theory, "risk", 1.2 * sigma**2 / 2)
    assert_near(theory, "bias", 1)
    # The start is 0, so nothing shows how a gradient depends on it.
    assert np.isnan(theory.tau[:, 0]).all() and np.isnan(theory.stderr.tau[:, 0]).all()
    assert_near(theory, "tau", -1.2 * 0.3, (1, 1))
    assert_near(theory, "rho", 1, (0, 0))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_absolute_loss_reaches_the_published_error():
    """The value is that of IdePHICS/RobustRegression. Steps must shrink for descent to settle."""
    sizes = 0.5 * 0.965 ** np.arange(140)
    descent = gi.Descent(L.absolute(), steps=140, step_size=sizes, prox=gi.prox.l2(1.0))
    theory = lazy(descent, M.linear(), signal=ONES, ratio=2, particles=80_000, record=140)
    assert theory.estimation_error[-1] == pytest.approx(0.5082, rel=0.015)


def ridge_error(eigenvalues, ratio, strength, noise):
    """The mean squared test error of ridge for a signal of ones, from its fixed-point equation."""

    def gap(kappa):
        return ratio - strength / kappa - np.mean(eigenvalues / (eigenvalues + kappa))

    kappa = optimize.brentq(gap, 1e-6, 100)
    overfit = np.mean((eigenvalues / (eigenvalues + kappa)) ** 2) / ratio
    return (noise + kappa**2 * np.mean(eigenvalues / (eigenvalues + kappa) ** 2)) / (1 - overfit)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_ridge_on_a_power_law_and_on_a_singular_covariance():
    """The published value is that of IdePHICS/GCMProject."""
    power_law = 1 / np.arange(1, 201)
    power_law /= power_law.mean()
    assert ridge_error(power_law, 2, 0.1, 0.25) == pytest.approx(0.3935, abs=5e-5)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    descent = gi.Descent(
        L.squared(), steps=100, step_size=0.014, momentum=0.92, prox=gi.prox.l2(0.1)
    )
    for eigenvalues in (power_law, np.where(np.arange(200) < 60, power_law, 0)):
        design = gi.Correlated(rotation * eigenvalues @ rotation.T)
        model = M.linear(M.normal(0.5))
        theory = solve(descent, model, signal=rotation @ ONES, ratio=2, design=design, record=100)
        expected = ridge_error(eigenvalues, 2, 0.1, 0.25) / 2
        assert theory.valid.all() and theory.derivatives is False
        assert_near(theory, "risk", expected, -1)
        assert theory.risk[-1] == pytest.approx(expected, rel=0.015)


def assert_given_entries_agree(found, expected, name):
    given = ~np.isnan(getattr(found, name))
    assert given.all() or name in ("tau", "tau_unscaled", "rho", "delta"), name
    stderr = getattr(expected.stderr, name)[given]
    assert_near(found, name, getattr(expected, name)[given], given, stderr=stderr)


def assert_solvers_agree(descent, model, **options):
    """Return the theory without derivatives."""
    expected = solve(descent, model, debias="held_out", **options)
    found = lazy(descent, model, key=jax.random.fold_in(KEY, 1), **options)
    assert not expected.flags.any() and not found.flags.any()
    for field in dataclasses.fields(expected.stderr):
        if getattr(found, field.name) is not None:
            assert_given_entries_agree(found, expected, field.name)
    return found


@pytest.mark.slow
def test_solvers_agree_with_minibatches_momentum_an_intercept_and_a_prox():
    descent = gi.Descent(
        L.pseudo_huber(),
        steps=12,
        step_size=np.linspace(0.4, 0.2, 12),
        momentum="nesterov",
        intercept=True,
        prox=gi.prox.l1(SIGNAL / 20),
        batch_fraction=0.6,
    )
    theory = assert_solvers_agree(descent, M.linear(intercept=1), init=jax.random.normal)
    assert np.isfinite(theory.tau).all() and np.isfinite(theory.rho).all()


@pytest.mark.slow
def test_solvers_agree_on_three_classes_and_late_rows_of_tau_are_withheld():
    descent = gi.Descent(L.multinomial(), outputs=2, steps=16, step_size=0.5)
    signal = np.array([[1.0, 1], [1, -1]])
    theory = assert_solvers_agree(
        descent, M.multinomial(), signal=signal, init=jax.random.normal, ratio=3, particles=20_000
    )
    assert np.isfinite(theory.tau[:2]).all() and np.isnan(theory.tau[-1]).all()


@pytest.mark.slow
def test_ratios_far_from_one_agree_with_the_recursion_or_are_flagged():
    """Every minibatch adds a new direction, which is the hardest case for the lazy matrix."""

    def both(ratio, step_size):
        descent = gi.Descent(
            L.squared(), steps=60, step_size=step_size, prox=gi.prox.l1(0.3), batch_fraction=0.2
        )
        options = {"ratio": ratio, "signal": np.array([2.0, 0, 0, 0]), "record": 10}
        options |= {"particles": 48_000, "populations": 20}
        return solve(descent, M.linear(), **options), lazy(descent, M.linear(), **options)

    for ratio, step_size in ((0.125, 0.5), (8.0, 0.1)):
        expected, found = both(ratio, step_size)
        assert found.valid.all()
        for name in ("estimation_error", "train_loss", "tau", "rho"):
            assert_given_entries_agree(found, expected, name)
    with pytest.warns(gi.InferenceWarning, match="too few particles.*particles=155_000"):
        found = both(25.0, 0.05)[1]
    assert found.valid[0] and not found.valid[-1] and "too few particles" in repr(found)


@pytest.mark.slow
def test_mapping_over_the_ratio_gives_the_numbers_of_a_loop():
    def errors(ratio):
        descent = gi.Descent(L.hinge(), steps=5, step_size=0.3)
        theory = lazy(descent, SIGNS, ratio=ratio, metrics=ERROR, particles=1000, populations=2)
        return theory.metrics["error"], theory.train_loss, theory.sigma

    ratios = np.array([0.5, 3.0])
    mapped = jax.jit(jax.vmap(errors, out_axes=1))(ratios)
    np.testing.assert_allclose(mapped, np.stack([errors(ratio) for ratio in ratios], -1))
    with pytest.raises(ValueError, match=r"cannot differentiate.*derivatives=False"):
        jax.eval_shape(jax.jacfwd(errors), 2.0)


@pytest.mark.slow
def test_the_refusal_of_a_jump_names_the_keyword():
    with pytest.raises(ValueError, match="pass derivatives=False"):
        solve(gi.Descent(L.hinge(), steps=3, step_size=0.3), SIGNS, particles=1000, populations=2)


def keep_the_largest(x, step_size):
    return jnp.where(jnp.abs(x) >= jnp.sort(jnp.abs(x))[-20], x, 0)


@pytest.mark.slow
def test_an_update_that_depends_on_n_needs_it_even_if_no_derivative_shows_that():
    options = {"signal": jax.random.normal, "particles": 1000, "populations": 2}
    top = gi.Descent(L.squared(), steps=3, step_size=0.3, prox=keep_the_largest)
    with pytest.raises(ValueError, match="Give signal as a vector"):
        lazy(top, M.linear(), **options)
    lion = gi.Descent(L.squared(), steps=3, optimizer=optax.lion(0.1))
    assert lazy(lion, M.linear(), **options).valid.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derivatives": "no"}, "True or False"),
        ({"debias": "folds"}, "debias must be"),
        ({"derivatives": False, "debias": "residuals"}, "belongs to the Onsager recursion"),
        ({"derivatives": False, "memory": 12}, "memory=12 belongs"),
        ({"derivatives": False, "delta_method": "derivative"}, "belongs to the Onsager recursion"),
        ({"derivatives": True, "design": gi.Correlated(np.eye(500))}, "for independent features"),
        ({"design": gi.Correlated()}, r"Give it: design=Correlated\(covariance\)"),
        ({"design": np.eye(500)}, "design must be None"),
        ({"design": gi.Correlated(np.eye(3))}, "signal has 500 and the covariance has 3"),
        ({"metrics": [L.zero_one()]}, "must be a dict"),
        ({"metrics": {"error": 3}}, "must be a function"),
        ({"metrics": {"error": L.huber(np.ones(7))}}, "not one per row"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(gi.Descent(L.squared(), steps=2, step_size=0.1), M.linear(), **options)


def test_a_run_that_is_too_large_is_refused_before_it_starts():
    with pytest.raises(MemoryError, match="square of steps × outputs"):
        lazy(gi.Descent(L.squared(), steps=10**6, step_size=0.1), M.linear(), record=10**6)
