"""`Path`: everything that `infer` found, step by step."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import traced
from gdinfer._flags import SPOILS_ALL
from gdinfer._functions import as_function, static
from gdinfer._reporting import describe, steps_text, warn
from gdinfer._steps import least_step, step_numbers, step_table
from gdinfer._types import PyTree
from gdinfer.descent.head import HeadLayout
from gdinfer.descent.metrics import mean_and_stderr
from gdinfer.descent.partition import Partition
from gdinfer.inference.record import Record
from gdinfer.intervals.confidence import Intervals, make_intervals
from gdinfer.intervals.evidence import Evidence
from gdinfer.intervals.pvalues import feature_pvalues
from gdinfer.intervals.strength import SignalStrength

Metric = Callable[..., ArrayLike]

# The fields of a `Record` that take the plural in a `Path`.
_PLURAL = ("step", "iterate", "intercept", "head", "point", "gradient", "step_size")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The result of `infer`, for m samples, n features and the T steps that `steps` lists.

    The risk of step t is that of μ^t. The paper's debiased iterate is built on μ^{t−1}, and one
    from held-out predictions on μ^t. With `outputs=k`, the coefficients, predictions, intercepts
    and `sigma` gain a last axis of length k, and `tau` and `rho` gain two. With folds, the
    iterates, heads and training loss are still those of the run on all rows.

    Attributes:
        iterates: (T, n), the coefficients μ^t.
        intercepts: (T,), zeros without an intercept.
        tau: (T, T), the Onsager matrix τ in the convention of Han and Xu. None with folds.
        rho: (T, T), the Onsager matrix ρ, likewise.
        debiased: (T, n), close to normal with mean b_t μ* and standard deviation `sigma` × `scale`.
            The paper's is NaN with an unknown covariance and no more samples than parameters.
        sigma: (T,).
        loo_predictions: (T, m), each row's prediction had it, or its fold, been left out.
        risk: (T,), the estimated test error under the training loss.
        risk_stderr: (T,), the standard error of `risk` as a mean over rows, for comparing steps.
            The rows share one fit, so the gap to the true test error can be twice this;
            `risk_interval` gives that error.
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
        scores: (T, m), each row's term R of the debiasing correction. With random effects, the
            centred working response that was regressed on A.
        signal_energy_noise: (T,), the error in `signal_energy` from the sampling noise of τ.
        outputs: k, or None.
        head_layout: What restores those leaves of a head that are not numbers.
        debias: "residuals" or "held_out".
        partition: With folds, how the rows were divided; see `folds` and `fold`.
        fold_heads: With folds and a head, each fold's: its leaves begin with the axes (T, folds).
        chi_square: (T, n), from held-out predictions, the statistics behind `feature_pvalues`.
        chi_square_rank: (T,), their degrees of freedom.
        step_scale: (T, n), with random effects a further factor on `scale`.
    """

    iterates: Array
    intercepts: Array
    tau: Array | None
    rho: Array | None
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
    targets: PyTree
    freedom: int | None = static()
    steps: Array | None = None
    heads: PyTree = None
    covariance: Array | None = None
    scores: Array | None = None
    signal_energy_noise: Array | None = None
    outputs: int | None = static(None)
    head_layout: HeadLayout | None = static(None)
    debias: str = static("residuals")
    partition: Partition | None = None
    fold_heads: PyTree = None
    chi_square: Array | None = None
    chi_square_rank: Array | None = None
    step_scale: Array | None = None

    @classmethod
    def stacked(cls, records: Record, **whole_run: Any) -> Self:
        """From records whose leaves are stacked by step, and the fields that belong to no step."""
        by_step = {}
        for field in dataclasses.fields(records):
            name = f"{field.name}s" if field.name in _PLURAL else field.name
            by_step[name] = getattr(records, field.name)
        return cls(**by_step, **whole_run)

    @property
    def valid(self) -> Array:
        """(T,), False where a step's results cannot be used. Intervals have a stricter mask."""
        return self.flags & SPOILS_ALL == 0

    @property
    def folds(self) -> int | None:
        """The number of folds, or None if the Onsager recursion ran."""
        return None if self.partition is None else self.partition.count

    @property
    def fold(self) -> Array | None:
        """(m,), the fold of each row, counted from 0; or None if the Onsager recursion ran."""
        return None if self.partition is None else self.partition.fold

    def _mean_and_stderr(self, metric: Metric) -> tuple[Array, Array]:
        return mean_and_stderr(
            as_function(metric, "metric"),
            self.loo_predictions,
            self.targets,
            jnp.asarray(step_numbers(self)),
            self.heads if self.partition is None else self.fold_heads,
            self.head_layout,
            self.partition,
        )

    def risk_of(self, metric: Metric) -> Array:
        """(T,), the estimated test error under a scalar `metric(prediction, target)`.

        The metric may take `head`, as a loss does.
        """
        return self._mean_and_stderr(metric)[0]

    def risk_stderr_of(self, metric: Metric) -> Array:
        """`risk_stderr` for `risk_of(metric)`."""
        return self._mean_and_stderr(metric)[1]

    def best_step(self, metric: Metric | None = None) -> int | Array:
        """The valid step, counted from 1, of least risk under the training loss or `metric`.

        If no step is valid this raises, or gives 0 when traced or batched.
        """
        causes = "" if traced(self.flags) else " ".join(describe(self.flags, self.steps))
        risk = self.risk if metric is None else self.risk_of(metric)
        return least_step(risk, self.valid, self.steps, causes)

    def _evidence(self) -> Evidence:
        if self.partition is not None and self.partition.grouped:
            warn(
                "The folds came from labels, but intervals and p-values take the rows as "
                "independent. If rows with the same label are related, they are too confident. The "
                "risk holds either way."
            )
        return Evidence.of(self)

    def intervals(
        self,
        level: float = 0.95,
        *,
        bias: ArrayLike | None = None,
        signal_strength: SignalStrength | ArrayLike | None = None,
        sign: ArrayLike | None = None,
    ) -> Intervals:
        """Confidence intervals and p-values for every coefficient at every step.

        Exactly one of `bias` and `signal_strength` is needed, since any default is wrong for some
        model.

        Args:
            level: The confidence level.
            bias: The known factor b, as a number or one per step. It is 1.0 in the linear model.
                With `outputs=k` it is the (k*, k) matrix B, or one per step, and the results are
                (T, n, k*); a number stands for that multiple of the identity. Steps at which B is
                singular are not valid.
            signal_strength: The known σ* = ‖μ*‖/√n, from which the size of b is estimated; 1.0 for
                the direction μ*/σ* alone; or the result of `gdinfer.signal_strength`, in which case
                its uncertainty and that of b widen the intervals, and its model gives b's sign.
                With several outputs it must be that result, for `models.multinomial()`.
            sign: With `signal_strength`, the sign of b: −1 where the loss pulls against the signal,
                as the squared loss does for a decreasing link. If nothing gives it, it is taken as
                +1 and `up_to_sign` is True.
        """
        return make_intervals(self._evidence(), self.points, level, bias, signal_strength, sign)

    def feature_pvalues(self) -> Array:
        """(T, n) p-values for "this feature's row of μ* is zero", by a χ² test that needs no bias.

        They are NaN at steps where they do not hold. From held-out predictions they need no
        invertible curvature, so they can hold where intervals do not.
        """
        return feature_pvalues(self._evidence())

    def squared_loss_intervals(self, level: float = 0.95) -> Intervals:
        """Han and Xu's simplified intervals: σ_t² is the squared error of μ^{t−1} over m/n.

        They are for the linear model and the squared loss on independent features, with full
        batches and no momentum.
        """
        one_response = getattr(self.targets, "shape", None) == self.initial_predictions.shape
        if self.outputs or not one_response or self.debias != "residuals":
            raise ValueError(
                "The simplified intervals need one vector y, and no outputs=, folds= or debias=. "
                "Use intervals(bias=1.0)."
            )
        first = self.initial_predictions[..., None, :]
        earlier = jnp.concatenate([first, self.loo_predictions[..., :-1, :]], -2)
        ratio = earlier.shape[-1] / self.iterates.shape[-1]
        sigma = jnp.sqrt(jnp.mean((earlier - self.targets[..., None, :]) ** 2, -1) / ratio)
        # Where the simplification applies, it equals the general σ. So a step whose predecessor was
        # not kept can take that one.
        follows_kept = jnp.diff(jnp.asarray(step_numbers(self)), prepend=0) == 1
        sigma = jnp.where(follows_kept, sigma, self.sigma)
        applies = (jnp.abs(sigma - self.sigma) <= 0.01 * self.sigma) | ~self.valid
        found = dataclasses.replace(self, sigma=sigma).intervals(level, bias=1.0)
        if not traced(applies) and not applies.all():
            warn(
                f"At {steps_text(~applies, self.steps)}: the simplified intervals do not hold. "
                "They need the squared loss, full batches and no momentum. Use intervals(bias=1.0)."
            )
        return dataclasses.replace(found, valid=found.valid & applies)

    def __repr__(self) -> str:
        if traced(self) or getattr(self.risk, "ndim", None) != 1:
            return f"Path(iterates of shape {getattr(self.iterates, 'shape', None)})"
        kept, n = self.iterates.shape[:2]
        steps = step_numbers(self)
        facts = [
            f"{kept} steps" if steps[-1] == kept else f"{kept} of the steps up to {steps[-1]}",
            f"{self.loo_predictions.shape[1]} samples",
            f"{n} features",
        ]
        if self.outputs:
            facts.append(f"{self.outputs} outputs")
        facts.append("Onsager recursion" if self.folds is None else f"{self.folds} folds")
        if self.step_scale is not None:
            facts.append("random effects")
        columns = {
            "train loss": self.train_loss,
            "risk": self.risk,
            "sigma": self.sigma.reshape(kept, -1).mean(1),
        }
        return step_table(f"Path: {', '.join(facts)}", columns, self.flags, steps)
