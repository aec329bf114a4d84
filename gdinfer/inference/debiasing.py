"""From the records of a run to debiased iterates and held-out predictions, for each kind of design."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdinfer.descent import Descent
from gdinfer.diagnostics.design import covariance_flags
from gdinfer.inference.correlated import ColumnSpace, Correlated, invert
from gdinfer.onsager.probed import draw_probes, probe_traces
from gdinfer.onsager.recursion import lower_inverse


class Debiased(NamedTuple):
    """Each row of `estimates` is close to N(b μ*, σ² diag(scale²)), and `energy` estimates b²σ*²."""

    estimates: Array
    sigma: Array
    scale: Array
    energy: Array
    energy_stderr: Array


def _row_dots(left: Array, right: Array) -> Array:
    return jnp.einsum("tj,tj->t", left, right)


def _energy(total: Array, noise: Array, dimension: Array | int) -> tuple[Array, Array]:
    """Signal energy from a noncentral χ² mean `total`, of which `noise` is noise, and its standard error.

    Noise along the signal scales all coordinates alike. It is part of the bias, not an error in its estimate.
    """
    return total - noise, noise * jnp.sqrt(2 / dimension)


def debias(
    inverse: Array,
    points: Array,
    residuals: Array,
    gradients: Array,
    covariance: Array | None = None,
    precision: Array | None = None,
) -> Debiased:
    """Debias with τ̃⁻¹ = `inverse`, for independent features or a known covariance."""
    n = points.shape[1]
    scores, correction = inverse @ residuals, inverse @ gradients
    variance = _row_dots(scores, scores) / n
    if covariance is None or precision is None:
        estimates, scale = points - correction, jnp.ones(n, points.dtype)
        total = _row_dots(estimates, estimates) / n
    else:
        estimates, scale = points - correction @ precision, jnp.sqrt(jnp.diag(precision))
        total = _row_dots(estimates @ covariance, estimates) / n
    return Debiased(estimates, jnp.sqrt(variance), scale, *_energy(total, variance, n))


def _debias_projected(inverse: Array, points: Array, residuals: Array, A: Array, space: ColumnSpace) -> Debiased:
    """Debias with tr(PK)⁻¹ = `inverse`, for an unknown covariance."""
    (m, n), d = A.shape, space.freedom
    scores = inverse @ residuals
    estimates = points - d * (scores @ space.basis) @ space.solver.T
    left = space.remove(scores)
    variance = d * _row_dots(left, left)
    fitted = estimates @ A.T
    total = fitted.var(1) if space.intercept else _row_dots(fitted, fitted) / m
    # (AᵀA)⁻¹ d/n estimates Σ⁻¹, which puts σ and the scale in the units of the other designs.
    scale = jnp.where(space.identified, jnp.sqrt(_row_dots(space.solver, space.solver) * d / n), jnp.nan)
    energy, stderr = _energy(total, space.rank * variance / m, space.rank)
    stderr = jnp.sqrt(stderr**2 + 2 * (space.rank * variance / m) ** 2 / d)
    return Debiased(estimates, jnp.sqrt(variance * n / d), scale, energy, stderr)


def residual_freedom(design: Correlated | None, shape: tuple[int, ...], intercept: bool) -> int | None:
    """The rows left to estimate the noise from, where the covariance is unknown."""
    return None if design is None or design.covariance is not None else max(shape[0] - shape[1] - intercept, 0)


def probe_and_debias(
    descent: Descent,
    design: Correlated,
    A: Array,
    key: Array,
    points: Array,
    residuals: Array,
    gradients: Array,
    curvatures: Array,
    jacobians: Array,
) -> tuple[Array, Array, Debiased, Array | int]:
    """Return τ̃, ρ̃, the debiased iterates and the design's flags for correlated features."""
    m, n = A.shape
    probes = draw_probes(key, design.probes, m, A.dtype)
    space = ColumnSpace.of(A, descent.intercept) if residual_freedom(design, A.shape, descent.intercept) else None
    traces = probe_traces(descent, A, curvatures, jacobians, probes, space.remove(probes) if space else probes)
    inverse = lower_inverse(traces.residual)
    flags: Array | int = 0
    if design.covariance is not None:
        covariance = design.covariance.astype(A.dtype)
        precision = invert(covariance)
        debiased = debias(n * inverse, points, residuals, gradients, covariance, precision)
        flags = covariance_flags(A, covariance, precision)
    elif space is not None:
        projected = jnp.tril(traces.projected, -1) + jnp.diag(curvatures @ (1 - space.leverage))
        debiased = _debias_projected(lower_inverse(projected), points, residuals, A, space)
    else:
        unknown = jnp.full(len(points), jnp.nan, A.dtype)
        sigma = debias(n * inverse, points, residuals, gradients).sigma
        debiased = Debiased(points * jnp.nan, sigma, points[0] * jnp.nan, unknown, unknown)
    return traces.residual / n, traces.fitted @ inverse, debiased, flags
