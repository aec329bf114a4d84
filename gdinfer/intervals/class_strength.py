"""The multinomial model's signal and bias, from the data alone.

Let C be the centred indicators of the classes 1…k*, S = μ*ᵀμ*/n, and D the mean derivative of their
probabilities. Regressed on A, C is itself a debiased iterate, whose bias is D. Its energy estimates
D S D, and as D is a known function of S and the intercepts, that gives S: `fit_classes`.

Any other debiased iterate is this one times the matrix Γ that regresses one noise on the other,
plus a rest with independent noise. So its bias is B = D Γ + B⊥, and the product of the rest with
the first iterate estimates D S B⊥: `class_bias`. Where S is small that says little, but there B⊥ is
small too, since no iterate can hold more information on μ* than the labels do. That bound serves as
a ridge, which lets S be singular.

Errors are kept as a stack of first-order changes, one for each independent source of unit variance.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import chex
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
_TOLERANCE = 1e-4
_LARGEST_GRAM = 1e4  # beyond this, the iteration is taken to have no fixed point
_DETECTABLE = 3  # standard errors

# S, of shape (k*, k*), and the (k*,) intercepts.
_Guess: TypeAlias = tuple[Array, Array]


class Calibration(NamedTuple):
    """What `class_bias` needs of the data. Matrices are (k*, k*) unless stated.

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
    """The result of `fit_classes`.

    Attributes:
        gram: (k*, k*), S.
        gram_errors: (sources, k*, k*), its stacked errors.
        intercept: (k*,).
        calibration: What `class_bias` needs.
        detected: Whether the signal can be told from 0.
        solved: Whether the moments could be inverted.
    """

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
    increments = ratio ** -np.arange(1.0, k + 1)
    uniform = (0.5 + np.outer(np.arange(1, _NODES // 2 + 1), increments)) % 1
    half = special.ndtri(uniform)
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])


class _ClassLaw(NamedTuple):
    """The model at the quadrature's nodes.

    Attributes:
        indices: (nodes, k*), without the intercepts.
        chances: (nodes, k* + 1), the probabilities of the classes 0…k*.
        slope: (k*, k*), D.
    """

    indices: Array
    chances: Array
    slope: Array

    @property
    def shares(self) -> Array:
        """The mean probabilities of the classes 1…k*."""
        return self.chances[:, 1:].mean(0)


def _law(gram: Array, intercept: Array) -> _ClassLaw:
    index = _nodes(len(gram)).astype(gram.dtype) @ jnp.linalg.cholesky(gram).T
    chances = jax.vmap(class_probabilities)(index + intercept[None])
    rest = chances[:, 1:]
    slope = jnp.diag(rest.mean(0)) - rest.T @ rest / len(rest)
    return _ClassLaw(indices=index, chances=chances, slope=slope)


def _root(covariance: Array) -> Array:
    """Rows whose Gram matrix is the covariance, which may be singular."""
    values, vectors = jnp.linalg.eigh(covariance)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0))[None]).T


def _row_errors(law: _ClassLaw, fitted: Array, m: int) -> tuple[Array, Array]:
    """The stacked errors of the means over m rows of (C − fitted) · indexᵀ and of C.

    `fitted` is (nodes, k*). The results are (sources, k*, k*) and (sources, k*).
    """
    nodes, k = law.indices.shape
    centred = jnp.eye(k + 1, dtype=law.indices.dtype)[:, 1:] - law.shares[None]

    def moments(of_class: tuple[Array, Array]) -> tuple[Array, Array]:
        indicator, chance = of_class
        indicators = jnp.broadcast_to(indicator, (nodes, k))
        products = (indicators - fitted)[:, :, None] * law.indices[:, None]
        terms = jnp.concatenate([products.reshape(nodes, -1), indicators], 1)
        return chance @ terms, (chance[None] * terms.T) @ terms

    sums, squares = jax.lax.map(moments, (centred, law.chances.T))
    mean = sums.sum(0) / nodes
    errors = _root((squares.sum(0) / nodes - jnp.outer(mean, mean)) / m)
    return errors[:, : k * k].reshape(-1, k, k), errors[:, k * k :]


def _solve(improve: Callable[[_Guess], _Guess], start: _Guess) -> tuple[_Guess, Array]:
    """The fixed point, which S climbs to from below, and whether there is one."""

    def unfinished(state: tuple[Array, _Guess, Array]) -> Array:
        rounds, (gram, _), change = state
        return (rounds < _ROUNDS) & (change > _TOLERANCE) & (gram.max() < _LARGEST_GRAM)

    def advance(state: tuple[Array, _Guess, Array]) -> tuple[Array, _Guess, Array]:
        rounds, (old_gram, old_offset), _ = state
        gram, offset = improve((old_gram, old_offset))
        change = jnp.abs(gram - old_gram).max() / gram.max() + jnp.abs(offset - old_offset).max()
        return rounds + 1, (gram, offset), change

    first = (jnp.array(0), start, jnp.array(jnp.inf, start[0].dtype))
    _, found, change = jax.lax.while_loop(unfinished, advance, first)
    return found, change <= _TOLERANCE


