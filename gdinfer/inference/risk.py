"""`risk_interval`: how far the estimated test error may be from the true one.

Rows share one fit, so their held-out losses H are dependent. With c_s the mean over rows of H′ · u_s,

    Var(estimate − truth) = Var(H) / m + tr(N²) / n²,     N = Σ_s c_s ∂μ^t/∂g_s.

A second pass of descent finds N times a few random vectors, as tangents.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdinfer._arguments import count, traced
from gdinfer._functions import Function, as_function, over_rows, scalar_value, static
from gdinfer._kernels import by_output, by_unit, each_times, finite_or_zero, quotient, root
from gdinfer._keys import derived_key
from gdinfer._roughness import roughness, with_derivative
from gdinfer._steps import row_of
from gdinfer.descent.description import Clock, Descent, tabulated
from gdinfer.descent.inputs import Data, prepare
from gdinfer.descent.rows import step_weights
from gdinfer.descent.step import Position, descend, initial_position
from gdinfer.descent.update import extrapolate
from gdinfer.inference.driver import compiled
from gdinfer.inference.path import Path
from gdinfer.inference.run import infer
from gdinfer.intervals.confidence import critical_value, require_level
from gdinfer.intervals.designs import Correlated
from gdinfer.onsager.linearisation import (
    iterate_components,
    linearise,
    state_components,
    update_map,
)
from gdinfer.onsager.probed import draw_probes, push
from gdinfer.onsager.recursion import weight_of
from gdinfer.onsager.twins import Twins

_PROBED = 1000  # random signs in all, which puts the standard error within a few percent


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RiskInterval:
    """A confidence interval for the true test error of one step's fit.

    Attributes:
        estimate: The path's risk at that step.
        stderr: The standard deviation of its gap to the true test error.
        lower: The interval's lower end.
        upper: Its upper end. For a metric that is never negative, the two are symmetric on a log scale.
        step: The step, counted from 1.
        valid: False if that step's results cannot be used.
        level: The confidence level.
    """

    estimate: Array
    stderr: Array
    lower: Array
    upper: Array
    step: Array
    valid: Array
    level: float = static()

    def __repr__(self) -> str:
        if traced(self) or getattr(self.estimate, "ndim", None) != 0:
            return "RiskInterval(...)"
        return (
            f"Test error at step {self.step}: {self.estimate:.4g}, {100 * self.level:g}% interval "
            f"{self.lower:.4g} to {self.upper:.4g}" + ("" if self.valid else " (not valid)")
        )


def risk_interval(
    descent: Descent,
    A: Any,
    y: Any,
    *,
    step: Any = None,
    metric: Callable[..., Any] | None = None,
    level: float = 0.95,
    init: Any = None,
    weights: Any = None,
    design: Correlated | None = None,
    key: Array | None = None,
    memory: int | str | None = None,
    record: int | None = None,
    progress: bool | None = None,
    patience: int | None = None,
    approximate: bool = False,
) -> RiskInterval:
    """Run `infer`, and give an interval for the true test error of one step's fit.

    Args:
        descent: The algorithm.
        A: The design.
        y: The responses.
        step: The step, counted from 1. By default the valid one of least risk under `metric`.
        metric: A scalar function `(prediction, target)`, which may jump as accuracy does. By default the loss.
        level: The confidence level.
        init: As for `infer`, like the keywords that follow.
        weights: Row weights.
        design: `Correlated(...)` if the features are correlated. Every step is then kept, whatever `record` says.
        key: A random key.
        memory: The recursion's memory.
        record: The steps to keep, among which `step` must be.
        progress: Whether to show a bar.
        patience: When to stop early.
        approximate: Has no effect.

    Example:
        >>> import gdinfer as gi
        >>> A, y = gi.models.linear().sample(jax.random.key(0), jnp.ones(100), 150)
        >>> found = risk_interval(gi.Descent(gi.losses.squared(), steps=20, step_size=0.2), A, y, step=10)
        >>> bool(found.lower < found.estimate < found.upper)
        True
    """
    level, function = (
        require_level(level),
        None if metric is None else as_function(metric, "metric"),
    )
    step = step if step is None or traced(step) else count(step, "step")
    data = prepare(descent, A, y, init, weights, key)
    path = infer(
        descent, data.A, data.y, init=data.init, weights=data.weights, design=design, key=data.key, memory=memory,
        record=record if design is None else None, progress=progress, patience=patience,
    )  # fmt: skip
    step = path.best_step(function) if step is None else step
    row = row_of(step, path.steps)
    return _interval(tabulated(descent), data, path, function, row, step, design is not None, level)


@compiled(6, 7)
def _interval(
    descent: Descent,
    data: Data,
    path: Path,
    metric: Function | None,
    row: Array,
    step: Array,
    correlated: bool,
    level: float,
) -> RiskInterval:
    step, number = jnp.asarray(step, jnp.int32), path.steps[row]
    head = jax.tree.map(lambda leaf: leaf[row], path.heads)
    head = descent.head_layout and descent.head_layout.filled(jax.tree.leaves(head))

    def values(predictions: Array) -> Array:
        def one_row(function: Function, prediction: Array, target: Any) -> Array:
            return scalar_value(function, prediction, target, number, head)

        return over_rows(
            one_row, metric or descent.loss, by_unit(predictions, descent.outputs), data.y
        )

    predictions = by_output(path.loo_predictions[row])
    losses, slopes = values(predictions), _slopes(values, predictions, may_jump=metric is not None)
    shared = _shared_variance(
        *lax.stop_gradient((descent, data, slopes, path if correlated else None)), number
    )
    estimate, stderr = (
        losses.mean(),
        root(losses.var() / max(len(losses) - 1, 1) + jnp.maximum(shared, 0)),
    )
    reach, valid = float(critical_value(level, None)) * stderr, path.valid[row] & (number == step)
    # Where no loss is negative the error grows with the estimate, and is nearer to normal on a log scale.
    factor, signed = jnp.exp(quotient(reach, estimate)), losses.min() < 0
    lower, upper = (
        jnp.where(signed, estimate - reach, estimate / factor),
        jnp.where(signed, estimate + reach, estimate * factor),
    )
    return RiskInterval(estimate, stderr, lower, upper, step, valid & jnp.isfinite(stderr), level)


def _slopes(values: Callable[[Array], Array], predictions: Array, may_jump: bool) -> Array:
    """(k, m), H′ at the (k, m) predictions. A jump is spread over the rows within a narrow window of it."""
    slopes = finite_or_zero(jax.grad(lambda p: values(p).sum())(predictions))
    if not may_jump:
        return slopes

    def jumps(along: Array) -> Array:
        centre = along @ predictions
        window = 0.5 * centre.std() * len(centre) ** -0.2

        def moved(x: Array) -> Array:
            return values(predictions + along[:, None] * (x - centre))

        size = roughness(with_derivative(moved), centre - window, centre + window).jump
        return quotient(
            size * jnp.sign(moved(centre + window) - moved(centre - window)), 2 * window
        )

    return slopes + lax.map(jumps, jnp.eye(len(predictions), dtype=predictions.dtype))


class _Pass(NamedTuple):
    """The second pass between two steps. The last three serve correlated features only.

    Attributes:
        position: That of descent.
        twins: They find the slope of an optimiser's first jump.
        tangents: (rows, k · probes, n), of the learner's state.
        own_iterate: (k, k), the response of a row's prediction to the nudges of that same row.
        own_point: The same at the next gradient point.
        echo: (k, k · probes, m), the tangent of the Onsager term of step t.
    """

    position: Position
    twins: Twins | None
    tangents: Array
    own_iterate: Array
    own_point: Array
    echo: Array


def _shared_variance(
    descent: Descent, data: Data, slopes: Array, path: Path | None, steps: Array
) -> Array:
    """tr(N²) / n². With independent features, nudge each g_s by c_s times random signs.

    With correlated ones, whose whole `path` is given, the nudge must have their covariance and the response be read
    on a new row. So nudge u_s, keep each row from feeling its own nudge, and read the held-out predictions.
    """
    A, k, (m, n) = data.A, len(slopes), data.A.shape
    key = derived_key(jax.random.key(0) if data.key is None else data.key, -3)
    probes = draw_probes(key, -(-_PROBED // (k * min(m, n))), n if path is None else m, A.dtype)

    def nudges(weights: Array) -> Array:
        return (weights[:, :, None, None] * probes).reshape(k, -1, probes.shape[1])

    def one_step(t: Array, before: _Pass) -> _Pass:
        tick = descent.tick(Clock(t, t, t), A.dtype)
        weights = step_weights(descent, data.weights_at(t), data.key, t, before.position.fitted)
        position, (found, _, move) = descend(descent, A, data.y, weights, before.position, tick)
        apply, inputs = update_map(descent, before.position.learner, move, tick)
        jacobian, twins = linearise(descent, apply, inputs), before.twins
        if twins is not None:
            twins, jacobian, _ = twins.follow(apply, inputs, jacobian, jnp.int32(0))
        nudge, predictions = (
            nudges(-by_output(found.slope) @ slopes.T / m),
            before.tangents[:k] @ A.T,
        )
        if path is None:
            gradient = each_times(-found.curvature, predictions) @ A + nudge
            return _Pass(
                position,
                twins,
                push(descent, tick, jacobian, before.tangents, gradient),
                *before[3:],
            )
        u = each_times(-found.curvature, predictions - nudges(before.own_point)) + nudge
        own = by_output(position.fitted - path.loo_predictions[t]) @ slopes.T / m
        rho_tilde = path.rho[steps - 1, t].reshape(k, k) * weight_of(tick.step_size)
        tangents = push(descent, tick, jacobian, before.tangents, u @ A)
        point = extrapolate(descent, own, before.own_iterate, tick)
        return _Pass(
            position, twins, tangents, own, point, before.echo + jnp.tensordot(rho_tilde, u, 1)
        )

    position = initial_position(descent, A, data.init)
    shapes = (
        (len(state_components(descent, position.learner)), k * len(probes), n),
        (k, k),
        (k, k),
        (k, k * len(probes), m),
    )
    first = _Pass(
        position,
        Twins.start(descent, position.learner, 1),
        *(jnp.zeros(s, A.dtype) for s in shapes),
    )
    last = lax.fori_loop(jnp.int32(0), steps, one_step, first)
    response = last.tangents[iterate_components(descent)]
    blocks = (response if path is None else response @ A.T - last.echo).reshape(
        k, k, len(probes), -1
    )
    return (blocks * blocks.swapaxes(0, 1)).sum((0, 1)).mean() / blocks.shape[-1]
