"""`risk_interval`: how far the estimated test error may be from the true one.

The rows' held-out losses are dependent. What that adds to their mean's variance is found in
`onsager.risk_variance`, or with folds in `folds.pairs`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gdinfer._arguments import cast_floats, count, traced
from gdinfer._functions import Function, as_function, static
from gdinfer._kernels import by_output, by_unit, quotient, root
from gdinfer._steps import row_of, step_numbers
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, tabulated
from gdinfer.descent.inputs import Data, prepare
from gdinfer.descent.metrics import step_values
from gdinfer.folds import pairs
from gdinfer.folds.labels import Folds
from gdinfer.inference.compiling import compiled
from gdinfer.inference.path import Metric, Path
from gdinfer.inference.run import infer
from gdinfer.intervals.confidence import critical_value, require_level
from gdinfer.intervals.designs import Correlated
from gdinfer.onsager import risk_variance


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RiskInterval:
    """A confidence interval for the true test error of one step's fit.

    Attributes:
        estimate: The path's risk at that step.
        stderr: The standard deviation of its gap to the true test error.
        lower: The interval's lower end.
        upper: Its upper end. For a metric that is never negative, the two are symmetric on a log
            scale.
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
        note = "" if self.valid else " (not valid)"
        return (
            f"Test error at step {self.step}: {self.estimate:.4g}, {100 * self.level:g}% interval "
            f"{self.lower:.4g} to {self.upper:.4g}{note}"
        )


def risk_interval(
    descent: Descent,
    A: ArrayLike,
    y: PyTree,
    *,
    step: int | Array | None = None,
    metric: Metric | None = None,
    level: float = 0.95,
    init: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    design: Correlated | None = None,
    key: Array | None = None,
    folds: Folds | None = None,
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
        metric: A scalar function `(prediction, target)`, which may jump as accuracy does. By
            default the loss.
        level: The confidence level.
        init: As for `infer`, like the keywords that follow.
        weights: Row weights.
        design: `Correlated(...)` if the features are correlated. Every step is then kept, whatever
            `record` says. Folds need no design.
        key: A random key.
        folds: At least 3 folds, or labels for them. Each pair of folds is then left out too, so F
            folds take F(F − 1)/2 more fits, up to `step`.
        memory: The recursion's memory.
        record: The steps to keep, among which `step` must be.
        progress: Whether to show a bar.
        patience: When to stop early.
        approximate: Has no effect.

    Example:
        >>> import gdinfer as gi
        >>> A, y = gi.models.linear().sample(jax.random.key(0), jnp.ones(100), 150)
        >>> descent = gi.Descent(gi.losses.squared(), steps=20, step_size=0.2)
        >>> found = risk_interval(descent, A, y, step=10)
        >>> bool(found.lower < found.estimate < found.upper)
        True
    """
    level = require_level(level)
    function = None if metric is None else as_function(metric, "metric")
    if step is not None and not traced(step):
        step = count(step, "step")
    data = prepare(descent, A, y, init, weights, key)
    correlated = design is not None and folds is None
    path = infer(
        descent,
        data.A,
        data.y,
        init=data.init,
        weights=data.weights,
        design=design if correlated else None,
        key=data.key,
        folds=folds,
        memory=memory,
        record=None if correlated else record,
        progress=progress,
        patience=patience,
    )
    if path.folds == 2:
        raise ValueError(
            "The risk's interval leaves out two folds at a time, so it needs at least 3. Give "
            "folds=10, or more distinct labels."
        )
    if step is None:
        step = path.best_step(function)
    place = row_of(step, step_numbers(path))
    return _interval(tabulated(descent), data, path, function, place, step, correlated, level)


@compiled(6, 7)
def _interval(
    descent: Descent,
    data: Data,
    path: Path,
    metric: Function | None,
    place: int | Array,
    step: int | Array,
    correlated: bool,
    level: float,
) -> RiskInterval:
    """The interval for the kept step at `place`, which is `step` unless that was not kept."""
    number = step_numbers(path)[place]
    function = descent.loss if metric is None else cast_floats(metric, data.A.dtype)
    partition = path.partition
    heads = path.heads if partition is None else path.fold_heads
    heads = jax.tree.map(lambda leaf: leaf[place], heads)

    def values(predictions: Array) -> Array:
        by_row = by_unit(predictions, descent.outputs)
        return step_values(function, by_row, data.y, number, heads, descent.head_layout, partition)

    predictions = by_output(path.loo_predictions[place])
    losses = values(predictions)
    if partition is not None:
        shared = pairs.shared_variance(
            *lax.stop_gradient((descent, data, function, partition, losses, number))
        )
    else:
        assert path.rho is not None
        slopes = risk_variance.metric_slopes(values, predictions, may_jump=metric is not None)
        first_pass = None
        if correlated:
            first_pass = risk_variance.FirstPass(path.loo_predictions, path.rho[place])
        arguments = lax.stop_gradient((descent, data, slopes, number, first_pass))
        shared = risk_variance.shared_variance(*arguments)

    estimate = losses.mean()
    stderr = root(losses.var() / max(len(losses) - 1, 1) + jnp.maximum(shared, 0))
    reach = critical_value(level, None) * stderr
    # Where no loss is negative the error grows with the estimate, and is nearer to normal on a log
    # scale.
    factor = jnp.exp(quotient(reach, estimate))
    signed = losses.min() < 0
    return RiskInterval(
        estimate=estimate,
        stderr=stderr,
        lower=jnp.where(signed, estimate - reach, estimate / factor),
        upper=jnp.where(signed, estimate + reach, estimate * factor),
        step=jnp.asarray(step, np.int32),
        valid=path.valid[place] & (number == step) & jnp.isfinite(stderr),
        level=level,
    )
