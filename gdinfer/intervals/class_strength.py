"""The multinomial model's signal and bias, from the data alone.

Let C be the centred indicators of the classes 1…k*, S = μ*ᵀμ*/n, and D the mean derivative of their probabilities.
Regressed on A, C is itself a debiased iterate, whose bias is D. Its energy estimates D S D, and as D is a known
function of S and the intercepts, that gives S: `fit_classes`.

Any other debiased iterate is this one times the matrix Γ that regresses one noise on the other, plus a rest with
independent noise. So B = D Γ + B⊥, and the product of the rest with the first iterate estimates D S B⊥: `class_bias`.
Where S is small that says little, but there B⊥ is small too, since no iterate can hold more information on μ* than
the labels do. That bound serves as a ridge, which lets S be singular.

Errors are kept as a stack of first-order changes, one for each independent source of unit variance.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from gdinfer.intervals.debiasing import Geometry
from gdinfer.intervals.designs import Correlated
from gdinfer.models import class_probabilities

_NODES = 4096
_ROUNDS = 1000
_DETECTABLE = 3  # standard errors


class Calibration(NamedTuple):
    """What `class_bias` needs of the data. All matrices are (k*, k*).

    Attributes:
        pull: (n, k*), AᵀC/m.
        scores: (m, k*), those of the regression of C on A.
        total: The product of that regression with `pull`.
        slope: D.
        gain: The ridge inverse of D S.
        doubt: The covariance that is left in a column of B⊥, per unit of the rest's noise.
        slope_errors: The stacked errors of D.
        gain_errors: The stacked relative errors of B⊥ that come from those of D S.
    """

    pull: Array
    scores: Array
    total: Array
    slope: Array
    gain: Array
    doubt: Array
    slope_errors: Array
    gain_errors: Array


class ClassFit(NamedTuple):
    """S with its stacked errors, the intercepts, and whether the signal shows and the moments could be inverted."""

    gram: Array
    gram_errors: Array
    intercept: Array
    calibration: Calibration
    detected: Array
    solved: Array


@functools.cache
def _nodes(k: int) -> np.ndarray:
    """Evenly spread points with the first three moments of N(0, I), from a Kronecker sequence."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (k + 1))
    half = special.ndtri(
        (0.5 + np.outer(np.arange(1, _NODES // 2 + 1), ratio ** -np.arange(1.0, k + 1))) % 1
    )
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])


def _population(gram: Array, intercept: Array) -> tuple[Array, Array, Array]:
    """The centred indices at the nodes, the probabilities of the classes 0…k* there, and D."""
    index = _nodes(len(gram)).astype(gram.dtype) @ jnp.linalg.cholesky(gram).T
    chances = jax.vmap(class_probabilities)(index + intercept)
    rest = chances[:, 1:]
    return index, chances, jnp.diag(rest.mean(0)) - rest.T @ rest / len(rest)


def _root(covariance: Array) -> Array:
    """Rows whose Gram matrix is the covariance, which may be singular."""
    values, vectors = jnp.linalg.eigh(covariance)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0))).T


def _row_errors(index: Array, chances: Array, fitted: Array, m: int) -> tuple[Array, Array]:
    """The stacked errors of the means over m rows of (C − fitted) · indexᵀ and of C."""
    k = index.shape[1]
    centred = jnp.eye(k + 1, dtype=index.dtype)[:, 1:] - chances[:, 1:].mean(0)

    def moments(own: tuple[Array, Array]) -> tuple[Array, Array]:
        indicator, chance = own
        products = (indicator - fitted)[:, :, None] * index[:, None]
        terms = jnp.concatenate(
            [products.reshape(len(index), -1), jnp.broadcast_to(indicator, index.shape)], 1
        )
        return chance @ terms, (chance * terms.T) @ terms

    mean, square = (x.sum(0) / len(index) for x in jax.lax.map(moments, (centred, chances.T)))
    errors = _root((square - jnp.outer(mean, mean)) / m)
    return errors[:, : k * k].reshape(-1, k, k), errors[:, k * k :]


