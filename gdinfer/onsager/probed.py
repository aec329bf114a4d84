"""The Onsager matrices of correlated features, measured on the actual A with random probes."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from gdinfer._arrays import at, finite_or_zero, put
from gdinfer.descent import Descent
from gdinfer.onsager.linearisation import point_index

TANGENTS = 48  # pushed through A together: enough for a fast product, few enough to skip most zeros


class Traces(NamedTuple):
    """(T, T) traces of the responses at step t to a perturbation of the predictions at step s.

    Attributes:
        residual: tr K, for K = ∂u_t/∂ε.
        fitted: tr H, for H = ∂(Aμ^t)/∂ε.
        projected: tr PK, for the projection P of `probe_traces`; tr K without one.
    """

    residual: Array
    fitted: Array
    projected: Array


def probe_count(probes: int | None, rows: int) -> int:
    return min(rows, -(-4000 // rows) if probes is None else probes)


def draw_probes(key: Array, probes: int | None, rows: int, dtype: Any) -> Array:
    """Vectors ε with E εεᵀ = I. With as many as rows they are a basis, and the traces exact."""
    number = probe_count(probes, rows)
    if number == rows:
        return jnp.eye(rows, dtype=dtype) * rows**0.5
    return jax.random.rademacher(key, (number, rows), dtype)


def probe_traces(
    descent: Descent, A: Array, curvatures: Array, jacobians: Array, probes: Array, projected: Array
) -> Traces:
    """Push one tangent per probe and source step through the linearised descent.

    Source steps are taken a few at a time, each group from its own first step on, so memory does not
    grow with T. The intercept is one number and is treated as a known offset.

    Args:
        descent: The algorithm.
        A: The design.
        curvatures: (T, m), the ℓ of each step.
        jacobians: (T, k + 1, k, n), the update's derivatives at each step.
        probes: (P, m).
        projected: (P, m), the probes after a projection.
    """
    steps, (number, rows), arrays = descent.steps, probes.shape, jacobians.shape[2]
    chex.assert_shape([curvatures, jacobians], (steps, ...))
    chex.assert_equal_shape([probes, projected])
    group = max(1, min(TANGENTS // number, -(-steps // 4)))
    groups = -(-steps // group)
    pulled = probes @ A

    def one_group(first: Array) -> Array:
        sources = first + jnp.arange(group)

        def one_step(t: Array, carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            tangents, traces = carry
            predictions = (tangents[point_index(descent)] @ A.T).reshape(group, number, rows)
            residuals = at(curvatures, t) * (predictions + (sources == t)[:, None, None] * probes)
            inputs = [*tangents, descent.step_size_at(t).astype(A.dtype) * (residuals.reshape(-1, rows) @ A)]
            tangents = [
                sum(
                    (at(jacobians, t)[a, b] * inputs[a] for a in range(arrays)),
                    at(jacobians, t)[-1, b] * inputs[-1],
                )
                for b in range(arrays)
            ]
            pairs = ((residuals, probes), (tangents[0], pulled), (residuals, projected))
            found = jnp.stack([response.reshape(group, -1) @ probe.ravel() for response, probe in pairs])
            return tangents, put(traces, t, found / number)

        start = [jnp.zeros((group * number, A.shape[1]), A.dtype)] * arrays
        return lax.fori_loop(first, steps, one_step, (start, jnp.zeros((steps, 3, group), A.dtype)))[1]

    traces = lax.map(one_group, jnp.arange(groups) * group).transpose(2, 1, 0, 3).reshape(3, steps, -1)
    return Traces(*jnp.tril(finite_or_zero(traces[:, :, :steps])))
