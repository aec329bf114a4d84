"""Several predictions per row: many classes, a network and a mixture."""

import dataclasses
import pathlib
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from scipy import stats
from statsmodels.discrete.discrete_model import MNLogit

import gdinfer as gi
from benchmarks.common import ms, race, table

STEPS, TEST_ROWS = 300, 6000


class Setting(NamedTuple):
    """An experiment. Half of the signal's rows are zero."""

    descent: gi.Descent
    model: gi.models.Model
    signal: np.ndarray
    init: np.ndarray | None
    samples: int
    replications: int

    def sample(self, number: Any, rows: int | None = None) -> tuple[jax.Array, jax.Array]:
        key = jax.random.fold_in(jax.random.key(rows is not None), number)
        return self.model.sample(key, self.signal, rows or self.samples)


def sparse_signal(n: int, k: int, strength: float) -> np.ndarray:
    """Orthogonal columns of mean square `strength`², whose first half is zero."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n // 2, k)))[0]
    return np.pad(basis * strength * n**0.5, ((n - n // 2, 0), (0, 0))).astype(np.float32)


def classes(count: int, m: int, n: int, replications: int) -> Setting:
    descent = gi.Descent(
        gi.losses.multinomial(), outputs=count - 1, steps=STEPS, step_size=min(0.3, n / m)
    )
    return Setting(
        descent, gi.models.multinomial(), sparse_signal(n, count - 1, 1.5), None, m, replications
    )


def network_loss(hidden: jax.Array, target: jax.Array, head: dict[str, jax.Array]) -> jax.Array:
    return (jnp.tanh(hidden) @ head["w"] + head["b"] - target) ** 2 / 2


def teacher(indices: jax.Array) -> jax.Array:
    return jnp.tanh(indices[0]) - 0.7 * jnp.tanh(indices[1])


def network(replications: int, **rule: Any) -> Setting:
    head = {"w": np.array([0.6, -0.5, 0.4, -0.3]), "b": 0.0}
    descent = gi.Descent(network_loss, outputs=4, head=head, steps=STEPS, **rule)
    init = 0.3 * np.random.default_rng(1).normal(size=(400, 4))
    model = gi.models.multi_index(teacher, gi.models.normal(0.3))
    return Setting(descent, model, sparse_signal(400, 2, 1.5), init, 1200, replications)


def mixture_loss(means: jax.Array, target: jax.Array) -> jax.Array:
    return -jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(target, means), b=0.5)


def either(indices: jax.Array, noise: tuple[jax.Array, jax.Array]) -> jax.Array:
    return jnp.where(noise[0] > 0, indices[0], indices[1]) + 0.5 * noise[1]


def mixture(replications: int) -> Setting:
    descent, signal = (
        gi.Descent(mixture_loss, outputs=2, steps=STEPS, step_size=0.1),
        sparse_signal(400, 2, 1.5),
    )
    init = 0.7 * signal + 0.5 * np.random.default_rng(1).normal(size=signal.shape)
    return Setting(
        descent, gi.models.Model(either, (jax.random.normal,) * 2), signal, init, 1200, replications
    )


SETTINGS = {
    "3 classes, 900 × 450": classes(3, 900, 450, 40),
    "3 classes, 1200 × 400": classes(3, 1200, 400, 30),
    "3 classes, 1200 × 150": classes(3, 1200, 150, 60),
    "5 classes, 900 × 450": classes(5, 900, 450, 20),
    "5 classes, 1200 × 400": classes(5, 1200, 400, 20),
    "network, plain descent": network(20, step_size=0.1),
    "network, Adam": network(12, optimizer=optax.adam(0.01)),
    "mixture, informed start": mixture(30),
}


def true_risk(setting: Setting, path: gi.Path, number: Any) -> jax.Array:
    A, y = setting.sample(number, TEST_ROWS)

    def one_step(predictions: jax.Array, head: Any) -> jax.Array:
        return jax.vmap(partial(setting.descent.loss, head=head), (1, 0))(
            predictions, y.astype(A.dtype)
        ).mean()

    return jax.vmap(one_step)(path.iterates.mT @ A.T, path.heads)


def replication(setting: Setting, number: Any) -> dict[str, jax.Array]:
    """Curves over the steps.

    Tests and intervals are NaN where the curvature is singular; other flags are ignored.
    """
    A, y = setting.sample(number)
    path, zero = gi.infer(setting.descent, A, y, init=setting.init), ~setting.signal.any(1)
    found = {"risk": path.risk, "truth": true_risk(setting, path, number), "train": path.train_loss}
    found |= {
        "flags": path.flags,
        "valid": path.valid,
        "tested": jnp.isfinite(path.feature_pvalues()[:, 0]),
    }
    path = dataclasses.replace(path, flags=path.flags & gi.Flag.FLAT.value)
    pvalues = path.feature_pvalues()[:, zero]
    found["kept"] = jnp.where(jnp.isnan(pvalues[:, 0]), jnp.nan, (pvalues > 0.05).mean(1))
    if gi.models.is_multinomial(setting.model):
        strength = gi.signal_strength(setting.model, A, y, classes=setting.descent.outputs + 1)
        intervals = path.intervals(signal_strength=strength)
        covered = ((intervals.lower <= setting.signal) & (setting.signal <= intervals.upper)).mean(
            2
        )
        for name, rows in (("zeros", zero), ("non-zeros", ~zero)):
            found[name] = jnp.where(intervals.valid, covered[:, rows].mean(1), jnp.nan)
    return found


def replicate(setting: Setting) -> dict[str, np.ndarray]:
    run = jax.jit(partial(replication, setting))
    return jax.tree.map(lambda *rows: np.stack(rows), *map(run, range(setting.replications)))


def _mean(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its Monte Carlo error, at the steps where at least half of the replications
    are valid.
    """
    counts = np.isfinite(curves).sum(0)
    kept = curves[:, counts >= len(curves) / 2]
    return np.nanmean(kept, 0), np.nanstd(kept, 0, ddof=1) / np.isfinite(kept).sum(0) ** 0.5


