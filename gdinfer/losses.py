"""Built-in losses: scalar functions `(prediction, target)`.

Any JAX function of that form serves as well. A parameter may be a number or hold one value per row.
Below, r is the residual: the prediction minus the target.

>>> float(huber(1.0)(3.0, 0.0))
2.5
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import parameter, positive
from gdinfer._functions import Function, as_function
from gdinfer._types import Numeric, PyTree


def _squared(prediction: Array, target: Array) -> Array:
    return (prediction - target) ** 2 / 2


def squared() -> Function:
    """Half the squared residual, r²/2."""
    return Function({}, _squared, "squared", nonexpansive=True)


def _pseudo_huber(prediction: Array, target: Array, delta: Array) -> Array:
    return delta**2 * (jnp.sqrt(1 + ((prediction - target) / delta) ** 2) - 1)


def pseudo_huber(delta: ArrayLike = 1.0) -> Function:
    """δ²(√(1 + r²/δ²) − 1): smooth, and linear for large residuals."""
    return Function(
        {"delta": positive(delta, "delta")}, _pseudo_huber, "pseudo_huber", nonexpansive=True
    )


def _huber(prediction: Array, target: Array, delta: Array) -> Array:
    error = prediction - target
    return jnp.where(jnp.abs(error) <= delta, error**2 / 2, delta * (jnp.abs(error) - delta / 2))


def huber(delta: ArrayLike = 1.0) -> Function:
    """r²/2 up to |r| = δ, and linear beyond."""
    return Function(
        {"delta": positive(delta, "delta")}, _huber, "huber", kinked=True, nonexpansive=True
    )


def _log1p(x: Array) -> Array:
    """log(1 + x) for 0 ≤ x ≤ 1, to rounding, by the series of 2 artanh(x / (2 + x)).

    XLA vectorises this on a CPU, and not its own `log1p`, which would dominate a step's checks.
    """
    s = x / (2 + x)
    # Each term is at most a ninth of the one before, which gains over three bits.
    terms = jnp.finfo(s.dtype).nmant // 3
    total = jnp.zeros_like(s)
    for power in range(2 * terms - 1, 0, -2):
        total = total * (s * s) + 1 / power
    return 2 * s * total


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    """Softplus whose first two derivatives share one exponential."""
    return jnp.maximum(x, 0) + _log1p(jnp.exp(-jnp.abs(x)))


_softplus.defjvps(lambda tangent, _, x: tangent * jax.lax.logistic(x))


def _log_cosh(prediction: Array, target: Array, scale: Array) -> Array:
    error = (prediction - target) / scale
    return scale**2 * (_softplus(2 * error) - error - jnp.log(2.0))


def log_cosh(scale: ArrayLike = 1.0) -> Function:
    """s² log cosh(r/s)."""
    return Function({"scale": positive(scale, "scale")}, _log_cosh, "log_cosh", nonexpansive=True)


def _logistic(prediction: Array, target: Array) -> Array:
    return _softplus(-1.0 * prediction * target)


def logistic() -> Function:
    """log(1 + exp(−prediction · target)), for labels −1 and +1."""
    return Function({}, _logistic, "logistic", targets="signs", nonexpansive=True)


def _multinomial(prediction: Array, target: Array) -> Array:
    if isinstance(target, dict | tuple) or jnp.ndim(target):
        raise ValueError(
            "The multinomial loss takes one label per row. For one-hot rows, pass y.argmax(1)."
        )
    largest = jax.lax.stop_gradient(jnp.maximum(prediction.max(), 0))
    label_logit = jnp.where(target == jnp.arange(1, len(prediction) + 1), prediction, 0).sum()
    normaliser = jnp.exp(-largest) + jnp.exp(prediction - largest).sum()
    return largest + jnp.log(normaliser) - label_logit


def multinomial() -> Function:
    """The cross-entropy for `Descent(outputs=k)` and labels 0…k.

    Class 0 is the reference, with logit 0.
    """
    return Function({}, _multinomial, "multinomial", targets="classes", nonexpansive=True)


def _poisson(prediction: Array, target: Array) -> Array:
    return jnp.exp(prediction) - target * prediction


def poisson() -> Function:
    """exp(prediction) − target · prediction: counts with a log link, up to a constant."""
    return Function({}, _poisson, "poisson", targets="counts")


def _cauchy(prediction: Array, target: Array, scale: Array) -> Array:
    return scale**2 / 2 * jnp.log1p(((prediction - target) / scale) ** 2)


def cauchy(scale: ArrayLike = 1.0) -> Function:
    """s²/2 · log(1 + r²/s²), which is not convex."""
    return Function({"scale": positive(scale, "scale")}, _cauchy, "cauchy")


def _tukey(prediction: Array, target: Array, cutoff: Array) -> Array:
    share = ((prediction - target) / cutoff) ** 2
    return cutoff**2 / 6 * (1 - jnp.where(share < 1, 1 - share, 0) ** 3)


def tukey(cutoff: ArrayLike = 4.685) -> Function:
    """Tukey's biweight: like r²/2 near 0, and flat beyond `cutoff`."""
    return Function({"cutoff": positive(cutoff, "cutoff")}, _tukey, "tukey")


