"""State evolution without derivatives, against published values and against `replicate`."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import linalg

import gdinfer as gi
from benchmarks.common import table

KEY = jax.random.key(0)
RATIO = 2


def published_values() -> Iterator[list[str]]:
    """Three minimisers, at m/n = 2 and ‖μ*‖² = n. Descent runs until it has settled on them."""

    def solve(descent: gi.Descent, model: gi.models.Model, **options: object) -> gi.Theory:
        return gi.state_evolution.solve(
            descent,
            model,
            signal=np.ones(200),
            ratio=RATIO,
            key=KEY,
            derivatives=False,
            record=descent.steps,
            **options,
        )

    def row(setting: str, source: str, value: float, found: jax.Array, error: jax.Array) -> list:
        estimate = f"{found[-1]:.4f} ± {error[-1]:.4f}"
        return [setting, source, value, estimate, f"{found[-1] / value - 1:+.1%}"]

    shrinking = {"steps": 140, "step_size": 0.5 * 0.965 ** np.arange(140), "prox": gi.prox.l2(1.0)}
    theory = solve(
        gi.Descent(gi.losses.hinge(), **shrinking),
        gi.models.one_bit(gi.models.normal(0.0)),
        metrics={"error": gi.losses.zero_one()},
    )
    errors = (theory.metrics["error"], theory.stderr.metrics["error"])
    yield row("hinge: misclassification", "SPOC-group/RAF", 0.2019, *errors)

    theory = solve(gi.Descent(gi.losses.absolute(), **shrinking), gi.models.linear())
    errors = (theory.estimation_error, theory.stderr.estimation_error)
    yield row("absolute loss: ‖μ − μ*‖²/n", "IdePHICS/RobustRegression", 0.5082, *errors)

    eigenvalues = 1 / np.arange(1, 201)
    ridge = gi.Descent(
        gi.losses.squared(), steps=100, step_size=0.014, momentum=0.92, prox=gi.prox.l2(0.1)
    )
    design = gi.Correlated(np.diag(eigenvalues / eigenvalues.mean()))
    theory = solve(ridge, gi.models.linear(gi.models.normal(0.5)), design=design)
    errors = (2 * theory.risk, 2 * theory.stderr.risk)
    yield row("ridge, power law: squared test error", "IdePHICS/GCMProject", 0.3935, *errors)


class Case(NamedTuple):
    """A descent, the model of its data, and the correlation of neighbouring features."""

    descent: gi.Descent
    model: gi.models.Model
    correlation: float = 0.0


def _network(hidden: jax.Array, target: jax.Array, head: jax.Array) -> jax.Array:
    return (jax.nn.relu(hidden) @ head - target) ** 2 / 2


def _teacher(index: jax.Array) -> jax.Array:
    return jnp.maximum(index, 0)


def cases(steps: int) -> dict[str, Case]:
    losses = gi.losses
    linear = gi.models.linear()
    logistic = gi.models.logistic()
    network = gi.Descent(
        _network, steps=steps, step_size=0.1, outputs=3, head=np.array([0.8, 0.5, -0.3])
    )
    hard = gi.prox.hard_threshold(0.3)
    lasso = gi.Descent(losses.squared(), steps=steps, step_size=0.08, prox=gi.prox.l1(0.3))
    adam = gi.Descent(losses.logistic(), steps=steps, optimizer=optax.adam(0.03))
    return {
        "hinge": Case(gi.Descent(losses.hinge(), steps=steps, step_size=0.1), logistic),
        "absolute loss": Case(gi.Descent(losses.absolute(), steps=steps, step_size=0.1), linear),
        "Lion": Case(gi.Descent(losses.squared(), steps=steps, optimizer=optax.lion(0.03)), linear),
        "hard thresholding": Case(
            gi.Descent(losses.squared(), steps=steps, step_size=0.25, prox=hard), linear
        ),
        "ReLU network, trained head": Case(
            network, gi.models.single_index(_teacher, gi.models.normal(0.3))
        ),
        "AR(0.7), ℓ1": Case(lasso, linear, correlation=0.7),
        "AR(0.7), Adam": Case(adam, logistic, correlation=0.7),
    }


def agreement(
    *names: str, n: int = 400, steps: int = 100, replications: int = 40
) -> Iterator[list[str]]:
    """The largest gap over all steps, relative and in the two Monte Carlo errors combined."""
    signal = np.resize([2.0, 0, 0, 0, -1, 0, 0, 0, 1.5, 0], n)
    for name, (descent, model, correlation) in cases(steps).items():
        if names and name not in names:
            continue
        shared = {"signal": signal, "key": KEY}
        if descent.outputs:
            shared["init"] = 0.5 * np.random.default_rng(0).normal(size=(n, descent.outputs))
        if correlation:
            shared["design"] = gi.Correlated(linalg.toeplitz(correlation ** np.arange(n)))
        theory = gi.state_evolution.solve(descent, model, ratio=RATIO, derivatives=False, **shared)
        with warnings.catch_warnings():
            # Only the true errors are compared, so the folds' estimates do not matter.
            warnings.simplefilter("ignore", gi.InferenceWarning)
            study = gi.experiments.replicate(
                descent, model, n_samples=RATIO * n, replications=replications, folds=2, **shared
            )
        cells = []
        for predicted, measured in (("risk", "risk_true"), ("train_loss", "train_loss")):
            mean, error = study.mean(measured)
            gap = np.abs(getattr(theory, predicted) - mean)
            error = np.hypot(error, getattr(theory.stderr, predicted))
            cells += [f"{(gap / mean).max():.1%}", f"{(gap / error).max():.1f}"]
        yield [name, f"{theory.valid.sum()}", *cells]


def main() -> None:
    table(
        "State evolution without derivatives, against published solvers",
        ["setting", "source", "value", "`solve`", "gap"],
        published_values(),
    )
    table(
        "Its largest gap from 40 replications at 800 × 400, over 100 steps",
        ["case", "valid steps", "test error", "in errors", "training error", "in errors"],
        agreement(),
    )
