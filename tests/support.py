"""Data and assertions that many tests share."""

import contextlib
import dataclasses
import os

import jax
import numpy as np
from scipy import special, stats


def seed(number):
    """A statistical test's seed. Set GDINFER_SEED to run such tests on other data."""
    return number + 1000 * int(os.environ.get("GDINFER_SEED", "0"))


def data(kind="linear", m=60, n=40, seed=0, strength=1.0):
    """A, y and the signal, from NumPy."""
    rng = np.random.default_rng(seed)
    A, signal = rng.normal(size=(m, n)) / n**0.5, strength * rng.normal(size=n)
    index = A @ signal
    if kind == "logistic":
        return A, np.where(rng.random(m) < special.expit(index), 1.0, -1.0), signal
    if kind == "poisson":
        return A, rng.poisson(np.exp(index / 2)).astype(float), signal
    if kind == "sigmoid_link":
        return A, special.expit(index) + 0.1 * rng.normal(size=m), signal
    return A, index + rng.normal(size=m), signal


def linear_replications(run, m, signal, replications, noise=1.0):
    """`run(A, y, key)` on fresh linear data sets, one compiled call after another, stacked."""

    @jax.jit
    def one(key):
        first, second, third = jax.random.split(key, 3)
        A = jax.random.normal(first, (m, len(signal))) / len(signal) ** 0.5
        return run(A, A @ signal + noise * jax.random.normal(second, (m,)), third)

    found = [
        jax.device_get(one(key)) for key in jax.random.split(jax.random.key(seed(0)), replications)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def squared_error(iterates, signal):
    """The true test error under the squared loss, with noise of variance 1."""
    return (1 + ((iterates - signal) ** 2).mean(-1)) / 2


def covered(path, signal):
    """The share of 95% intervals that hold their coefficient, where the bias is 1."""
    return (abs(path.debiased - signal) < stats.norm.isf(0.025) * path.sigma[..., None]).mean(-1)


def margin(comparisons=1, freedom=np.inf):
    """How many standard errors make all of some comparisons pass 999 times in 1000."""
    return stats.t.isf(0.0005 / comparisons, freedom)


def assert_mean(samples, expected, slack=0.0):
    """The mean over the first axis is within Monte Carlo error, plus a stated allowance, of
    `expected`.
    """
    samples = np.asarray(samples)
    stderr = samples.std(0, ddof=1) / len(samples) ** 0.5
    gap = np.abs(samples.mean(0) - expected)
    assert np.all(gap <= slack + margin(gap.size, len(samples) - 1) * stderr), (
        samples.mean(0),
        stderr,
    )


def assert_calibrated(study, level=0.95):
    """Nearly all replications are valid throughout, and in those the intervals cover and the
    risk is unbiased.
    """
    valid = study.intervals_valid.all(1)
    assert valid.mean() >= 0.85
    assert_mean(study.coverage[valid], level)
    assert_mean((study.risk_estimate - study.risk_true)[valid], 0)


def assert_same(left, right, tolerance=0.0):
    """Two results agree in every field."""
    assert jax.tree.structure(left) == jax.tree.structure(right)
    for field in dataclasses.fields(left):
        if field.metadata.get("static"):
            assert getattr(left, field.name) == getattr(right, field.name)
            continue
        for a, b in zip(
            *(jax.tree.leaves(getattr(x, field.name)) for x in (left, right)), strict=True
        ):
            np.testing.assert_allclose(
                a, b, rtol=tolerance, atol=tolerance, err_msg=field.name, strict=True
            )


@contextlib.contextmanager
def compilations():
    """Collect an entry for each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
