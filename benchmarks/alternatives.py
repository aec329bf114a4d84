"""gdinfer beside validation, the paper's algorithm as written, and other libraries' intervals."""

import importlib.metadata
import importlib.util
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import statsmodels.api as sm
from scipy import special

import gdinfer as gi
from benchmarks.common import ms, once, problem, race, table
from benchmarks.speed import Case
from gdinfer.experiments.paper import signal_and_init
from tests import oracles

Bounds = tuple[np.ndarray, np.ndarray]


def test_error(replications: int = 40, with_leave_one_out: int = 8) -> Iterator[list[str]]:
    descent, signal = (
        gi.Descent(gi.losses.squared(), steps=50, step_size=0.3),
        signal_and_init(1000, 0)[0],
    )

    def hold_out(A: jax.Array, y: jax.Array) -> jax.Array:
        train, test = A[:960], A[960:]

        def step(mu: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            mu = mu + 0.3 * ((y[:960] - train @ mu) @ train)
            return mu, mu

        return ((jax.lax.scan(step, 0 * A[0], length=50)[1] @ test.T - y[960:]) ** 2).mean(1) / 2

    def folded(folds: int) -> Callable[..., jax.Array]:
        return lambda A, y: gi.cross_validate(descent, A, y, folds=folds).risk

    methods = {"gdinfer": lambda A, y: gi.infer(descent, A, y).risk, "20% hold-out": hold_out}
    methods |= {"5-fold": folded(5), "10-fold": folded(10), "leave-one-out": folded(1200)}
    methods = {name: jax.jit(method) for name, method in methods.items()}
    errors, times = ({name: [] for name in methods} for _ in range(2))
    for seed in range(replications):
        A, y = problem(gi.models.linear(), 1200, 1000, seed)
        truth = (1 + np.mean((gi.infer(descent, A, y).iterates - signal) ** 2, 1)) / 2
        for name, method in methods.items():
            if name != "leave-one-out" or seed < with_leave_one_out:
                start = time.perf_counter()
                errors[name].append(np.asarray(method(A, y)) / truth - 1)
                times[name].append(time.perf_counter() - start)
    for name, error in errors.items():
        few, seconds = (
            np.sqrt(np.mean(np.square(error[:with_leave_one_out]))),
            np.median(times[name]),
        )
        every = (
            [f"{np.mean(error):+.1%}", f"{np.sqrt(np.mean(np.square(error))):.1%}"]
            if len(error) == replications
            else ["", ""]
        )
        yield [
            name,
            *every,
            f"{few:.1%}",
            ms(seconds),
            f"{seconds / np.median(times['gdinfer']):.1f}×",
        ]


def literal() -> Iterator[list[str]]:
    descent = Case("logistic", 50, "ℓ1").descent()
    A, y = problem(gi.models.logistic(), 1200, 1000)
    arguments = (
        np.asarray(A),
        np.asarray(y),
        np.zeros(1000),
        [0.2] * 50,
        oracles.LOSSES["logistic"],
        oracles.elastic_net(0.1, 0),
    )
    theirs, ours = (
        once(partial(oracles.algorithm_one, *arguments)),
        race(partial(gi.infer, descent, A, y))[0],
    )
    yield ["logistic with ℓ1, 1200 × 1000, 50 steps", ms(theirs), ms(ours), f"{theirs / ours:.0f}×"]


def _ours(estimator: Any, X: np.ndarray, y: np.ndarray) -> Bounds | None:
    summary = estimator.fit(X, y).summary()
    usable = "units" in summary and summary.units.iloc[0] != "direction"
    return (summary.lower.to_numpy(), summary.upper.to_numpy()) if usable else None


def _statsmodels(name: str, X: np.ndarray, y: np.ndarray) -> Bounds | None:
    if len(X) <= X.shape[1] + 1:
        return None
    try:
        fitted = getattr(sm, name)(y, sm.add_constant(X)).fit(
            **({"disp": 0} if name == "Logit" else {})
        )
    except np.linalg.LinAlgError:
        return None
    return (
        tuple(fitted.conf_int()[1:].T) if name == "OLS" or fitted.mle_retvals["converged"] else None
    )


def _desparsified(X: np.ndarray, y: np.ndarray) -> Bounds:
    from hidimstat import DesparsifiedLasso

    fitted = DesparsifiedLasso(random_state=0).fit(X, y)
    fitted.importance()
    return fitted.confidence_bound_min_, fitted.confidence_bound_max_


def intervals(n: int = 200, replications: int = 8) -> Iterator[list[str]]:
    methods: dict[str, dict[str, Callable[..., Bounds | None]]] = {
        "linear": {
            "gdinfer": partial(_ours, gi.GDRegressor(treatment="independent")),
            "gdinfer, lasso": partial(
                _ours,
                gi.GDRegressor(alpha=[0.01, 0.03, 0.1, 0.2], l1_ratio=1, treatment="independent"),
            ),
        },
        "logistic": {"gdinfer": partial(_ours, gi.GDClassifier(treatment="independent"))},
    }
    if importlib.util.find_spec("hidimstat"):
        methods["linear"][f"hidimstat {importlib.metadata.version('hidimstat')}"] = _desparsified
    methods["linear"]["OLS"] = partial(_statsmodels, "OLS")
    methods["logistic"]["Logit"] = partial(_statsmodels, "Logit")
    for model, peers in methods.items():
        for ratio in (0.5, 1.5, 5):
            for name, method in peers.items():
                cells, times = [], []
                for active in (5, n):
                    rng, found = np.random.default_rng(0), []
                    beta = (np.arange(n) < active) * rng.choice([-1, 1], n) * 1.5 / active**0.5
                    for _ in range(replications):
                        X = rng.normal(size=(round(ratio * n), n))
                        noise, chance = rng.normal(size=len(X)), rng.random(len(X))
                        y = (
                            X @ beta + noise
                            if model == "linear"
                            else 1.0 * (chance < special.expit(X @ beta))
                        )
                        start = time.perf_counter()
                        if bounds := method(X, y):
                            times.append(time.perf_counter() - start)
                            inside = (bounds[0] <= beta) & (beta <= bounds[1])
                            found.append(
                                [
                                    inside.mean(),
                                    inside[:active].mean(),
                                    np.mean(bounds[1] - bounds[0]),
                                ]
                            )
                    if not found:
                        cells += ["none", ""]
                        continue
                    (every, non_zero, _), width = np.mean(found, 0), np.median(found, 0)[2]
                    note = f" ({non_zero:.2f})" * (active < n) + f", {len(found)} fits" * (
                        len(found) < replications
                    )
                    cells += [f"{every:.3f}{note}", f"{width:.2f}"]
                yield [
                    f"{model}, m/n = {ratio}",
                    name,
                    *cells,
                    ms(np.median(times)) if times else "",
                ]


def main() -> None:
    header = ["method", "bias", "RMS error", "RMS error, first 8", "time", "over gdinfer"]
    table("Test error along the path", header, test_error())
    table(
        "The paper's algorithm in literal NumPy",
        ["case", "NumPy", "`infer`", "speed-up"],
        literal(),
    )
    with warnings.catch_warnings(action="ignore"):
        header = [
            "setting",
            "method",
            "sparse: coverage (non-zero)",
            "width",
            "dense: coverage",
            "width",
            "time",
        ]
        table("95% intervals", header, intervals())
