import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from tests import oracles
from tests.support import assert_same, data

A, Y, _ = data(m=150, n=100)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def descent(loss=None, steps=6, **options):
    options = options if "optimizer" in options else {"step_size": 0.2} | options
    return gi.Descent(loss or gi.losses.squared(), steps=steps, **options)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": lambda p, y: jnp.abs(p - y)}, "derivative of the loss jumps"),
        slow(
            {"loss": lambda p, y: jnp.maximum(0.2 - jnp.sign(y) * p, 0)},
            "derivative of the loss jumps",
        ),
        slow(
            {"loss": lambda p, y: (p - y) ** 2 + 0.1 * jnp.abs(p - y)},
            "derivative of the loss jumps",
        ),
        ({"prox": lambda x, step: jnp.where(jnp.abs(x) > 0.3, x, 0)}, "update jumps"),
        slow({"prox": gi.prox.mcp(0.5, 0.1)}, "update jumps"),
        slow({"prox": gi.prox.from_penalty(jnp.abs)}, "update jumps"),
        slow({"loss": lambda p, y: (jax.nn.relu(p + 0.1) - y) ** 2}, "softplus or gelu for ReLU"),
        ({"prox": lambda x, step: (x + jnp.roll(x, 1)) / 2}, "couples"),
    ],
)
def test_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gi.infer(descent(**options), A, Y)


@pytest.mark.slow
def test_traced_runs_report_through_valid():
    path = jax.jit(gi.infer)(descent(lambda p, y: jnp.abs(p - y)), A, Y)
    assert not path.valid.any() and (path.flags & gi.Flag.LOSS_JUMPS).all()
    with pytest.raises(ValueError, match=r"No step is valid.*jumps"):
        path.best_step()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
def test_kinks_are_accepted(dtype):
    own = descent(lambda p, y: optax.huber_loss(p, y), prox=gi.prox.scad(0.3))
    assert not gi.infer(own, A.astype(dtype), Y).flags.any()


@pytest.mark.slow
def test_wrong_derivative_of_a_loss_at_zero_is_mended():
    def logistic(prediction, target):
        x = -prediction * target
        return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))

    with pytest.warns(gi.InferenceWarning, match="kink at exactly 0"):
        path = gi.infer(descent(logistic), A, np.sign(Y))
    np.testing.assert_allclose(
        path.debiased, gi.infer(descent(gi.losses.logistic()), A, np.sign(Y)).debiased
    )


@pytest.mark.slow
def test_wrong_derivative_of_a_prox_at_zero_is_mended():
    warm_up = optax.linear_schedule(0, 0.2, 3)
    with pytest.warns(gi.InferenceWarning, match="kink at exactly 0"):
        path = gi.infer(
            descent(
                step_size=warm_up, prox=lambda x, t: jnp.sign(x) * jnp.maximum(jnp.abs(x) - t, 0)
            ),
            A,
            Y,
        )
    np.testing.assert_allclose(
        path.rho, gi.infer(descent(step_size=warm_up, prox=gi.prox.l1(1)), A, Y).rho
    )


@pytest.mark.slow
@pytest.mark.parametrize("step_size", [0.7, 1e30])
def test_divergence(step_size):
    rates = np.r_[[0.2] * 4, [step_size] * 26]
    with pytest.warns(gi.InferenceWarning, match=r"At steps \d+-30: Descent diverged") as caught:
        path = gi.infer(descent(steps=30, step_size=rates), A, Y)
    assert not path.valid[-1] and path.valid[path.best_step() - 1]
    steady = gi.infer(descent(steps=30), A, Y)
    for name in ("debiased", "risk", "sigma", "tau", "rho"):
        np.testing.assert_allclose(getattr(path, name)[:4], getattr(steady, name)[:4], atol=1e-12)
    safe = float(re.search(r"step size of (\S+) is safe", str(caught[0].message))[1])
    assert 0.5 < safe * np.linalg.norm(A, 2) ** 2 < 2
    with pytest.warns(gi.InferenceWarning, match="do not hold"):
        assert np.isnan(path.intervals(bias=1).lower[-1]).all()


@pytest.mark.slow
def test_oscillation():
    def wavy(x):
        return x + jnp.sin(x)

    A, y = gi.models.single_index(wavy, gi.models.normal(0.3)).sample(
        jax.random.key(0), np.full(300, 2.0), 360
    )
    with pytest.warns(gi.InferenceWarning, match="oscillates"):
        path = gi.infer(descent(gi.losses.single_index(wavy), 50, step_size=0.3), A, y)
    assert path.valid[0] and not path.valid[-1] and np.isfinite(path.risk).all()


@pytest.mark.slow
def test_phase_retrieval_from_a_random_start_keeps_its_risk():
    A, y = gi.models.single_index(jnp.square).sample(jax.random.key(0), np.ones(100), 150)
    quartic = descent(gi.losses.single_index(jnp.square), step_size=0.005)
    path = gi.infer(quartic, A, y, init=0.3 * np.sign(Y[:100]))
    with pytest.warns(gi.InferenceWarning, match="do not hold"):
        assert path.valid.all() and not path.intervals(signal_strength=1).valid[0]


def test_scale_and_correlation():
    with pytest.warns(gi.InferenceWarning, match="variance 1/n"):
        assert not gi.infer(descent(), A * (100 / 150) ** 0.5, Y).valid.any()
    with pytest.warns(gi.InferenceWarning, match=r"Correlated\(\)"):
        path = gi.infer(
            descent(step_size=0.02), A @ np.linalg.cholesky(oracles.autoregressive(100, 0.8)).T, Y
        )
    with pytest.warns(gi.InferenceWarning, match="do not hold"):
        assert not path.intervals(bias=1).valid.any()


@pytest.mark.slow
def test_checks_do_not_depend_on_tracing():
    assert_same(jax.jit(gi.infer)(descent(), A, Y), gi.infer(descent(), A, Y), 1e-12)
