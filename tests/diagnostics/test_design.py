import numpy as np
import pytest

import gdinfer as gi
from tests import oracles
from tests.support import data

A = data(m=400, n=200)[0]


@pytest.mark.parametrize("shape", [(400, 200), (60, 300), (500, 5), (30, 1)])
def test_independent_entries_pass(shape):
    rng = np.random.default_rng(0)
    for draws in (
        rng.normal(size=shape),
        rng.standard_t(10, shape) * 0.8**0.5,
        rng.choice([-1, 1], shape),
    ):
        found = gi.check_design(draws / shape[1] ** 0.5)
        assert found.independent and found.scaled, str(found)


def test_scale_is_judged_apart():
    found = gi.check_design(3 * A)
    assert found.independent and not found.scaled
    assert found.scale == pytest.approx(9 * 200 * np.mean(A**2))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (A @ np.linalg.cholesky(oracles.autoregressive(200, 0.25)).T, "not independent"),
        (np.c_[A, A[:, 0]], "largest correlation is 1.00"),
        (A + 0.03, "not centred"),
        (A * np.linspace(0.5, 1.5, 200), "differ in variance"),
        (np.c_[A, np.zeros(400)], "differ in variance"),
        (np.c_[A, 2**0.5 * (np.arange(400) == 0)], "One row holds"),
        (A * np.resize([0.7, 1.2], (400, 1)), "rows differ in length"),
    ],
)
def test_departures_are_named(design, message):
    found = gi.check_design(design)
    assert not found.independent and message in str(found)


def test_figures_equal_numpy():
    wide = data(m=20, n=600)[0]
    correlations, found = np.corrcoef(wide.T) - np.eye(600), gi.check_design(wide)
    assert found.largest_correlation == pytest.approx(np.abs(correlations).max())
    assert found.correlation_excess == pytest.approx(np.sum(correlations**2) / 600 - 599 / 19)
