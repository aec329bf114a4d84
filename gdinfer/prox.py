"""Built-in proximal operators: scalar functions `(x, step_size)`.

Each returns the z that minimises (z − x)²/2 + step_size · penalty(z). A parameter may be a number
or hold one value per coordinate.

>>> float(l1(0.5)(2.0, 1.0))
1.5
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import nonnegative, parameter, traced
from gdinfer._functions import Function, as_function
from gdinfer._kernels import quotient, root


def _l1(x: Array, step_size: Array, strength: Array) -> Array:
    threshold = step_size * strength
    # Written so that the derivative is 1, as it should be, at x = threshold = 0.
    return jnp.where(jnp.abs(x) < threshold, 0, x - jnp.sign(x) * threshold)


def l1(strength: ArrayLike) -> Function:
    """The penalty strength · |x|."""
    return Function(
        {"strength": nonnegative(strength, "strength")}, _l1, "l1", kinked=True, nonexpansive=True
    )


def _group_l1(x: Array, step_size: Array, strength: Array) -> Array:
    threshold = step_size * strength
    norm = root(jnp.sum(jnp.square(x)))
    return jnp.where(norm < threshold, 0, x - x * quotient(threshold, norm))


def group_l1(strength: ArrayLike) -> Function:
    """The penalty strength · ‖x‖, where x holds one feature's coefficients for all outputs.

    It drops a feature from all outputs at once.
    """
    return Function(
        {"strength": nonnegative(strength, "strength")},
        _group_l1,
        "group_l1",
        kinked=True,
        nonexpansive=True,
    )


def _l2(x: Array, step_size: Array, strength: Array) -> Array:
    return x / (1 + step_size * strength)


def l2(strength: ArrayLike) -> Function:
    """The penalty strength · x²/2."""
    return Function({"strength": nonnegative(strength, "strength")}, _l2, "l2", nonexpansive=True)


def _elastic_net(x: Array, step_size: Array, strength: Array, l1_ratio: Array) -> Array:
    return _l2(_l1(x, step_size, strength * l1_ratio), step_size, strength * (1 - l1_ratio))


def elastic_net(strength: ArrayLike, l1_ratio: ArrayLike = 0.5) -> Function:
    """The penalty strength · (l1_ratio · |x| + (1 − l1_ratio) · x²/2)."""
    parameters = {
        "strength": nonnegative(strength, "strength"),
        "l1_ratio": parameter(l1_ratio, "l1_ratio", lambda r: (r >= 0) & (r <= 1), "from 0 to 1"),
    }
    return Function(parameters, _elastic_net, "elastic_net", kinked=True, nonexpansive=True)


def _box(x: Array, step_size: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def box(lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Function:
    """The constraint lower ≤ x ≤ upper."""
    low = parameter(lower, "lower", lambda x: x < np.inf, "a number or -inf")
    high = parameter(upper, "upper", lambda x: x > -np.inf, "a number or inf")
    if not traced(low, high) and np.any(low > high):
        raise ValueError("The box is empty: lower exceeds upper. Swap them.")
    return Function({"lower": low, "upper": high}, _box, "box", kinked=True, nonexpansive=True)


def _hard_threshold(x: Array, step_size: Array, strength: Array) -> Array:
    threshold = root(2 * step_size * strength)
    return jnp.where(jnp.abs(x) < threshold, 0, x)


def hard_threshold(strength: ArrayLike) -> Function:
    """The penalty of `strength` for each coefficient that is not 0.

    The prox sets x to 0 where |x| < √(2 · step_size · strength), and keeps it elsewhere. It jumps
    at that threshold, so inference needs `folds=`.
    """
    parameters = {"strength": nonnegative(strength, "strength")}
    return Function(
        parameters, _hard_threshold, "hard_threshold", known_continuous=False, kinked=True
    )


def _mcp(x: Array, step_size: Array, strength: Array, gamma: Array) -> Array:
    continuous = step_size < gamma
    inner = _l1(x, step_size, strength) / jnp.where(continuous, 1 - step_size / gamma, 1)
    edge = strength * jnp.where(continuous, gamma, jnp.sqrt(step_size * gamma))
    return jnp.where(jnp.abs(x) >= edge, x, jnp.where(continuous, inner, 0))


def mcp(strength: ArrayLike, gamma: ArrayLike = 3.0) -> Function:
    """The minimax concave penalty.

    Unless the step size is below `gamma` its prox jumps, and inference then needs `folds=`.
    """
    parameters = {
        "strength": nonnegative(strength, "strength"),
        "gamma": parameter(
            gamma, "gamma", lambda g: np.isfinite(g) & (g > 0), "positive and finite"
        ),
    }
    return Function(parameters, _mcp, "mcp", known_continuous=False, kinked=True)


def _scad(x: Array, step_size: Array, strength: Array, gamma: Array) -> Array:
    size = jnp.abs(x)
    soft = _l1(x, step_size, strength)
    continuous = step_size < gamma - 1
    unpenalised = size >= gamma * strength

    numerator = (gamma - 1) * x - jnp.sign(x) * gamma * step_size * strength
    middle = numerator / jnp.where(continuous, gamma - 1 - step_size, 1)
    shrunk = jnp.where(size <= (1 + step_size) * strength, soft, middle)
    short_step = jnp.where(unpenalised, x, shrunk)

    # With a longer step the middle piece is concave, and the minimum lies in one of the outer two.
    soft_cost = (soft - x) ** 2 / 2 + step_size * strength * jnp.abs(soft)
    flat_cost = step_size * strength**2 * (gamma + 1) / 2
    long_step = jnp.where(unpenalised & (flat_cost <= soft_cost), x, soft)
    return jnp.where(continuous, short_step, long_step)


def scad(strength: ArrayLike, gamma: ArrayLike = 3.7) -> Function:
    """The smoothly clipped absolute deviation (SCAD) penalty.

    Unless the step size is below `gamma` − 1 its prox jumps, and inference then needs `folds=`.
    """
    parameters = {
        "strength": nonnegative(strength, "strength"),
        "gamma": parameter(
            gamma, "gamma", lambda g: np.isfinite(g) & (g > 2), "finite and above 2"
        ),
    }
    return Function(parameters, _scad, "scad", known_continuous=False, kinked=True)


def _from_penalty(x: Array, step_size: Array, penalty: Function, strength: Array) -> Array:
    x = jnp.asarray(x, jnp.result_type(x, 1.0))
    slope = jnp.vectorize(jax.grad(lambda z: penalty(z)))

    def forward(z: Array) -> Array:
        return (z + step_size * strength * slope(z)).astype(x.dtype)

    def solve(excess: Callable[[Array], Array], start: Array) -> Array:
        """Widen a bracket around the start, bisect it, and finish with one Newton step."""

        def too_short(radius: Array) -> Array:
            misses_root = (excess(start - radius) > 0) | (excess(start + radius) < 0)
            return misses_root & jnp.isfinite(radius)

        radius = jax.lax.while_loop(
            lambda r: too_short(r).any(),
            lambda r: jnp.where(too_short(r), 2 * r, r),
            jnp.abs(start) + 1,
        )

        def halve(i: Array, z: Array) -> Array:
            return z - jnp.sign(excess(z)) * jnp.ldexp(radius, -i - 1)

        near = jax.lax.fori_loop(0, jnp.finfo(x.dtype).nmant * 3 // 4, halve, start)
        value, derivative = jax.jvp(excess, (near,), (jnp.ones_like(near),))
        return near - value / derivative

    # Differentiating ρ takes the prox's second derivative, so the root is differentiated
    # implicitly, which works to any order.
    return jax.lax.custom_root(
        lambda z: forward(z) - x, x, solve, lambda linear, y: y / linear(jnp.ones_like(y))
    )


def from_penalty(penalty: Callable[[Array], Array], strength: ArrayLike = 1.0) -> Function:
    """The prox of strength · penalty(x), found numerically.

    `penalty` may be any twice differentiable scalar function.
    """
    parameters = {
        "penalty": as_function(penalty, "penalty"),
        "strength": nonnegative(strength, "strength"),
    }
    return Function(parameters, _from_penalty, "from_penalty", known_continuous=False)
