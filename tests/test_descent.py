import dataclasses
import subprocess
import sys

import numpy as np
import optax
import pytest

import gdinfer as gi


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "at least 1"),
        ({"steps": 2.5}, "integer"),
        ({"step_size": None}, "needs a step_size"),
        ({"step_size": -0.1}, "at least 0"),
        ({"step_size": [0.1, 0.2]}, "2 values for 5 steps"),
        ({"step_size": optax.adam(0.1)}, "optimizer="),
        ({"optimizer": optax.adam(0.1)}, "Drop step_size"),
        ({"optimizer": "adam", "step_size": None}, "optax optimiser"),
        ({"momentum": "heavy"}, "nesterov"),
        ({"momentum": 1.0}, r"\[0, 1\)"),
        ({"batch_fraction": 0}, r"\(0, 1\]"),
        ({"loss": gi.losses.squared}, r"squared\(...\)"),
        ({"loss": "squared"}, "must be a function"),
        ({"intercept": 1.5}, "intercept_init"),
        ({"intercept_init": 1.5}, "intercept=True"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gi.Descent(**{"loss": gi.losses.squared(), "steps": 5, "step_size": 0.1} | options)


def test_schedules_count_from_zero():
    descent = gi.Descent(gi.losses.squared(), steps=3, step_size=optax.linear_schedule(0, 1, 4))
    np.testing.assert_allclose(descent.step_size, [0, 0.25, 0.5])
    descent = dataclasses.replace(descent, step_size=lambda count: 1 if count < 2 else 0.5)
    np.testing.assert_allclose(descent.step_size, [1, 1, 0.5])


@pytest.mark.slow
def test_research_api_imports_no_table_or_plot_library():
    code = (
        "import sys, gdinfer as gi;"
        "gi.infer, gi.state_evolution, gi.experiments, gi.save, gi.cross_validate;"
        "print({'sklearn', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_resolves():
    assert all(getattr(gi, name).__name__.endswith(name) for name in gi.__all__)
