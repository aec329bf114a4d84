import numpy as np
import pytest

import gdinfer as gi
from tests.support import data

A, Y, _ = data("logistic", 240, 200, strength=2.0)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("prox", [None, gi.prox.l2(0.1)], ids=["plain", "ridge"])
def test_moves_risk_and_width_by_under_one_per_cent(prox):
    descent = gi.Descent(gi.losses.logistic(), steps=300, step_size=0.2, prox=prox)
    exact, rough = (gi.infer(descent, A, Y, approximate=flag) for flag in (False, True))
    assert np.abs(rough.tau - exact.tau).max() > 1e-9
    np.testing.assert_allclose(rough.risk, exact.risk, rtol=0.01)
    np.testing.assert_allclose(*(path.intervals(signal_strength=2).width for path in (rough, exact)), rtol=0.01)


def test_a_nonlinear_prox_stays_exact():
    descent = gi.Descent(gi.losses.logistic(), steps=80, step_size=0.2, prox=gi.prox.l1(0.1))
    np.testing.assert_allclose(gi.infer(descent, A, Y, approximate=True).tau, gi.infer(descent, A, Y).tau, atol=1e-14)


def test_an_abrupt_change_is_flagged():
    descent = gi.Descent(gi.losses.logistic(), steps=160, step_size=np.r_[[0.01] * 140, [1.0] * 20])
    with pytest.warns(gi.InferenceWarning, match="too abruptly"):
        path = gi.infer(descent, A, Y, approximate=True)
    assert path.valid[:130].all() and not path.valid[141:].any()
