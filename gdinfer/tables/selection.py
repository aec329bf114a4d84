"""One run of descent with folds, followed until its risk stops falling."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gdinfer import prox
from gdinfer.descent import Descent
from gdinfer.inference.path import Path
from gdinfer.inference.run import advance, start
from gdinfer.inference.state import State
from gdinfer.intervals.designs import Correlated
from gdinfer.tables.compiling import padded, padded_size, run_compiled
from gdinfer.tables.objective import Objective
from gdinfer.tables.preconditioning import Preconditioned

_STRETCH = 16  # steps between looks at the risk
_MOST_RECORDED = 2**22  # held-out predictions in the result of one call


@dataclasses.dataclass
class Run:
    """The data of a run. Rows of weight 0 and columns of zeros may pad them to a common size.

    Attributes:
        objective: What is minimised.
        coordinates: The design before padding.
        A: The design, on the device.
        targets: The rows' responses, weights and offsets.
        folds: Row i is in fold i mod `folds`.
        debiases: Whether the run's own debiased iterates are wanted.
        covariance: For those, the features' covariance, or None if they are independent.
    """

    objective: Objective
    coordinates: Preconditioned
    A: Array
    targets: dict[str, Array]
    folds: int
    debiases: bool
    covariance: Correlated | None

    @classmethod
    def of(
        cls,
        objective: Objective,
        coordinates: Preconditioned,
        folds: int,
        *,
        debiases: bool = False,
        covariance: Correlated | None = None,
    ) -> "Run":
        m, n = coordinates.design.shape
        # Debiasing rests on the distribution of the entries of A, which padding would change.
        rows = m if debiases else padded_size(m)
        columns = n if debiases else padded_size(n)
        targets = {
            "y": padded(objective.y, (rows,), objective.y[0]),
            "weight": padded(objective.weights, (rows,), 0.0),
            "offset": padded(objective.offset, (rows,), objective.offset[0]),
            "index": padded(np.arange(m), (rows,), 0),
        }
        return cls(
            objective=objective,
            coordinates=coordinates,
            A=jax.device_put(padded(coordinates.design, (rows, columns), 0.0)),
            targets=jax.device_put(targets),
            folds=rows if folds == m else folds,
            debiases=debiases,
            covariance=covariance if debiases else None,
        )

    def descent(self, steps: range, alpha: float | None, l1_ratio: float) -> Descent:
        """Some steps of accelerated descent on the mean loss plus scikit-learn's elastic net.

        The step size rises to its full value over five steps, so that the path starts with strong
        shrinkage. Momentum is damped more than Nesterov's, whose overshoot along strong directions
        cost up to 5% in test error on real tables.

        Args:
            steps: Their indices, counted from 0.
            alpha: The penalty's strength, or None for no penalty.
            l1_ratio: The share of ℓ1 in it.
        """
        objective = self.objective
        m, n = self.coordinates.design.shape
        columns = self.A.shape[1]
        squared_norm = self.coordinates.squared_norm
        index = np.array(steps)
        penalty = None
        if alpha is not None:
            sparse = m * l1_ratio / n**0.5
            ridge = m * (1 - l1_ratio) / n
            stretch = padded(self.coordinates.stretch, (columns,), 1.0)
            penalty = prox.elastic_net(
                alpha * (sparse + ridge) * stretch, sparse / (sparse + ridge)
            )
        return Descent(
            objective.row_loss(),
            steps=len(steps),
            step_size=2.0 ** np.minimum(index - 5, 0) / (objective.curvature * squared_norm),
            prox=penalty,
            momentum=index / (index + 10),
            intercept=True,
            intercept_init=objective.start,
            # The columns are centred, so the intercept can take a full step of its own.
            intercept_rate=squared_norm * columns / m,
            outputs=objective.outputs if objective.outputs > 1 else None,
        )


class _Steps(NamedTuple):
    """The fields of a `Path` that the fit needs. What is not returned is not computed."""

    risk: Array
    train_loss: Array
    iterates: Array
    intercepts: Array
    held_out: Array
    path: Path | None


def _start(
    descent: Descent, A: Array, y: dict[str, Array], covariance: Correlated | None, *, folds: int
) -> State:
    return start(descent, A, y, folds=folds, design=covariance)


def _advance(
    descent: Descent, state: State, A: Array, y: dict[str, Array], *, whole: bool
) -> tuple[State, _Steps]:
    state, path = advance(descent, state, A, y)
    return state, _Steps(
        risk=path.risk,
        train_loss=path.train_loss,
        iterates=path.iterates,
        intercepts=path.intercepts,
        held_out=path.loo_predictions,
        path=path if whole else None,
    )


@dataclasses.dataclass
class FittedStep:
    """One step of a run, without the padding.

    Attributes:
        coefficients: (n,) or (n, k), on the standardised design.
        intercept: A number, or (k,).
        held_out: (m,) or (m, k), each row's prediction by the fit that did not see its fold.
        path: If the run debiases, a stretch of it that holds this step.
        row: The step's row in `path`.
    """

    coefficients: np.ndarray
    intercept: np.ndarray
    held_out: np.ndarray
    path: Path | None
    row: int

    @classmethod
    def of(cls, run: Run, steps: _Steps, row: int) -> "FittedStep":
        m, n = run.coordinates.design.shape
        return cls(
            coefficients=run.coordinates.expand(np.asarray(steps.iterates)[row, :n].copy()),
            intercept=np.asarray(steps.intercepts)[row].copy(),
            held_out=np.asarray(steps.held_out)[row, :m].copy(),
            path=steps.path,
            row=row,
        )


@dataclasses.dataclass
class Curve:
    """The risk by step, and the steps that matter.

    Attributes:
        risk: The estimated test error of each step.
        best: The step of least risk.
        for_inference: The step whose held-out predictions are debiased.
        falling: Whether more steps would have helped.
        approach: For a robust loss, the state shortly before the best step; None for the start.
    """

    risk: np.ndarray
    best: FittedStep
    for_inference: FittedStep
    falling: bool
    approach: State | None


def still_falling(risk: np.ndarray) -> bool:
    """Whether the last third of the curve improved on the rest by more than a trifle."""
    if len(risk) < _STRETCH:
        return bool(risk.argmin() == len(risk) - 1)
    gain = risk[: 2 * len(risk) // 3].min() - risk.min()
    fall = risk[0] - risk.min()
    # A Poisson loss may be negative, and a loss on noiseless data tends to 0, so the whole fall is
    # a scale too.
    return bool(gain > min(1e-3 * abs(risk.min()), 0.01 * fall) + 1e-10 * fall)


def _inference_step(risk: np.ndarray, labels: bool) -> int:
    """The step of least risk; for classes, among those before the risk has halved.

    Every step gives valid intervals if many rows have a score. Once classes are all but separated,
    only the few rows near the boundary do.
    """
    if not labels:
        return int(risk.argmin())
    early = np.logical_and.accumulate(risk >= risk[0] - abs(risk[0]) / 2)
    return int(risk[early].argmin())


def follow(
    run: Run,
    *,
    alpha: float | None,
    l1_ratio: float,
    max_steps: int,
    labels: bool,
    resume: State | None = None,
) -> Curve | None:
    """Descend until the risk has stopped falling. Returns None if descent was unstable.

    Args:
        run: The data.
        alpha: The penalty's strength, or None.
        l1_ratio: The share of ℓ1 in it.
        max_steps: The most steps to take.
        labels: Whether y is a class.
        resume: The `approach` of an earlier curve of this run, to go on from.
    """
    rows = len(run.A)
    to_mean = rows / len(run.objective.y)  # from a mean over the padded rows to one over the real
    small = _STRETCH * rows * run.objective.outputs <= _MOST_RECORDED
    length = _STRETCH if small else 1
    donate = None if run.objective.robust else 1  # a robust fit goes back to an earlier state
    state = resume
    if state is None:
        descent = run.descent(range(length), alpha, l1_ratio)
        state = run_compiled(_start, descent, run.A, run.targets, run.covariance, folds=run.folds)

    risk = np.empty(0)
    train_loss = np.empty(0)
    approach = None
    for first in range(0, max_steps, length):
        before = state if run.objective.robust else None
        descent = run.descent(range(first, first + length), alpha, l1_ratio)
        state, steps = run_compiled(
            _advance, descent, state, run.A, run.targets, donate=donate, whole=run.debiases
        )
        risk = np.append(risk, to_mean * np.asarray(steps.risk))[:max_steps]
        train_loss = np.append(train_loss, steps.train_loss)[:max_steps]
        rose = train_loss.max() > train_loss[0] + 0.1 * abs(train_loss[0])
        if not np.isfinite(risk).all() or (rose and resume is None):
            return None
        if risk.argmin() >= first:
            best = FittedStep.of(run, steps, int(risk.argmin()) - first)
            # Going on from before the best step keeps the choice of stopping early, unless that
            # step is still far off.
            far_off = run.objective.robust and risk[first] >= 2 * risk.min()
            approach = state if far_off else before
        inference_row = _inference_step(risk, labels) - first
        if inference_row >= 0:
            for_inference = FittedStep.of(run, steps, inference_row)
        if len(risk) > _STRETCH and len(risk) % _STRETCH == 0 and not still_falling(risk):
            break
    return Curve(
        risk=risk,
        best=best,
        for_inference=for_inference,
        falling=still_falling(risk),
        approach=approach,
    )
