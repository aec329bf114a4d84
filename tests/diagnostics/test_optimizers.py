"""One optimiser of each kind. benchmarks/optimizers.py has them all."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optax.contrib
import pytest
from scipy import stats

import gdinfer as gi
from tests.support import (
    assert_mean,
    covered,
    data,
    linear_replications,
    margin,
    seed,
    squared_error,
)

A, Y, _ = data(m=150, n=100)
SIGNAL = np.linspace(-2, 2, 200)
INIT = 0.5 * np.random.default_rng(0).normal(size=200)


def descent(optimizer, steps=6, **options):
    return gi.Descent(gi.losses.squared(), steps=steps, optimizer=optimizer, **options)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def elementwise(function):
    return optax.stateless(lambda gradient, _: function(gradient))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.5, 2, 10)),
        optax.MultiSteps(optax.adam(0.3), 3),
        optax.chain(optax.scale_by_rss(0.0, 1e-12), optax.sgd(0.2, momentum=0.9)),
        optax.chain(optax.clip_by_global_norm(5.0), optax.sgd(0.5)),
        optax.lamb(optax.linear_schedule(0, 0.15, 2)),
        elementwise(lambda g: -0.2 * g - 1e-3 * jnp.sign(g)),
    ],
    ids=["warm-up", "accumulation", "jump in the state", "clipping", "lamb", "slight jumps"],
)
@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_risk_and_coverage_at_every_step(optimizer):
    path = linear_replications(
        lambda A, y, _: gi.infer(descent(optimizer), A, y, init=INIT), 300, SIGNAL, 300
    )
    truth = squared_error(path.iterates, SIGNAL)
    assert path.valid.mean() > 0.95
    # The slacks are for the quotient's window, and for normal quantiles with an estimated σ.
    assert_mean(np.where(path.valid, path.risk - truth, 0), 0, slack=0.01 * truth.mean(0))
    assert_mean(covered(path, SIGNAL), 0.95, slack=0.5 / 300)


@pytest.mark.slow
def test_every_step_of_a_constant_gradient_has_the_mean_slope_of_a_sign():
    # Under a linear loss the gradient is one normal vector throughout, and Adam moves by its sign
    # at every step.
    A, y, _ = data(m=300, n=4000, seed=seed(0))
    path = gi.infer(gi.Descent(lambda p, y: -p * y, steps=5, optimizer=optax.adam(0.1)), A, y)
    with pytest.warns(gi.InferenceWarning, match="curvature"):
        path.intervals(bias=1)
    slope = 2 * stats.norm.pdf(0, scale=np.linalg.norm(y) / 4000**0.5)
    # How many coordinates the twins' window holds.
    straddling = 4000 * 2 * 0.8 * 4000**-0.2 * stats.norm.pdf(0)
    np.testing.assert_allclose(
        path.rho.sum(1), 0.1 * np.arange(1, 6) * slope, rtol=margin() / straddling**0.5
    )


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_slope_of_a_jump_does_not_drift_in_a_long_run():
    # Once descent has converged, the gradient's noise is far below its first size. Ridge fixes the
    # limit, so that Adam's row of ρ must add up to that of plain descent.
    def penalised(optimizer):
        return optax.chain(optax.add_decayed_weights(1.0), optimizer)

    rules = optax.adam(optax.cosine_decay_schedule(0.1, 200)), optax.sgd(0.2)
    A, y, _ = data(m=1200, n=800)
    adam, plain = (gi.infer(descent(penalised(rule), 200), A, y, record=200) for rule in rules)
    np.testing.assert_allclose(adam.iterates, plain.iterates, atol=0.01)
    np.testing.assert_allclose(adam.risk, plain.risk, rtol=0.01)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.contrib.schedule_free_sgd(0.1),
        optax.lars(0.1, weight_decay=0.1),
        optax.noisy_sgd(0.1, key=0),
    ],
    ids=["reads its parameters", "norms", "noise"],
)
@pytest.mark.slow
def test_iterates_and_intercept_are_those_of_a_plain_loop(optimizer):
    path = gi.infer(
        descent(optimizer, intercept=True, intercept_init=1.0), A, Y + 3, init=INIT[:100]
    )
    parameters = (jnp.asarray(INIT[:100]), jnp.ones(1))
    state = optimizer.init(parameters)
    for _ in range(6):
        residual = A @ parameters[0] + parameters[1] - Y - 3
        change, state = jax.jit(optimizer.update)(
            (residual @ A, residual.sum()[None] / 100), state, parameters
        )
        parameters = optax.apply_updates(parameters, change)
    np.testing.assert_allclose(path.iterates[-1], parameters[0], atol=1e-9)
    np.testing.assert_allclose(path.intercepts[-1], parameters[1][0], atol=1e-9)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.lion(0.1), "optimiser's update jumps"),
        slow(elementwise(lambda g: -0.1 * (g + jnp.roll(g, 1))), "couples"),
        slow(
            optax.lbfgs(optax.linear_schedule(0, 0.1, 3), memory_size=2, linesearch=None), "couples"
        ),
        (optax.lbfgs(), "cannot take a step"),
        (optax.lookahead(optax.sgd(0.1), 2, 0.5), "cannot take a step"),
    ],
    ids=["sign", "smoothing", "history", "line search", "own parameters"],
)
def test_refused(optimizer, message):
    with pytest.raises(ValueError, match=message) as caught:
        gi.infer(descent(optimizer), A, Y)
    assert "prox" not in str(caught.value)
