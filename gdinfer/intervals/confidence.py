"""Confidence intervals and p-values from debiased iterates."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from gdinfer._arguments import cast_floats, parameter, positive, traced
from gdinfer._flags import SPOILS_INTERVALS, Flag
from gdinfer._functions import static
from gdinfer._kernels import quotient
from gdinfer._reporting import describe, steps_text, warn
from gdinfer._steps import least_step
from gdinfer._types import Numeric
from gdinfer.intervals.evidence import Evidence
from gdinfer.intervals.strength import SignalStrength
from gdinfer.intervals.unmixing import Unmixed, bias_matrices, unmix

# The standard errors by which b²σ*² must exceed 0. Every step of a run is a chance to pass by luck.
_DETECTABLE = 3.5
# Beyond this, it is the signal that makes the iterate follow the debiased one.
_MOST_FEEDBACK = 0.9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Inference for each coefficient at each step that `steps` lists.

    Where descent diverged, all entries are NaN. Where the estimated bias is 0, the estimate is NaN
    and the interval is the whole line. With an estimated signal strength the intervals are
    Fieller's, which reach further away from 0 than towards it; otherwise they are symmetric. With
    `outputs=k` the (T, n) arrays are (T, n, k*), for the k* columns of the signal, and `bias` is
    (T, k*, k).

    Attributes:
        estimate: (T, n), the debiased iterate over the bias.
        stderr: (T, n).
        lower: (T, n).
        upper: (T, n).
        pvalue: (T, n), two-sided, for the coefficient being 0. With one output it does not depend
            on the bias.
        bias: (T,), the bias that was given or estimated.
        valid: (T,), False where the intervals of a step do not hold.
        steps: (T,), the step numbers.
        up_to_sign: Whether the sign of the bias was assumed, so that the intervals are for either
            μ* or −μ*.
        random_effects: Whether they take the other coefficients as random effects, as they must
            with an unknown covariance and no more rows than features. They then hold on average
            over the coefficients, and not for the close neighbours of a strong effect.
    """

    estimate: Array
    stderr: Array
    lower: Array
    upper: Array
    pvalue: Array
    bias: Array
    valid: Array
    steps: Numeric | None = None
    up_to_sign: bool = static(False)
    random_effects: bool = static(False)

    @property
    def width(self) -> Array:
        """(T,), the mean width over the coefficients that have an interval."""
        coefficient_axes = tuple(range(self.valid.ndim, self.lower.ndim))
        return jnp.nanmean(self.upper - self.lower, axis=coefficient_axes)

    def best_step(self) -> int | Array:
        """The valid step, counted from 1, of least mean width."""
        return least_step(
            self.width, self.valid, self.steps, "The warnings from `intervals` say why."
        )

    def __repr__(self) -> str:
        shape = getattr(self.estimate, "shape", None)
        note = ", up to sign" if self.up_to_sign else ""
        if self.random_effects:
            note += (
                "; random effects: they hold on average over the coefficients, and not for the "
                "close neighbours of a strong effect"
            )
        return f"Intervals(estimate, stderr, lower, upper, pvalue: shape {shape}{note})"


def require_level(level: float) -> float:
    """Check a confidence level."""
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
    """(T,), the relative standard error of a bias that rests on an estimated signal strength.

    Its two parts are positively correlated and enter with opposite signs, so this errs on the wide
    side.
    """
    from_energy = path.signal_energy_stderr / (2 * path.signal_energy)
    from_strength = (strength.stderr / strength.value)[..., None].astype(from_energy.dtype)
    return jnp.hypot(from_energy, jnp.broadcast_to(from_strength, from_energy.shape))


