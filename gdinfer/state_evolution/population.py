"""One population of particles: what it is given, and how its steps become `Estimates`.

There are two ways to evolve it. `particles` runs the Onsager recursion, which needs derivatives,
and `lazy_descent` runs descent on a lazily drawn matrix, which needs none.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import by_output, root
from gdinfer._recording import Recording
from gdinfer._types import PyTree
from gdinfer.descent import Descent
from gdinfer.descent.update import Parameters
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.recursion import paper_rows
from gdinfer.state_evolution.features import Features
from gdinfer.state_evolution.gaussians import inner_products
from gdinfer.state_evolution.theory import Estimates


class Layout(NamedTuple):
    """What fixes the compiled program.

    Attributes:
        n: The number of features, if an argument told it.
        width: The number of sample particles in a population, and of coordinate particles.
        length: How many coordinates the update sees at a time.
        populations: How many there are.
        memory: The recursion's; None for descent on a lazily drawn matrix.
        recording: The steps to keep.
        debias: "residuals" or "held_out", the debiased iterate whose b and σ are predicted.
    """

    n: int | None
    width: int
    length: int
    populations: int
    memory: Memory | None
    recording: Recording
    debias: str


class Problem(NamedTuple):
    """What a population is given.

    Attributes:
        signal: (particles,) or (particles, k*), the coordinates of μ*.
        init: (particles,) or (particles, k), those of μ⁰.
        ratio: φ = m/n.
        features: Their covariance.
    """

    signal: Array
    init: Array
    ratio: Array
    features: Features


class Snapshot(NamedTuple):
    """The particles after a step. Where T of them are stacked, every array gains a first axis.

    Attributes:
        iterate: The parameters, with a coefficient for each coordinate particle.
        u: (k, particles), the negative slopes of the loss that the step used.
        fitted: (particles,) or (particles, k), the predictions for the training rows.
        held_out: Those for new rows with the same responses.
        risk: The mean loss of `held_out`.
        train_loss: The mean loss of `fitted`.
        flags: What is wrong with the step.
    """

    iterate: Parameters
    u: Array
    fitted: Array
    held_out: Array
    risk: Array
    train_loss: Array
    flags: Array


class DebiasedLaw(NamedTuple):
    """A row of the debiased iterate is normal, with mean `bias` @ μ*_j and this covariance.

    Attributes:
        bias: (k, k*).
        covariance: (k, k).
    """

    bias: Array
    covariance: Array


class History(NamedTuple):
    """What a population found at its T kept steps.

    Attributes:
        snapshots: Stacked by step.
        rows: (T, 2, T, k, k), the blocks of τ̃ and of ρ̃.
        delta: (T, k, k*), δ̃.
        debiased: The law of the debiased iterate, stacked by step. None if it is yet to be found
            from the held-out predictions.
        indices: (k*, particles), each sample particle's products with the signal.
        targets: Their responses.
    """

    snapshots: Snapshot
    rows: Array
    delta: Array
    debiased: DebiasedLaw | None
    indices: Array
    targets: PyTree


def estimates_of(
    descent: Descent, problem: Problem, recording: Recording, history: History
) -> Estimates:
    """The population's estimates, in the shapes and the convention of the paper."""
    snapshots = history.snapshots
    debiased = history.debiased
    assert debiased is not None
    steps, k, width = snapshots.u.shape
    chex.assert_shape(history.rows, (steps, 2, steps, k, k))
    row = descent.prediction_shape
    sizes = descent.step_size_at(recording.numbers - 1).astype(problem.signal.dtype)

    def rows_of_step(blocks: Array, size: Array) -> tuple[Array, Array]:
        return paper_rows(descent, blocks, size, sizes)

    def by_signal(blocks: Array) -> Array:
        return blocks if row or problem.signal.ndim > 1 else blocks[:, 0, 0]

    tau, rho = jax.vmap(rows_of_step)(history.rows, sizes)
    iterates = jax.vmap(by_output)(snapshots.iterate.coefficients)
    signal = by_output(problem.signal)
    vectors = jnp.concatenate([signal, by_output(problem.init), iterates.reshape(-1, width)])
    vectors = problem.features.times_root(vectors)
    moves = (sizes[:, None, None] * snapshots.u).reshape(-1, width)
    cov_w = problem.ratio * inner_products(moves, moves)
    variances = jnp.diagonal(debiased.covariance, axis1=1, axis2=2)

    estimation_error = jnp.full_like(sizes, jnp.nan)
    if len(signal) == k:
        estimation_error = ((iterates - signal[None]) ** 2).mean(2).sum(1)
    heads = None
    if descent.head_layout is not None:
        heads = descent.head_layout.filled(snapshots.iterate.head, constants=False)

    return Estimates(
        tau=tau,
        rho=rho,
        delta=by_signal(sizes[:, None, None] * history.delta),
        bias=by_signal(debiased.bias.swapaxes(1, 2)),
        sigma=root(variances).reshape(steps, *row),
        risk=snapshots.risk,
        train_loss=snapshots.train_loss,
        estimation_error=estimation_error,
        overlap=by_signal(jnp.tensordot(iterates, signal.T, 1) / width),
        intercepts=jax.vmap(lambda iterate: iterate.offset)(snapshots.iterate),
        tau_unscaled=history.rows[:, 0].reshape(tau.shape),
        cov_z=inner_products(vectors, vectors),
        cov_w=cov_w.reshape(steps, k, steps, k).swapaxes(1, 2).reshape(tau.shape),
        covariance=debiased.covariance.reshape(steps, *row, *row),
        heads=heads,
    )
