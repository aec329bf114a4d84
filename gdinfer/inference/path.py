"""`Path`: everything that `infer` found, step by step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arrays import average, cast_floats, traced
from gdinfer._functions import Function, as_function, require_length, row_values, static
from gdinfer.diagnostics.flags import SPOILS_ALL, describe, steps_text, warn
from gdinfer.inference.intervals import Intervals, least_step, make_intervals
from gdinfer.inference.strength import SignalStrength


@jax.jit
def mean_and_stderr(metric: Function, predictions: Array, y: Any) -> tuple[Array, Array]:
    """The mean of a metric over the rows of (..., T, m) predictions, and its standard error."""
    if predictions.ndim > 2:
        return jax.vmap(functools.partial(mean_and_stderr, metric))(predictions, y)
    require_length(metric, predictions.shape[1], "row")
    values = row_values(cast_floats(metric, predictions.dtype), predictions, y)
    m = values.shape[1]
    mean = average(values)
    centred = values - mean[:, None]
    return mean, jnp.sqrt(jnp.einsum("ti,ti->t", centred, centred) / (m * max(m - 1, 1)))


def step_table(title: str, columns: dict[str, Any], flags: Any) -> str:
    """A summary with a few rows of per-step `columns`, one of which is the risk."""
    valid = np.asarray(flags) & SPOILS_ALL == 0
    best = int(least_step(columns["risk"], valid, "")) if valid.any() else 1
    lines = [title, "  step" + "".join(f"{name:>12}" for name in columns)]
    for step in sorted({1, (len(valid) + 1) // 2, best, len(valid)}):
        note = "  not valid" if not valid[step - 1] else "  least risk" * (step == best)
        lines.append(f"{step:6}" + "".join(f"{float(c[step - 1]):12.4g}" for c in columns.values()) + note)
    return "\n".join(lines + describe(flags))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The result of `infer`. Every per-step array has T rows, and row i belongs to step i + 1.

    The risk of step t is that of μ^t, while its debiased iterate is built on μ^{t−1}.

    Attributes:
        iterates: (T, n), the coefficients μ^t.
        intercepts: (T,), zeros without an intercept.
        tau: (T, T), the Onsager matrix τ in the convention of Han and Xu.
        rho: (T, T), the Onsager matrix ρ, likewise.
        debiased: (T, n), close to normal with mean b_t μ* and standard deviation `sigma` × `scale`.
            NaN with an unknown covariance and no more samples than parameters.
        sigma: (T,).
        loo_predictions: (T, m), what each row's prediction would be had it been left out.
        risk: (T,), the estimated test error under the training loss.
        risk_stderr: (T,), the standard error of `risk` as a mean over independent rows. The rows share one
            fit, so with m near n the gap to the true test error is about twice this, as for leave-one-out.
        train_loss: (T,), the mean loss over the training rows.
        flags: (T,), what is wrong with each step, as bits of `Flag`.
        scale: (n,), ones for independent features, and NaN for a collinear column.
        signal_energy: (T,), an unclipped estimate of b_t²σ*².
        signal_energy_stderr: (T,), its standard error.
        points: (T, n), where each gradient was taken: μ^{t−1}, or its extrapolation with momentum.
        gradients: (T, n), the negative gradients of the summed loss.
        step_sizes: (T,), ones with an optimiser.
        initial_predictions: (m,), the predictions before the first step.
        targets: y.
        freedom: With an unknown covariance, the residual degrees of freedom; otherwise None.
    """

    iterates: Array
    intercepts: Array
    tau: Array
    rho: Array
    debiased: Array
    sigma: Array
    loo_predictions: Array
    risk: Array
    risk_stderr: Array
    train_loss: Array
    flags: Array
    scale: Array
    signal_energy: Array
    signal_energy_stderr: Array
    points: Array
    gradients: Array
    step_sizes: Array
    initial_predictions: Array
    targets: Any
    freedom: int | None = static()

    @property
    def valid(self) -> Array:
        """(T,), False where a step's results cannot be used. Intervals have a stricter mask of their own."""
        return self.flags & SPOILS_ALL == 0

    def risk_of(self, metric: Callable[..., Any]) -> Array:
        """The estimated test error at every step under a scalar `metric(prediction, target)`."""
        return mean_and_stderr(as_function(metric, "metric"), self.loo_predictions, self.targets)[0]

    def risk_stderr_of(self, metric: Callable[..., Any]) -> Array:
        """The standard error of `risk_of(metric)`."""
        return mean_and_stderr(as_function(metric, "metric"), self.loo_predictions, self.targets)[1]

    def best_step(self, metric: Callable[..., Any] | None = None) -> Any:
        """The valid step, counted from 1, of least risk under the training loss or `metric`.

        If no step is valid this raises, or gives 0 when traced or batched.
        """
        causes = "" if traced(self.flags) else " ".join(describe(self.flags))
        return least_step(self.risk if metric is None else self.risk_of(metric), self.valid, causes)

    def intervals(
        self, level: float = 0.95, *, bias: Any = None, signal_strength: SignalStrength | Any = None
    ) -> Intervals:
        """Confidence intervals and p-values for every coefficient at every step.

        Exactly one of `bias` and `signal_strength` is needed, since any default is wrong for some model.

        Args:
            level: The confidence level.
            bias: The known factor b, as a number or one per step. It is 1.0 in the linear model.
            signal_strength: The known σ* = ‖μ*‖/√n, from which b is estimated and taken to be positive;
                1.0 for the direction μ*/σ* alone; or the result of `gdinfer.signal_strength`, in which
                case its uncertainty and that of b widen the intervals.
        """
        return make_intervals(self, level, bias, signal_strength)

    def squared_loss_intervals(self, level: float = 0.95) -> Intervals:
        """Han and Xu's simplified intervals for the linear model: σ_t² is the squared error of μ^{t−1} over m/n.

        They are for the squared loss on independent features, with full batches and no momentum.
        """
        if not hasattr(self.targets, "shape") or self.targets.shape != self.initial_predictions.shape:
            raise ValueError("The simplified intervals need y to be one vector. Use intervals(bias=1.0).")
        earlier = jnp.concatenate([self.initial_predictions[..., None, :], self.loo_predictions[..., :-1, :]], -2)
        ratio = earlier.shape[-1] / self.iterates.shape[-1]
        sigma = jnp.sqrt(jnp.mean((earlier - self.targets[..., None, :]) ** 2, -1) / ratio)
        # Where the simplification applies, the two variances are equal.
        applies = (jnp.abs(sigma - self.sigma) <= 0.01 * self.sigma) | ~self.valid
        found = make_intervals(dataclasses.replace(self, sigma=sigma), level, 1.0, None)
        if not traced(applies) and not applies.all():
            warn(
                f"At {steps_text(~applies)}: the simplified intervals do not hold. They need the squared loss, "
                "full batches and no momentum. Use intervals(bias=1.0)."
            )
        return dataclasses.replace(found, valid=found.valid & applies)

    def __repr__(self) -> str:
        if traced(self) or not hasattr(self.risk, "ndim") or self.risk.ndim != 1:
            return f"Path(iterates of shape {getattr(self.iterates, 'shape', None)})"
        (steps, n), m = self.iterates.shape, self.loo_predictions.shape[1]
        columns = {
            "train loss": self.train_loss,
            "risk": self.risk,
            "stderr": self.risk_stderr,
            "sigma": self.sigma,
        }
        return step_table(f"Path: {steps} steps, {m} samples, {n} features", columns, self.flags)