@jax.jit
def fieller(
    estimate: Array, noise: Array, uncertainty: Array, quantile: Array
) -> tuple[Array, Array]:
    """The bounds of {μ: |estimate − μ| ≤ quantile · √(noise² + (uncertainty · μ)²)}.

    The delta method would put the estimate in μ's place, which overcovers small coefficients and
    undercovers large ones. The set is unbounded if the uncertainty reaches 1/quantile.
    """
    estimate, noise, uncertainty = jnp.broadcast_arrays(estimate, noise, uncertainty)
    size = jnp.abs(estimate)
    room = 1 - (quantile * uncertainty) ** 2
    far = size + quantile * jnp.sqrt((size * uncertainty) ** 2 + room * noise**2)
    # `inner` is the bound on the side of 0, and `outer` the other, for a positive estimate.
    has_inner = (room > 0) | (size > quantile * noise)
    inner = jnp.where(has_inner, (size**2 - (quantile * noise) ** 2) / far, -jnp.inf)
    outer = jnp.where(room > 0, far / room, jnp.inf)
    unknown = jnp.isnan(estimate + noise + uncertainty)
    inner = jnp.where(unknown, jnp.nan, inner)
    outer = jnp.where(unknown, jnp.nan, outer)
    return jnp.where(estimate >= 0, inner, -outer), jnp.where(estimate >= 0, outer, -inner)


def make_intervals(
    path: Evidence,
    points: Array,
    level: float,
    bias: ArrayLike | None,
    strength: SignalStrength | ArrayLike | None,
    sign: ArrayLike | None,
) -> Intervals:
    """Check the user's arguments, compute the intervals, and warn of those that do not hold.

    Args:
        path: The debiased iterates and their noise, at T steps.
        points: (T, n) or (T, n, k), the iterates themselves.
        level: The confidence level.
        bias: A number or a (k*, k) matrix, or one of either per step. None with `strength`.
        strength: The signal strength σ*, known or estimated. None with `bias`.
        sign: The sign of the bias, or one per step, if it is known and `bias` is not.
    """
    level = require_level(level)
    if (bias is None) == (strength is None):
        raise ValueError(
            "Give exactly one of bias and signal_strength: bias=1.0 for the linear model, a known "
            "or estimated signal_strength for any other, or signal_strength=1.0 for the direction "
            "of the signal alone."
        )
    path.require_freedom()
    calibration = getattr(strength, "calibration", None)
    if calibration is not None and path.random_effects:
        raise ValueError(
            "With random effects the bias of several classes cannot be estimated. Give the matrix "
            "as bias=, or use feature_pvalues(), which needs none."
        )
    if sign is not None:
        if bias is not None or calibration is not None:
            raise ValueError(
                "A known bias, or one from the multinomial model, has its own sign. Drop sign."
            )
        shapes = ((), path.flags.shape[-1:])
        sign = parameter(sign, "sign", lambda s: (np.abs(s) == 1) & (s.shape in shapes), "1 or -1")
    if isinstance(strength, SignalStrength):
        strength.require_fits(path, needs_data=sign is None)
    if bias is not None:
        bias = _checked_bias(path, bias)
    elif calibration is None and (path.outputs or 1) > 1:
        raise ValueError(
            f"One signal strength does not determine the bias of {path.outputs} outputs. Give the "
            "matrix as bias=, or for class labels "
            "gdinfer.signal_strength(gdinfer.models.multinomial(), A, y). "
            "feature_pvalues() needs neither."
        )
    elif not isinstance(strength, SignalStrength):
        strength = positive(strength, "signal_strength")
        if np.ndim(strength):
            raise ValueError("signal_strength must be a single number.")
    intervals = _intervals(path, points, critical_value(level, path.freedom), bias, strength, sign)
    if not traced(intervals.valid):
        _explain(path, intervals)
    return intervals


def _checked_bias(path: Evidence, bias: ArrayLike) -> Numeric:
    """The user's bias: (T, k*, k) with `outputs`, and otherwise a number or (T,)."""
    steps = path.flags.shape[-1]
    if path.outputs:
        return bias_matrices(bias, steps, path.outputs, path.sigma.dtype)
    values = parameter(bias, "bias", lambda b: np.isfinite(b) & (b != 0), "finite and not 0")
    if values.ndim and len(values) != steps:
        raise ValueError(
            f"bias has {len(values)} values for {steps} steps. Give one number, or one per step."
        )
    return values


