"""JAX's conventions: strict modes, kinds of keys, precision, and where a run lives."""

import gc
import re
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from gdinfer import _devices
from gdinfer._keys import require_key
from tests.support import data

A, Y, _ = data()
HUBER = gi.losses.pseudo_huber()
OUTPUTS = {"outputs": 2, "intercept": True, "head": np.array([1.0, -1.0])}
slow = pytest.mark.slow


def network(hidden, target, head):
    return (jnp.tanh(hidden) @ head - target) ** 2 / 2


def with_adam(rate):
    return gi.Descent(HUBER, steps=2, optimizer=optax.adam(rate))


def with_schedule(rate):
    return gi.Descent(HUBER, steps=2, step_size=optax.linear_schedule(rate, 0, 9))


def with_closure(delta):
    return gi.Descent(lambda p, y: jnp.hypot(p - y, delta), steps=2, step_size=0.1)


@slow
@pytest.mark.parametrize(
    ("make", "folds"), [(with_adam, None), (with_schedule, 3), (with_closure, 3)]
)
def test_no_cache_keeps_a_tracer(make, folds):
    tracers = []

    def risk(value):
        tracers.append(weakref.ref(value))
        descent = make(value)
        _, path = gi.advance(descent, gi.start(descent, A, Y, folds=folds), A, Y)
        return path.risk_of(descent.loss)

    with jax.checking_leaks():
        jax.eval_shape(jax.vmap(risk), np.array([0.01, 0.1]))
    gc.collect()
    assert tracers[0]() is None


@slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"memory": 9, "debias": "held_out"},
        {"design": gi.Correlated()},
        {"folds": 3, "design": gi.Correlated()},
    ],
)
def test_no_rank_is_promoted_implicitly(options):
    def run(key):
        first = gi.Descent(network, steps=12, step_size=0.1, momentum="nesterov", **OUTPUTS)
        second = gi.Descent(
            network, steps=2, optimizer=optax.adam(0.1), batch_fraction=0.5, **OUTPUTS
        )
        state, _ = gi.step(first, gi.start(first, A, Y, key=key, **options), A, Y)
        return gi.advance(second, state, A, Y, weights=np.ones((2, len(A))))[1].feature_pvalues()

    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(run, jax.random.key(0)).shape == (2, A.shape[1])


@pytest.mark.parametrize("default", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_raw_keys_of_any_generator(default):
    with jax.default_prng_impl(default):
        for impl in (default, "threefry2x32", "unsafe_rbg" if default == "unsafe_rbg" else "rbg"):
            found = require_key(jax.random.PRNGKey(3, impl=impl), "A test")
            assert found == jax.random.key(3, impl=impl)
        with pytest.raises(TypeError, match="one JAX random key"):
            require_key(np.zeros(3, np.uint32), "A test")


@slow
def test_a_state_keeps_the_generator_of_its_key(tmp_path):
    descent = gi.Descent(HUBER, steps=3, step_size=0.1, batch_fraction=0.5)
    raw = jax.random.PRNGKey(0, impl="rbg")
    gi.save(gi.start(descent, A, Y, key=raw, folds=3), tmp_path / "state")
    path = gi.advance(descent, gi.load(tmp_path / "state"), A, Y)[1]
    whole = gi.infer(descent, A, Y, key=jax.random.key(0, impl="rbg"), folds=3)
    np.testing.assert_allclose(path.risk, whole.risk)


@slow
@pytest.mark.parametrize(
    "options", [{}, {"memory": 9}, {"design": gi.Correlated()}, {"folds": 3}], ids=str
)
def test_every_product_of_a_gradient_has_full_precision(options):
    def result(step_size):
        loss = gi.losses.multinomial()
        descent = gi.Descent(loss, outputs=2, steps=12, step_size=step_size, prox=gi.prox.l2(0.1))
        path = gi.infer(descent, A, np.arange(len(A)) % 3, **options)
        return path.risk_of(loss)[-1] + path.intervals(bias=1.0).upper[-1].sum()

    lowered = jax.jit(jax.grad(result)).trace(0.1).lower(lowering_platforms=("cuda",))
    products = re.findall("dot_general.*", lowered.as_text())
    assert products and all("HIGHEST" in product for product in products)


def test_the_memory_guard_counts_one_device_for_a_run_on_one(monkeypatch):
    monkeypatch.setattr(_devices, "device_bytes", lambda: 2**28)
    monkeypatch.setattr(jax, "device_count", lambda: 64)
    descent = gi.Descent(HUBER, steps=4000, step_size=0.1)
    for run in (gi.infer, jax.jit(gi.infer)):
        with pytest.raises(MemoryError, match=r"only 0\.2 GiB"):
            run(descent, A, Y)


SHARDED = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 4)
from gdinfer import _devices
_devices.device_bytes = lambda: 100
mesh = jax.make_mesh((4,), ("rows",))
for spec in (P("rows"), P()):
    print(_devices._available_bytes(jax.device_put(np.ones((8, 2)), NamedSharding(mesh, spec))))
"""


@slow
def test_the_memory_guard_adds_up_the_devices_that_share_the_rows():
    printed = subprocess.check_output([sys.executable, "-c", SHARDED], text=True)
    assert printed.split() == ["400", "100"]
