"""The settings of the experiments in Han and Xu, "Gradient descent inference in empirical risk minimization"."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer import losses, models, prox
from gdinfer.descent import Descent

STEPS = 50
RATIO = 1.2
DESIGNS = {"gaussian": "Gaussian", "student_t": "t(10)", "rademacher": "Rademacher"}


class Setting(NamedTuple):
    """One row of a figure. `signal_strength` is passed to `replicate`."""

    title: str
    descent: Descent
    model: models.Model
    signal_strength: Any = None


def wavy(x: Array) -> Array:
    return x + jnp.sin(x)


def signal_and_init(features: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """μ* with entries |N(0, 5)|, and μ⁰ with entries N(0, 1)."""
    draws = np.random.default_rng(seed).standard_normal((2, features))
    return np.abs(draws[0]) * 5**0.5, draws[1]


def settings() -> dict[str, list[Setting]]:
    """The two rows of each figure, by the figure's name."""
    quiet, squared, sigmoid = models.normal(0.1**0.5), losses.squared(), jax.nn.sigmoid

    def row(
        title: str, loss: Any, step_size: float, model: models.Model, l1: bool, strength: Any = None
    ) -> Setting:
        descent = Descent(loss, steps=STEPS, step_size=step_size, prox=prox.l1(0.1) if l1 else None)
        return Setting(title + ", ℓ1" * l1, descent, model, strength)

    figures = {}
    for l1, suffix in ((False, ""), (True, "-l1")):
        figures[f"linear{suffix}"] = [
            row("Linear, squared loss", squared, 0.3, models.linear(), l1),
            row(
                "Linear, pseudo-Huber loss",
                losses.pseudo_huber(),
                0.3,
                models.linear(models.student_t(2)),
                l1,
            ),
        ]
        figures[f"single-index{suffix}"] = [
            row(
                "Sigmoid link",
                losses.single_index(sigmoid),
                1.5,
                models.single_index(sigmoid, quiet),
                l1,
            ),
            # The paper's step size of 1.5 diverges for this link, whose slope reaches 2.
            row(
                "Link x + sin x",
                losses.single_index(wavy),
                0.2,
                models.single_index(wavy, quiet),
                l1,
            ),
        ]
        figures[f"logistic{suffix}"] = [
            row("Logistic, squared loss", squared, 0.2, models.logistic(), l1),
            row("Logistic, logistic loss", losses.logistic(), 0.2, models.logistic(), l1),
        ]
    figures["one-bit"] = [
        row("One-bit, squared loss", squared, 0.2, models.one_bit(), l1, "estimate")
        for l1 in (False, True)
    ]
    figures["leave-one-out"] = [
        row("Linear model", squared, 0.2, models.linear(quiet), False),
        row(
            "Sigmoid link, fitted as linear",
            squared,
            0.2,
            models.single_index(sigmoid, quiet),
            False,
        ),
    ]
    return figures