def _energy_test(path: Evidence, points: Array) -> tuple[Evidence, Array]:
    """The evidence with the full error of its estimate of b²σ*², and where that is clearly above 0.

    The recorded error is that of n independent coordinates. Once descent has fitted noise, they
    share some of it: with d the slope of the iterate on the debiased one and r = d²n/m, the
    variance grows by (1 + r)/(1 − r). That is exact for least squares at the first step and at
    convergence. With an unknown covariance none is shared. A signal raises d too, so once some
    step has shown one, the recorded error serves.
    """
    n = path.scale.shape[-1]
    stderr = path.signal_energy_stderr
    if path.freedom is None and path.scores is not None:
        weighted = path.debiased / path.scale[..., None, :] ** 2
        slope = quotient((weighted * points).sum(-1), (weighted * path.debiased).sum(-1))
        feedback = jnp.minimum(slope**2 * n / path.scores.shape[-1], _MOST_FEEDBACK)
        growth = jnp.sqrt((1 + feedback) / (1 - feedback))
    else:
        growth = jnp.ones_like(stderr)
    spread = growth * (2 / n + (2 / path.freedom if path.freedom else 0)) ** 0.5
    # The energy is skewed as a χ² variable is, whose cube root is close to normal.
    skewed_threshold = ((1 + _DETECTABLE * spread / 3 - spread**2 / 9) ** 3 - 1) / spread
    least = jnp.maximum(skewed_threshold, _DETECTABLE)
    noise = 0 if path.signal_energy_noise is None else path.signal_energy_noise
    shown = (path.signal_energy > least * jnp.hypot(growth * stderr, noise)).cumsum(-1) > 0
    resolved = shown & (path.signal_energy > _DETECTABLE * jnp.hypot(stderr, noise))
    return dataclasses.replace(path, signal_energy_stderr=growth * stderr), resolved


def _sign_is_estimable(path: Evidence, strength: SignalStrength | Array | None) -> bool:
    return getattr(strength, "pull", None) is not None and path.scores is not None


def _divided(
    path: Evidence,
    points: Array,
    bias: Array | None,
    strength: SignalStrength | Array | None,
    sign: Array | None,
) -> tuple[Unmixed, Array]:
    """For one output, the estimate and its (T, n) absolute z-score, which needs no bias."""
    dtype = path.sigma.dtype
    by_step = path.sigma.shape
    resolved = jnp.array(True)
    if bias is None:
        if sign is None and _sign_is_estimable(path, strength):
            assert isinstance(strength, SignalStrength) and path.scores is not None
            sign = jnp.where(strength.alignment(path.debiased, path.scores) < 0, -1, 1)
        value = strength.value if isinstance(strength, SignalStrength) else strength
        value = jnp.broadcast_to(jnp.asarray(value, dtype)[..., None], by_step)
        bias = jnp.sqrt(jnp.maximum(path.signal_energy, 0)) / value
        if sign is not None:
            bias = bias * jnp.broadcast_to(sign, by_step)
        path, resolved = _energy_test(path, points.reshape(path.debiased.shape))
    bias = jnp.broadcast_to(bias.astype(dtype), by_step)
    divisor = bias[..., None]
    noise = path.sigma[..., None] * path.scale_by_step
    zero = jnp.zeros((1,) * noise.ndim, dtype)
    uncertainty = zero
    if isinstance(strength, SignalStrength):
        uncertainty = bias_uncertainty(path, strength)[..., None]
    found = Unmixed(
        estimate=jnp.where(divisor == 0, jnp.nan, path.debiased / divisor),
        noise=jnp.abs(noise / divisor),
        uncertainty=uncertainty,
        shift=zero,
        bias=bias,
        resolved=resolved & jnp.isfinite(bias),
    )
    z_score = jnp.where((path.debiased == 0) & (noise == 0), 0, jnp.abs(path.debiased) / noise)
    return found, z_score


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
    squeezed = {name: getattr(path, name)[..., 0] for name in names}
    return dataclasses.replace(path, outputs=None, **squeezed)


def _pvalue(z_score: Array, freedom: int | None) -> Array:
    """Two-sided, under the normal law or Student's t."""
    if freedom is None:
        return jax.lax.erfc(z_score / 2**0.5)
    return jax.scipy.special.betainc(freedom / 2, 0.5, freedom / (freedom + z_score**2))


