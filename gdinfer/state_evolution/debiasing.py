"""The law of the iterate that `infer` debiases with held-out predictions.

Let s be the slope of a row's loss at its held-out prediction Ẑ, and c the mean curvature there. The
working response Ẑ − c⁻¹s is a Newton step from Ẑ. By Gaussian integration by parts, the bias b is
its regression on the row's products with the signal, and the covariance is that of c⁻¹s over φ.
Both need only the law of a new row, so they are found in the same way for both solvers.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import by_output, pseudo_inverse
from gdinfer.descent import Descent
from gdinfer.descent.rows import is_flat
from gdinfer.diagnostics.populations import with_held_out_curvature
from gdinfer.engine.findings import HeldOut
from gdinfer.intervals.smoothing import held_out_slopes
from gdinfer.state_evolution.gaussians import inner_products, orthonormalise
from gdinfer.state_evolution.population import DebiasedLaw, History


def debiased_by_held_out(descent: Descent, ratio: Array, steps: Array, history: History) -> History:
    """The history, with that law at the kept `steps`, which are counted from 1.

    It is NaN where the mean curvature is not clearly positive. The bias is also NaN if the signal's
    columns are linearly dependent, as when it is 0.
    """
    snapshots = history.snapshots
    directions, factor = orthonormalise(history.indices)
    determined = (jnp.diag(factor) != 0).all()
    factor = jnp.where(determined, factor, jnp.eye(len(factor), dtype=factor.dtype))

    def one_step(item: tuple[HeldOut, Array]) -> tuple[DebiasedLaw, Array]:
        held_out, step = item
        slope, curvature = held_out_slopes(descent, history.targets, held_out, step - 1)
        newton_step = -pseudo_inverse(curvature.mean(2)) @ slope
        working = by_output(held_out.predictions) + newton_step
        moments = inner_products(directions, working)
        bias = jax.scipy.linalg.solve_triangular(factor, moments, trans=1, lower=True).T
        flat = is_flat(jax.lax.stop_gradient(curvature))
        law = DebiasedLaw(
            bias=jnp.where(determined & ~flat, bias, jnp.nan),
            covariance=jnp.where(flat, jnp.nan, inner_products(newton_step, newton_step) / ratio),
        )
        return law, flat

    held_out = HeldOut(predictions=snapshots.held_out, fits=snapshots.iterate)
    laws, flat = jax.lax.map(one_step, (held_out, steps))
    flags = with_held_out_curvature(snapshots.flags, flat)
    return history._replace(snapshots=snapshots._replace(flags=flags), debiased=laws)
