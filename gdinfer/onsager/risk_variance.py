"""The part of the risk's error that comes from the rows sharing one fit.

With H the held-out losses and c_s the mean over rows of H′ · u_s,

    Var(estimate − truth) = Var(H) / m + tr(N²) / n²,     N = Σ_s c_s ∂μ^t/∂g_s.

A second pass of descent finds N times a few random vectors, as tangents.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdinfer._kernels import by_output, each_times, finite_or_zero, quotient
from gdinfer._keys import derived_key
from gdinfer._roughness import roughness, with_derivative
from gdinfer.descent.description import Clock, Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.rows import step_weights
from gdinfer.descent.step import Position, descend, initial_position
from gdinfer.descent.update import extrapolate
from gdinfer.onsager.linearisation import iterate_components, state_components
from gdinfer.onsager.probed import draw_probes, pushed_forward
from gdinfer.onsager.recursion import weight_of
from gdinfer.onsager.twins import Twins, update_jacobian

_PROBED = 1000  # random signs in all, which puts the standard error within a few percent


class FirstPass(NamedTuple):
    """What correlated features need of the run itself, at every step s up to t.

    Attributes:
        held_out: (T, m) or (T, m, k), the held-out predictions.
        rho: (T,) or (T, k, k), the paper's ρ[t, s].
    """

    held_out: Array
    rho: Array


class _SecondPass(NamedTuple):
    """The second pass between two steps. The last three serve correlated features only.

    Attributes:
        position: That of descent.
        twins: They find the slope of an optimiser's first jump.
        tangents: (components, k · probes, n), of the learner's state.
        own_iterate: (k, k), the response of a row's prediction to the impulses in that same row.
        own_point: The same at the next gradient point.
        onsager_term: (k, k · probes, m), the tangent of the Onsager term of step t.
    """

    position: Position
    twins: Twins | None
    tangents: Array
    own_iterate: Array
    own_point: Array
    onsager_term: Array


def metric_slopes(values: Callable[[Array], Array], predictions: Array, may_jump: bool) -> Array:
    """(k, m), H′ at the (k, m) predictions.

    A jump is spread over the rows within a narrow window of it.
    """
    slopes = finite_or_zero(jax.grad(lambda p: values(p).sum())(predictions))
    if not may_jump:
        return slopes

    def jumps(direction: Array) -> Array:
        centre = direction @ predictions
        window = 0.5 * centre.std() * len(centre) ** -0.2
        low = centre - window
        high = centre + window

        def moved(x: Array) -> Array:
            return values(predictions + jnp.outer(direction, x - centre))

        size = roughness(with_derivative(moved), low, high).jump
        return quotient(size * jnp.sign(moved(high) - moved(low)), 2 * window)

    return slopes + lax.map(jumps, jnp.eye(len(predictions), dtype=predictions.dtype))


def shared_variance(
    descent: Descent, data: Data, slopes: Array, steps: Array, correlated: FirstPass | None
) -> Array:
    """tr(N²) / n² after so many steps, given the (k, m) slopes H′.

    With independent features, perturb each g_s by c_s times random signs. With correlated ones the
    perturbation must have their covariance, and the response be read on a new row. So perturb u_s,
    keep each row from feeling its own perturbation, and read the held-out predictions.
    """
    A = data.A
    m, n = A.shape
    k = len(slopes)
    key = derived_key(jax.random.key(0) if data.key is None else data.key, -3)
    number = -(-_PROBED // (k * min(m, n)))
    probes = draw_probes(key, number, n if correlated is None else m, A.dtype)

    def times_probes(block: Array) -> Array:
        return (block[:, :, None, None] * probes[None, None]).reshape(k, -1, probes.shape[1])

    def one_step(t: Array, before: _SecondPass) -> _SecondPass:
        tick = descent.tick(Clock(step=t, age=t, entry=t), A.dtype)
        weights = step_weights(descent, data.weights_at(t), data.key, t, A)
        transition = descend(descent, A, data.y, weights, before.position, tick)
        slope, curvature, _ = transition.derivatives
        assert curvature is not None
        jacobian, twins, _ = update_jacobian(descent, transition.update, before.twins, jnp.int32(0))
        after = before._replace(position=transition.after, twins=twins)
        perturbation = times_probes(-by_output(slope) @ slopes.T / m)
        predictions = before.tangents[:k] @ A.T
        if correlated is None:
            g = each_times(-curvature, predictions) @ A + perturbation
            return after._replace(tangents=pushed_forward(tick, jacobian, before.tangents, g))

        u = each_times(-curvature, predictions - times_probes(before.own_point)) + perturbation
        own = by_output(transition.after.fitted - correlated.held_out[t]) @ slopes.T / m
        rho_tilde = correlated.rho[t].reshape(k, k) * weight_of(tick.step_size)
        return after._replace(
            tangents=pushed_forward(tick, jacobian, before.tangents, u @ A),
            own_iterate=own,
            own_point=extrapolate(descent, own, before.own_iterate, tick),
            onsager_term=before.onsager_term + jnp.tensordot(rho_tilde, u, 1),
        )

    position = initial_position(descent, A, data.init)
    components = len(state_components(descent, position.learner))
    first = _SecondPass(
        position=position,
        twins=Twins.start(descent, position.learner, 1),
        tangents=jnp.zeros((components, k * len(probes), n), A.dtype),
        own_iterate=jnp.zeros((k, k), A.dtype),
        own_point=jnp.zeros((k, k), A.dtype),
        onsager_term=jnp.zeros((k, k * len(probes), m), A.dtype),
    )
    last = lax.fori_loop(jnp.int32(0), steps, one_step, first)
    response = last.tangents[iterate_components(descent)]
    if correlated is not None:
        response = response @ A.T - last.onsager_term
    blocks = response.reshape(k, k, len(probes), -1)
    return (blocks * blocks.swapaxes(0, 1)).sum((0, 1)).mean() / blocks.shape[-1]
