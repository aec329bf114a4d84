"""Comparing a `Path`, from one data set, with a `Theory`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import numeric, traced
from gdinfer._flags import Flag
from gdinfer._kernels import by_output, finite_or_zero
from gdinfer._steps import step_numbers
from gdinfer._types import PyTree
from gdinfer.inference.path import Path
from gdinfer.onsager.recursion import Solved
from gdinfer.state_evolution.theory import Theory


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """How far a `Path` is from a `Theory`.

    Each distance is ‖estimate − theory‖/‖theory‖ in the Frobenius norm, over the steps that both
    kept and found valid, and over the entries that the theory gives.

    `oracle_debiased` and `w` need the whole of τ. They are NaN if either result was made with
    `record`, or the theory with `derivatives=False`. With `outputs=k` they gain a last axis.

    Attributes:
        tau: The distance of τ; None for a path from folds, which has no τ.
        rho: The distance of ρ; None likewise.
        sigma: The distance of σ, without the steps whose curvature is flat or singular. None if
            the path and the theory differ in `debias`, since each choice has its own σ.
        risk: The distance of the risk.
        oracle_debiased: (T, n), the paper's debiased iterates, built with the theory's τ.
        w: (T, n), Han and Xu's W^t, whose coordinates are close to N(0, `cov_w`); None without
            the signal.
        heads: The distance of the head, with all its numbers together; None without a head.
    """

    tau: Array | None
    rho: Array | None
    sigma: Array | None
    risk: Array
    oracle_debiased: Array
    w: Array | None
    heads: Array | None = None

    def __repr__(self) -> str:
        distances = {name: getattr(self, name) for name in ("tau", "rho", "sigma", "risk", "heads")}
        shown = ", ".join(f"{name} {x}" for name, x in distances.items() if x is not None)
        return f"Comparison(relative distances: {shown})"


def compare(path: Path, theory: Theory, *, signal: ArrayLike | None = None) -> Comparison:
    """Compare inference on one data set with the theory of the same `Descent`.

    Args:
        path: From `infer`, with or without folds.
        theory: From `solve`.
        signal: The true coefficients, which only `Comparison.w` needs.
    """
    if not isinstance(path, Path) or not isinstance(theory, Theory):
        raise TypeError("compare takes a Path and then a Theory.")
    _require_same_descent(path, theory)
    checked_signal = None
    if signal is not None:
        checked_signal = numeric(signal, "signal")
        shape = (path.points.shape[1], *theory.signal.shape[1:])
        accepted = [shape, (*shape, 1)] if len(shape) == 1 else [shape]
        if checked_signal.shape not in accepted:
            raise ValueError(
                f"signal has shape {checked_signal.shape}, but needs one row per coefficient: "
                f"{shape}."
            )
    return _compare(path, theory, step_numbers(path), step_numbers(theory), checked_signal)


def _require_same_descent(path: Path, theory: Theory) -> None:
    path_steps = step_numbers(path)
    theory_steps = step_numbers(theory)
    alike = path_steps.ndim == theory_steps.ndim == 1
    alike = alike and path.sigma.shape[1:] == theory.sigma.shape[1:]
    if alike and not traced(path_steps, theory_steps):
        alike = bool(np.asarray(path_steps)[-1] == np.asarray(theory_steps)[-1])
    if not alike:
        raise ValueError(
            f"The path's sigma has shape {path.sigma.shape} and the theory's {theory.sigma.shape}, "
            "with other outputs or another last step. Use one Descent for both, and jax.vmap for "
            "batches."
        )

    def head_shapes(heads: PyTree) -> list[tuple[int, ...]]:
        return [leaf.shape[1:] for leaf in jax.tree.leaves(heads)]

    if head_shapes(path.heads) != head_shapes(theory.heads):
        raise ValueError(
            "The path and the theory have heads of different shapes. Use one Descent for both."
        )


def _distance(found: Array, expected: Array, counted: Array) -> Array:
    """The relative distance, over the entries that a mask on the leading axes counts."""
    counted = jnp.expand_dims(counted, range(counted.ndim, expected.ndim)) & ~jnp.isnan(expected)
    found = jnp.where(counted, found, 0).ravel()
    expected = jnp.where(counted, expected, 0).ravel()
    return jnp.linalg.norm(found - expected) / jnp.linalg.norm(expected)


def _head_numbers(heads: PyTree) -> Array:
    """(T, all the numbers of a head)."""
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(heads)], axis=1)


def _oracle_debiased(points: Array, gradients: Array, tau_tilde: Array) -> Array:
    """The (T, k, n) points less τ̃⁻¹ times the gradients, for (T, T, k, k) blocks of τ̃."""

    def substitute(solved: Solved, t: Array) -> tuple[Solved, Array]:
        row = tau_tilde[t].swapaxes(0, 1).astype(gradients.dtype)
        solved, (correction,) = solved.extend(t, row, gradients[t])
        return solved, correction

    steps = len(points)
    _, corrections = jax.lax.scan(substitute, Solved.start(steps, gradients[0]), jnp.arange(steps))
    return points - corrections


@jax.jit
@jax.default_matmul_precision("highest")
def _compare(
    path: Path, theory: Theory, steps: Array, theory_steps: Array, signal: Array | None
) -> Comparison:
    kept = len(steps)
    k = path.outputs or 1
    # The theory's row for each of the path's steps, if it kept that step.
    rows = jnp.minimum(jnp.searchsorted(theory_steps, steps), len(theory_steps) - 1)
    shared = theory_steps[rows] == steps
    valid = shared & path.valid & theory.valid[rows]

    def blocks(matrix: Array) -> Array:
        return matrix[rows][:, rows].reshape(kept, kept, k, k)

    def matrix_distance(found: Array | None, expected: Array) -> Array | None:
        if found is None:
            return None
        counted = valid[:, None] & shared[None]
        return _distance(found.reshape(kept, kept, k, k), blocks(expected), counted)

    sigma = None
    if path.debias == (theory.debias or "residuals"):
        curved = (path.flags | theory.flags[rows]) & (Flag.FLAT | Flag.IDENTICAL_UNITS) == 0
        sigma = _distance(path.sigma, theory.sigma[rows], valid & curved)
    heads = None
    if path.heads is not None:
        heads = _distance(_head_numbers(path.heads), _head_numbers(theory.heads)[rows], valid)

    has_every_step = (shared & (steps == jnp.arange(1, kept + 1))).all()
    has_whole_tau = has_every_step & (theory.derivatives is not False)

    def by_coordinate(values: Array) -> Array:
        return jnp.where(has_whole_tau, values.swapaxes(1, 2).reshape(path.points.shape), jnp.nan)

    points = jax.vmap(by_output)(path.points)
    gradients = jax.vmap(by_output)(path.gradients)
    w = None
    if signal is not None:
        moves = path.step_sizes[:, None, None] * gradients
        onsager_terms = jnp.einsum("tsij,sjn->tin", blocks(theory.tau), finite_or_zero(points))
        delta = theory.delta[rows].reshape(kept, k, -1)
        signal_terms = jnp.tensordot(delta, by_output(signal).astype(moves.dtype), 1)
        w = by_coordinate(moves - onsager_terms - signal_terms)
    oracle_debiased = _oracle_debiased(points, gradients, blocks(theory.tau_unscaled))
    return Comparison(
        tau=matrix_distance(path.tau, theory.tau),
        rho=matrix_distance(path.rho, theory.rho),
        sigma=sigma,
        risk=_distance(path.risk, theory.risk[rows], valid),
        oracle_debiased=by_coordinate(oracle_debiased),
        w=w,
        heads=heads,
    )
