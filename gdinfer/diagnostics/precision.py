"""The recursion's own errors: from the sampling noise of its means, and from joining slots."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._flags import Flag
from gdinfer._kernels import finite_or_zero, quotient
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.rows import Assessment, Derivatives
from gdinfer.descent.update import Learner, Parameters, apply_prox
from gdinfer.diagnostics.flags import raised
from gdinfer.onsager.past import Discarded

_GAP_SHARE = (
    0.15  # noise that is a small part of the Onsager correction averages out, and leaves no bias
)
_SADDLE_NOISE, _SADDLE_GAIN, _SADDLE_RISK_NOISE = 0.5, 2, 0.25
_ERRATIC = 0.04
_RISK_DRIFT = 0.004  # one such join costs the risk about 1% in all
_ROW_DRIFT = 0.05  # so does one such join of a row that rings, though only in later steps
_INTERVAL_DRIFT = 0.3


class Precision(NamedTuple):
    """Each is 0 where it is not measured.

    Attributes:
        risk_noise: The risk's error from the noise in ρ̃, over what is tolerated: its standard error, and a share
            of its gap to the training loss.
        interval_noise: The debiased iterate's error from the noise in τ̃, over σ.
        risk_drift: What this step's join changed the risk by, over the spread of the rows' losses.
        interval_drift: What it changed R by, over R's size.
        row_drift: What it changed the row of ρ̃ by, over that row's size.
    """

    risk_noise: Any
    interval_noise: Any
    risk_drift: Any
    interval_drift: Any
    row_drift: Any


def measure(
    rho_tilde: Array,
    u: Array,
    risk: Assessment,
    train_loss: Any,
    interval_noise: Any,
    discarded: Discarded | None,
) -> Precision:
    """From the stacked row of ρ̃, the sums of u, and the loss at the test predictions."""
    (_, stderr, slope), m = risk, u.shape[-1]
    noise: Array | float = 0.0
    if len(rho_tilde) > 1:
        shifts = jnp.einsum("piaj,aji->p", rho_tilde[1:], u @ slope.T) / m
        noise = quotient(
            jnp.sqrt(jnp.mean(shifts**2)), stderr + _GAP_SHARE * jnp.abs(risk.mean - train_loss)
        )
    if discarded is None:
        return Precision(noise, interval_noise, 0.0, 0.0, 0.0)
    drift = quotient(jnp.abs(jnp.vdot(discarded.predictions, slope)) / m, stderr * m**0.5)
    return Precision(noise, interval_noise, drift, discarded.scores, discarded.row)


def expansion(descent: Descent, learner: Learner, move: Parameters, tick: Tick) -> Any:
    """The prox's steepest slope, or 1. Slopes above 1 multiply to heavy tails, whose spread understates the error."""
    if descent.prox is None or descent.optimizer is not None:
        return 1
    x = learner.point.coefficients + move.coefficients
    return finite_or_zero(
        jax.jvp(lambda x: apply_prox(descent, x, tick), (x,), (jnp.ones_like(x),))[1]
    ).max(initial=1)


def is_erratic(
    correction: Array, earlier: Array, fitted_change: Array, change: Array, variance: Array
) -> Array:
    """Whether the Onsager correction of the predictions moves far more than descent does.

    A test prediction changes by as much as the coefficients, in mean square. Just short of divergence the recursion,
    which describes infinitely many features, can be unstable where descent on this A is not.
    """
    moved = (
        jnp.mean(change**2) + jnp.mean(fitted_change**2) + jnp.finfo(change.dtype).eps * variance
    )
    return jnp.mean((correction - earlier) ** 2) > 8 * moved + _ERRATIC * jnp.mean(correction**2)


def saddle_gain(derivatives: Derivatives, correction: Array | None) -> Any:
    """By how much the row of most negative curvature feeds a nudge of its prediction back to itself."""
    if correction is None:
        return 0
    leverage = jnp.sqrt(
        quotient(jnp.vdot(correction, correction), jnp.vdot(derivatives.slope, derivatives.slope))
    )
    return -jnp.diagonal(derivatives.curvature).min() * leverage


def precision_flags(found: Precision, earlier: Array, steepest: Any, gain: Any) -> Array:
    """The flags that last from here on, given the earlier ones, the prox's `expansion` and the `saddle_gain`.

    σ takes in the noise of τ̃ as long as rows damp it. Where some amplify it the intervals fail, and soon the risk.
    """
    tolerated = jnp.where(earlier & Flag.NOISY_INTERVALS == 0, 1, _SADDLE_RISK_NOISE)
    return (
        raised(found.risk_noise * steepest > tolerated, Flag.NOISY)
        | raised(
            (gain > _SADDLE_GAIN) & (found.interval_noise > _SADDLE_NOISE), Flag.NOISY_INTERVALS
        )
        | raised(
            (found.risk_drift > _RISK_DRIFT) | (found.row_drift > _ROW_DRIFT),
            Flag.POOR_APPROXIMATION,
        )
        | raised(found.interval_drift > _INTERVAL_DRIFT, Flag.COARSE_INTERVALS)
    )
