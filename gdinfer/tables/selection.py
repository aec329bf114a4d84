"""Following the risk along the path, until it stops falling."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._flags import UNSTABLE, Flag
from gdinfer._reporting import raise_errors
from gdinfer.descent import Descent
from gdinfer.descent.inputs import Data, prepare
from gdinfer.inference.path import Path
from gdinfer.inference.run import unreported
from gdinfer.inference.validation import fold_starts, fold_step
from gdinfer.tables import rowwise

_CHUNK = 16  # steps between looks at the risk
_IMPRECISE_RISK = Flag.NOISY | Flag.POOR_APPROXIMATION
_FOLD_BUDGET = 4e6  # folds × entries of A, above which leave-one-out gives way to fewer folds


@dataclasses.dataclass
class Curve:
    """The risk by step, and the coefficients at its minimum.

    Attributes:
        risk: The estimated test error of each step.
        stderr: The standard error of the least.
        coefficients: Those of the best step.
        intercept: That of the best step.
        held_out: Each row's prediction at the best step, by a fit that did not see it.
        falling: Whether more steps would have helped.
        path: The run of `infer` that gave the risk, if one did.
        approach: Where the folds stood near the best step, or None for the start.
        imprecise: Whether the recursion flagged its own risk before the minimum was clear.
    """

    risk: np.ndarray
    stderr: float
    coefficients: np.ndarray
    intercept: np.ndarray
    held_out: np.ndarray
    falling: bool
    path: Path | None = None
    approach: Any = None
    imprecise: bool = False

    @property
    def best(self) -> int:
        return int(self.risk.argmin())


def still_falling(risk: np.ndarray) -> bool:
    """Whether the last third of the curve improved on the rest by more than a trifle."""
    if len(risk) < _CHUNK:
        return bool(risk.argmin() == len(risk) - 1)
    gain, fall = risk[: 2 * len(risk) // 3].min() - risk.min(), risk[0] - risk.min()
    # A Poisson loss may be negative, and one fitted to noiseless data tends to 0, so the fall is a scale too.
    return bool(gain > min(1e-3 * abs(risk.min()), 0.01 * fall) + 1e-10 * fall)


def inferred_curve(descent: Descent, A: Any, y: Any) -> Curve | None:
    """The curve of `infer` for independent features, up to any step where it is imprecise; or None if unstable."""
    path = jax.device_get(unreported(descent, prepare(descent, A, y, None, None, None)))
    raise_errors(path.flags)
    if (path.flags & UNSTABLE).any():
        return None
    sound = int(np.logical_and.accumulate(path.flags & _IMPRECISE_RISK == 0).sum())
    risk = path.risk[: max(sound, 1)]
    best, falling = risk.argmin(), still_falling(risk)
    found = path.iterates[best], path.intercepts[best], path.loo_predictions[best]
    imprecise = sound < len(path.risk) and (falling or sound < _CHUNK)
    return Curve(risk, float(path.risk_stderr[best]), *found, falling, path, imprecise=imprecise)


def fold_count(m: int, n: int) -> int:
    """Leave-one-out where it is cheap, and never fewer than 20 folds."""
    return min(m, max(20, int(_FOLD_BUDGET / (m * n))))


def assign_folds(y: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Deal the rows out at random within runs of similar y, so that every fold sees its whole range."""
    rng = np.random.default_rng(seed)
    order = np.lexsort((rng.random(len(y)), y))
    dealt = rng.permuted(np.tile(np.arange(folds), (-(-len(y) // folds), 1)), axis=1).ravel()
    fold = np.empty(len(y), int)
    fold[order] = dealt[: len(y)]
    return fold


@jax.jit
def _chunk(
    descent: Descent, data: Data, masks: Array, fold: Array, positions: Any, first: Array
) -> tuple[Any, ...]:
    """Some steps of every fold and, in the last row, of the descent on all the data."""

    def step(positions: Any, t: Array) -> tuple[Any, tuple[Array, ...]]:
        positions = fold_step(descent, data, masks, positions, t)
        predictions = positions.fitted[fold, jnp.arange(len(fold))]
        held_out = rowwise.values(descent.loss, predictions, data.y, t + 1)
        whole = jax.tree.map(lambda leaf: leaf[-1], positions)
        train_loss = rowwise.values(descent.loss, whole.fitted, data.y, t + 1).mean()
        stderr = held_out.std(ddof=1) / len(fold) ** 0.5
        iterate = whole.learner.iterate
        return positions, (
            held_out.mean(),
            stderr,
            train_loss,
            iterate.coefficients,
            iterate.offset,
            predictions,
        )

    return jax.lax.scan(step, positions, first + jnp.arange(_CHUNK))


def validated_curve(
    descent: Descent, A: Any, y: Any, fold: np.ndarray, start: Any = None
) -> Curve | None:
    """The curve of K-fold validation, stopped once it has stopped falling, or None if descent was unstable.

    `start` is the `approach` of an earlier curve on the same folds, to go on from.
    """
    data = prepare(descent, A, y, None, None, None)
    masks = jax.device_put((fold != np.arange(fold.max() + 2)[:, None]).astype(float))
    descent, fold = jax.device_put((descent, fold))
    positions = _starts(descent, data, masks) if start is None else start
    train = np.empty(0)
    curve = Curve(train, 0.0, train, train, train, True)
    for first in range(0, descent.steps, _CHUNK):
        before = positions if first else start
        positions, found = _chunk(descent, data, masks, fold, positions, first)
        risk, stderr, losses, iterates, intercepts, held_out = (
            np.asarray(x)[: descent.steps - first] for x in found
        )
        train = np.append(train, losses)
        if not np.isfinite(risk).all() or (
            start is None and train.max() > train[0] + 0.1 * abs(train[0])
        ):
            return None
        curve.risk = np.append(curve.risk, risk)
        if (best := curve.best - first) >= 0:
            # Going on from before the best step keeps the choice of stopping early, unless that is still far off.
            curve.stderr, curve.approach = (
                float(stderr[best]),
                before if risk[0] < 2 * risk[best] else positions,
            )
            curve.coefficients, curve.intercept, curve.held_out = (
                iterates[best],
                intercepts[best],
                held_out[best],
            )
        curve.falling = still_falling(curve.risk)
        if not curve.falling and first > 0:
            break
    return curve


@jax.jit
def _starts(descent: Descent, data: Data, masks: Array) -> Any:
    return fold_starts(descent, data, len(masks))
