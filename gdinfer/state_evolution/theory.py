"""`Theory`: what state evolution predicts, step by step."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import traced
from gdinfer._flags import CAUSES, SPOILS_ALL, Flag
from gdinfer._functions import Function, as_function, static
from gdinfer._kernels import root
from gdinfer._steps import least_step, step_numbers, step_table
from gdinfer._types import PyTree
from gdinfer.descent.head import HeadLayout
from gdinfer.descent.metrics import row_values

NEEDS_NO_DERIVATIVES = Flag.LOSS_JUMPS | Flag.UPDATE_JUMPS | Flag.COUPLED
WITHOUT_DERIVATIVES = (
    "For state evolution, pass derivatives=False to solve: it then takes any loss and any update."
)
_NOISY_WITHOUT_DERIVATIVES = (
    "Either there are too few particles for so many steps at this ratio, or descent starts on a "
    "saddle and leaves it by chance. Call solve outside jit and vmap to be told which."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """The limits of a run's statistics, with a row for each of the T kept steps.

    The convention is that of Han and Xu. With `outputs=k`, `sigma` and `intercepts` gain a last
    axis of length k, and `tau`, `rho`, `tau_unscaled`, `cov_w` and `covariance` gain two. With that
    or an (n, k*) signal, `delta` and `overlap` are (T, k, k*), and `bias` is (T, k*, k), so that
    the debiased iterate is near μ* @ bias. An entry that could not be found is NaN.

    Attributes:
        tau: (T, T), the Onsager matrix of the gradients.
        rho: (T, T), the Onsager matrix of the predictions.
        delta: (T,), the information parameter.
        bias: (T,), the factor b in: debiased iterate ≈ b μ* + σ × standard normal noise.
        sigma: (T,), the σ in the same formula.
        risk: (T,), the test error under the training loss.
        train_loss: (T,), the mean loss on the training rows.
        estimation_error: (T,), ‖μ^t − μ*‖²/n; NaN unless k* = k.
        overlap: (T,), ⟨μ^t, μ*⟩/n.
        intercepts: (T,).
        tau_unscaled: (T, T), τ without the factor of each row's step size.
        cov_z: (T + 2, T + 2), the covariance of a new row's products Z⁰, …, Z^{T+1} with
            μ*, μ⁰, …, μ^T. Each column of these has its own row and column: k* + (T + 1)k in all.
        cov_w: (T, T), the covariance of W¹, …, W^T, the Gaussian parts of the moves.
        covariance: (T,), the covariance of one feature's debiased coefficients.
        heads: With a head, its numbers stacked by step.
        metrics: With `metrics=`, the (T,) test error under each of them, by name.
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
    covariance: Array | None = dataclasses.field(default=None, kw_only=True)
    heads: PyTree = dataclasses.field(default=None, kw_only=True)
    metrics: dict[str, Array] | None = dataclasses.field(default=None, kw_only=True)


def monte_carlo_error(values: Array) -> Array:
    """The standard error of a mean over independent populations, which lie on the first axis."""
    return root(values.var(0, ddof=1) / len(values))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Theory(Estimates):
    """The result of `solve`: every field of `Estimates`, and these.

    Draws of several columns gain a last axis.

    Attributes:
        stderr: The Monte Carlo standard error of each estimate, such as `stderr.tau`.
        flags: (T,), what is wrong with each step, as bits of `Flag`.
        iterates: (T, particles), draws from the law of a coordinate of μ^t.
        signal: (particles,), the coordinate of μ* that goes with each.
        predictions: (T, particles), draws from the law of an entry of Aμ^t, plus the intercept.
        test_predictions: (T, particles), the same for a new row. With `derivatives=False` the
            law is right at each step, but not the dependence between steps.
        targets: (particles,), the response that goes with each prediction.
        populations: How many independent populations the particles form, in consecutive blocks.
        steps: (T,), the step numbers, counted from 1.
        population_heads: With a head, that of each population. Its leaves begin with the axes
            (T, populations).
        outputs: k, or None.
        head_layout: What restores those leaves of a head that are not numbers.
        derivatives: Whether the Onsager recursion ran; None in a file from before 0.3.
        debias: Which intervals `bias` and `sigma` describe; None in such a file, for "residuals".
    """

    stderr: Estimates
    flags: Array
    iterates: Array
    signal: Array
    predictions: Array
    test_predictions: Array
    targets: PyTree
    populations: int = static()
    steps: Array | None = None
    population_heads: PyTree = None
    outputs: int | None = static(None)
    head_layout: HeadLayout | None = static(None)
    derivatives: bool | None = static(None)
    debias: str | None = static(None)

    @property
    def valid(self) -> Array:
        """(T,), False where a step's results cannot be used."""
        return self.flags & SPOILS_ALL == 0

    def risk_of(self, metric: Callable[..., ArrayLike]) -> Array:
        """The test error by step under `metric(prediction, target)`, which may take `head`."""
        return _population_risks(self, as_function(metric, "metric")).mean(0)

    def risk_stderr_of(self, metric: Callable[..., ArrayLike]) -> Array:
        """The Monte Carlo standard error of `risk_of(metric)`."""
        return monte_carlo_error(_population_risks(self, as_function(metric, "metric")))

    def best_step(self, metric: Callable[..., ArrayLike] | None = None) -> int | Array:
        """The valid step, counted from 1, of least risk under the training loss or `metric`."""
        risk = self.risk if metric is None else self.risk_of(metric)
        return least_step(risk, self.valid, self.steps, "See `flags`.")

    def __repr__(self) -> str:
        if traced(self) or getattr(self.risk, "ndim", None) != 1:
            return f"Theory(risk of shape {getattr(self.risk, 'shape', None)})"
        columns = {"train loss": self.train_loss, "risk": self.risk, "stderr": self.stderr.risk}
        if np.ndim(self.bias) == 1:
            columns |= {"bias": self.bias, "sigma": self.sigma}
        for name, values in (self.metrics or {}).items():
            columns.setdefault(f" {name}", values)
        steps = step_numbers(self)
        title = f"Theory: {steps[-1]} steps, {len(self.signal)} particles"
        table = step_table(title, columns, self.flags, steps)
        if self.derivatives is False:
            return table.replace(CAUSES[Flag.NOISY], _NOISY_WITHOUT_DERIVATIVES)
        if np.any(self.flags & NEEDS_NO_DERIVATIVES):
            return f"{table}\n{WITHOUT_DERIVATIVES}"
        return table


@jax.jit
@jax.default_matmul_precision("highest")
def _population_risks(theory: Theory, metric: Function) -> Array:
    """(populations, ..., T), the mean of the metric in each population, with its own head."""
    if theory.flags.ndim > 1:
        return jax.vmap(_population_risks, in_axes=(0, None), out_axes=1)(theory, metric)
    steps = jnp.asarray(step_numbers(theory))

    def by_population(draws: Array, axis: int) -> Array:
        return draws.reshape(*draws.shape[:axis], theory.populations, -1, *draws.shape[axis + 1 :])

    def one_population(predictions: Array, y: PyTree, heads: PyTree) -> Array:
        return row_values(metric, predictions, y, steps, heads, theory.head_layout).mean(1)

    predictions = by_population(theory.test_predictions, axis=1)
    targets = jax.tree.map(lambda column: by_population(column, axis=0), theory.targets)
    return jax.vmap(one_population, in_axes=(1, 0, 1))(
        predictions, targets, theory.population_heads
    )
