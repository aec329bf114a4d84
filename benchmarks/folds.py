"""Folds and held-out intervals against the simulated truth, where the loss or the update jumps."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gdinfer as gi
from benchmarks.common import table
from tests.oracles import autoregressive

FEATURES = 300
STEPS = 60
REPLICATIONS = 60


class Case(NamedTuple):
    """A descent, the model of its data, and whether the bias of its debiased iterate is 1."""

    descent: gi.Descent
    model: gi.models.Model
    unbiased: bool = True


def _relu_unit(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return (jax.nn.relu(prediction) - target) ** 2 / 2


def _descent(loss: object, **options: object) -> gi.Descent:
    return gi.Descent(loss, steps=STEPS, **options)


LINEAR = gi.models.linear()
CASES = {
    "hinge": Case(_descent(gi.losses.hinge(), step_size=0.1), gi.models.one_bit(), False),
    "absolute": Case(_descent(gi.losses.absolute(), step_size=0.1), LINEAR),
    "quantile 0.8": Case(_descent(gi.losses.quantile(0.8), step_size=0.2, intercept=True), LINEAR),
    "ReLU unit": Case(
        _descent(_relu_unit, step_size=0.1),
        gi.models.single_index(jax.nn.relu, gi.models.normal(0.5)),
        False,
    ),
    "Lion": Case(_descent(gi.losses.pseudo_huber(), optimizer=optax.lion(0.04)), LINEAR),
    "sign descent": Case(_descent(gi.losses.squared(), optimizer=optax.sign_sgd(0.04)), LINEAR),
    "hard thresholding": Case(
        _descent(gi.losses.squared(), step_size=0.1, prox=gi.prox.hard_threshold(0.2)), LINEAR
    ),
}


def signal_of(n: int) -> np.ndarray:
    """Half zeros and half normal, with a mean square of 2."""
    signal = np.random.default_rng(0).normal(size=n) * (np.arange(n) % 2)
    return signal * np.sqrt(2 / np.mean(signal**2))


def true_risk(
    case: Case, signal: np.ndarray, path: gi.Path, key: jax.Array, covariance: object = None
) -> jax.Array:
    """By step. A new row's index and prediction are jointly normal, so two numbers stand for it."""
    n = len(signal)
    weighted = signal if covariance is None else covariance @ signal
    strength = jnp.sqrt(weighted @ signal / n)
    rows, y = case.model.sample(key, jnp.array([2**0.5 * strength, 0]), 20_000)
    along = path.iterates @ weighted / (n * strength)
    others = path.iterates if covariance is None else path.iterates @ covariance
    across = jnp.sqrt(jnp.maximum((others * path.iterates).mean(1) - along**2, 0))
    predictions = 2**0.5 * jnp.stack([along, across], 1) @ rows.T + path.intercepts[:, None]
    return jax.vmap(jax.vmap(case.descent.loss), (0, None))(predictions, y).mean(1)


def _repeated(function: object, replications: int) -> list[np.ndarray]:
    """The results of `function(key)`, each stacked over the replications."""
    compiled = jax.jit(function)
    keys = jax.random.split(jax.random.key(0), replications)
    results = [jax.device_get(compiled(key)) for key in keys]
    return [np.array(column) for column in zip(*results, strict=True)]