class _Regression(NamedTuple):
    """The regression of C on A. Matrices are (k*, k*) unless stated.

    Attributes:
        pull: (n, k*), AᵀC/m.
        scores: (m, k*).
        total: The product of the regression's coefficients with `pull`: energy plus noise.
        noise: What `total` would be, on average, with no signal.
        noise_share: The factor from the covariance of a coefficient's noise to `noise`.
        spread: Half the relative variance of `total` with no signal.
        rank: The number of features, or for least squares the rank of A.
        freedom: The number of rows, or for least squares its residual degrees of freedom.
        least_squares: Whether it is by least squares, as for an unknown covariance.
    """

    pull: Array
    scores: Array
    total: Array
    noise: Array
    noise_share: Array | float
    spread: Array | float
    rank: Array | int
    freedom: Array | int
    least_squares: bool


def _regress(A: Array, centred: Array, design: Correlated | None) -> _Regression:
    """Regress the (m, k*) centred indicators on A, as the debiasing of an iterate that is 0."""
    m, n = A.shape
    geometry = Geometry.of(design, A, True)
    space = geometry.space
    pull = A.T @ centred / m
    rank: Array | int = n
    freedom: Array | int = m
    noise_share: Array | float = 1.0
    spread: Array | float = 1 / n
    if space is None:
        debiased = geometry.debias(A, 0 * pull.T, -n / m * centred.T, -n * pull.T, None)
    else:
        rank = space.rank
        freedom = space.freedom
        noise_share = rank * freedom / (m * n)
        spread = 1 / rank + 1 / freedom
        debiased = geometry.debias(A, 0 * pull.T, -centred.T / freedom, pull.T, None)
    return _Regression(
        pull=pull,
        scores=debiased.scores.T,
        total=debiased.estimates @ pull,
        noise=noise_share * debiased.covariance,
        noise_share=noise_share,
        spread=spread,
        rank=rank,
        freedom=freedom,
        least_squares=space is not None,
    )


def _energy(regression: _Regression, noise_factor: Array) -> tuple[Array, Array]:
    """The estimate of D S D, and whether it can be told from 0.

    `noise_factor` is the Cholesky factor of the regression's noise.
    """
    m, k = regression.scores.shape
    whitened = jnp.linalg.solve(noise_factor, jnp.linalg.solve(noise_factor, regression.total).T)
    values, vectors = jnp.linalg.eigh(whitened - jnp.eye(k, dtype=whitened.dtype))
    # In units of the noise, the eigenvalues are raised to about one standard error, so that S is
    # positive definite.
    floor = jnp.minimum(jnp.sqrt(2 * regression.spread), 0.02 * m / regression.rank)
    directions = noise_factor @ vectors
    energy = (directions * jnp.maximum(values, floor)[None]) @ directions.T
    # The cube root of a χ² variable is close to normal.
    variance = 2 * regression.spread / (9 * k)
    detected = jnp.cbrt(1 + values.mean()) > 1 - variance + _DETECTABLE * jnp.sqrt(variance)
    return energy, detected


def _improved(guess: _Guess, energy: Array, shares: Array, intercept: Array | None) -> _Guess:
    """One round towards the S that has this energy, and the intercepts that give these shares."""
    gram, offset = guess
    if intercept is None:
        # The intercepts go first, since the two updates would chase each other if made at once.
        law = _law(gram, offset)
        offset = offset + jnp.clip(jnp.linalg.solve(law.slope, shares - law.shares), -1, 1)
    else:
        offset = intercept
    inverse = jnp.linalg.inv(_law(gram, offset).slope)
    return inverse @ energy @ inverse, offset


def _solution_errors(
    solution: _Guess,
    energy: Array,
    shares: Array,
    intercept: Array | None,
    energy_errors: Array,
    share_errors: Array,
) -> tuple[Array, Array]:
    """The stacked errors of S and of D, by implicit differentiation of `_improved`."""
    k = len(shares)

    def flattened(guess: _Guess) -> Array:
        return jnp.concatenate([part.ravel() for part in guess])

    def one_round(vector: Array, energy: Array, shares: Array) -> tuple[Array, Array]:
        guess = (vector[: k * k].reshape(k, k), vector[k * k :])
        return flattened(_improved(guess, energy, shares, intercept)), _law(*guess).slope

    point = flattened(solution)
    of_guess, of_slope = jax.jacfwd(one_round, (0, 1, 2))(point, energy, shares)
    by_guess, by_energy, by_shares = of_guess
    direct = jnp.einsum("gij,pij->gp", by_energy, energy_errors) + by_shares @ share_errors.T
    errors = jnp.linalg.solve(jnp.eye(len(point), dtype=point.dtype) - by_guess, direct).T
    return errors[:, : k * k].reshape(-1, k, k), jnp.einsum("ijg,pg->pij", of_slope[0], errors)


