"""`Theory`: what state evolution predicts, step by step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from gdinfer._arguments import cast_floats, traced
from gdinfer._functions import Function, as_function, row_values, static
from gdinfer.diagnostics.flags import SPOILS_ALL
from gdinfer.inference.intervals import least_step
from gdinfer.inference.path import step_table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """Population quantities in the convention of Han and Xu. Row i belongs to step i + 1, except in `cov_z`.

    Attributes:
        tau: (T, T).
        rho: (T, T).
        delta: (T,), the information parameter.
        bias: (T,), the factor b of the debiased iterate.
        sigma: (T,), its standard deviation.
        risk: (T,), the test error under the training loss.
        train_loss: (T,).
        estimation_error: (T,), ‖μ^t − μ*‖²/n.
        overlap: (T,), ⟨μ^t, μ*⟩/n.
        intercepts: (T,).
        tau_unscaled: (T, T), τ without the factor of each row's step size.
        cov_z: (T + 2, T + 2), the covariance of Z⁰, …, Z^{T+1}, which go with μ*, μ⁰, …, μ^T.
        cov_w: (T, T), the covariance of W¹, …, W^T.
    """

    tau: Array
    rho: Array
    delta: Array
    bias: Array
    sigma: Array
    risk: Array
    train_loss: Array
    estimation_error: Array
    overlap: Array
    intercepts: Array
    tau_unscaled: Array
    cov_z: Array
    cov_w: Array


def monte_carlo_error(values: Array) -> Array:
    """The standard error of a mean over independent populations, which lie on the first axis."""
    return values.std(0, ddof=1) / len(values) ** 0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Theory(Estimates):
    """The result of `solve`: every field of `Estimates`, and these.

    Attributes:
        stderr: The Monte Carlo standard error of each estimate, such as `stderr.tau`.
        flags: (T,), what is wrong with each step, as bits of `Flag`.
        iterates: (T, particles), draws from the law of a coordinate of μ^t.
        signal: (particles,), the coordinate of μ* that goes with each.
        predictions: (T, particles), draws from the law of an entry of Aμ^t, plus the intercept.
        test_predictions: (T, particles), the same for a new row.
        targets: (particles,), the response that goes with each prediction.
        populations: How many independent populations the particles form, in consecutive blocks.
    """

    stderr: Estimates
    flags: Array
    iterates: Array
    signal: Array
    predictions: Array
    test_predictions: Array
    targets: Array
    populations: int = static()

    @property
    def valid(self) -> Array:
        """(T,), False where a step's results cannot be used."""
        return self.flags & SPOILS_ALL == 0

    def risk_of(self, metric: Callable[..., Any]) -> Array:
        """The test error at every step under a scalar `metric(prediction, target)`."""
        return _population_risks(self, as_function(metric, "metric")).mean(0)

    def risk_stderr_of(self, metric: Callable[..., Any]) -> Array:
        """The Monte Carlo standard error of `risk_of(metric)`."""
        return monte_carlo_error(_population_risks(self, as_function(metric, "metric")))

    def best_step(self, metric: Callable[..., Any] | None = None) -> Any:
        """The valid step, counted from 1, of least risk under the training loss or `metric`."""
        return least_step(self.risk if metric is None else self.risk_of(metric), self.valid, "See `flags`.")

    def __repr__(self) -> str:
        if traced(self) or getattr(self.risk, "ndim", None) != 1:
            return f"Theory(risk of shape {getattr(self.risk, 'shape', None)})"
        columns = {"train loss": self.train_loss, "risk": self.risk, "stderr": self.stderr.risk}
        title = f"Theory: {len(self.risk)} steps, {len(self.signal)} particles"
        return step_table(title, columns | {"bias": self.bias, "sigma": self.sigma}, self.flags)


@jax.jit
def _population_risks(theory: Theory, metric: Function) -> Array:
    if theory.targets.ndim > 1:
        return jax.vmap(_population_risks, (0, None), 1)(theory, metric)
    values = row_values(cast_floats(metric, theory.targets.dtype), theory.test_predictions, theory.targets)
    return values.reshape(len(values), theory.populations, -1).mean(2).T