def _share(curves: np.ndarray | None) -> str:
    if curves is None or not len((found := _mean(curves))[0]):
        return "–"
    return f"{found[0].min():.3f}–{found[0].max():.3f} ± {found[1].max():.3f}"


def summary(name: str, found: dict[str, np.ndarray]) -> list[Any]:
    truth = _mean(found["truth"])[0]
    gap, error = (x / truth for x in _mean(found["risk"] - found["truth"]))
    worst = np.abs(gap).argmax()
    valid = " / ".join(f"{found[key].mean():.0%}" for key in ("valid", "tested"))
    shares = (_share(found.get(key)) for key in ("kept", "zeros", "non-zeros"))
    return [name, len(found["risk"]), valid, f"{gap[worst]:+.1%} ± {error[worst]:.1%}", *shares]


def classical(name: str, setting: Setting, replications: int = 5) -> list[Any]:
    """Wald's test at the maximum-likelihood estimate, on the same data.

    It does not exist where classes separate.
    """
    kept, (n, k) = [], setting.signal.shape
    for number in range(replications):
        A, y = map(np.asarray, setting.sample(number))
        with warnings.catch_warnings(action="ignore"):
            model = MNLogit(y, A.astype(float))
            fit = model.fit(method="lbfgs", maxiter=500, pgtol=1e-7, skip_hessian=True, disp=False)
            if not (fit.predict().argmax(1) != y).any():
                continue
        covariance = np.linalg.inv(-model.hessian(fit.params.ravel("F"))).reshape(k, n, k, n)
        precisions = np.linalg.inv(np.einsum("ajbj->jab", covariance))
        squares = np.einsum("ja,jab,jb->j", fit.params, precisions, fit.params)
        kept.append(np.mean(squares[~setting.signal.any(1)] < stats.chi2.isf(0.05, k)))
    return [
        name,
        f"{len(kept)} of {replications}",
        f"{np.mean(kept):.3f} ± {stats.sem(kept):.3f}" if kept else "–",
    ]


