"""`record=`, progress, early stopping, and what a long run compiles to."""

import re
import types

import jax
import numpy as np
import optax
import pytest

import gdinfer as gi
from gdinfer.inference.stopping import has_stalled
from tests.support import data

A, Y, _ = data(m=60, n=50)
HUBER = gi.losses.pseudo_huber()


@pytest.mark.slow
@pytest.mark.parametrize("steps", [23, pytest.param(530, marks=pytest.mark.slow)])
def test_record_keeps_every_kth_step_and_the_last(steps):
    descent = gi.Descent(HUBER, steps=steps, step_size=np.linspace(0.3, 0.1, steps))
    whole, kept = jax.jit(gi.infer)(descent, A, Y), gi.infer(descent, A, Y, record=7)
    rows = np.array([*range(6, steps, 7), steps - 1])
    np.testing.assert_array_equal(kept.steps, rows + 1)
    for name in ("iterates", "debiased", "risk", "loo_predictions"):
        np.testing.assert_allclose(
            getattr(kept, name), getattr(whole, name)[rows], atol=1e-5, err_msg=name
        )
    np.testing.assert_allclose(kept.rho, whole.rho[np.ix_(rows, rows)], atol=1e-5)
    assert kept.best_step() == rows[np.argmin(whole.risk[rows])] + 1


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps_between():
    def size(steps):
        run = jax.jit(lambda descent: gi.infer(descent, A, Y, record=steps // 10, memory=30))
        usage = run.lower(gi.Descent(HUBER, steps=steps, step_size=0.2)).compile().memory_analysis()
        return usage.temp_size_in_bytes + usage.output_size_in_bytes

    assert size(100_000) <= 1.01 * size(1000)


@pytest.mark.slow
def test_patience_stops_once_the_risk_has_stopped_falling(capsys):
    descent = gi.Descent(gi.losses.squared(), steps=2000, step_size=0.05)
    whole, stopped = gi.infer(descent, A, Y), gi.infer(descent, A, Y, patience=100, progress=True)
    assert "/2000" in capsys.readouterr().err
    assert (
        stopped.best_step() == whole.best_step()
        and 100 <= stopped.steps[-1] - whole.best_step() <= 200
    )
    np.testing.assert_allclose(stopped.risk, whole.risk[: len(stopped.risk)])
    with pytest.raises(TypeError, match="patience"):
        jax.jit(lambda A: gi.infer(descent, A, Y, patience=100))(A)


def stalled(risk, stderr, patience=20, remaining=900):
    steps = np.arange(1, len(risk) + 1)
    records = types.SimpleNamespace(step=steps, risk=risk, risk_stderr=stderr, valid=steps > 0)
    return has_stalled(records, len(risk), patience, remaining)


@pytest.mark.parametrize("offset", [0, -5, 1000])
def test_patience_waits_for_any_fall_that_matters(offset):
    t = np.arange(400)
    halving = 0.5 ** (t / 20)
    slow_after_quick = 1000 * 0.5**t + 1 - 1e-4 * t
    rising = 1 + (t / 300 - 1) ** 2
    settled = 1 + halving
    for risk, stops in [
        (halving, False),
        (slow_after_quick, False),
        (rising, True),
        (settled, True),
    ]:
        assert stalled(risk + offset, risk / 10) == stops


@pytest.mark.slow
@pytest.mark.parametrize("folds", [None, 5])
def test_patience_reaches_the_least_risk_with_little_noise(folds):
    A, y, signal = data(m=150, n=60)
    y = A @ signal + 0.003 * (y - A @ signal)
    descent = gi.Descent(gi.losses.squared(), steps=1000, step_size=0.1)
    whole = gi.infer(descent, A, y, folds=folds)
    stopped = gi.infer(descent, A, y, folds=folds, patience=20)
    assert stopped.steps[-1] < 1000 and stopped.risk.min() < 1.01 * whole.risk.min()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "options"),
    [
        (50, {"step_size": 0.2, "prox": gi.prox.l1(0.1)}),
        (1000, {"step_size": 0.2, "prox": gi.prox.l1(0.1)}),
        (1000, {"optimizer": optax.adam(0.1)}),
    ],
)
def test_every_loop_lowered_for_cuda_has_a_fixed_length(steps, options):
    traced = jax.jit(gi.infer).trace(gi.Descent(HUBER, steps=steps, **options), A, Y)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    conditions = re.findall(r"\bcond \{\n(.*?)\n\s*\} do \{", text, re.DOTALL)
    counted = (
        r"\s*(%\w+) = stablehlo.constant .*\n"
        r".* stablehlo.compare +LT, %iterArg\w*, \1,.*\n"
        r"\s*stablehlo.return .*"
    )
    assert len(conditions) == text.count("stablehlo.while") > 0
    assert all(re.fullmatch(counted, condition) for condition in conditions), conditions
