"""From an estimator's loss and a sample to what descent minimises."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from scipy import special

from gdinfer import losses
from gdinfer._functions import Function, as_function
from gdinfer.tables import rowwise
from gdinfer.tables.rowwise import LossTerms

LossLike: TypeAlias = str | Callable[..., Array]

# Each robust loss, given the scale of the residuals. The constants are the usual ones, for 95%
# efficiency under normal noise.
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


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _function(loss: LossLike, names: tuple[str, ...]) -> Function:
    if not callable(loss):
        if loss not in names:
            raise ValueError(
                f"loss must be a function or one of {', '.join(names)}, but is {loss!r}."
            )
        return getattr(losses, loss)()
    return as_function(loss, "loss")


@dataclasses.dataclass
class Objective:
    """A loss on some responses.

    Attributes:
        loss: The loss for one output. With several classes and any loss but the logistic, it
            sets each class against the rest.
        y: (m,), the responses. For a loss of the residual, `shift` and the offset are taken out.
        weights: (m,), those of the rows, with mean 1.
        offset: (m,), what is added to each row's prediction.
        name: That of a built-in loss, or "".
        of_residual: Whether the loss depends on the residual alone.
        shift: The constant that was taken out of y.
        start: A good intercept for a model with no features, or one for each output.
        curvature: The largest second derivative of the loss that descent is expected to meet.
        scale: That of the residuals, for a robust loss that was asked for by name; otherwise 0.
        outputs: The number k of predictions per row.
    """

    loss: Function
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    name: str
    of_residual: bool = False
    shift: float = 0.0
    start: float | np.ndarray = 0.0
    curvature: float = 1.0
    scale: float = 0.0
    outputs: int = 1

    @classmethod
    def of(
        cls,
        loss: LossLike,
        y: np.ndarray,
        names: tuple[str, ...],
        weights: np.ndarray | None = None,
        offset: np.ndarray | None = None,
    ) -> "Objective":
        """For one output. `loss` is a function, or one of `names`."""
        function = _function(loss, names)
        weights = np.ones(len(y)) if weights is None else weights
        offset = np.zeros(len(y)) if offset is None else offset
        name = function.name if function.builtin else ""
        plain = cls(loss=function, y=y, weights=weights, offset=offset, name=name)
        if name == "squared":
            # Averaging the differences from one value leaves a constant y exactly 0.
            rest = y - offset
            return plain._centred(float(rest[0] + np.average(rest - rest[0], weights=weights)))
        if name == "logistic" and (np.abs(y) == 1).all():
            log_odds = 2 * np.arctanh(np.average(y, weights=weights))
            start = float(log_odds - np.average(offset, weights=weights))
            return dataclasses.replace(plain, start=start, curvature=0.25)
        if name == "poisson":
            return plain._for_counts()
        centred = plain._centred(weighted_median(y - offset, weights))
        if not callable(loss):
            centred.rescale(np.zeros(len(y)))
            return centred
        of_residual, curvature = rowwise.examine(function, y)
        return dataclasses.replace(centred if of_residual else plain, curvature=curvature)

    def _centred(self, shift: float) -> "Objective":
        return dataclasses.replace(
            self,
            y=self.y - self.offset - shift,
            offset=np.zeros(len(self.y)),
            shift=shift,
            of_residual=True,
        )

    def _for_counts(self) -> "Objective":
        if self.y.min() < 0 or self.y.max() == 0:
            raise ValueError("The Poisson loss needs counts: y must be at least 0, and not all 0.")
        if np.ptp(self.offset) > _WIDEST_OFFSET:
            raise ValueError(
                f"offset spans {np.ptp(self.offset):.3g}, but is added to the log of the mean. "
                "Pass log(exposure)."
            )
        total = self.weights @ self.y
        return dataclasses.replace(
            self,
            start=float(np.log(total) - special.logsumexp(self.offset, b=self.weights)),
            curvature=float(self.weights @ self.y**2 / total),
        )

    @classmethod
    def of_classes(cls, loss: LossLike, labels: np.ndarray, weights: np.ndarray) -> "Objective":
        """One output for each of the labels 0, 1, …."""
        binary = cls.of(loss, np.where(labels == 0, 1.0, -1.0), CLASSIFICATION_LOSSES, weights)
        shares = np.bincount(labels.astype(int), weights) / len(labels)
        several = dataclasses.replace(
            binary, y=labels, shift=0.0, of_residual=False, outputs=len(shares)
        )
        if binary.name != "logistic":
            return dataclasses.replace(several, start=2 * shares - 1)
        start = np.log(shares) - np.log(shares).mean()
        return dataclasses.replace(several, start=start, curvature=0.5)

    @property
    def robust(self) -> bool:
        return self.scale > 0

    @property
    def indicators(self) -> np.ndarray:
        """(m, k), with several classes: whether each row is in each."""
        return self.y[:, None] == np.arange(self.outputs)

    def row_loss(self) -> Callable[..., Array]:
        """The loss for descent, whose target is a row's "y", "weight", "offset" and "index"."""
        if self.outputs == 1:
            return jax.tree_util.Partial(rowwise.adjusted, self.loss)
        if self.name == "logistic":
            return jax.tree_util.Partial(rowwise.adjusted, as_function(rowwise.softmax, "loss"))
        return jax.tree_util.Partial(rowwise.each_against_rest, self.loss)

    def rescale(self, predictions: np.ndarray) -> bool:
        """Give a robust loss the scale of these predictions' residuals, if that is clearly finer.

        Returns:
            Whether the loss changed.
        """
        sizes = np.abs(self.y - predictions)
        if np.average(self.y == 0, weights=self.weights) >= 0.5:
            # Most of y is one value. The median residual would shrink to 0, and the fit would give
            # up on all the other rows.
            scale = 1.2533 * float(np.average(sizes, weights=self.weights))
        else:
            scale = 1.4826 * weighted_median(sizes, self.weights)
        scale = max(scale, 1e-7 * weighted_median(np.abs(self.y), self.weights)) or 1.0
        if self.robust and scale > 0.9 * self.scale:
            return False
        self.scale = scale
        self.loss = _ROBUST[self.name](scale)
        self.curvature = 1 / scale if self.name == "smoothed_quantile" else 1.0
        return True

    def linearised(self) -> np.ndarray:
        """(m, k), responses that are roughly linear in the best predictor."""
        if self.outputs > 1:
            return self.indicators.astype(float)
        if self.name == "poisson":
            half_count = self.y[self.y > 0].min() / 2
            return (np.log(self.y + half_count) - self.offset)[:, None]
        return self.y[:, None]

    def terms(self, predictions: np.ndarray) -> LossTerms:
        """The unweighted loss and its derivatives, at (m,) predictions that lack the offset.

        With several classes the predictions are (m, k). So are the scores, and the curvatures,
        which are the diagonals of the rows' Hessians.
        """
        if self.outputs == 1 and self.name == "squared":
            residuals = self.y - predictions
            return LossTerms(loss=residuals**2 / 2, score=residuals, curvature=np.ones(len(self.y)))
        if self.outputs == 1:
            return rowwise.loss_terms(self.loss, predictions + self.offset, self.y)
        if self.name != "logistic":
            by_class = rowwise.loss_terms(self.loss, predictions, 2.0 * self.indicators - 1)
            return by_class._replace(loss=by_class.loss.sum(1))
        log_chances = special.log_softmax(predictions, axis=1)
        chances = np.exp(log_chances)
        return LossTerms(
            loss=-log_chances[self.indicators],
            score=self.indicators - chances,
            curvature=chances * (1 - chances),
        )
