"""State evolution with no derivatives: descent itself, on a lazily drawn Gaussian matrix.

`_take_step` is `descent.step.descend`, with the matrix's two products in place of those with A.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import by_output, by_unit
from gdinfer._types import PyTree
from gdinfer.descent.description import Clock, Descent
from gdinfer.descent.rows import derivatives, row_losses, step_weights
from gdinfer.descent.step import Position, moved_position, whole_gradient
from gdinfer.diagnostics.populations import LazyMonitor, LazyStepInfo
from gdinfer.models import Model
from gdinfer.state_evolution.by_parts import onsager_coefficients
from gdinfer.state_evolution.copies import Copies
from gdinfer.state_evolution.gaussians import orthonormalise
from gdinfer.state_evolution.information import Truth
from gdinfer.state_evolution.lazy_matrix import LazyMatrix, fresh_noise
from gdinfer.state_evolution.population import History, Layout, Problem, Snapshot


class _Rows(NamedTuple):
    """The sample particles, which stand for the rows of A.

    Attributes:
        y: Their responses.
        directions: (k*, particles), the standard normals behind their products with the signal.
        others: (k, particles), independent standard normals, for the predictions of new rows.
        key: For the minibatches.
    """

    y: PyTree
    directions: Array
    others: Array
    key: Array


class _Run(NamedTuple):
    """A population between two steps. `position` holds the predictions, and the first copy."""

    matrix: LazyMatrix
    copies: Copies
    position: Position
    monitor: LazyMonitor


def _start(
    descent: Descent, model: Model, problem: Problem, layout: Layout, key: Array
) -> tuple[Truth, _Rows, _Run]:
    noise_key, lattice_key, forward_key, backward_key, batch_key = jax.random.split(key, 5)
    k = descent.outputs or 1
    columns = [by_output(problem.signal), by_output(problem.init)]
    given = problem.features.times_root(jnp.concatenate(columns))
    signal = given[:-k].T.reshape(problem.signal.shape)
    truth = Truth.draw(model, signal, noise_key, lattice_key, spare=1)
    y = truth.respond(truth.indices)

    # Predictions for new rows need k more normals. The first is from the lattice, the most even.
    vectors = (descent.steps + 1) * k
    against = jnp.concatenate([truth.independent_of_draws(y), truth.spare])
    draws = fresh_noise(forward_key, vectors + k - 1, against)
    ones = jnp.ones((1, layout.width), given.dtype)
    matrix = LazyMatrix.blank(
        forward_noise=jnp.concatenate([truth.directions, draws[:vectors]]),
        backward_noise=fresh_noise(backward_key, vectors - k, jnp.concatenate([ones, given])),
        ratio=problem.ratio,
    )
    matrix, product = matrix.times(given)

    copies = Copies.start(descent, problem.init, layout.length)
    learner = copies.first
    fitted = by_unit(product.values[-k:], descent.outputs) + learner.iterate.offset[None]
    rows = _Rows(
        y=y,
        directions=truth.directions,
        others=jnp.concatenate([truth.spare, draws[vectors:]]),
        key=batch_key,
    )
    run = _Run(
        matrix=matrix,
        copies=copies,
        position=Position(learner=learner, fitted=fitted, at_point=fitted),
        monitor=LazyMonitor.start(descent, problem.init, fitted, y, sized=layout.n is not None),
    )
    return truth, rows, run


def _new_row_products(rows: _Rows, coefficients: Array) -> Array:
    """(k, particles) products of new rows with an iterate, from its (k, any) coefficients.

    The basis begins with the signal. The rest of the iterate matters only through its Gram matrix.
    """
    columns = len(rows.directions)
    rest = coefficients[:, columns:]
    _, factor = orthonormalise(rest * rest.shape[1] ** 0.5)
    return coefficients[:, :columns] @ rows.directions + factor @ rows.others


def _take_step(
    descent: Descent, problem: Problem, rows: _Rows, run: _Run, t: Array
) -> tuple[_Run, Snapshot]:
    features = problem.features
    outputs = descent.outputs
    before = run.position
    tick = descent.tick(Clock(step=t, age=t, entry=t), problem.ratio.dtype)

    # The samples give the gradient.
    weights = step_weights(descent, None, rows.key, t, before.fitted)
    head = before.learner.point.head
    found = derivatives(descent, before.at_point, rows.y, head, weights, t, second_order=False)
    u = -by_output(found.slope)
    matrix, backward = run.matrix.transpose_times(u)
    in_coefficients = -by_unit(features.times_root(backward.values), outputs)
    gradient = whole_gradient(descent, found, in_coefficients, len(found.slope) / problem.ratio)

    # The coordinates give the predictions.
    copies = run.copies.updated(descent, gradient, tick)
    iterate = copies.iterate
    matrix, forward = matrix.times(features.times_root(by_output(iterate.coefficients)))
    position = moved_position(descent, before, copies.first, by_unit(forward.values, outputs), tick)
    held_out = by_unit(_new_row_products(rows, forward.coefficients), outputs)
    held_out += iterate.offset[None]
    train_loss = row_losses(descent, position.fitted, rows.y, iterate.head, t).mean()
    risk = row_losses(descent, held_out, rows.y, iterate.head, t).mean()

    # Record.
    info = LazyStepInfo(
        tick=tick,
        gradient=gradient,
        before=run.copies.iterate.coefficients,
        after=iterate.coefficients,
        train_loss=train_loss,
        risk=risk,
        mismatch=jnp.maximum(forward.mismatch, backward.mismatch),
    )
    monitor = run.monitor.check(descent, info)
    run = _Run(matrix=matrix, copies=copies, position=position, monitor=monitor)
    snapshot = Snapshot(
        iterate=iterate,
        u=u,
        fitted=position.fitted,
        held_out=held_out,
        risk=risk,
        train_loss=train_loss,
        flags=monitor.flags,
    )
    return run, snapshot


def evolve(descent: Descent, model: Model, problem: Problem, layout: Layout, key: Array) -> History:
    """Run descent on one population."""
    truth, rows, first = _start(descent, model, problem, layout, key)

    def step(run: _Run, t: Array) -> tuple[_Run, Snapshot]:
        return _take_step(descent, problem, rows, run, t)

    last, snapshots = layout.recording.run(step, first)
    onsager_rows, delta = onsager_coefficients(descent, last.matrix, layout.recording.numbers - 1)
    return History(
        snapshots=snapshots,
        rows=onsager_rows,
        delta=delta,
        debiased=None,
        indices=truth.indices,
        targets=rows.y,
    )
