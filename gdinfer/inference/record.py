"""`Record`: what one step found, in the user's shapes."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._flags import SPOILS_ALL
from gdinfer._kernels import by_unit, root
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent
from gdinfer.descent.rows import HeadLeaves
from gdinfer.diagnostics.info import StepInfo


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """One step of a `Path`, which describes the fields, some under their plural names."""

    step: Array
    iterate: Array
    intercept: Array
    head: PyTree
    debiased: Array
    sigma: Array
    covariance: Array
    scores: Array
    loo_predictions: Array
    risk: Array
    risk_stderr: Array
    train_loss: Array
    flags: Array
    signal_energy: Array
    signal_energy_stderr: Array
    signal_energy_noise: Array
    point: Array
    gradient: Array
    step_size: Array
    fold_heads: PyTree = None
    chi_square: Array | None = None
    chi_square_rank: Array | None = None
    step_scale: Array | None = None

    @classmethod
    def of(cls, descent: Descent, info: StepInfo, flags: Array) -> Self:
        """From what a step on data reports, and the checks' verdict on it."""
        transition = info.transition
        debiased = info.debiased
        held_out = info.held_out
        assert debiased is not None and held_out is not None
        iterate = transition.after.learner.iterate
        shape = descent.prediction_shape
        test = debiased.test
        return cls(
            step=transition.tick.step + 1,
            iterate=iterate.coefficients,
            intercept=iterate.offset,
            head=_head(descent, iterate.head),
            debiased=by_unit(debiased.estimates, descent.outputs),
            sigma=root(jnp.diag(debiased.covariance)).reshape(shape),
            covariance=debiased.covariance.reshape(shape + shape),
            scores=by_unit(debiased.scores, descent.outputs),
            loo_predictions=held_out.predictions,
            risk=info.risk.mean,
            risk_stderr=info.risk.stderr,
            train_loss=info.train_loss,
            flags=flags,
            signal_energy=debiased.energy.reshape(shape),
            signal_energy_stderr=debiased.energy_stderr.reshape(shape),
            signal_energy_noise=_energy_noise(info, debiased.estimates).reshape(shape),
            point=transition.before.learner.point.coefficients,
            gradient=-transition.gradient,
            step_size=transition.tick.step_size,
            fold_heads=None if held_out.partition is None else _head(descent, held_out.fits.head),
            chi_square=None if test is None else test.chi_square,
            chi_square_rank=None if test is None else test.rank,
            step_scale=debiased.step_scale,
        )

    @property
    def valid(self) -> Array:
        """False if the step's results cannot be used."""
        return self.flags & SPOILS_ALL == 0


def _head(descent: Descent, leaves: HeadLeaves) -> PyTree:
    if descent.head_layout is None:
        return None
    return descent.head_layout.filled(leaves, constants=False)


def _energy_noise(info: StepInfo, estimates: Array) -> Array:
    """(k,), the error that the sampling noise of τ̃ gives the energy of the (k, n) estimates."""
    if info.onsager is None or info.onsager.correction_error is None or not info.uses_residuals:
        return jnp.zeros(len(estimates), estimates.dtype)
    error, estimates = jax.lax.stop_gradient((info.onsager.correction_error, estimates))
    changes = 2 * error.along(estimates)
    return jnp.sqrt((changes**2).mean(0))
