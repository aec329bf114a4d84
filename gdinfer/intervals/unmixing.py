"""From debiased rows near N(μ*_j B, covariance) to estimates of μ*_j, for a (k*, k) matrix B."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import numeric, require_finite, traced
from gdinfer._kernels import quotient, root
from gdinfer.intervals.class_strength import Calibration, class_bias
from gdinfer.intervals.debiasing import Evidence


class Unmixed(NamedTuple):
    """An estimate whose variance, at the true value μ, is noise² + uncertainty² · (μ + shift)².

    The error of B carries each of a feature's coefficients into the others. `shift` and part of `noise` stand for that.
    `resolved` is False where B cannot be told from a singular matrix.
    """

    estimate: Array
    noise: Array
    uncertainty: Array
    shift: Array
    bias: Array
    resolved: Array


def _independent_rows(bias: Any, module: Any) -> Any:
    """Whether the rows are independent beyond rounding, whatever their sizes."""
    sizes = module.linalg.norm(bias, axis=-1, keepdims=True)
    least = module.linalg.svd(bias / module.where(sizes > 0, sizes, 1), compute_uv=False)[..., -1]
    return least > 100 * module.finfo(bias.dtype).eps


def bias_matrices(bias: Any, steps: int, k: int, dtype: Any) -> Array:
    """(T, k*, k) from a number, a matrix, or one of either per step."""
    bias = numeric(bias, "bias")
    bias = jnp.asarray(bias, dtype) if traced(bias) else np.asarray(bias, dtype)
    given = bias.shape
    require_finite(bias, "bias")
    if bias.ndim < 2:
        bias = bias[..., None, None] * np.eye(k, dtype=dtype)
    if bias.shape[:-2] not in ((), (steps,)) or bias.shape[-1] != k or not bias.size:
        raise ValueError(
            f"bias has shape {given}, but there are {steps} steps and {k} outputs. Give a number, or a matrix of shape "
            f"(k*, {k}) with a row for each column of the signal, or one of either per step."
        )
    if bias.shape[-2] > k:
        raise ValueError(
            f"bias has {bias.shape[-2]} rows, but {k} outputs cannot tell so many columns of the signal apart. "
            "Fit at least as many outputs, or use feature_pvalues(), which needs no bias."
        )
    if not traced(bias) and not _independent_rows(bias, np).any():
        raise ValueError(
            "bias is singular, so the outputs do not determine every column of the signal. Its rows must be "
            "independent and not 0; feature_pvalues() needs no bias."
        )
    return jnp.broadcast_to(bias, (steps, *bias.shape[-2:]))


def _right_inverse(bias: Array, covariance: Array) -> Array:
    """The (k, k*) inverse that passes on the least noise: generalised least squares."""
    if len(bias) == len(covariance):
        return jnp.linalg.inv(bias)
    # Any right inverse is unbiased, so a ridge that guards against a singular covariance costs only a little width.
    ridge = jnp.finfo(bias.dtype).eps ** 0.5 * jnp.diag(covariance)
    whiten = jnp.linalg.inv(
        jnp.linalg.cholesky(covariance + jnp.diag(jnp.where(ridge > 0, ridge, 1)))
    ).T
    basis, triangle = jnp.linalg.qr((bias @ whiten).T)
    return whiten @ basis @ jnp.linalg.inv(triangle).T


def _one_step(
    debiased: Array, covariance: Array, scores: Any, bias: Any, scale: Array, known: Any
) -> Unmixed:
    estimated = None if known is None else class_bias(known, debiased, scores)
    bias = bias if estimated is None else estimated.value
    resolved = _independent_rows(bias, jnp)
    inverse = jnp.where(resolved, _right_inverse(bias, covariance), jnp.nan)
    estimate, spread, squares = (
        debiased @ inverse,
        inverse.T @ covariance @ inverse,
        scale[:, None] ** 2,
    )
    variance = squares * jnp.diag(spread)
    if estimated is None:
        return Unmixed(
            estimate,
            root(variance),
            jnp.zeros_like(variance[:1]),
            jnp.zeros_like(variance),
            bias,
            resolved,
        )

    # Complete the square in a coefficient's own value. The others are estimates, whose noise is taken out again.
    errors, eye = estimated.relative_errors(inverse), jnp.eye(len(bias), dtype=bias.dtype)
    crossed = jnp.einsum("llb->lb", errors)
    own = jnp.diag(crossed)
    slopes = quotient(crossed, own[:, None])
    others = errors - crossed[:, :, None] * slopes[:, None]
    leak = jnp.einsum("ja,lab,jb->jl", estimate, others, estimate) - squares * (
        others * spread
    ).sum((1, 2))
    resolved &= ((errors * spread).sum((1, 2)) <= jnp.diag(spread)).all()
    noise = root(variance + jnp.maximum(leak, 0))
    return Unmixed(estimate, noise, root(own)[None], estimate @ (slopes - eye).T, bias, resolved)


def unmix(path: Evidence, bias: Array | None, known: Calibration | None) -> Unmixed:
    """For every step, with the given (T, k*, k) bias or else with the one that `known` estimates."""
    if path.flags.ndim > 1:
        return jax.vmap(unmix, (0, None, 0 if known is not None and known.pull.ndim > 2 else None))(
            path, bias, known
        )
    debiased, covariance, scores = path.debiased, path.covariance, path.scores
    if path.outputs is None:
        assert scores is not None
        debiased, covariance, scores = (
            debiased[..., None],
            path.sigma[:, None, None] ** 2,
            scores[..., None],
        )
    assert covariance is not None
    return jax.vmap(_one_step, (0, 0, 0, 0, None, None))(
        debiased, covariance, scores, bias, path.scale, known
    )