@jax.jit
@jax.default_matmul_precision("highest")
def _intervals(
    path: Evidence,
    points: Array,
    quantile: Array,
    bias: Array | None,
    strength: SignalStrength | Array | None,
    sign: Array | None,
) -> Intervals:
    """The computation of `make_intervals`. Its arrays are (T, n, k*) even for one output."""
    calibration = cast_floats(getattr(strength, "calibration", None), path.sigma.dtype)
    if calibration is None and (bias is None or path.outputs is None):
        single = _only_output(path) if path.outputs else path
        found, z_score = _divided(single, points, bias, strength, sign)
        z_score = z_score[..., None]
        found = found._replace(
            estimate=found.estimate[..., None],
            noise=found.noise[..., None],
            uncertainty=found.uncertainty[..., None],
            shift=found.shift[..., None],
            bias=found.bias[..., None, None],
        )
    else:
        found = unmix(path, bias, calibration)
        null_stderr = jnp.hypot(found.noise, found.uncertainty * found.shift)
        z_score = jnp.where(found.estimate == 0, 0, jnp.abs(found.estimate) / null_stderr)

    noise = found.noise
    if isinstance(strength, SignalStrength):
        shifted = found.estimate + found.shift
        lower, upper = fieller(shifted, noise, found.uncertainty, quantile)
        lower = lower - found.shift
        upper = upper - found.shift
        stderr = jnp.hypot(noise, shifted * found.uncertainty)
    else:
        lower = found.estimate - quantile * noise
        upper = found.estimate + quantile * noise
        stderr = noise

    diverged = path.flags & Flag.DIVERGED != 0
    unknown = diverged[..., None, None] | jnp.isnan(path.scale)[..., None, :, None]

    def reported(values: Array) -> Array:
        values = jnp.where(unknown, jnp.nan, values)
        return values[..., 0] if path.outputs is None else values

    unbounded = jnp.isinf(noise)
    sign_is_given = bias is not None or sign is not None or calibration is not None
    return Intervals(
        estimate=reported(jnp.where(jnp.isnan(noise), jnp.nan, found.estimate)),
        stderr=reported(jnp.where(unbounded, noise, stderr)),
        lower=reported(jnp.where(unbounded, -noise, lower)),
        upper=reported(jnp.where(unbounded, noise, upper)),
        pvalue=reported(_pvalue(z_score, path.freedom)),
        bias=found.bias[..., 0, 0] if path.outputs is None else found.bias,
        valid=(path.flags & SPOILS_INTERVALS == 0) & found.resolved,
        steps=path.steps,
        up_to_sign=not (sign_is_given or _sign_is_estimable(path, strength)),
        random_effects=path.random_effects,
    )


def _explain(path: Evidence, intervals: Intervals) -> None:
    """Warn of intervals that are invalid, infinite or NaN, and say why."""
    flags = np.asarray(path.flags)
    valid = np.asarray(intervals.valid)
    several_outputs = (path.outputs or 1) > 1
    for message in describe(flags, path.steps, SPOILS_INTERVALS):
        warn(f"Some intervals do not hold, and are False in `valid`. {message}")

    weak = ~valid & (flags & SPOILS_INTERVALS == 0)
    if weak.any() and several_outputs:
        warn(
            f"At {steps_text(weak, path.steps)}: the bias cannot be told from a singular matrix, "
            "so the intervals do not hold and are False in `valid`; feature_pvalues() and the risk "
            "do hold. Use other steps or more samples."
        )
    elif weak.any():
        warn(
            f"At {steps_text(weak, path.steps)}: the bias cannot be told from 0, so the intervals "
            "do not hold and are False in `valid`; the p-values and the risk do hold. The signal "
            "may be absent, or descent has not found it: use other steps, a better start or more "
            "samples."
        )

    unbounded = valid & np.isinf(intervals.width)
    if unbounded.any():
        remedy = "signal_strength=1.0 for the direction alone"
        if several_outputs:
            remedy = "feature_pvalues()"
        warn(
            f"At {steps_text(unbounded, path.steps)}: the signal strength is too uncertain to "
            f"bound the coefficients, so the intervals are infinite. Use a lower level, or "
            f"{remedy}."
        )

    scales = np.asarray(path.scale).reshape(-1, path.scale.shape[-1])
    collinear = np.flatnonzero(np.isnan(scales).any(0))
    if collinear.size:
        columns = np.array2string(collinear, threshold=20, separator=", ")
        warn(
            f"Columns {columns} of A are constant or collinear with others, so their intervals "
            "are NaN. Drop the redundant ones, or use float64."
        )
