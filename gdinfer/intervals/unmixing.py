"""From debiased coefficients near N(μ*_j B, covariance) to estimates of μ*_j.

B is the (k*, k) bias matrix, for k outputs and a signal of k* columns.
"""

from types import ModuleType
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from gdinfer._arguments import numeric, require_finite, traced
from gdinfer._kernels import quotient, root
from gdinfer._types import Numeric
from gdinfer.intervals.class_strength import Calibration, class_bias
from gdinfer.intervals.evidence import Evidence


class Unmixed(NamedTuple):
    """An estimate whose variance, at the true value μ, is noise² + uncertainty² · (μ + shift)².

    The error of B carries each of a feature's coefficients into the others. `shift` and part of
    `noise` stand for that. The shapes are those of one step.

    Attributes:
        estimate: (n, k*).
        noise: (n, k*).
        uncertainty: (1, k*), the relative standard error that B contributes.
        shift: (n, k*).
        bias: (k*, k), B.
        resolved: False where B cannot be told from a singular matrix.
    """

    estimate: Array
    noise: Array
    uncertainty: Array
    shift: Array
    bias: Array
    resolved: Array


def _full_row_rank(bias: Numeric, module: ModuleType) -> Array:
    """Whether each matrix has full row rank beyond rounding. `module` is numpy or jax.numpy."""
    norms = module.linalg.norm(bias, axis=-1, keepdims=True)
    normalised = bias / module.where(norms > 0, norms, 1)
    least = module.linalg.svd(normalised, compute_uv=False)[..., -1]
    return least > 100 * module.finfo(bias.dtype).eps


def bias_matrices(bias: ArrayLike, steps: int, k: int, dtype: DTypeLike) -> Array:
    """(T, k*, k) from a number, a matrix, or one of either per step."""
    values = numeric(bias, "bias")
    values = jnp.asarray(values, dtype) if traced(values) else np.asarray(values, dtype)
    require_finite(values, "bias")
    matrices = values
    if values.ndim < 2:
        identity = np.eye(k, dtype=dtype)
        matrices = values[..., None, None] * np.expand_dims(identity, tuple(range(values.ndim)))
    if matrices.shape[:-2] not in ((), (steps,)) or matrices.shape[-1] != k or matrices.size == 0:
        raise ValueError(
            f"bias has shape {values.shape}, but there are {steps} steps and {k} outputs. Give a "
            f"number, or a matrix of shape (k*, {k}) with a row for each column of the signal, or "
            "one of either per step."
        )
    if matrices.shape[-2] > k:
        raise ValueError(
            f"bias has {matrices.shape[-2]} rows, but {k} outputs cannot tell so many columns of "
            "the signal apart. Fit at least as many outputs, or use feature_pvalues(), which "
            "needs no bias."
        )
    if not traced(matrices) and not _full_row_rank(matrices, np).any():
        raise ValueError(
            "bias is singular, so the outputs do not determine every column of the signal. Its "
            "rows must be independent and not 0; feature_pvalues() needs no bias."
        )
    return jnp.broadcast_to(matrices, (steps, *matrices.shape[-2:]))


def _right_inverse(bias: Array, covariance: Array) -> Array:
    """The (k, k*) inverse that passes on the least noise: generalised least squares."""
    if len(bias) == len(covariance):
        return jnp.linalg.inv(bias)
    # Any right inverse is unbiased, so a ridge that guards against a singular covariance costs
    # only a little width.
    ridge = jnp.finfo(bias.dtype).eps ** 0.5 * jnp.diag(covariance)
    regularised = covariance + jnp.diag(jnp.where(ridge > 0, ridge, 1))
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(regularised)).T
    basis, triangle = jnp.linalg.qr((bias @ whiten).T)
    return whiten @ basis @ jnp.linalg.inv(triangle).T


def _one_step(
    debiased: Array,
    covariance: Array,
    scores: Array | None,
    bias: Array | None,
    scale: Array,
    known: Calibration | None,
) -> Unmixed:
    """Estimate the signal from one step's debiased iterate.

    Args:
        debiased: (n, k).
        covariance: (k, k), of the noise in a feature's debiased coefficients, at scale 1.
        scores: (m, k), needed only with `known`.
        bias: (k*, k), or None to estimate it from `known`.
        scale: (n,), each feature's factor on the noise.
        known: The multinomial model's calibration, if the bias is not given.
    """
    n, k = debiased.shape
    chex.assert_shape(covariance, (k, k))
    chex.assert_shape(scale, (n,))
    estimated = None
    if known is not None:
        assert scores is not None
        estimated = class_bias(known, debiased, scores)
        bias = estimated.value
    assert bias is not None
    resolved = _full_row_rank(bias, jnp)
    inverse = jnp.where(resolved, _right_inverse(bias, covariance), jnp.nan)
    estimate = debiased @ inverse
    estimate_covariance = inverse.T @ covariance @ inverse
    squared_scale = scale[:, None] ** 2
    variance = squared_scale * jnp.diag(estimate_covariance)[None]
    if estimated is None:
        return Unmixed(
            estimate=estimate,
            noise=root(variance),
            uncertainty=jnp.zeros_like(variance[:1]),
            shift=jnp.zeros_like(variance),
            bias=bias,
            resolved=resolved,
        )

    # Complete the square in a coefficient's own value. The feature's other coefficients are
    # estimates, whose noise is taken out again.
    errors = estimated.relative_errors(inverse)
    crossed = jnp.einsum("llb->lb", errors)
    own = jnp.diag(crossed)
    slopes = quotient(crossed, own[:, None])
    others = errors - crossed[:, :, None] * slopes[:, None]
    from_noise = squared_scale * (others * estimate_covariance[None]).sum((1, 2))[None]
    from_others = jnp.einsum("ja,lab,jb->jl", estimate, others, estimate) - from_noise
    second_order = (errors * estimate_covariance[None]).sum((1, 2))
    return Unmixed(
        estimate=estimate,
        noise=root(variance + jnp.maximum(from_others, 0)),
        uncertainty=root(own)[None],
        shift=estimate @ (slopes - jnp.eye(len(bias), dtype=bias.dtype)).T,
        bias=bias,
        resolved=resolved & (second_order <= jnp.diag(estimate_covariance)).all(),
    )


def unmix(path: Evidence, bias: Array | None, known: Calibration | None) -> Unmixed:
    """Estimate the signal at every step, with a (T, k*, k) bias or one estimated from `known`."""
    if path.flags.ndim > 1:  # a stack of paths, from `vmap`
        stacked = known is not None and known.pull.ndim > 2
        return jax.vmap(unmix, (0, None, 0 if stacked else None))(path, bias, known)
    debiased = path.debiased
    covariance = path.covariance
    scores = path.scores
    if path.outputs is None:
        assert scores is not None
        debiased = debiased[..., None]
        covariance = path.sigma[:, None, None] ** 2
        scores = scores[..., None]
    assert covariance is not None
    scale = jnp.broadcast_to(path.scale_by_step, debiased.shape[:2])
    every_step = jax.vmap(_one_step, (0, 0, 0, 0, 0, None))
    return every_step(debiased, covariance, scores, bias, scale, known)
