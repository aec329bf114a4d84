"""From an estimator's options to a `Descent` with a safe step size."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from gdinfer import losses, prox
from gdinfer._functions import Function, as_function
from gdinfer.descent import Descent
from gdinfer.tables import rowwise

# Each robust loss, given the scale of the residuals. The constants are the usual ones for 95% efficiency.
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
_WIDEST_OFFSET = 40  # for counts: exposures that differ by a factor of 10¹⁷


@dataclasses.dataclass
class Objective:
    """A loss on some responses.

    Attributes:
        loss: The loss.
        y: The responses, less `shift` and, for a loss of the residual, less the offset.
        shift: What was taken out of y, for a loss of the residual.
        start: A good intercept for a model with no features, or one for each output.
        curvature: The largest ∂₁₁L that descent is expected to meet.
        linear: Whether the loss depends on the residual alone.
        name: That of a built-in loss, or "".
        weights: Those of the rows, with mean 1, or None.
        offset: What is added to each row's prediction, or None.
        scale: That of the residuals, for a robust loss that was asked for by name; otherwise 0.
        outputs: The number of predictions per row.
    """

    loss: Function
    y: np.ndarray
    shift: float
    start: Any
    curvature: float
    linear: bool
    name: str = ""
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    scale: float = 0.0
    outputs: int = 1

    @classmethod
    def of(
        cls,
        loss: Any,
        y: np.ndarray,
        names: tuple[str, ...],
        weights: np.ndarray | None = None,
        offset: np.ndarray | None = None,
    ) -> "Objective":
        if not callable(loss) and loss not in names:
            raise ValueError(
                f"loss must be a function or one of {', '.join(names)}, but is {loss!r}."
            )
        function = as_function(loss, "loss") if callable(loss) else getattr(losses, loss)()
        name, known = function.name if function.builtin else "", 0 * y if offset is None else offset
        build = functools.partial(cls, function, name=name, weights=weights)
        mean = float(np.average(y, weights=weights))
        if name == "squared":
            shift = float(np.average(y - known, weights=weights))
            return build(y - known - shift, shift, 0.0, 1.0, True)
        if name == "logistic" and (np.abs(y) == 1).all():
            return build(
                y, 0.0, float(2 * np.arctanh(mean) - known.mean()), 0.25, False, offset=offset
            )
        if name == "poisson":
            if y.min() < 0 or y.max() == 0:
                raise ValueError(
                    "The Poisson loss needs counts: y must be at least 0, and not all 0."
                )
            if np.ptp(known) > _WIDEST_OFFSET:
                raise ValueError(
                    f"offset spans {np.ptp(known):.3g}, but is added to the log of the mean. Pass log(exposure)."
                )
            start = float(np.log(mean * len(y)) - special.logsumexp(known, b=weights))
            return build(
                y, 0.0, start, float(np.average(y**2, weights=weights)) / mean, False, offset=offset
            )
        median = float(np.median(y - known))
        if not callable(loss):
            objective = build(y - known - median, median, 0.0, 1.0, True)
            objective.rescale(0 * y)
            return objective
        linear, curvature = rowwise.examine(function, y)
        if linear:
            return build(y - known - median, median, 0.0, curvature, True)
        return build(y, 0.0, 0.0, curvature, False, offset=offset)

    @classmethod
    def of_classes(cls, loss: Any, labels: np.ndarray, weights: np.ndarray | None) -> "Objective":
        """One output for each of the labels 0, 1, …. A loss other than the logistic sets each against the rest."""
        binary = cls.of(loss, np.where(labels == 0, 1.0, -1.0), CLASSIFICATION_LOSSES, weights)
        shares = np.bincount(labels.astype(int), weights) / len(labels)
        build = functools.partial(
            cls, y=labels, shift=0.0, linear=False, weights=weights, outputs=len(shares)
        )
        if binary.name == "logistic":
            start = np.log(shares) - np.log(shares).mean()
            return build(as_function(rowwise.softmax, "loss"), start=start, curvature=0.5)
        summed = as_function(jax.tree_util.Partial(rowwise.each_against_rest, binary.loss), "loss")
        return build(summed, start=2 * shares - 1, curvature=binary.curvature)

    def against_first_class(self) -> "Objective":
        """The multinomial likelihood of the same labels, with no redundant output."""
        counts = np.bincount(self.y.astype(int))
        start = np.log(counts[1:] / counts[0])
        return Objective(losses.multinomial(), self.y, 0.0, start, 0.5, False, outputs=len(start))

    @property
    def robust(self) -> bool:
        return self.scale > 0

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def row_offsets(self) -> np.ndarray:
        return np.zeros(len(self.y)) if self.offset is None else self.offset

    @property
    def targets(self) -> Any:
        """What the loss of `descent` takes for y."""
        if self.weights is None and self.offset is None:
            return self.y
        return {"y": self.y, "weight": self.row_weights, "offset": self.row_offsets}

    def rescale(self, predictions: np.ndarray) -> bool:
        """Give a robust loss the scale of these predictions' residuals, unless it is near; say whether it changed."""
        sizes, weights = np.abs(self.y - predictions), self.row_weights
        # If most of y is one value, the median residual shrinks to 0 as the fit gives up on all the other rows.
        if np.average(self.y == 0, weights=weights) >= 0.5:
            scale = 1.2533 * float(np.average(sizes, weights=weights))
        else:
            scale = 1.4826 * float(np.quantile(sizes, 0.5, weights=weights, method="inverted_cdf"))
        scale = max(scale, 1e-7 * float(np.median(np.abs(self.y)))) or 1.0
        if self.robust and scale > 0.9 * self.scale:
            return False
        self.scale, self.loss = scale, _ROBUST[self.name](scale)
        self.curvature = 1 / scale if self.name == "smoothed_quantile" else 1.0
        return True

    def linearised(self) -> np.ndarray:
        """Responses, as columns, that are roughly linear in the best predictor."""
        if self.name == "poisson":
            return (np.log(self.y + self.y[self.y > 0].min() / 2) - self.row_offsets)[:, None]
        return self.y[:, None] if self.outputs == 1 else np.eye(self.outputs)[self.y.astype(int)]

    def derivatives(self, predictions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's L, −∂₁L and ∂₁₁L, before weights and offsets."""
        if self.name == "squared":
            return (self.y - predictions) ** 2 / 2, self.y - predictions, np.ones(len(self.y))
        return jax.device_get(rowwise.derivatives(self.loss, predictions, self.y))

    def descent(
        self, shape: tuple[int, ...], squared_norm: float, steps: int, alpha: Any, l1_ratio: float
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
            jax.tree_util.Partial(rowwise.adjusted, self.loss)
            if isinstance(self.targets, dict)
            else self.loss,
            steps=steps,
            step_size=step_size,
            prox=penalty,
            momentum=np.arange(steps) / (np.arange(steps) + 10),
            intercept=True,
            intercept_init=self.start,
            # The columns are centred, so the intercept can take a full step of its own.
            intercept_rate=squared_norm * n / m,
            outputs=self.outputs if self.outputs > 1 else None,
        )
