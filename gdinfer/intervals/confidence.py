"""Confidence intervals and p-values from debiased iterates."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from gdinfer._arguments import cast_floats, parameter, positive, traced
from gdinfer._flags import SPOILS_INTERVALS, Flag
from gdinfer._functions import static
from gdinfer._kernels import quotient
from gdinfer._reporting import describe, steps_text, warn
from gdinfer._steps import least_step
from gdinfer.intervals.debiasing import Evidence
from gdinfer.intervals.strength import SignalStrength
from gdinfer.intervals.unmixing import Unmixed, bias_matrices, unmix

_DETECTABLE = 3.5  # standard errors by which b²σ*² must exceed 0; every step of a run is a chance to pass by luck
_MOST_FEEDBACK = 0.9  # beyond this, it is the signal that makes the iterate follow the debiased one


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Inference for each coefficient at each step that `steps` lists.

    Where descent diverged, all entries are NaN. Where the estimated bias is 0, the estimate is NaN and
    the interval is the whole line. With an estimated signal strength the intervals are Fieller's, which
    reach further away from 0 than towards it; otherwise they are symmetric. With `outputs=k` the (T, n) arrays
    are (T, n, k*), for the k* columns of the signal, and `bias` is (T, k*, k).

    Attributes:
        estimate: (T, n), the debiased iterate over the bias.
        stderr: (T, n).
        lower: (T, n).
        upper: (T, n).
        pvalue: (T, n), two-sided, for the coefficient being 0. With one output it does not depend on the bias.
        bias: (T,), the bias that was given or estimated.
        valid: (T,), False where the intervals of a step do not hold.
        steps: (T,), the step numbers.
        up_to_sign: Whether the sign of the bias was assumed, so that the intervals are for either μ* or −μ*.
    """

    estimate: Array
    stderr: Array
    lower: Array
    upper: Array
    pvalue: Array
    bias: Array
    valid: Array
    steps: Any = None
    up_to_sign: bool = static(False)

    @property
    def width(self) -> Array:
        """(T,), the mean width over the coefficients that have an interval."""
        return jnp.nanmean(
            self.upper - self.lower, axis=tuple(range(self.valid.ndim, self.lower.ndim))
        )

    def best_step(self) -> Any:
        """The valid step, counted from 1, of least mean width."""
        return least_step(
            self.width, self.valid, self.steps, "The warnings from `intervals` say why."
        )

    def __repr__(self) -> str:
        shape, note = getattr(self.estimate, "shape", None), ", up to sign" * self.up_to_sign
        return f"Intervals(estimate, stderr, lower, upper, pvalue: shape {shape}{note})"


def require_level(level: Any) -> float:
    if traced(level) or np.ndim(level) or not 0 < level < 1:
        raise ValueError(
            f"level must be a Python number between 0 and 1, such as 0.95, but is {level!r}."
        )
    return float(level)


def critical_value(level: float, freedom: int | None) -> float:
    """The two-sided quantile of the normal law, or of Student's t."""
    tail = (1 - level) / 2
    return float(-(special.ndtri(tail) if freedom is None else special.stdtrit(freedom, tail)))


def bias_uncertainty(path: Evidence, strength: SignalStrength) -> Array:
    """The relative standard error, by step, of a bias that rests on an estimated signal strength.

    Its two parts are positively correlated and enter with opposite signs, so this errs on the wide side.
    """
    own = path.signal_energy_stderr / (2 * path.signal_energy)
    return jnp.hypot(own, (strength.stderr / strength.value)[..., None].astype(own.dtype))


@jax.jit
def fieller(
    estimate: Array, noise: Array, uncertainty: Array, quantile: Array
) -> tuple[Array, Array]:
    """The bounds of {μ: |estimate − μ| ≤ quantile · √(noise² + (uncertainty · μ)²)}.

    The delta method would put the estimate in μ's place, which overcovers small coefficients and
    undercovers large ones. The set is unbounded if the uncertainty reaches 1/quantile.
    """
    size, room = jnp.abs(estimate), 1 - (quantile * uncertainty) ** 2
    far = size + quantile * jnp.sqrt((size * uncertainty) ** 2 + room * noise**2)
    inner = jnp.where(
        (room > 0) | (size > quantile * noise), (size**2 - (quantile * noise) ** 2) / far, -jnp.inf
    )
    outer = jnp.where(room > 0, far / room, jnp.inf)
    unknown = jnp.isnan(estimate + noise + uncertainty)
    inner, outer = jnp.where(unknown, jnp.nan, inner), jnp.where(unknown, jnp.nan, outer)
    return jnp.where(estimate >= 0, inner, -outer), jnp.where(estimate >= 0, outer, -inner)