def coverage_cell(case: Case, m: int, covariance: np.ndarray | None, known: bool) -> str:
    signal = signal_of(FEATURES)
    drawn = "gaussian" if covariance is None else gi.Correlated(covariance)
    design = None if covariance is None else gi.Correlated(covariance if known else None)
    weighted = signal if covariance is None else covariance @ signal
    strength = np.sqrt(weighted @ signal / FEATURES)
    options = {"bias": 1.0} if case.unbiased else {"signal_strength": strength}

    def replication(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        A, y = case.model.sample(key, signal, m, drawn)
        found = gi.infer(case.descent, A, y, folds=10, design=design).intervals(**options)
        return (found.lower < signal) & (signal < found.upper), found.valid

    covered, valid = _repeated(replication, REPLICATIONS)
    largest = np.argsort(np.abs(signal))[-FEATURES // 10 :]
    overall = covered.mean(2).mean(0, where=valid)
    of_largest = covered[:, :, largest].mean(2).mean(0, where=valid)
    text = f"{overall.min():.3f}–{overall.max():.3f}"
    text += f" ({of_largest.min():.3f}–{of_largest.max():.3f})"
    return text if valid.all() else f"{text}, {valid.mean():.0%} valid"


def coverage_rows() -> Iterator[list[str]]:
    covariance = autoregressive(FEATURES, 0.6)
    for name, case in CASES.items():
        yield [
            name,
            coverage_cell(case, 450, None, known=False),
            coverage_cell(case, 270, covariance, known=True),
            coverage_cell(case, 600, covariance, known=False),
        ]


def _risks(case: Case, folds: int, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    signal = signal_of(FEATURES)
    data_key, test_key = jax.random.split(key)
    path = gi.infer(case.descent, *case.model.sample(data_key, signal, 450), folds=folds)
    return path.risk, true_risk(case, signal, path, test_key)


def bias_rows() -> Iterator[list[str]]:
    for name, case in CASES.items():
        cells = [name]
        for folds in (5, 10, 20):
            estimate, truth = _repeated(functools.partial(_risks, case, folds), REPLICATIONS)
            errors = estimate.mean(0) / truth.mean(0) - 1
            cells.append(f"{errors.mean():+.1%} ({errors[np.abs(errors).argmax()]:+.1%})")
        yield cells


def _minibatch_run(fraction: float, debias: str, key: jax.Array) -> tuple[jax.Array, ...]:
    signal = signal_of(500)
    descent = _descent(gi.losses.pseudo_huber(), step_size=0.5, batch_fraction=fraction)
    A, y = LINEAR.sample(key, signal, 600)
    found = gi.infer(descent, A, y, key=key, debias=debias).intervals(bias=1.0)
    return ((found.lower < signal) & (signal < found.upper)).mean(1), found.width, found.valid


def minibatch_rows() -> Iterator[list[str]]:
    for name, fraction in (("10% of the rows", 0.1), ("4 rows", 4 / 600)):
        for debias in ("residuals", "held_out"):
            run = functools.partial(_minibatch_run, fraction, debias)
            covered, width, valid = _repeated(run, 40)
            yield [
                name,
                debias,
                f"{valid.mean():.0%}",
                f"{covered[valid].mean():.3f}" if valid.any() else "–",
                *(f"{np.nanmedian(width[:, step - 1]):.1f}" for step in (10, STEPS)),
            ]


def _interval_holds(case: Case, m: int, n: int, key: jax.Array) -> tuple[jax.Array]:
    signal = signal_of(n)
    data_key, test_key = jax.random.split(key)
    A, y = case.model.sample(data_key, signal, m)
    found = gi.risk_interval(case.descent, A, y, folds=10, step=20)
    truth = true_risk(case, signal, gi.infer(case.descent, A, y, folds=10), test_key)[-1]
    return ((found.lower < truth) & (truth < found.upper),)


def interval_rows() -> Iterator[list[str]]:
    losses = {
        "squared": (gi.losses.squared(), LINEAR, 0.1),
        "logistic": (gi.losses.logistic(), gi.models.logistic(), 0.5),
        "absolute": (gi.losses.absolute(), LINEAR, 0.15),
    }
    for name, (loss, model, step_size) in losses.items():
        case = Case(gi.Descent(loss, steps=20, step_size=step_size), model)
        runs = [
            functools.partial(_interval_holds, case, *size) for size in ((240, 200), (300, 120))
        ]
        yield [name, *(f"{_repeated(run, 400)[0].mean():.3f}" for run in runs)]


def main() -> None:
    table(
        "Coverage with 10 folds: its range over the steps, and that of the largest tenth",
        ["", "independent, m = 450", "Σ known, m = 270", "Σ unknown, m = 600"],
        coverage_rows(),
    )
    table(
        "Error of the mean risk: averaged over the steps, and at the worst one",
        ["", "5 folds", "10 folds", "20 folds"],
        bias_rows(),
    )
    table(
        "Minibatches, with the Onsager recursion",
        ["batch", "`debias`", "valid", "coverage", "width at step 10", f"at step {STEPS}"],
        minibatch_rows(),
    )
    table("Coverage of `risk_interval(folds=10)`", ["", "240 × 200", "300 × 120"], interval_rows())