def splice_junctions(file: pathlib.Path) -> Iterator[list[str]]:
    frame = pd.read_csv(file)
    X, y = (
        frame.drop(columns="y").to_numpy(np.float32),
        np.unique(frame["y"], return_inverse=True)[1],
    )
    A = (X - X.mean(0)) / (X.std(0) * X.shape[1] ** 0.5)
    descent = gi.Descent(
        gi.losses.multinomial(), outputs=2, steps=STEPS, step_size=0.05, intercept=True
    )
    path, validated = (
        gi.infer(descent, A, y, design=gi.Correlated()),
        gi.cross_validate(descent, A, y, folds=20),
    )
    for name, metric in (("log loss", descent.loss), ("misclassification", gi.losses.zero_one())):
        ours, theirs = np.asarray(path.risk_of(metric)), np.asarray(validated.risk_of(metric))
        gap = (ours / theirs - 1)[np.asarray(path.valid)]
        least = (f"{risk.min():.4f} at step {risk.argmin() + 1}" for risk in (ours, theirs))
        yield [name, *least, f"{gap.min():+.1%} to {gap.max():+.1%}"]


def plain_softmax(k: int, A: jax.Array, y: jax.Array) -> jax.Array:
    """The floor: descent with a hand-written gradient, which returns only its last iterate."""
    own = jax.nn.one_hot(y - 1, k, dtype=A.dtype)

    def step(_: int, mu: jax.Array) -> jax.Array:
        chances = jax.nn.softmax(jnp.pad(A @ mu, ((0, 0), (1, 0))))[:, 1:]
        return mu + 0.3 * ((own - chances).T @ A).T

    return jax.lax.fori_loop(0, STEPS, step, jnp.zeros((A.shape[1], k), A.dtype))


def cost(
    m: int = 4000, n: int = 2000, outputs: tuple[int, ...] = (1, 2, 4, 6)
) -> Iterator[list[Any]]:
    for k in outputs:
        setting = classes(k + 1, m, n, 1)
        A, y = setting.model.sample(jax.random.key(0), setting.signal.astype(float), m)
        runs = [partial(plain_softmax, k), partial(gi.infer, setting.descent)]
        runs += [partial(gi.cross_validate, setting.descent, folds=folds) for folds in (5, 20)]
        floor, *others = race(*(partial(jax.jit(run), A, y) for run in runs), rounds=3)
        yield [k, ms(floor), *(f"{seconds / floor:.1f}×" for seconds in others)]


def accuracy() -> None:
    header = ["setting", "data sets", "steps valid: risk / tests", "largest error of the mean risk"]
    header += ["zero rows kept", "zeros covered", "non-zeros covered"]
    table(
        f"Several outputs, {STEPS} steps",
        header,
        (summary(name, replicate(s)) for name, s in SETTINGS.items()),
    )
    rows = (classical(name, setting) for name, setting in SETTINGS.items() if "classes" in name)
    table(
        "The classical multinomial test", ["setting", "the estimate exists", "zero rows kept"], rows
    )


def timing() -> None:
    header = ["outputs", "plain descent", "infer", "5-fold validation", "20-fold validation"]
    table(f"Cost of k outputs, multinomial loss, 4000 × 2000, {STEPS} steps", header, cost())


def main(data: pathlib.Path | None = None) -> None:
    accuracy()
    if data and (file := data / "dna.csv.gz").exists():
        header = ["metric", "least estimate", "least by 20-fold validation", "gap over the steps"]
        table("Splice junctions, 3186 × 180, three classes", header, splice_junctions(file))
    timing()
