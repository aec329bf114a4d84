"""Laying a `Theory` over a `Path`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import numeric, traced
from gdinfer._flags import Flag
from gdinfer._kernels import by_output, finite_or_zero
from gdinfer._steps import step_numbers
from gdinfer.inference.path import Path
from gdinfer.onsager.recursion import Solved
from gdinfer.state_evolution.theory import Theory


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """How far a `Path` is from a `Theory`.

    Each distance is ‖estimate − theory‖/‖theory‖ in the Frobenius norm, over the steps that both kept and
    found valid. `oracle_debiased` and `w` need every step, and are NaN if either was made with `record`. With
    `outputs=k` they gain a last axis.

    Attributes:
        tau: The distance of τ.
        rho: The distance of ρ.
        sigma: The distance of σ, without the steps whose curvature is flat or singular.
        risk: The distance of the risk.
        oracle_debiased: (T, n), the debiased iterates built with the population τ.
        w: (T, n), Han and Xu's W^t, whose coordinates are close to N(0, `cov_w`); None without the signal.
        heads: The distance of the head, with all its numbers together; None without a head.
    """

    tau: Array
    rho: Array
    sigma: Array
    risk: Array
    oracle_debiased: Array
    w: Array | None
    heads: Array | None = None

    def __repr__(self) -> str:
        names = [
            name
            for name in ("tau", "rho", "sigma", "risk", "heads")
            if getattr(self, name) is not None
        ]
        distances = ", ".join(f"{name} {getattr(self, name)}" for name in names)
        return f"Comparison(relative distances: {distances})"


def compare(path: Path, theory: Theory, *, signal: Any = None) -> Comparison:
    """Compare inference on data with the theory of the same `Descent`. W^t needs the true `signal`."""
    if not isinstance(path, Path) or not isinstance(theory, Theory):
        raise TypeError("compare takes a Path and then a Theory.")
    found, expected = step_numbers(path), step_numbers(theory)
    alike = found.ndim == expected.ndim == 1 and path.tau.shape[2:] == theory.tau.shape[2:]
    if not alike or not (
        traced(found, expected) or np.asarray(found)[-1] == np.asarray(expected)[-1]
    ):
        raise ValueError(
            f"The path's tau has shape {path.tau.shape} and the theory's {theory.tau.shape}, with other outputs or "
            "another last step. Use one Descent for both, and jax.vmap for batches."
        )
    if [x.shape[1:] for x in jax.tree.leaves(path.heads)] != [
        x.shape[1:] for x in jax.tree.leaves(theory.heads)
    ]:
        raise ValueError(
            "The path and the theory have heads of different shapes. Use one Descent for both."
        )
    if signal is not None:
        signal, n, indices = (
            numeric(signal, "signal"),
            path.points.shape[1],
            theory.signal.shape[1:],
        )
        if signal.shape != (n, *indices) and (signal.shape, indices) != ((n, 1), ()):
            raise ValueError(
                f"signal has shape {signal.shape}, but needs one row per coefficient: {(n, *indices)}."
            )
    return _compare(path, theory, found, expected, signal)


def _numbers(heads: Any) -> Array:
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(heads)], 1)


@jax.jit
@jax.default_matmul_precision("highest")
def _compare(
    path: Path, theory: Theory, steps: Array, theory_steps: Array, signal: Array | None
) -> Comparison:
    T, k = len(steps), path.outputs or 1
    rows = jnp.minimum(jnp.searchsorted(theory_steps, steps), len(theory_steps) - 1)
    shared = theory_steps[rows] == steps
    valid = shared & path.valid & theory.valid[rows]
    curved = (path.flags | theory.flags[rows]) & (Flag.FLAT | Flag.IDENTICAL_UNITS) == 0

    def blocks(matrix: Array) -> Array:
        return matrix.reshape(T, T, k, k)

    def distance(found: Array, expected: Array, counted: Array = valid) -> Array:
        found, expected = (
            jnp.where(counted.T, values.T, 0).ravel() for values in (found, expected)
        )
        return jnp.linalg.norm(found - expected) / jnp.linalg.norm(expected)

    tau, rho, tau_tilde = (
        blocks(matrix[rows][:, rows]) for matrix in (theory.tau, theory.rho, theory.tau_unscaled)
    )
    points, gradients = (jax.vmap(by_output)(values) for values in (path.points, path.gradients))
    complete = (shared & (steps == jnp.arange(1, T + 1))).all()

    def by_coordinate(values: Array) -> Array:
        return jnp.where(complete, values.swapaxes(1, 2).reshape(path.points.shape), jnp.nan)

    def substitute(solved: Solved, t: Array) -> tuple[Solved, Array]:
        row = tau_tilde[t].swapaxes(0, 1).astype(gradients.dtype)
        solved, (correction,) = solved.extend(t, row, gradients[t])
        return solved, correction

    corrections = jax.lax.scan(substitute, Solved.start(T, gradients[0]), jnp.arange(T))[1]
    w = None
    if signal is not None:
        w = path.step_sizes[:, None, None] * gradients - jnp.einsum(
            "tsij,sjn->tin", tau, finite_or_zero(points)
        )
        w = by_coordinate(
            w - theory.delta[rows].reshape(T, k, -1) @ by_output(signal).astype(w.dtype)
        )
    return Comparison(
        distance(blocks(path.tau), tau, valid[:, None] & shared),
        distance(blocks(path.rho), rho, valid[:, None] & shared),
        distance(path.sigma, theory.sigma[rows], valid & curved),
        distance(path.risk, theory.risk[rows]),
        by_coordinate(points - corrections),
        w,
        None
        if path.heads is None
        else distance(_numbers(path.heads), _numbers(theory.heads)[rows]),
    )
