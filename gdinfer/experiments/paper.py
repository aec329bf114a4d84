"""The settings of the experiments in Han and Xu's paper.

Its title is "Gradient descent inference in empirical risk minimization".
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer import losses, models, prox
from gdinfer._functions import Function
from gdinfer.descent import Descent

STEPS = 50
RATIO = 1.2
DESIGNS = {"gaussian": "Gaussian", "student_t": "t(10)", "rademacher": "Rademacher"}


class Setting(NamedTuple):
    """One strip of panels in a figure. `signal_strength` is passed to `replicate`."""

    title: str
    descent: Descent
    model: models.Model
    signal_strength: str | None = None


def wavy(x: Array) -> Array:
    return x + jnp.sin(x)


def signal_and_init(features: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """μ* with entries |N(0, 5)|, and μ⁰ with entries N(0, 1)."""
    draws = np.random.default_rng(seed).standard_normal((2, features))
    return np.abs(draws[0]) * 5**0.5, draws[1]


def _setting(title: str, loss: Function, model: models.Model, *, step_size: float) -> Setting:
    return Setting(title, Descent(loss, steps=STEPS, step_size=step_size), model)


def _with_l1(setting: Setting) -> Setting:
    descent = dataclasses.replace(setting.descent, prox=prox.l1(0.1))
    return setting._replace(title=f"{setting.title}, ℓ1", descent=descent)


def settings() -> dict[str, list[Setting]]:
    """The two settings of each figure, by the figure's name."""
    squared = losses.squared()
    sigmoid = jax.nn.sigmoid
    small_noise = models.normal(0.1**0.5)
    heavy_tailed = models.linear(models.student_t(2))
    sigmoid_model = models.single_index(sigmoid, small_noise)
    wavy_model = models.single_index(wavy, small_noise)
    logistic_model = models.logistic()
    unpenalised = {
        "linear": [
            _setting("Linear, squared loss", squared, models.linear(), step_size=0.3),
            _setting(
                "Linear, pseudo-Huber loss", losses.pseudo_huber(), heavy_tailed, step_size=0.3
            ),
        ],
        "single-index": [
            _setting("Sigmoid link", losses.single_index(sigmoid), sigmoid_model, step_size=1.5),
            # The paper's step size of 1.5 diverges for this link, whose slope reaches 2.
            _setting("Link x + sin x", losses.single_index(wavy), wavy_model, step_size=0.2),
        ],
        "logistic": [
            _setting("Logistic, squared loss", squared, logistic_model, step_size=0.2),
            _setting("Logistic, logistic loss", losses.logistic(), logistic_model, step_size=0.2),
        ],
    }
    figures = dict(unpenalised)
    for name, pair in unpenalised.items():
        figures[f"{name}-l1"] = [_with_l1(setting) for setting in pair]
    one_bit = _setting("One-bit, squared loss", squared, models.one_bit(), step_size=0.2)
    one_bit = one_bit._replace(signal_strength="estimate")
    figures["one-bit"] = [one_bit, _with_l1(one_bit)]
    figures["leave-one-out"] = [
        _setting("Linear model", squared, models.linear(small_noise), step_size=0.2),
        _setting("Sigmoid link, fitted as linear", squared, sigmoid_model, step_size=0.2),
    ]
    return figures