def make_intervals(
    path: Evidence, points: Array, level: float, bias: Any, strength: Any, sign: Any
) -> Intervals:
    level = require_level(level)
    if (bias is None) == (strength is None):
        raise ValueError(
            "Give exactly one of bias and signal_strength: bias=1.0 for the linear model, a known or estimated "
            "signal_strength for any other, or signal_strength=1.0 for the direction of the signal alone."
        )
    path.require_freedom()
    steps, calibration = path.flags.shape[-1], getattr(strength, "calibration", None)
    if sign is not None:
        if bias is not None or calibration is not None:
            raise ValueError(
                "A known bias, or one from the multinomial model, has its own sign. Drop sign."
            )
        sign = parameter(
            sign, "sign", lambda s: (np.abs(s) == 1) & (s.shape in ((), (steps,))), "1 or -1"
        )
    if isinstance(strength, SignalStrength):
        strength.require_fits(path, needs_data=sign is None)
    if bias is not None and path.outputs:
        bias = bias_matrices(bias, steps, path.outputs, path.sigma.dtype)
    elif bias is not None:
        bias = parameter(bias, "bias", lambda b: np.isfinite(b) & (b != 0), "finite and not 0")
        if bias.ndim and len(bias) != steps:
            raise ValueError(f"bias has {len(bias)} values for {steps} steps. Give 1, or one each.")
    elif calibration is None and (path.outputs or 1) > 1:
        raise ValueError(
            f"One signal strength does not determine the bias of {path.outputs} outputs. Give the matrix as bias=, or "
            "for class labels gdinfer.signal_strength(gdinfer.models.multinomial(), A, y). "
            "feature_pvalues() needs neither."
        )
    elif not isinstance(strength, SignalStrength):
        strength = positive(strength, "signal_strength")
        if strength.ndim:
            raise ValueError("signal_strength must be a single number.")
    intervals = _intervals(path, points, critical_value(level, path.freedom), bias, strength, sign)
    if not traced(intervals.valid):
        _explain(path, intervals)
    return intervals


def _energy_test(path: Evidence, points: Array) -> tuple[Evidence, Array]:
    """The evidence with the full error of its estimate of b²σ*², and whether that can be told from 0.

    The recorded error is that of n independent coordinates. Once descent has fitted noise, they share some of it:
    with d the slope of the iterate on the debiased one and r = d²n/m, the variance grows by (1 + r)/(1 − r). That
    is exact for least squares at the first step and at convergence. With an unknown covariance none is shared.
    A signal raises d too, so once some step has shown one, the recorded error serves.
    """
    n, stderr = path.scale.shape[-1], path.signal_energy_stderr
    if path.freedom is None and path.scores is not None:
        weighted = path.debiased / path.scale[..., None, :] ** 2
        slope = quotient((weighted * points).sum(-1), (weighted * path.debiased).sum(-1))
        feedback = jnp.minimum(slope**2 * n / path.scores.shape[-1], _MOST_FEEDBACK)
        growth = jnp.sqrt((1 + feedback) / (1 - feedback))
    else:
        growth = jnp.ones_like(stderr)
    spread = growth * (2 / n + (2 / path.freedom if path.freedom else 0)) ** 0.5
    # The energy is skewed as a χ² variable is, whose cube root is close to normal.
    least = jnp.maximum(
        ((1 + _DETECTABLE * spread / 3 - spread**2 / 9) ** 3 - 1) / spread, _DETECTABLE
    )
    noise = 0 if path.signal_energy_noise is None else path.signal_energy_noise
    shown = (path.signal_energy > least * jnp.hypot(growth * stderr, noise)).cumsum(-1) > 0
    resolved = shown & (path.signal_energy > _DETECTABLE * jnp.hypot(stderr, noise))
    return dataclasses.replace(path, signal_energy_stderr=growth * stderr), resolved


def _divided(
    path: Evidence, points: Array, bias: Any, strength: Any, sign: Any
) -> tuple[Unmixed, Array]:
    """For one output: the estimate, and its distance from 0 in standard errors, which needs no bias."""
    dtype, resolved = path.sigma.dtype, jnp.array(True)
    if bias is None:
        if sign is None and getattr(strength, "pull", None) is not None and path.scores is not None:
            sign = jnp.where(strength.alignment(path.debiased, path.scores) < 0, -1, 1)
        value = jnp.asarray(
            strength.value if isinstance(strength, SignalStrength) else strength, dtype
        )
        bias = (
            jnp.sqrt(jnp.maximum(path.signal_energy, 0))
            / value[..., None]
            * (1 if sign is None else sign)
        )
        path, resolved = _energy_test(path, points.reshape(path.debiased.shape))
    bias = jnp.broadcast_to(bias.astype(dtype), path.sigma.shape)
    noise, b, zero = (
        path.sigma[..., None] * path.scale[..., None, :],
        bias[..., None],
        jnp.zeros((), dtype),
    )
    uncertainty = (
        bias_uncertainty(path, strength)[..., None]
        if isinstance(strength, SignalStrength)
        else zero
    )
    estimate = jnp.where(b == 0, jnp.nan, path.debiased / b)
    score = jnp.where((path.debiased == 0) & (noise == 0), 0, jnp.abs(path.debiased) / noise)
    return Unmixed(
        estimate, jnp.abs(noise / b), uncertainty, zero, bias, resolved & jnp.isfinite(bias)
    ), score


