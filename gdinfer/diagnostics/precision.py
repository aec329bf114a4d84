"""The recursion's own errors: from the sampling noise of its means, and from merging slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gdinfer._flags import Flag
from gdinfer._kernels import finite_or_zero, quotient
from gdinfer.descent.description import Descent
from gdinfer.descent.step import Update
from gdinfer.descent.update import apply_prox
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.info import StepInfo
from gdinfer.engine.findings import OnsagerFinding

# Noise that is a small part of the Onsager correction averages out, and leaves no bias.
_GAP_SHARE = 0.15
_SADDLE_NOISE = 0.5  # of the debiased iterate, relative to σ
_ERRATIC = 0.04
_RISK_DRIFT = 0.004  # One such merge costs the risk about 1% in all.
_ROW_DRIFT = 0.05  # So does one such merge of an oscillating row, though only in later steps.
_INTERVAL_DRIFT = 0.3


class _Amplification(NamedTuple):
    """When rows of negative curvature count as amplifying noise, and what is tolerated after that.

    Attributes:
        gain: The factor with which a row feeds a change of its prediction back to itself.
        risk_noise: The share of its usual tolerance that the risk's noise then keeps.
    """

    gain: float
    risk_noise: float

    @classmethod
    def of(cls, found: OnsagerFinding) -> "_Amplification":
        """With several outputs, each one's gain understates that of the worst direction."""
        if len(found.scores) == 1:
            return cls(gain=2, risk_noise=0.25)
        return cls(gain=1.2, risk_noise=0.1)


def _risk_noise(info: StepInfo, found: OnsagerFinding) -> ArrayLike:
    """The risk's error from the noise in ρ̃, over what is tolerated.

    That is the risk's standard error, and a share of its gap to the training loss.
    """
    if found.rho_tilde.draws is None:
        return 0.0
    risk = info.risk
    m = found.u_sums.shape[-1]
    shifts = jnp.einsum("piaj,aji->p", found.rho_tilde.draws, found.u_sums @ risk.slope.T) / m
    tolerated = risk.stderr + _GAP_SHARE * jnp.abs(risk.mean - info.train_loss)
    return quotient(jnp.sqrt(jnp.mean(shifts**2)), tolerated)


def _steepest_prox_slope(descent: Descent, update: Update) -> ArrayLike:
    """At least 1. Slopes above 1 multiply to heavy tails, whose spread understates the error."""
    if descent.prox is None or descent.optimizer is not None:
        return 1
    x = update.learner.point.coefficients + update.move.coefficients
    _, slopes = jax.jvp(lambda x: apply_prox(descent, x, update.tick), (x,), (jnp.ones_like(x),))
    return finite_or_zero(slopes).max(initial=1)


def noisy_risk(descent: Descent, info: StepInfo, found: OnsagerFinding, earlier: Array) -> Array:
    """The flag for a risk that the noise in ρ̃ spoils, given the `earlier` flags.

    Once rows have amplified that noise for the intervals, the risk soon follows.
    """
    tolerated = jnp.where(
        earlier & Flag.NOISY_INTERVALS == 0, 1, _Amplification.of(found).risk_noise
    )
    noise = _risk_noise(info, found) * _steepest_prox_slope(descent, info.transition.update)
    return raised(noise > tolerated, Flag.NOISY)


def noisy_intervals(info: StepInfo, found: OnsagerFinding, flat: Array) -> Array:
    """The flag for rows that amplify the noise in τ̃. As long as they damp it, σ takes it in.

    A step whose curvature is `flat` has a flag of its own, which passes.
    """
    term = info.onsager_term
    slope, curvature, _ = info.transition.derivatives
    error = found.correction_error
    if error is None or term is None or curvature is None:
        return raised(False, Flag.NOISY_INTERVALS)
    # By how much the row of most negative curvature feeds a change of its prediction back to it.
    leverage = jnp.sqrt(quotient(jnp.vdot(term, term), jnp.vdot(slope, slope)))
    gain = -jnp.diagonal(curvature).min() * leverage
    amplifies = ~flat & (gain > _Amplification.of(found).gain)

    def is_noisy() -> Array:
        variance = jnp.diag(found.scores @ found.scores.T) / len(info.change)
        return jnp.sqrt(quotient(error.mean_square(), variance).max()) > _SADDLE_NOISE

    noisy = jax.lax.cond(amplifies, is_noisy, lambda: jnp.array(False))
    return raised(noisy, Flag.NOISY_INTERVALS)


def coarse_memory(descent: Descent, info: StepInfo, found: OnsagerFinding) -> Array:
    """The flags for a merge of slots that changed too much."""
    discarded = found.discarded
    if discarded is None:
        return raised(False, Flag.POOR_APPROXIMATION)
    m = found.u_sums.shape[-1]
    # What the merge changed the risk by, over the spread of the rows' losses.
    risk_change = jnp.abs(jnp.vdot(discarded.predictions, info.risk.slope)) / m
    poor = quotient(risk_change, info.risk.stderr * m**0.5) > _RISK_DRIFT
    # Momentum makes the rows of ρ̃ oscillate. An optimiser's own schedule makes them rough too, but
    # that does no harm.
    if descent.momentum is not None:
        poor |= discarded.row > _ROW_DRIFT
    flags = raised(poor, Flag.POOR_APPROXIMATION)
    if info.uses_residuals:
        flags |= raised(discarded.scores > _INTERVAL_DRIFT, Flag.COARSE_INTERVALS)
    return flags


def is_erratic(info: StepInfo, term: Array, earlier_term: Array, variance: Array) -> Array:
    """Whether the Onsager `term` of the predictions moves far more than descent does.

    A test prediction changes by as much as the coefficients, in mean square. Just short of
    divergence the recursion, which describes infinitely many features, can be unstable where
    descent on this A is not.
    """
    fitted_change = info.transition.after.fitted - info.transition.before.fitted
    rounding = jnp.finfo(term.dtype).eps * variance
    moved = jnp.mean(info.change**2) + jnp.mean(fitted_change**2) + rounding
    return jnp.mean((term - earlier_term) ** 2) > 8 * moved + _ERRATIC * jnp.mean(term**2)
