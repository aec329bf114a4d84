"""From scores R and AᵀR to the debiased iterate, for each kind of design."""

from typing import NamedTuple, Self

import chex
import jax.numpy as jnp
from jax import Array

from gdinfer.intervals.designs import ColumnSpace, Correlated, invert
from gdinfer.intervals.random_effects import RandomEffects


class FeatureTest(NamedTuple):
    """For "row j of μ* is zero": the (n,) χ² statistics, and their degrees of freedom."""

    chi_square: Array
    rank: Array


class Debiased(NamedTuple):
    """Column j of `estimates` is near normal, with mean Bᵀμ*_j and `covariance` times scale_j².

    Attributes:
        estimates: (k, n).
        scores: (k, m), whose Gram matrix over n is the covariance. With random effects, the
            centred working response.
        covariance: (k, k).
        signal: (k, k), an estimate of BᵀSB, which with one output is b²σ*².
        signal_spread: The standard error of that diagonal, over that of the covariance. Noise
            along the signal scales all coordinates alike: it is part of the bias, and is not
            counted as an error in its estimate.
        step_scale: (n,), with random effects a further factor on the scale, which changes by step.
        test: From held-out predictions, tests that need no invertible curvature.
        flat: From held-out predictions, whether their mean curvature is not clearly positive.
    """

    estimates: Array
    scores: Array
    covariance: Array
    signal: Array
    signal_spread: Array
    step_scale: Array | None = None
    test: FeatureTest | None = None
    flat: Array | None = None

    @property
    def energy(self) -> Array:
        """(k,), the diagonal of `signal`."""
        return jnp.diag(self.signal)

    @property
    def energy_stderr(self) -> Array:
        """(k,), its standard error."""
        return self.signal_spread * jnp.diag(self.covariance)

    def mixed(self, matrix: Array) -> Self:
        """For the outputs that a (k, k) matrix makes of these."""
        return self._replace(
            estimates=matrix @ self.estimates,
            scores=matrix @ self.scores,
            covariance=matrix @ self.covariance @ matrix.T,
            signal=matrix @ self.signal @ matrix.T,
        )


def residual_freedom(
    design: Correlated | None, shape: tuple[int, ...], intercept: bool
) -> int | None:
    """The rows left to estimate the noise from, where the covariance is unknown."""
    if design is None or design.covariance is not None:
        return None
    m, n = shape
    return max(m - n - intercept, 0)


class Geometry(NamedTuple):
    """What debiasing knows of the features: nothing but `scale` if they are independent.

    Attributes:
        scale: (n,), the factor on each coefficient's standard error; NaN where it has no interval.
        covariance: Σ, if it is given.
        precision: Its inverse.
        space: The span of A's columns, if Σ is unknown and rows are left over.
        effects: What random effects need, if Σ is unknown and no rows are left over.
    """

    scale: Array
    covariance: Array | None = None
    precision: Array | None = None
    space: ColumnSpace | None = None
    effects: RandomEffects | None = None

    @classmethod
    def of(
        cls, design: Correlated | None, A: Array, intercept: bool, held_out: bool = False
    ) -> Self:
        """The geometry of an (m, n) A. Only `held_out` predictions can use random effects."""
        m, n = A.shape
        ones = jnp.ones(n, A.dtype)
        if design is None:
            return cls(scale=ones)
        if design.covariance is not None:
            covariance = jnp.asarray(design.covariance, A.dtype)
            precision = invert(covariance)
            scale = jnp.sqrt(jnp.diag(precision))
            return cls(scale=scale, covariance=covariance, precision=precision)
        if residual_freedom(design, A.shape, intercept):
            space = ColumnSpace.of(A, intercept)
            # (AᵀA)⁻¹ d/n estimates Σ⁻¹, which puts σ and the scale in the other designs' units.
            scale = jnp.sqrt((space.solver**2).sum(1) * space.freedom / n)
            return cls(scale=jnp.where(space.identified, scale, jnp.nan), space=space)
        if held_out and m > 2:  # The intercept and λ take two rows.
            effects = RandomEffects.of(A)
            return cls(scale=jnp.where(effects.varies(A), ones, jnp.nan), effects=effects)
        return cls(scale=ones * jnp.nan)

    def debias(
        self, A: Array, point: Array, scores: Array, correction: Array, freedom: int | None
    ) -> Debiased:
        """Debias a point.

        Args:
            A: (m, n).
            point: (k, n).
            scores: (k, m), R. With `space`, it was solved from tr PK in place of τ̃.
            correction: (k, n), AᵀR.
            freedom: The `residual_freedom`. With 0 there is no estimate.
        """
        m, n = A.shape
        chex.assert_shape([point, scores], [(len(scores), n), (None, m)])
        if self.space is not None:
            return _within_span(self.space, A, point, scores)
        if self.precision is not None:
            correction = correction @ self.precision
        estimates = point - correction
        if freedom == 0:
            estimates = estimates * jnp.nan
        weighted = estimates if self.covariance is None else estimates @ self.covariance
        covariance = scores @ scores.T / n
        return Debiased(
            estimates=estimates,
            scores=scores,
            covariance=covariance,
            signal=weighted @ estimates.T / n - covariance,
            signal_spread=jnp.asarray((2 / n) ** 0.5, A.dtype),
        )

    def regress(self, A: Array, responses: Array) -> Debiased:
        """For an unknown covariance, the regression of (k, m) responses on A."""
        if self.space is not None:
            origin = jnp.zeros((len(responses), A.shape[1]), A.dtype)
            return _within_span(self.space, A, origin, -responses / self.space.freedom)
        assert self.effects is not None
        fit = self.effects.fit(responses)
        # So that σ is a typical standard error, as it is for the other designs.
        typical = jnp.mean(fit.factor, where=~jnp.isnan(self.scale))
        return Debiased(
            estimates=fit.estimates,
            scores=responses - responses.mean(1, keepdims=True),
            covariance=typical * fit.covariance,
            signal=fit.signal_share * fit.covariance,
            signal_spread=fit.signal_share_stderr / typical,
            step_scale=jnp.sqrt(fit.factor / typical),
        )


def _within_span(space: ColumnSpace, A: Array, point: Array, scores: Array) -> Debiased:
    """With an unknown covariance: (AᵀA)⁻¹ stands in for Σ⁻¹, and the rest of R gives the noise."""
    m, n = A.shape
    estimates = point - space.freedom * (scores @ space.basis) @ space.solver.T
    residuals = n * space.remove(scores)
    covariance = residuals @ residuals.T / n
    fitted = estimates @ A.T
    means = fitted.mean(1)
    explained = fitted @ fitted.T / m - space.intercept * jnp.outer(means, means)
    by_chance = space.rank * space.freedom / (m * n)
    return Debiased(
        estimates=estimates,
        scores=residuals,
        covariance=covariance,
        signal=explained - by_chance * covariance,
        signal_spread=by_chance * jnp.sqrt(2 / space.rank + 2 / space.freedom),
    )