def _quantile_level(value: ArrayLike, name: str) -> Numeric:
    return parameter(value, name, lambda q: (q > 0) & (q < 1), "between 0 and 1")


def _smoothed_quantile(
    prediction: Array, target: Array, quantile: Array, bandwidth: Array
) -> Array:
    error = prediction - target
    return bandwidth * _softplus(error / bandwidth) - quantile * error


def smoothed_quantile(quantile: ArrayLike = 0.5, bandwidth: ArrayLike = 0.25) -> Function:
    """The pinball loss with its corner rounded over `bandwidth`.

    Its curvature reaches 1/(4 · bandwidth), so the step size must shrink with the bandwidth.
    """
    parameters = {
        "quantile": _quantile_level(quantile, "quantile"),
        "bandwidth": positive(bandwidth, "bandwidth"),
    }
    return Function(parameters, _smoothed_quantile, "smoothed_quantile", nonexpansive=True)


def _hinge(prediction: Array, target: Array) -> Array:
    margin = prediction * target
    return jnp.where(margin >= 1, 0, 1 - margin)


def hinge() -> Function:
    """max(0, 1 − prediction · target), the loss of a support vector machine, for labels −1 and +1.

    Its derivative jumps, so inference needs `folds=`. At the corner the subgradient 0 is used.
    """
    return Function({}, _hinge, "hinge", known_continuous=False, targets="signs", kinked=True)


def _absolute(prediction: Array, target: Array) -> Array:
    error = prediction - target
    return jnp.sign(error) * error  # `jnp.abs` has slope 1 at 0, which would move an exact fit


def absolute() -> Function:
    """|r|, whose minimiser is the conditional median.

    Its derivative jumps, so inference needs `folds=`. At the corner the subgradient 0 is used.
    """
    return Function({}, _absolute, "absolute", known_continuous=False, kinked=True)


def _quantile(prediction: Array, target: Array, q: Array) -> Array:
    error = prediction - target
    slope = jnp.where(error > 0, 1 - q, -q)
    return jnp.where(error == 0, 0, slope * error)


def quantile(q: ArrayLike) -> Function:
    """The pinball loss max((1 − q) · r, −q · r), whose minimiser is the conditional q-quantile.

    Its derivative jumps, so inference needs `folds=`; `smoothed_quantile` does not. At the corner
    the subgradient 0 is used.
    """
    parameters = {"q": _quantile_level(q, "q")}
    return Function(parameters, _quantile, "quantile", known_continuous=False, kinked=True)


def _single_index(
    prediction: Array, target: PyTree, link: Function, base: Function, step: ArrayLike | None = None
) -> Array:
    return base(link(prediction), target, step=step)


def single_index(
    link: Callable[[Array], Array], base: Callable[..., Array] | None = None
) -> Function:
    """`base(link(prediction), target)`; the base defaults to the squared loss."""
    outer = squared() if base is None else as_function(base, "base")
    parameters = {"link": as_function(link, "link"), "base": outer}
    return Function(
        parameters,
        _single_index,
        "single_index",
        known_continuous=False,
        targets=outer.targets,
        kinked=outer.kinked,
    )


def _zero_one(prediction: Array, target: Array) -> Array:
    if jnp.size(prediction) > 1:
        logits = jnp.append(0, prediction)
        best = logits == logits.max()
        return 1 - (best & (target == jnp.arange(len(logits)))).sum() / best.sum()
    return jnp.where(prediction == 0, 0.5, 1.0 * ((prediction > 0) != (target > 0)))


def zero_one() -> Function:
    """Misclassification, with ties shared, for labels ±1 or those of `multinomial`.

    It is a metric for `Path.risk_of`, not a loss to descend. One minus it is the accuracy.
    """
    return Function({}, _zero_one, "zero_one", known_continuous=False)
