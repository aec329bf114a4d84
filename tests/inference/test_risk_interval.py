"""`risk_interval` against a closed form and the simulated truth.

benchmarks/risk_interval.py has more cases.
"""

import jax
import numpy as np
import pytest

import gdinfer as gi
from tests import oracles
from tests.support import assert_mean, data, linear_replications, margin, squared_error

pytestmark = pytest.mark.usefixtures("optimised")
SIGNAL = np.linspace(-2, 2, 100)


def test_converged_least_squares_has_the_known_variance():
    # Leave-one-out is a χ² variable with m − n degrees of freedom, and the true error an
    # independent ratio of two.
    # Their gap has the relative variance 2 (1 + n/m) / (m − n).
    descent = gi.Descent(gi.losses.squared(), steps=60, step_size=0.15, momentum=0.6)
    found = linear_replications(
        lambda A, y, key: gi.risk_interval(descent, A, y, step=60, key=key), 200, SIGNAL, 60
    )
    assert_mean(
        found.stderr / found.estimate, 0.03**0.5, slack=0.03**0.5 * 2 / 100
    )  # terms of order 1/n


@pytest.mark.slow
@pytest.mark.parametrize("correlated", [False, True])
def test_covers_where_the_standard_error_over_rows_does_not(correlated):
    # Few steps: the interval is right to first order, and near interpolation so small a problem has
    # errors of 25%.
    descent = gi.Descent(
        gi.losses.squared(), steps=6, step_size=0.12, momentum=0.8, prox=gi.prox.l1(0.02)
    )
    factor = np.linalg.cholesky(oracles.autoregressive(100, 0.4 * correlated)).T
    design, signal = gi.Correlated() if correlated else None, np.linalg.solve(factor, SIGNAL)

    def run(A, y, key):
        path = gi.infer(descent, A @ factor, y, design=design, key=key)
        found = gi.risk_interval(descent, A @ factor, y, step=6, design=design, key=key)
        return (
            found,
            path.risk_stderr[-1],
            squared_error(factor @ path.iterates[-1], factor @ signal),
        )

    found, naive, truth = linear_replications(run, 130, SIGNAL, 400)
    noise = margin() * (0.95 * 0.05 / 400) ** 0.5
    assert abs(np.mean((found.lower < truth) & (truth < found.upper)) - 0.95) < noise
    assert np.mean(np.abs(found.estimate - truth) < 1.96 * naive) < 0.95 - noise


@pytest.mark.slow
def test_the_default_step_is_the_metrics_best():
    A, y, _ = data("logistic", 120, 100)
    descent, metric = (
        gi.Descent(gi.losses.logistic(), steps=20, step_size=0.5),
        gi.losses.zero_one(),
    )
    path, found = gi.infer(descent, A, y), gi.risk_interval(descent, A, y, metric=metric, level=0.9)
    row = path.best_step(metric) - 1
    assert found.step == row + 1 and np.isclose(found.estimate, path.risk_of(metric)[row])
    assert found.stderr > path.risk_stderr_of(metric)[row] and "90% interval" in repr(found)
    np.testing.assert_allclose(
        np.log(found.upper / found.estimate), 1.6448536 * found.stderr / found.estimate
    )
    with pytest.raises(ValueError, match="21"):
        gi.risk_interval(descent, A, y, step=21)
    assert not jax.jit(lambda step: gi.risk_interval(descent, A, y, step=step))(21).valid
