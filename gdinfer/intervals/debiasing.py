"""From R = τ̃⁻¹U and AᵀR to the debiased iterate, for each kind of design."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import static
from gdinfer.intervals.designs import ColumnSpace, Correlated, invert


class Debiased(NamedTuple):
    """Each column of the (k, n) `estimates` is close to normal, with mean Bᵀμ*_j and `covariance` times scale_j².

    Attributes:
        estimates: (k, n).
        scores: (k, m), whose Gram matrix over n is the covariance.
        covariance: (k, k).
        energy: (k,), estimates of the diagonal of BᵀSB, which with one output is b²σ*².
        energy_stderr: (k,). Noise along the signal scales all coordinates alike: it is part of the bias, and is
            not counted as an error in its estimate.
    """

    estimates: Array
    scores: Array
    covariance: Array
    energy: Array
    energy_stderr: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """The fields of a `Path` that intervals and tests are made from."""

    debiased: Array
    sigma: Array
    scale: Array
    flags: Array
    signal_energy: Array
    signal_energy_stderr: Array
    signal_energy_noise: Array | None
    covariance: Array | None
    scores: Array | None
    steps: Array | None
    freedom: int | None = static()
    outputs: int | None = static()

    @classmethod
    def of(cls, path: Any) -> "Evidence":
        return cls(**{field.name: getattr(path, field.name) for field in dataclasses.fields(cls)})

    def require_freedom(self) -> None:
        if self.freedom == 0:
            raise ValueError(
                "With correlated features, an unknown covariance and no more samples than parameters, no valid "
                "intervals are known, because the data cannot tell a feature from combinations of the others. Give "
                "Correlated(covariance=...), collect more samples, or keep fewer features. The risk still holds."
            )


def residual_freedom(
    design: Correlated | None, shape: tuple[int, ...], intercept: bool
) -> int | None:
    """The rows left to estimate the noise from, where the covariance is unknown."""
    return (
        None
        if design is None or design.covariance is not None
        else max(shape[0] - shape[1] - intercept, 0)
    )


class Geometry(NamedTuple):
    """What debiasing knows of the features: nothing but `scale` if they are independent.

    Attributes:
        scale: (n,), the factor on each coefficient's standard error; NaN where it has no interval.
        covariance: Σ, if it is given.
        precision: Its inverse.
        space: The span of A's columns, if Σ is unknown and rows are left over.
    """

    scale: Array
    covariance: Array | None = None
    precision: Array | None = None
    space: ColumnSpace | None = None

    @classmethod
    def of(cls, design: Correlated | None, A: Array, intercept: bool) -> "Geometry":
        n = A.shape[1]
        if design is not None and design.covariance is not None:
            covariance = design.covariance.astype(A.dtype)
            precision = invert(covariance)
            return cls(jnp.sqrt(jnp.diag(precision)), covariance, precision)
        if not residual_freedom(design, A.shape, intercept):
            return cls(jnp.full(n, 1 if design is None else jnp.nan, A.dtype))
        space = ColumnSpace.of(A, intercept)
        # (AᵀA)⁻¹ d/n estimates Σ⁻¹, which puts σ and the scale in the units of the other designs.
        return cls(
            jnp.where(
                space.identified, jnp.sqrt((space.solver**2).sum(1) * space.freedom / n), jnp.nan
            ),
            space=space,
        )

    def debias(
        self, A: Array, point: Array, scores: Array, correction: Array, freedom: int | None
    ) -> Debiased:
        """Debias the (k, n) point with R and AᵀR. With `space`, R was solved from tr PK in place of τ̃."""
        (m, n), space = A.shape, self.space
        if space is not None:
            estimates = point - space.freedom * (scores @ space.basis) @ space.solver.T
            scores, fitted = n * space.remove(scores), estimates @ A.T
            total = (fitted**2).mean(1) - space.intercept * fitted.mean(1) ** 2
            share, spread = (
                space.rank * space.freedom / (m * n),
                jnp.sqrt(2 / space.rank + 2 / space.freedom),
            )
        else:
            estimates = point - (
                correction if self.precision is None else correction @ self.precision
            )
            estimates = estimates * jnp.nan if freedom == 0 else estimates
            total = (
                estimates * (estimates if self.covariance is None else estimates @ self.covariance)
            ).mean(1)
            share, spread = jnp.ones((), A.dtype), jnp.asarray((2 / n) ** 0.5, A.dtype)
        covariance = scores @ scores.T / n
        noise = share * jnp.diag(covariance)
        return Debiased(estimates, scores, covariance, total - noise, noise * spread)
