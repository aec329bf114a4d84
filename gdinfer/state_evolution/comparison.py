"""Laying a `Theory` over a `Path`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import finite_or_zero
from gdinfer.inference.inputs import vector
from gdinfer.inference.path import Path
from gdinfer.onsager.recursion import lower_inverse
from gdinfer.state_evolution.theory import Theory


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """How far a `Path` is from a `Theory`.

    Each distance is ‖estimate − theory‖/‖theory‖ in the Frobenius norm, over the steps valid in both.

    Attributes:
        tau: The distance of τ.
        rho: The distance of ρ.
        sigma: The distance of σ.
        risk: The distance of the risk.
        oracle_debiased: (T, n), the debiased iterates built with the population τ.
        w: (T, n), Han and Xu's W^t, whose coordinates are close to N(0, `cov_w`); None without the signal.
    """

    tau: Array
    rho: Array
    sigma: Array
    risk: Array
    oracle_debiased: Array
    w: Array | None

    def __repr__(self) -> str:
        distances = ", ".join(f"{name} {getattr(self, name)}" for name in ("tau", "rho", "sigma", "risk"))
        return f"Comparison(relative distances: {distances})"


def compare(path: Path, theory: Theory, *, signal: Any = None) -> Comparison:
    """Compare inference on data with the theory of the same `Descent`. W^t needs the true `signal`."""
    if not isinstance(path, Path) or not isinstance(theory, Theory):
        raise TypeError("compare takes a Path and then a Theory.")
    if path.tau.shape != theory.tau.shape or path.tau.ndim != 2:
        raise ValueError(
            f"The path's tau has shape {path.tau.shape} and the theory's {theory.tau.shape}. Use one Descent "
            "for both, and jax.vmap for batches."
        )
    valid = path.valid & theory.valid

    def distance(name: str) -> Array:
        found, expected = (jnp.where(valid, getattr(result, name).T, 0) for result in (path, theory))
        return jnp.linalg.norm(found - expected) / jnp.linalg.norm(expected)

    moves = path.step_sizes[:, None] * path.gradients
    oracle = path.points - lower_inverse(jnp.asarray(theory.tau_unscaled)) @ path.gradients
    w = None
    if signal is not None:
        signal = vector(signal, "signal", moves.shape[1], "coefficient", moves.dtype)
        w = moves - theory.tau @ finite_or_zero(path.points) - theory.delta[:, None] * signal
    return Comparison(distance("tau"), distance("rho"), distance("sigma"), distance("risk"), oracle, w)