def _solve(improve: Any, start: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
    """The fixed point, which S climbs to from below, and whether there is one."""

    def advance(state: Any) -> Any:
        rounds, old, _ = state
        new = improve(old)
        return (
            rounds + 1,
            new,
            jnp.abs(new[0] - old[0]).max() / new[0].max() + jnp.abs(new[1] - old[1]).max(),
        )

    first = (0, start, jnp.array(jnp.inf, start[0].dtype))
    _, found, change = jax.lax.while_loop(
        lambda s: (s[0] < _ROUNDS) & (s[2] > 1e-4) & (s[1][0].max() < 1e4), advance, first
    )
    return found, change <= 1e-4


def fit_classes(
    A: Array, labels: Array, k: int, design: Correlated | None, intercept: Array | None
) -> ClassFit:
    """Estimate S, and the intercepts unless they are given."""
    (m, n), eye = A.shape, jnp.eye(k, dtype=A.dtype)
    indicators = (labels[:, None] == jnp.arange(1, k + 1)).astype(A.dtype)
    shares = indicators.mean(0)
    centred, geometry = indicators - shares, Geometry.of(design, A, True)
    pull, space = A.T @ centred / m, geometry.space
    if space is None:
        own = geometry.debias(A, 0 * pull.T, -n / m * centred.T, -n * pull.T, None)
        rank, freedom, share, spread = n, m, 1.0, 1 / n
    else:
        rank, freedom = space.rank, space.freedom  # type: ignore[assignment]
        own = geometry.debias(A, 0 * pull.T, -centred.T / freedom, pull.T, None)
        share, spread = rank * freedom / (m * n), 1 / rank + 1 / freedom
    total, noise = own.estimates @ pull, share * own.covariance

    # In units of the noise, raise the energy's eigenvalues to about one standard error, so that S is positive.
    unit = jnp.linalg.cholesky(noise)
    values, vectors = jnp.linalg.eigh(jnp.linalg.solve(unit, jnp.linalg.solve(unit, total).T) - eye)
    floor = jnp.minimum(jnp.sqrt(2 * spread), 0.02 * m / rank)
    energy = (unit @ vectors * jnp.maximum(values, floor)) @ (unit @ vectors).T
    # The cube root of a χ² variable is close to normal.
    detected = jnp.cbrt(1 + values.mean()) > 1 - 2 * spread / (9 * k) + _DETECTABLE * jnp.sqrt(
        2 * spread / (9 * k)
    )

    def improve(
        guess: tuple[Array, Array], energy: Array = energy, shares: Array = shares
    ) -> tuple[Array, Array]:
        gram, offset = guess[0], guess[1] if intercept is None else intercept
        if intercept is None:  # first, since the two updates would chase each other if made at once
            _, chances, slope = _population(gram, offset)
            offset += jnp.clip(jnp.linalg.solve(slope, shares - chances[:, 1:].mean(0)), -1, 1)
        inverse = jnp.linalg.inv(_population(gram, offset)[2])
        return inverse @ energy @ inverse, offset

    odds = jnp.log(shares / (1 - shares.sum())) if intercept is None else intercept
    (gram, offset), solved = _solve(improve, (1e-6 * eye, odds))
    index, chances, slope = _population(gram, offset)

    # The energy errs through the rows' products with the signal, and through the Gram matrix of the noise.
    crossed, share_errors = _row_errors(index, chances, (space is not None) * index @ slope / 2, m)
    pairs = jnp.einsum("ia,jb->abij", unit, unit).reshape(-1, k, k) * jnp.sqrt(spread / 2)
    halves = jnp.concatenate([crossed @ slope, pairs])
    crossed, share_errors = (
        jnp.concatenate([crossed, 0 * pairs]),
        jnp.pad(share_errors, ((0, k * k), (0, 0))),
    )

    def flat(guess: Array, energy: Array, shares: Array) -> tuple[Array, Array]:
        parts = guess[: k * k].reshape(k, k), guess[k * k :]
        return jnp.concatenate([x.ravel() for x in improve(parts, energy, shares)]), _population(
            *parts
        )[2]

    found = jnp.concatenate([gram.ravel(), offset])
    (by_guess, by_energy, by_shares), (slope_by_guess, _, _) = jax.jacfwd(flat, (0, 1, 2))(
        found, energy, shares
    )
    pushed = jnp.einsum("gij,pij->gp", by_energy, halves + halves.mT) + by_shares @ share_errors.T
    errors = jnp.linalg.solve(jnp.eye(len(found), dtype=A.dtype) - by_guess, pushed).T
    gram_errors, slope_errors = (
        errors[:, : k * k].reshape(-1, k, k),
        jnp.einsum("ijg,pg->pij", slope_by_guess, errors),
    )

    # The Fisher information of the labels, less what the regression holds, bounds B⊥; Γ's own error adds a little.
    means = chances[:, 1:].mean(0)
    held = slope @ jnp.linalg.solve(
        jnp.diag(means) - jnp.outer(means, means) - (space is not None) * energy, slope
    )
    bound, product = (freedom * (slope - held) + held) / n, slope @ gram
    blur = share * energy / rank + share * noise * spread
    gain = jnp.linalg.solve(product @ bound @ product.T + blur, product @ bound).T
    gain_errors = gain @ (crossed - slope_errors @ gram - slope @ gram_errors)
    doubt = bound - gain @ product @ bound
    calibration = Calibration(
        pull, own.scores.T, total, slope, gain, doubt, slope_errors, gain_errors
    )
    return ClassFit(
        gram, gram_errors, offset, calibration, detected, solved & jnp.isfinite(gain_errors).all()
    )


class ClassBias(NamedTuple):
    """One step's B, its stacked errors, and a further error whose covariance is `doubt` ⊗ `noise`."""

    value: Array
    errors: Array
    doubt: Array
    noise: Array

    def relative_errors(self, inverse: Array) -> Array:
        """(k*, k*, k*): for each column of δB · `inverse`, its covariance."""
        errors, sizes = self.errors @ inverse, jnp.diag(inverse.T @ self.noise @ inverse)
        return jnp.einsum("pal,pbl->lab", errors, errors) + sizes[:, None, None] * self.doubt


def class_bias(known: Calibration, debiased: Array, scores: Array) -> ClassBias:
    """From one step's (n, k) debiased iterate and (m, k) scores."""
    shared = jnp.linalg.solve(known.scores.T @ known.scores, known.scores.T @ scores)
    left = scores - known.scores @ shared
    rest = known.gain @ (known.pull.T @ debiased - known.total @ shared)
    errors = known.slope_errors @ shared + known.gain_errors @ rest
    return ClassBias(
        known.slope @ shared + rest, errors, known.doubt, left.T @ left / len(debiased)
    )
