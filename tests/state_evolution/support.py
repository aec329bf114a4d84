"""What the tests of state evolution share. A new program takes seconds to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gdinfer as gi
from tests.support import margin, seed

KEY = jax.random.key(seed(0))
SIGNAL = np.abs(np.random.default_rng(0).normal(size=500))
SIGNAL *= np.sqrt(5 / np.mean(SIGNAL**2))


def solve(descent, model, **options):
    return gi.state_evolution.solve(
        descent, model, **{"signal": SIGNAL, "ratio": 1.2, "key": KEY} | options
    )


def assert_near(theory, name, expected, rows=slice(None), slack=1e-9, stderr=0.0):
    """An estimate is within Monte Carlo error of `expected`, which may have its own `stderr`."""
    gap = np.abs(getattr(theory, name)[rows] - expected)
    stderr = np.hypot(getattr(theory.stderr, name)[rows], stderr)
    assert np.all(gap <= slack + margin(gap.size, theory.populations - 1) * stderr), (
        name,
        gap,
        stderr,
    )


def assert_matches(theory, name, replications):
    replications = np.asarray(replications)
    assert_near(
        theory,
        name,
        replications.mean(0),
        stderr=replications.std(0, ddof=1) / len(replications) ** 0.5,
    )


def optax_runs(loss, optimizer, steps, model, signal, init, head, m, prox=None, design="gaussian"):
    """The training loss, test error and overlap by step on 32 data sets, from an optax loop."""
    n = len(signal)

    def mean_loss(parameters, A, y):
        mu, *rest = (parameters,) if head is None else parameters
        return jax.vmap(lambda prediction, target: loss(prediction, target, *rest))(
            A @ mu, y
        ).mean()

    def one(key):
        data = model.sample(key, signal, 3 * m, design)
        train, test = (
            jax.tree.map(lambda x, rows=rows: x[rows], data) for rows in (slice(m), slice(m, None))
        )

        def step(carry, _):
            gradient = jax.tree.map(lambda g: m * g, jax.grad(mean_loss)(carry[0], *train))
            if head is not None:
                gradient = (gradient[0], jax.tree.map(lambda g: g / n, gradient[1]))
            change, state = optimizer.update(gradient, carry[1], carry[0])
            after = optax.apply_updates(carry[0], change)
            after = after if prox is None else prox(after)
            return (after, state), after

        first = jnp.asarray(init) if head is None else jax.tree.map(jnp.asarray, (init, head))
        found = jax.lax.scan(step, (first, optimizer.init(first)), length=steps)[1]
        losses = (jax.vmap(mean_loss, (0, None, None))(found, *rows) for rows in (train, test))
        return *losses, jnp.tensordot(jax.tree.leaves(found)[0], signal, (1, 0)) / n

    found = jax.lax.map(one, jax.random.split(jax.random.key(seed(1)), 32))
    return dict(zip(("train_loss", "risk", "overlap"), found, strict=True))
