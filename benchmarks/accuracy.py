"""Coverage and risk in the settings that go beyond the paper's figures."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

import gdinfer as gi
from benchmarks.common import table
from gdinfer.experiments.paper import signal_and_init
from gdinfer.experiments.reproduction import coverage_range, largest_error
from tests.oracles import autoregressive

L, M = gi.losses, gi.models


def row(
    name: str,
    descent: gi.Descent,
    model: M.Model,
    m: int,
    n: int,
    replications: int,
    **options: Any,
) -> list[str]:
    signal, init = signal_and_init(n, 0)
    if (
        "assume" in options
    ):  # centred, so that the index has about the same variance as with independent features
        signal = signal * np.resize([1, 1, -1, -1], n)
    study = gi.experiments.replicate(
        descent,
        model,
        signal=signal,
        init=init,
        n_samples=m,
        replications=replications,
        key=jax.random.key(0),
        **options,
    )
    large = study.coordinate_coverage[:, np.argsort(np.abs(signal))[-n // 10 :]].mean(1).min()
    return [
        name,
        coverage_range(study.mean("coverage")[0]),
        f"{large:.3f}",
        largest_error(study.mean("risk_estimate")[0], study.mean("risk_true")[0]),
        f"{study.flags.any(1).sum()} of {replications}",
    ]


def algorithms() -> Iterator[list[str]]:
    variants: dict[str, dict[str, Any]] = {
        "25% minibatches": {"step_size": 0.3, "batch_fraction": 0.25},
        "intercept": {"step_size": 0.3, "intercept": True},
        "Nesterov momentum with ℓ1": {
            "step_size": 0.2,
            "momentum": "nesterov",
            "prox": gi.prox.l1(0.1),
        },
        "Adam": {"optimizer": optax.adam(0.1)},
    }
    for name, options in variants.items():
        model = M.linear(intercept=2.0 * (name == "intercept"))
        yield row(
            f"pseudo-Huber, {name}",
            gi.Descent(L.pseudo_huber(), steps=50, **options),
            model,
            1200,
            1000,
            200,
        )
    descent = gi.Descent(L.logistic(), steps=50, step_size=0.2)
    yield row(
        "logistic, estimated signal strength",
        descent,
        M.logistic(),
        1200,
        1000,
        200,
        signal_strength="estimate",
    )


def correlated() -> Iterator[list[str]]:
    sigmoid, design = jax.nn.sigmoid, gi.Correlated(autoregressive(300))
    cases = {
        "squared": (L.squared(), M.linear(), 0.05),
        "pseudo-Huber": (L.pseudo_huber(), M.linear(), 0.05),
        "logistic": (L.logistic(), M.logistic(), 0.2),
        "sigmoid link": (L.single_index(sigmoid), M.single_index(sigmoid, M.normal(0.1**0.5)), 0.5),
    }
    for name, (loss, model, step_size) in cases.items():
        descent = gi.Descent(loss, steps=20, step_size=step_size, momentum="nesterov")
        for m, label, assume in (
            (200, "2/3, Σ known", design),
            (600, "2, Σ known", design),
            (600, "2, Σ unknown", gi.Correlated()),
        ):
            yield row(
                f"{name}, m/n = {label}", descent, model, m, 300, 60, design=design, assume=assume
            )


def main() -> None:
    header = [
        "setting",
        "coverage, range over steps",
        "least for the largest tenth",
        "largest risk error",
        "flagged",
    ]
    with warnings.catch_warnings(action="ignore", category=gi.InferenceWarning):
        table("Other algorithms, 1200 × 1000, 50 steps", header, algorithms())
        table("AR(0.7) features, n = 300, 20 steps", header, correlated())
