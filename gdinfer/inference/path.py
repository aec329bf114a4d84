"""`Path`: everything that `infer` found, step by step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._arguments import traced
from gdinfer._flags import SPOILS_ALL
from gdinfer._functions import as_function, static
from gdinfer._reporting import describe, steps_text, warn
from gdinfer._steps import least_step, step_numbers, step_table
from gdinfer.descent.head import HeadLayout
from gdinfer.descent.metrics import mean_and_stderr
from gdinfer.intervals.confidence import Intervals, make_intervals
from gdinfer.intervals.debiasing import Evidence
from gdinfer.intervals.pvalues import feature_pvalues
from gdinfer.intervals.strength import SignalStrength


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The result of `infer`. Every per-step array has a row for each of the T steps that `steps` lists.

    The risk of step t is that of μ^t, while its debiased iterate is built on μ^{t−1}. With `outputs=k`, the
    coefficients, predictions, intercepts and `sigma` gain a last axis of length k, and `tau` and `rho` gain two.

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
        risk_stderr: (T,), the standard error of `risk` as a mean over rows, for comparing steps. The rows share one
            fit, so the gap to the true test error can be twice this; `risk_interval` gives that error.
        train_loss: (T,), the mean loss over the training rows.
        flags: (T,), what is wrong with each step, as bits of `Flag`.
        scale: (n,), ones for independent features, and NaN for a collinear column.
        signal_energy: (T,), an unclipped estimate of b_t²σ*².
        signal_energy_stderr: (T,), its standard error, were the coordinates independent.
        points: (T, n), where each gradient was taken: μ^{t−1}, or its extrapolation with momentum.
        gradients: (T, n), the negative gradients of the summed loss.
        step_sizes: (T,), ones with an optimiser.
        initial_predictions: (m,), the predictions before the first step.
        targets: y.
        freedom: With an unknown covariance, the residual degrees of freedom; otherwise None.
        steps: (T,), the step numbers, counted from 1.
        heads: With a head, its numbers stacked by step.
        covariance: (T, k, k), that of a row of `debiased`, before `scale`; without `outputs`, (T,).
        scores: (T, m), each row's term R of the debiasing correction.
        signal_energy_noise: (T,), the error in `signal_energy` from the sampling noise of τ.
        outputs: k, or None.
        head_layout: What restores those leaves of a head that are not numbers.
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
    steps: Any = None
    heads: Any = None
    covariance: Any = None
    scores: Any = None
    signal_energy_noise: Any = None
    outputs: int | None = static(None)
    head_layout: HeadLayout | None = static(None)

    @property
    def valid(self) -> Array:
        """(T,), False where a step's results cannot be used. Intervals have a stricter mask of their own."""
        return self.flags & SPOILS_ALL == 0

    def _metric(self, metric: Callable[..., Any]) -> tuple[Array, Array]:
        function, steps = as_function(metric, "metric"), jnp.asarray(step_numbers(self))
        return mean_and_stderr(
            function, self.loo_predictions, self.targets, steps, self.heads, self.head_layout
        )

    def risk_of(self, metric: Callable[..., Any]) -> Array:
        """The estimated test error at every step under a scalar `metric(prediction, target)`, which may take `head`."""
        return self._metric(metric)[0]

    def risk_stderr_of(self, metric: Callable[..., Any]) -> Array:
        """`risk_stderr` for `risk_of(metric)`."""
        return self._metric(metric)[1]

    def best_step(self, metric: Callable[..., Any] | None = None) -> Any:
        """The valid step, counted from 1, of least risk under the training loss or `metric`.

        If no step is valid this raises, or gives 0 when traced or batched.
        """
        causes = "" if traced(self.flags) else " ".join(describe(self.flags, self.steps))
        return least_step(
            self.risk if metric is None else self.risk_of(metric), self.valid, self.steps, causes
        )

    def intervals(
        self,
        level: float = 0.95,
        *,
        bias: Any = None,
        signal_strength: SignalStrength | Any = None,
        sign: Any = None,
    ) -> Intervals:
        """Confidence intervals and p-values for every coefficient at every step.

        Exactly one of `bias` and `signal_strength` is needed, since any default is wrong for some model.

        Args:
            level: The confidence level.
            bias: The known factor b, as a number or one per step. It is 1.0 in the linear model. With `outputs=k`
                it is the (k*, k) matrix B, or one per step, and the results are (T, n, k*); a number stands for that
                multiple of the identity. Steps at which B is singular are not valid.
            signal_strength: The known σ* = ‖μ*‖/√n, from which the size of b is estimated;
                1.0 for the direction μ*/σ* alone; or the result of `gdinfer.signal_strength`, in which
                case its uncertainty and that of b widen the intervals, and its model gives b's sign.
                With several outputs it must be that result, for `models.multinomial()`.
            sign: With `signal_strength`, the sign of b: −1 where the loss pulls against the signal, as the squared
                loss does for a decreasing link. If nothing gives it, it is taken as +1 and `up_to_sign` is True.
        """
        return make_intervals(Evidence.of(self), self.points, level, bias, signal_strength, sign)

    def feature_pvalues(self) -> Array:
        """(T, n) p-values for "this feature's row of μ* is zero", by a χ² test that needs no bias.

        They are NaN at steps where the debiased iterate does not hold.
        """
        return feature_pvalues(Evidence.of(self))

    def squared_loss_intervals(self, level: float = 0.95) -> Intervals:
        """Han and Xu's simplified intervals for the linear model: σ_t² is the squared error of μ^{t−1} over m/n.

        They are for the squared loss on independent features, with full batches and no momentum.
        """
        if (
            self.outputs
            or not hasattr(self.targets, "shape")
            or self.targets.shape != self.initial_predictions.shape
        ):
            raise ValueError(
                "The simplified intervals need one vector y, and no outputs=. Use intervals(bias=1.0)."
            )
        earlier = jnp.concatenate(
            [self.initial_predictions[..., None, :], self.loo_predictions[..., :-1, :]], -2
        )
        ratio, steps = earlier.shape[-1] / self.iterates.shape[-1], jnp.asarray(step_numbers(self))
        sigma = jnp.sqrt(jnp.mean((earlier - self.targets[..., None, :]) ** 2, -1) / ratio)
        # A step whose predecessor was not kept takes the general σ, which is the same number where this one applies.
        sigma = jnp.where(jnp.diff(steps, prepend=0) == 1, sigma, self.sigma)
        # Where the simplification applies, the two variances are equal.
        applies = (jnp.abs(sigma - self.sigma) <= 0.01 * self.sigma) | ~self.valid
        found = make_intervals(
            Evidence.of(dataclasses.replace(self, sigma=sigma)), self.points, level, 1.0, None, None
        )
        if not traced(applies) and not applies.all():
            warn(
                f"At {steps_text(~applies, self.steps)}: the simplified intervals do not hold. They need the "
                "squared loss, full batches and no momentum. Use intervals(bias=1.0)."
            )
        return dataclasses.replace(found, valid=found.valid & applies)

    def __repr__(self) -> str:
        if traced(self) or not hasattr(self.risk, "ndim") or self.risk.ndim != 1:
            return f"Path(iterates of shape {getattr(self.iterates, 'shape', None)})"
        (rows, n), m, steps = (
            self.iterates.shape[:2],
            self.loo_predictions.shape[1],
            step_numbers(self),
        )
        columns = {
            "train loss": self.train_loss,
            "risk": self.risk,
            "sigma": self.sigma.reshape(rows, -1).mean(1),
        }
        span = f"{rows} steps" if steps[-1] == rows else f"{rows} of the steps up to {steps[-1]}"
        outputs = f", {self.outputs} outputs" if self.outputs else ""
        return step_table(
            f"Path: {span}, {m} samples, {n} features{outputs}", columns, self.flags, steps
        )
