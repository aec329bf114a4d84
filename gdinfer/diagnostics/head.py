"""By how much a trained head lowers the estimated risk.

The recursion takes the head as known, so a held-out prediction still uses a head that has seen its
row. Leaving out row i would move the head's number j by about r_j g_ij / m, where g_ij is the row's
gradient. The response r_j grows with the learning rate, until it reaches one over the curvature.
The risk is then too low by Σ_j r_j mean(g_ij²) / m, which at convergence is Takeuchi's correction.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import Function, over_rows
from gdinfer._kernels import finite_or_zero, quotient
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent
from gdinfer.descent.rows import HeadLeaves, row_derivatives
from gdinfer.diagnostics.effects import Overfit
from gdinfer.diagnostics.info import StepInfo


def initial_response(head: HeadLeaves) -> Array | None:
    """(p,) zeros for a head of p numbers, or None without a head."""
    return jnp.zeros_like(_flat(head)) if head else None


def _flat(leaves: HeadLeaves | list[Array]) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


def _learning_rates(info: StepInfo) -> Array:
    """(p,), how far each number moved per unit of the mean gradient; 0 where it is frozen.

    The rate is measured and not read from the `Descent`, so that it holds for any optimiser.
    """
    transition = info.transition
    m = len(transition.after.fitted)
    before = transition.before.learner.iterate.head
    after = transition.after.learner.iterate.head
    rates = []
    for old, new, gradient in zip(before, after, transition.derivatives.head, strict=True):
        rate = m * jnp.sqrt(quotient(jnp.sum((new - old) ** 2), jnp.sum(gradient**2)))
        rates.append(jnp.where(new == old, 0, rate))
    return _flat(rates)


def head_error(descent: Descent, y: PyTree, info: StepInfo, response: Array) -> tuple[Array, Array]:
    """The head's (p,) `response` after this step, and by how much the step's risk is too low."""
    assert info.held_out is not None
    head = info.transition.after.learner.iterate.head
    t = info.transition.tick.step

    def one_row(loss: Function, prediction: Array, target: PyTree) -> PyTree:
        return row_derivatives(descent, loss, prediction, target, head, t)

    slope, curvature, by_head = over_rows(one_row, descent.loss, info.held_out.predictions, y)
    m = len(slope)
    squares = _flat([jnp.mean(leaf**2, 0) for leaf in by_head])
    # Curvature and squared gradient have one ratio in all parameters of a likelihood. That of the
    # predictions is at hand, and spares the head's own Hessian.
    traces = jax.vmap(jnp.trace)(curvature)
    per_square = quotient(traces.sum(), jnp.sum(slope**2))
    head_curvature = squares * jnp.maximum(per_square, 0)

    # The head sees only the batch, and only the part of a residual that the coefficients leave.
    overfit = Overfit.of(descent, y, info)
    rates = _learning_rates(info) * descent.batch_fraction * (1 - overfit.leverage)
    response = finite_or_zero((response + rates) / (1 + rates * head_curvature))
    # A row has as many residuals as its curvature has rank: one for a network's k units, and k for
    # k responses. All n × k coefficients share the degrees of freedom that absorb them.
    rank = jnp.maximum(quotient(traces @ traces, jnp.sum(curvature**2)), 1)
    share = jnp.minimum(overfit.leverage * m * rank / info.change.size, 1)
    feedback = overfit._replace(fitted_share=share).feedback
    return response.astype(squares.dtype), feedback * (response @ squares) / m
