"""What the estimators do when the recursion flags its own precision, from some step on."""

import dataclasses

import numpy as np
import pytest

import gdinfer as gi
from gdinfer._flags import Flag
from gdinfer.inference.run import unreported
from gdinfer.tables import debiasing, selection

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 250))
Y = X @ RNG.normal(size=250) / 20 + RNG.normal(size=200)


@pytest.fixture(scope="module")
def clean():
    fitted = gi.GDRegressor().fit(X, Y)
    assert fitted.risk_method_ == "Onsager correction" and 4 < fitted.best_step_ < 20
    return fitted


@pytest.fixture
def spoil(monkeypatch):
    """Flag all steps after the first few, and make wrong what the flag says is wrong."""

    def spoiling(flag, sound):
        def run(*arguments):
            path = unreported(*arguments)
            late = np.arange(len(path.flags)) >= sound
            return dataclasses.replace(
                path,
                flags=path.flags | np.where(late, flag.value, 0),
                risk=np.where(late & (flag in Flag.NOISY | Flag.POOR_APPROXIMATION), 0, path.risk),
                debiased=path.debiased + 100 * late[:, None],
            )

        for module in (selection, debiasing):
            monkeypatch.setattr(module, "unreported", run)
        return gi.GDRegressor().fit(X, Y)

    return spoiling


@pytest.mark.parametrize("flag", [Flag.NOISY, Flag.POOR_APPROXIMATION])
def test_a_risk_that_is_flagged_before_its_minimum_gives_way_to_validation(flag, clean, spoil):
    fitted = spoil(flag, 3)
    assert fitted.risk_method_.endswith("validation")
    assert abs(fitted.risk_.min() - clean.risk_.min()) < clean.risk_stderr_


def test_a_flag_long_after_the_minimum_only_ends_the_curve(clean, spoil):
    fitted = spoil(Flag.NOISY, 40)
    np.testing.assert_array_equal(fitted.risk_, clean.risk_[:40])
    assert fitted.summary().equals(clean.summary())


@pytest.mark.parametrize("flag", [Flag.NOISY, Flag.NOISY_INTERVALS, Flag.COARSE_INTERVALS])
def test_intervals_come_from_the_nearest_step_where_they_hold(flag, spoil):
    fitted, columns = spoil(flag, 3), ["estimate", "lower", "upper"]
    assert (fitted.risk_method_ == "Onsager correction") == (flag != Flag.NOISY)
    # Descent has hardly moved, so the estimates are near the marginal slopes.
    summary, marginal = fitted.summary()[columns], (X - X.mean(0)).T @ Y / 200 / X.var(0)
    assert (np.abs(summary.estimate - marginal) < (summary.upper - summary.lower) / 4).all()


def test_with_no_such_step_there_are_none_and_the_remedy_suits_a_table(spoil):
    with pytest.warns(gi.InferenceWarning, match="too imprecise at every step. Collect more rows"):
        assert list(spoil(Flag.NOISY_INTERVALS, 0).summary()) == ["coef"]