def _ridge(
    regression: _Regression, law: _ClassLaw, gram: Array, energy: Array
) -> tuple[Array, Array]:
    """The `gain` and the `doubt` of a `Calibration`."""
    # The Fisher information of the labels, less what the regression holds, bounds B⊥. The error of
    # Γ adds a little.
    label_covariance = jnp.diag(law.shares) - jnp.outer(law.shares, law.shares)
    if regression.least_squares:
        label_covariance = label_covariance - energy
    held = law.slope @ jnp.linalg.solve(label_covariance, law.slope)
    bound = (regression.freedom * (law.slope - held) + held) / len(regression.pull)
    product = law.slope @ gram
    share = regression.noise_share
    noise = share * energy / regression.rank + share * regression.noise * regression.spread
    gain = jnp.linalg.solve(product @ bound @ product.T + noise, product @ bound).T
    return gain, bound - gain @ product @ bound


def fit_classes(
    A: Array, labels: Array, k: int, design: Correlated | None, intercept: Array | None
) -> ClassFit:
    """Estimate S, and the intercepts unless they are given.

    Args:
        A: (m, n).
        labels: (m,), from 0 to k.
        k: k*, the number of classes less one.
        design: None for independent entries.
        intercept: (k,), or None to estimate it.
    """
    m = len(A)
    chex.assert_shape(labels, (m,))
    indicators = (labels[:, None] == jnp.arange(1, k + 1)[None]).astype(A.dtype)
    shares = indicators.mean(0)
    regression = _regress(A, indicators - shares[None], design)
    noise_factor = jnp.linalg.cholesky(regression.noise)
    energy, detected = _energy(regression, noise_factor)

    log_odds = jnp.log(shares / (1 - shares.sum())) if intercept is None else intercept
    improve = functools.partial(_improved, energy=energy, shares=shares, intercept=intercept)
    solution, solved = _solve(improve, (1e-6 * jnp.eye(k, dtype=A.dtype), log_odds))
    gram, offset = solution
    law = _law(gram, offset)

    # The energy errs through the rows' products with the signal, and through the Gram matrix of
    # the noise. The stacks list the sources of the first kind, then the k² of the second.
    fitted = (
        law.indices @ law.slope / 2 if regression.least_squares else jnp.zeros_like(law.indices)
    )
    row_errors, share_errors = _row_errors(law, fitted, m)
    noise_errors = jnp.einsum("ia,jb->abij", noise_factor, noise_factor).reshape(-1, k, k)
    noise_errors = noise_errors * jnp.sqrt(regression.spread / 2)
    halves = jnp.concatenate([row_errors @ law.slope, noise_errors])
    row_errors = jnp.pad(row_errors, ((0, k * k), (0, 0), (0, 0)))
    share_errors = jnp.pad(share_errors, ((0, k * k), (0, 0)))
    gram_errors, slope_errors = _solution_errors(
        solution,
        energy,
        shares,
        intercept,
        energy_errors=halves + halves.mT,
        share_errors=share_errors,
    )

    gain, doubt = _ridge(regression, law, gram, energy)
    gain_errors = gain @ (row_errors - slope_errors @ gram - law.slope @ gram_errors)
    calibration = Calibration(
        pull=regression.pull,
        scores=regression.scores,
        total=regression.total,
        slope=law.slope,
        gain=gain,
        doubt=doubt,
        slope_errors=slope_errors,
        gain_errors=gain_errors,
    )
    return ClassFit(
        gram=gram,
        gram_errors=gram_errors,
        intercept=offset,
        calibration=calibration,
        detected=detected,
        solved=solved & jnp.isfinite(gain_errors).all(),
    )


class ClassBias(NamedTuple):
    """One step's bias matrix and its errors.

    Attributes:
        value: (k*, k), B.
        errors: (sources, k*, k), its stacked errors.
        doubt: (k*, k*). B has a further error, whose covariance is `doubt` ⊗ `noise`.
        noise: (k, k), the covariance of the noise in the rest.
    """

    value: Array
    errors: Array
    doubt: Array
    noise: Array

    def relative_errors(self, inverse: Array) -> Array:
        """(k*, k*, k*): for each column of δB · `inverse`, its covariance."""
        errors = self.errors @ inverse
        sizes = jnp.diag(inverse.T @ self.noise @ inverse)
        return jnp.einsum("pal,pbl->lab", errors, errors) + sizes[:, None, None] * self.doubt[None]


def class_bias(known: Calibration, debiased: Array, scores: Array) -> ClassBias:
    """The bias of one step, from its (n, k) debiased iterate and its (m, k) scores."""
    chex.assert_shape(debiased, (len(known.pull), None))
    chex.assert_shape(scores, (len(known.scores), debiased.shape[1]))
    shared = jnp.linalg.solve(known.scores.T @ known.scores, known.scores.T @ scores)  # Γ
    residuals = scores - known.scores @ shared
    rest = known.gain @ (known.pull.T @ debiased - known.total @ shared)  # B⊥
    return ClassBias(
        value=known.slope @ shared + rest,
        errors=known.slope_errors @ shared + known.gain_errors @ rest,
        doubt=known.doubt,
        noise=residuals.T @ residuals / len(debiased),
    )
