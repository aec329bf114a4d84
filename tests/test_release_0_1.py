"""Programs as they were written for 0.1.0. They pass on that release too, and must never need an edit."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd

import gdinfer as gi
from gdinfer.cli import main

T, M, N, KEY = 6, 240, 60, jax.random.key(0)
SIGNAL, MODEL = np.linspace(-3, 3, N), gi.models.linear(gi.models.normal(1.0), intercept=0.0)
DESCENT = gi.Descent(gi.losses.huber(delta=2.0), steps=T, step_size=0.1, prox=gi.prox.l1(strength=0.1))
A, Y = MODEL.sample(KEY, SIGNAL, n_samples=M)


def assert_shapes(result, shapes):
    for shape, names in shapes.items():
        assert {name: np.shape(getattr(result, name)) for name in names.split()} == dict.fromkeys(names.split(), shape)


def test_inference(tmp_path):
    path = gi.infer(DESCENT, A, Y, init=np.zeros(N), weights=np.ones(M), design=None, key=KEY, approximate=True)
    by_step = "intercepts sigma risk risk_stderr train_loss flags valid signal_energy signal_energy_stderr step_sizes"
    matrices = {(T, N): "iterates debiased points gradients", (T, T): "tau rho", (T, M): "loo_predictions"}
    assert_shapes(path, {(T,): by_step, (N,): "scale", (M,): "initial_predictions targets"} | matrices)
    strength = gi.signal_strength(MODEL, A, Y)
    assert_shapes(strength, {(): "value stderr intercept"})
    for found in (path.intervals(0.9, bias=1.0), path.intervals(level=0.9, signal_strength=strength)):
        assert_shapes(found, {(T, N): "estimate stderr lower upper pvalue", (T,): "bias valid width"})
        assert 1 <= found.best_step() <= T
    assert path.risk_of(lambda p, y: abs(p - y)).shape == path.risk_stderr_of(gi.losses.squared()).shape == (T,)
    assert path.best_step() == path.risk.argmin() + 1 and not (path.flags & gi.Flag.DIVERGED).any()
    gi.save(path, tmp_path / "path.npz")
    np.testing.assert_array_equal(gi.load(tmp_path / "path.npz").tau, path.tau)
    assert gi.plots.risk(path, truth=path.risk, label="one", ax=plt.subplots()[1]).lines
    assert gi.plots.coefficients(found, step=T, truth=SIGNAL, top=5).figure
    plt.close("all")


def test_other_algorithms_and_designs():
    def annealed(prediction, target, step):
        return target["trust"] * gi.losses.pseudo_huber(1 + 1 / step)(prediction, target["y"])

    adam = gi.Descent(annealed, steps=T, optimizer=optax.adam(0.05), batch_fraction=0.5, intercept=True)
    assert gi.infer(adam, A, {"y": Y, "trust": jnp.ones(M)}, key=KEY).valid.all()
    faster = dataclasses.replace(DESCENT, momentum="nesterov", step_size=optax.cosine_decay_schedule(0.1, T))
    assert gi.infer(faster, A, Y, design=gi.Correlated(covariance=None, probes=4)).freedom == M - N
    assert gi.cross_validate(DESCENT, A, Y, folds=5).risk.shape == (T,) and gi.check_design(A).independent
    assert [flag.value for flag in (gi.Flag.COUPLED, gi.Flag.FLAT, gi.Flag.POOR_APPROXIMATION)] == [16, 512, 8192]


def test_theory_and_experiments():
    theory = gi.state_evolution.solve(DESCENT, MODEL, signal=SIGNAL, ratio=M / N, key=KEY, particles=4000)
    for part in (theory, theory.stderr):
        assert_shapes(
            part, {(T,): "delta bias sigma risk train_loss overlap estimation_error", (T, T): "tau rho cov_w"}
        )
    compared = gi.state_evolution.compare(gi.infer(DESCENT, A, Y), theory, signal=SIGNAL)
    assert_shapes(compared, {(): "tau rho", (T, N): "w oracle_debiased"})
    study = gi.experiments.replicate(
        DESCENT, MODEL, signal=SIGNAL, n_samples=M, replications=3, key=KEY, progress=False
    )
    assert_shapes(study, {(3, T): "coverage width risk_estimate risk_true flags valid", (3,): "diverged"})
    assert len(study.to_dataframe()) == 3 * T and study.mean("coverage")[0].shape == (T,)


def test_tables_and_the_command_line(tmp_path, capsys):
    frame = pd.DataFrame(np.asarray(A)[:, :4]).add_prefix("x")
    target = frame.x0 * 9 + np.random.default_rng(0).normal(size=M)
    fitted = gi.GDRegressor(loss="squared", alpha=0.0, l1_ratio=0.5, max_steps=200).fit(frame, target)
    assert {"coef", "estimate", "stderr", "lower", "upper", "pvalue", "qvalue"} <= set(fitted.summary(level=0.9))
    assert fitted.summary().index.tolist() == list(frame) and fitted.risk_.argmin() + 1 == fitted.best_step_
    assert gi.GDClassifier().fit(frame, target > 0).predict_proba(frame).shape == (M, 2)
    frame.assign(y=target).to_csv(tmp_path / "table.csv", index=False)
    assert main(["fit", str(tmp_path / "table.csv"), "--target", "y", "--drop", "x3", "--level", "0.9", "--json"]) == 0
    assert {"best_step", "risk", "notes", "warnings", "coefficients"} <= set(json.loads(capsys.readouterr().out))
