"""Debiasing from held-out predictions, wherever they come from.

Let s_i be the slope of row i's loss at its held-out prediction, and c_i its curvature. Let μ^(f) be
the fit that the rows of fold f were held out from; for the recursion there is one, the iterate.
With C_f = Σ_{i in f} c_i / n and C = Σ_f C_f, row j of

    S = Σ_f C_f μ^(f) − Σ⁻¹Aᵀs

is near normal, with a mean proportional to μ*_j and the covariance (Σ⁻¹)_jj sᵀs/n. Features are
tested on S itself, and the debiased iterate is C⁻¹S. If Σ is unknown, the *working response*, a
Newton step from each held-out prediction, is regressed on A instead.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdinfer._kernels import by_output, pseudo_inverse
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.rows import is_flat
from gdinfer.engine.findings import HeldOut
from gdinfer.intervals.debiasing import Debiased, FeatureTest, Geometry
from gdinfer.intervals.pvalues import chi_square
from gdinfer.intervals.smoothing import Slopes, held_out_slopes

_FEW_OUTPUTS = 3
_FEATURES_PER_OUTPUT = 12
_SAMPLES_PER_OUTPUT = 10


def has_many_outputs(descent: Descent, m: int, n: int) -> bool:
    """Whether the outputs are too many for tests, which would then reject too often.

    The error of the k × k mean curvature reaches each feature through all its k coefficients.
    """
    most = min(n / _FEATURES_PER_OUTPUT, m / _SAMPLES_PER_OUTPUT)
    return (descent.outputs or 1) > max(most, _FEW_OUTPUTS)


def _withheld(k: int, A: Array, geometry: Geometry) -> Debiased:
    m, n = A.shape

    def unknown(*shape: int) -> Array:
        return jnp.full(shape, jnp.nan, A.dtype)

    return Debiased(
        estimates=unknown(k, n),
        scores=unknown(k, m),
        covariance=unknown(k, k),
        signal=unknown(k, k),
        signal_spread=unknown(),
        step_scale=None if geometry.effects is None else unknown(n),
        test=FeatureTest(chi_square=unknown(n), rank=unknown()),
        flat=jnp.array(False),
    )


def _curvature_times_fits(curvature: Array, held_out: HeldOut, n: int) -> Array:
    """(k, n), Σ_f C_f μ^(f), from the (k, k, m) curvatures."""
    coefficients = held_out.fits.coefficients
    partition = held_out.partition
    if partition is None:
        return curvature.sum(2) @ by_output(coefficients) / n
    by_row = jnp.moveaxis(curvature, 2, 0)
    by_fold = jax.ops.segment_sum(by_row, partition.fold, partition.count)
    return jnp.einsum("fab,fbn->an", by_fold, jax.vmap(by_output)(coefficients)) / n


def _with_weights(slopes: Slopes, weights: Array | None) -> Slopes:
    """Weights that hold for all steps count here too. Those of single steps are minibatches."""
    if weights is None or weights.ndim > 1:
        return slopes

    def times_weights(array: Array) -> Array:
        each = jnp.broadcast_to(weights, array.shape)
        return jnp.where(each == 0, 0, each * array)

    return jax.tree.map(times_weights, slopes)


def debias_held_out(
    descent: Descent,
    data: Data,
    geometry: Geometry,
    freedom: int | None,
    held_out: HeldOut,
    t: Array,
) -> Debiased:
    """The debiased iterate and the tests of features, after the step of index t.

    With too many outputs they are NaN: they would not hold, and would cost more than training.
    """
    A = data.A
    m, n = A.shape
    if has_many_outputs(descent, m, n):
        return _withheld(descent.outputs or 1, A, geometry)
    slope, curvature = _with_weights(held_out_slopes(descent, data.y, held_out, t), data.weights)
    mean_curvature = curvature.mean(2)
    if geometry.space is None and geometry.effects is None:
        point = _curvature_times_fits(curvature, held_out, n)
        scaled = geometry.debias(A, point, slope, slope @ A, freedom)
        factor = mean_curvature * (m / n)
    else:
        scaled = geometry.regress(A, mean_curvature @ by_output(held_out.predictions) - slope)
        factor = mean_curvature

    scale = geometry.scale if scaled.step_scale is None else geometry.scale * scaled.step_scale
    squares, rank = chi_square(scaled.estimates.T, scaled.covariance)
    return scaled.mixed(pseudo_inverse(factor))._replace(
        test=FeatureTest(chi_square=squares / scale**2, rank=rank),
        flat=is_flat(lax.stop_gradient(curvature)),
    )
