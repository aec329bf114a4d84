"""From an estimator's options to a `Descent` with a safe step size."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdinfer import losses, prox
from gdinfer._functions import Function, as_function
from gdinfer._step import residuals
from gdinfer.descent import Descent
from gdinfer.diagnostics.flags import raise_errors
from gdinfer.diagnostics.smoothness import loss_flags
from gdinfer.diagnostics.stability import row_losses

# Each robust loss, given a robust scale of y. The constants are the usual ones for 95% efficiency.
_ROBUST: dict[str, Callable[[float], Function]] = {
    "huber": lambda scale: losses.huber(1.345 * scale),
    "pseudo_huber": lambda scale: losses.pseudo_huber(1.345 * scale),
    "log_cosh": lambda scale: losses.log_cosh(1.2 * scale),
    "cauchy": lambda scale: losses.cauchy(2.385 * scale),
    "tukey": lambda scale: losses.tukey(4.685 * scale),
    "smoothed_quantile": lambda scale: losses.smoothed_quantile(0.5, 0.25 * scale),
}
REGRESSION_LOSSES = ("squared", *_ROBUST, "poisson")
CLASSIFICATION_LOSSES = ("logistic", "squared")


@dataclasses.dataclass
class Objective:
    """A loss on some responses.

    Attributes:
        loss: The loss.
        y: The responses, less `shift`.
        shift: What was taken out of y, for a loss of the residual.
        start: A good intercept for a model with no features.
        curvature: The largest ∂₁₁L that descent is expected to meet.
        linear: Whether the loss depends on the residual alone.
    """

    loss: Function
    y: np.ndarray
    shift: float
    start: float
    curvature: float
    linear: bool

    @classmethod
    def of(cls, loss: Any, y: np.ndarray, names: tuple[str, ...]) -> "Objective":
        if not callable(loss) and loss not in names:
            raise ValueError(f"loss must be a function or one of {', '.join(names)}, but is {loss!r}.")
        median = float(np.median(y))
        if loss == "squared":
            return cls(losses.squared(), y - y.mean(), float(y.mean()), 0.0, 1.0, True)
        if not callable(loss) and loss in _ROBUST:
            scale = 1.4826 * float(np.median(np.abs(y - median))) or float(y.std()) or 1.0
            return cls(
                _ROBUST[loss](scale),
                y - median,
                median,
                0.0,
                1 / scale if loss == "smoothed_quantile" else 1.0,
                True,
            )
        function = as_function(loss, "loss") if callable(loss) else getattr(losses, loss)()
        if function.builtin and function.name == "logistic" and (np.abs(y) == 1).all():
            return cls(function, y, 0.0, float(2 * np.arctanh(y.mean())), 0.25, False)
        if function.builtin and function.name == "poisson":
            if y.min() < 0 or y.max() == 0:
                raise ValueError("The Poisson loss needs counts: y must be at least 0, and not all 0.")
            return cls(function, y, 0.0, float(np.log(y.mean())), float(y @ y / y.sum()), False)
        flags, linear, curvatures = jax.device_get(_examine(Descent(function, steps=1, step_size=1), y, median))
        raise_errors(flags)
        curvature = float(curvatures[:2].max() if linear else curvatures[2])
        if not 0 < curvature < np.inf:
            raise ValueError(
                f"The loss {function.name} has no finite, non-zero curvature at the start. Use a smooth loss."
            )
        return cls(function, y - median * linear, median * linear, 0.0, curvature, bool(linear))

    def descent(
        self, shape: tuple[int, ...], squared_norm: float, steps: int, alpha: float | None, l1_ratio: float
    ) -> Descent:
        """Accelerated descent on the mean loss plus scikit-learn's elastic net, or no penalty for None.

        The step size rises to its full value over five steps, so that the path starts with strong shrinkage.
        Momentum is damped more than Nesterov's, whose overshoot along strong directions cost up to 5% in
        test error on real tables.
        """
        m, n = shape
        step_size = 2.0 ** np.minimum(np.arange(steps) - 5, 0) / (self.curvature * squared_norm)
        penalty = None
        if alpha is not None:
            sparse, ridge = m * l1_ratio / n**0.5, m * (1 - l1_ratio) / n
            penalty = prox.elastic_net(alpha * (sparse + ridge), sparse / (sparse + ridge))
        return Descent(
            self.loss,
            steps=steps,
            step_size=step_size,
            prox=penalty,
            momentum=np.arange(steps) / (np.arange(steps) + 10),
            intercept=True,
            intercept_init=self.start,
            # The columns are centred, so the intercept can take a full step of its own.
            intercept_rate=squared_norm * n / m,
        )


@jax.jit
def _examine(descent: Descent, y: jax.Array, median: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A user's loss: its flags, whether it is one of the residual, and its curvature at y, the median and 0."""
    spread, t = y.std() + (y.std() == 0), jnp.zeros((), int)
    near = median + spread * jnp.sin(jnp.arange(len(y), dtype=y.dtype))
    values, shifted = (row_losses(descent, near + c, y + c, t) for c in (0, spread))
    linear = (jnp.abs(values - shifted) <= 1e-6 * jnp.abs(values).mean()).all()
    points = jnp.stack([y, jnp.full_like(y, median), jnp.zeros_like(y)])
    curvatures = jax.vmap(lambda p: jnp.abs(residuals(descent.loss, p, y, None, t)[1]).max())(points)
    probes = jnp.where(linear, y, 3 * jnp.sign(near - median))
    return loss_flags(descent, probes + 1e-3 * spread, probes[None], y, jnp.ones(1, bool)), linear, curvatures
