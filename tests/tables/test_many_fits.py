"""Tables of many sizes share compiled programs, and old programs are freed."""

import functools
import gc

import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import gdinfer as gi
from gdinfer.tables import compiling
from tests.support import compilations


def test_padding_wastes_little():
    sizes = np.arange(32, 20_000)
    padded = np.array([compiling.padded_size(int(size)) for size in sizes])
    assert (padded >= sizes).all()
    assert (padded < 1.25 * sizes).all()
    assert len(set(padded)) < 100


@pytest.mark.parametrize("estimator", [gi.GDRegressor(), gi.GDClassifier()], ids=str)
def test_a_table_of_a_similar_size_compiles_nothing(estimator):
    rng = np.random.default_rng(0)

    def fit(rows, columns):
        X = rng.normal(size=(rows, columns))
        estimator.fit(X, X[:, 0] + rng.normal(size=rows) > 0)

    fit(200, 6)
    with compilations() as seen:
        for rows, columns in ((193, 2), (201, 8), (224, 5)):
            fit(rows, columns)
    assert not seen


def test_old_programs_are_freed(monkeypatch):
    keeps_two = functools.lru_cache(2)(compiling._program.__wrapped__)
    monkeypatch.setattr(compiling, "_program", keeps_two)

    def programs_after(sizes):
        for size in sizes:
            compiling.run_compiled(jnp.sin, np.ones(size))
        gc.collect()
        return len(get_backend().live_executables())

    before = programs_after([])
    assert programs_after([1, 2]) == before + 2
    assert programs_after([3, 4, 5, 6]) == before + 2