def _only_output(path: Evidence) -> Evidence:
    """A path of `outputs=1` without that axis."""
    names = (
        "debiased",
        "sigma",
        "signal_energy",
        "signal_energy_stderr",
        "signal_energy_noise",
        "scores",
    )
    return dataclasses.replace(
        path, outputs=None, **{name: getattr(path, name)[..., 0] for name in names}
    )


@jax.jit
@jax.default_matmul_precision("highest")
def _intervals(
    path: Evidence, points: Array, quantile: Array, bias: Any, strength: Any, sign: Any
) -> Intervals:
    calibration = cast_floats(getattr(strength, "calibration", None), path.sigma.dtype)
    if calibration is None and (bias is None or path.outputs is None):
        found, score = _divided(
            _only_output(path) if path.outputs else path, points, bias, strength, sign
        )
        estimate, noise, uncertainty, shift, score = (x[..., None] for x in (*found[:4], score))
        matrix = found.bias[..., None, None]
    else:
        estimate, noise, uncertainty, shift, matrix, _ = found = unmix(path, bias, calibration)
        score = jnp.where(
            estimate == 0, 0, jnp.abs(estimate) / jnp.hypot(noise, uncertainty * shift)
        )
    stderr, lower, upper = noise, estimate - quantile * noise, estimate + quantile * noise
    if isinstance(strength, SignalStrength):
        lower, upper = (
            bound - shift for bound in fieller(estimate + shift, noise, uncertainty, quantile)
        )
        stderr = jnp.hypot(noise, (estimate + shift) * uncertainty)
    stderr, lower, upper = (
        jnp.where(jnp.isinf(noise), side * noise, x)
        for side, x in ((1, stderr), (-1, lower), (1, upper))
    )
    if path.freedom is None:
        pvalue = jax.lax.erfc(score / 2**0.5)
    else:
        pvalue = jax.scipy.special.betainc(
            path.freedom / 2, 0.5, path.freedom / (path.freedom + score**2)
        )
    unknown = (path.flags & Flag.DIVERGED != 0)[..., None, None] | jnp.isnan(path.scale)[
        ..., None, :, None
    ]
    arrays = [
        jnp.where(unknown, jnp.nan, x)
        for x in (jnp.where(jnp.isnan(noise), jnp.nan, estimate), stderr, lower, upper, pvalue)
    ]
    if path.outputs is None:
        arrays, matrix = [x[..., 0] for x in arrays], matrix[..., 0, 0]
    signed = bias is not None or sign is not None or calibration is not None
    signed |= getattr(strength, "pull", None) is not None and path.scores is not None
    valid = (path.flags & SPOILS_INTERVALS == 0) & found.resolved
    return Intervals(*arrays, matrix, valid, path.steps, not signed)  # type: ignore[call-arg, arg-type]


def _explain(path: Evidence, intervals: Intervals) -> None:
    flags = np.asarray(path.flags)
    for message in describe(flags, path.steps, SPOILS_INTERVALS):
        warn(f"Some intervals do not hold, and are False in `valid`. {message}")
    weak = ~np.asarray(intervals.valid) & (flags & SPOILS_INTERVALS == 0)
    if weak.any() and (path.outputs or 1) > 1:
        warn(
            f"At {steps_text(weak, path.steps)}: the bias cannot be told from a singular matrix, so the intervals "
            "do not hold and are False in `valid`; feature_pvalues() and the risk do hold. Use other steps or more "
            "samples."
        )
    elif weak.any():
        warn(
            f"At {steps_text(weak, path.steps)}: the bias cannot be told from 0, so the intervals do not hold and "
            "are False in `valid`; the p-values and the risk do hold. The signal may be absent, or descent has not "
            "found it: use other steps, a better start or more samples."
        )
    if (unbounded := np.asarray(intervals.valid) & np.isinf(intervals.width)).any():
        warn(
            f"At {steps_text(unbounded, path.steps)}: the signal strength is too uncertain to bound the "
            "coefficients, so the intervals are infinite. Use a lower level, or "
            + (
                "feature_pvalues()."
                if (path.outputs or 1) > 1
                else "signal_strength=1.0 for the direction alone."
            )
        )
    collinear = np.flatnonzero(
        np.isnan(np.asarray(path.scale)).reshape(-1, path.scale.shape[-1]).any(0)
    )
    if collinear.size:
        warn(
            f"Columns {np.array2string(collinear, threshold=20, separator=', ')} of A are constant or collinear "
            "with others, so their intervals are NaN. Drop the redundant ones, or use float64."
        )
