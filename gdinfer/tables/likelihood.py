"""Log-odds and log rate ratios on tall tables, from the likelihood.

Unless rows are ample it gets Firth's penalty, half the log-determinant of the information. That
removes the leading bias of maximum likelihood, which inflates log-odds as features are added. It
also keeps estimates finite where a column separates the classes.

A row has k linear predictors: one, or one for each class after the first. The covariance of its
responses is diag(mean) − mean meanᵀ, which is never formed, so that RAM grows as m·k and not m·k².
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from gdinfer.tables.newton import Basis, Expansion, factor, inverse, minimise, quadratic_forms
from gdinfer.tables.sandwich import (
    FALSE_ALARM,
    NOTICEABLE,
    Errors,
    exceeds,
    freedom_of_squares,
    sandwich,
)
from gdinfer.tables.summary import Findings

_AMPLE_ROWS = 50  # per coefficient
_AMPLE_EVENTS = 10  # of the rarest class, per feature
# The unpenalised standard error over the penalised, from which a coefficient has no finite maximum.
_RUNAWAY = 20
_BLOCK_ENTRIES = 2**20


@dataclasses.dataclass
class Likelihood:
    """A Poisson or multinomial model, of which the logistic is the case k = 1.

    Its coefficients are (k, p), on the basis.

    Attributes:
        basis: The design.
        y: (m, k), counts, or indicators of the classes after the first.
        weights: (m,), that of one case of each row.
        offset: (m,), added to the predictors.
        poisson: Whether the model is Poisson's.
    """

    basis: Basis
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    poisson: bool

    @property
    def mass(self) -> np.ndarray:
        """(m,), the weight of all the cases of each row."""
        return self.basis.counts * self.weights

    def evaluate(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's negative log-likelihood (m,), and its mean (m, k)."""
        index = self.basis.Z @ point.T + self.offset[:, None]
        if self.poisson:
            mean = np.exp(np.minimum(index, 300))
            deviance = mean - self.y + special.xlogy(self.y, self.y) - self.y * index
            return deviance[:, 0], mean
        total = np.logaddexp.reduce(index, axis=1, initial=0.0)
        return total - (self.y * index).sum(1), np.exp(index - total[:, None])

    def mean(self, point: np.ndarray) -> np.ndarray:
        return self.evaluate(point)[1]

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean if self.poisson else mean * (1 - mean)

    def outer_products(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows, with each row's (k,) values times its (p,) features, as (rows, k·p)."""
        Z = self.basis.Z
        width = values.shape[1] * Z.shape[1]
        height = max(_BLOCK_ENTRIES // width, 256)
        for first in range(0, len(Z), height):
            rows = slice(first, first + height)
            yield rows, (values[rows, :, None] * Z[rows, None, :]).reshape(-1, width)

    def information(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(k·p, k·p), Fisher's information with these weights of the cases."""
        k = mean.shape[1]
        p = self.basis.Z.shape[1]
        information = np.zeros((k * p, k * p))
        if k > 1:
            root = np.sqrt(self.basis.counts * weights)
            for _, block in self.outer_products(root[:, None] * mean):
                information -= block.T @ block
        for a, variance in enumerate(self.variance(mean).T):
            own = slice(a * p, (a + 1) * p)
            information[own, own] = self.basis.gram(weights * variance)
        return information

    def covariance(self, point: np.ndarray) -> np.ndarray:
        """(k, p, k, p), that of the coefficients."""
        information = self.information(self.mean(point), self.weights)
        return inverse(information).reshape(*point.shape, *point.shape)

    def _penalty_terms(
        self, mean: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the penalty adds to each row: a (m, k) score, and an (m,) number of observations."""
        Z = self.basis.Z
        k, p = covariance.shape[:2]
        index_variance = _variances(Z, covariance).T
        if self.poisson:
            return mean * index_variance / 2, index_variance[:, 0] / 2
        # The covariance of each row's k predictors, times its mean.
        times_mean = mean * index_variance
        if k > 1:
            for rows, block in self.outer_products(mean):
                moved = (block @ covariance.reshape(k * p, k * p)).reshape(-1, k, p)
                times_mean[rows] = np.einsum("iap,ip->ia", moved, Z[rows])
        slope = index_variance - 2 * times_mean
        score = mean * (slope - (mean * slope).sum(1, keepdims=True)) / 2
        return score, np.maximum((mean * (index_variance - times_mean)).sum(1), 0)

    def expand(self, point: np.ndarray, penalty: float) -> Expansion:
        """The negative log-likelihood, less `penalty` times Firth's term."""
        loss, mean = self.evaluate(point)

        def gradient(score: np.ndarray) -> np.ndarray:
            return -(self.mass * score.T) @ self.basis.Z

        def plain() -> tuple[np.ndarray, np.ndarray]:
            return gradient(self.y - mean), self.information(mean, self.weights)

        if not penalty:
            return Expansion(self.mass @ loss, plain)
        information = self.information(mean, self.weights)

        def penalised() -> tuple[np.ndarray, np.ndarray]:
            covariance = inverse(information).reshape(*point.shape, *point.shape)
            score, added = self._penalty_terms(mean, covariance)
            # The added observations' curvature keeps steps from overshooting.
            hessian = self.information(mean, self.weights * (1 + penalty * added))
            return gradient(self.y - mean + penalty * score), hessian

        triangle, _ = factor(information)
        return Expansion(self.mass @ loss - penalty * np.log(triangle.diagonal()).sum(), penalised)

    def null(self) -> np.ndarray:
        """Coefficients that fit the mean of y, or nearly so with an offset."""
        point = np.zeros((self.y.shape[1], self.basis.Z.shape[1]))
        totals = self.mass @ self.y
        if self.poisson:
            point[:, 0] = np.log(totals) - special.logsumexp(self.offset, b=self.mass)
        else:
            first_class = self.mass.sum() - totals.sum()
            point[:, 0] = np.log(totals / first_class) - self.basis.mean(self.offset)
        return point

    def dispersion(self, point: np.ndarray) -> tuple[float, float]:
        """For counts: Pearson's estimate of variance over mean, and its degrees of freedom."""
        mean = self.mean(point)[:, 0]
        freedom = self.basis.cases - point.size
        expected = np.maximum(self.weights * mean, 1e-100)
        squares = (self.weights * (self.y[:, 0] - mean)) ** 2
        pearson = self.basis.counts @ (squares / expected) / freedom
        # A row with next to no expected count says nothing, and would swamp the kurtosis.
        kurtosis = self.basis.mean(0.5 / np.maximum(expected, 0.02))
        return float(pearson), freedom / (1 + kurtosis)


def _variances(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(k, rows), the variance of each row times each predictor's coefficients."""
    return np.array([quadratic_forms(rows, covariance[a, :, a]) for a in range(len(covariance))])


def _penalty(model: Likelihood, plain: np.ndarray, runaway: bool, size: float) -> float:
    """The weight of Firth's penalty, given the unpenalised fit: 0 where that needs no help."""
    totals = model.mass @ model.y
    if model.poisson:
        events = totals[0]
        # The bias that the penalty removes shrinks with the noise, as for counts in thousands.
        unit = float(np.clip(model.dispersion(plain)[0], 1e-6 * size, 1))
    else:
        events = min(totals.min(), model.mass.sum() - totals.sum())
        unit = 1.0
    ample_rows = model.basis.cases >= _AMPLE_ROWS * plain.size
    ample_events = events >= _AMPLE_EVENTS * plain.shape[1] * unit
    return 0.0 if ample_rows and ample_events and not runaway else unit


def likelihood_findings(model: Likelihood) -> tuple[Findings | None, bool]:
    """Fit the model.

    Returns:
        The findings, or None if no maximum was found; and whether some combination of the features
        tells every row's class.
    """
    basis = model.basis
    size = min(1.0, basis.mean(model.y[:, 0])) if model.poisson else 1.0
    plain, _ = minimise(lambda point: model.expand(point, 0), model.null(), 1e-6 * size)
    separable = not model.poisson and model.evaluate(plain)[0].max() < 1e-3
    plain_covariance = model.covariance(plain)
    plain_stderr = np.sqrt(_variances(basis.to_user, plain_covariance))
    # Under separation some rows' predictors run off, and the information about them vanishes.
    runs_off = _variances(basis.Z, plain_covariance).max() * size > _RUNAWAY**2
    penalty = _penalty(model, plain, runs_off, size)

    def expand(point: np.ndarray) -> Expansion:
        return model.expand(point, penalty)

    start = min(plain, model.null(), key=lambda point: expand(point).value)
    point, found = minimise(expand, start, 1e-7 * penalty if penalty else 1e-12 * size)
    if not found:
        return None, separable
    covariance = model.covariance(point)
    stderr = np.sqrt(_variances(basis.to_user, covariance))
    if model.poisson:
        # The penalty adds half a count for each coefficient, which is no information.
        stderr *= np.sqrt(model.mass @ model.mean(point) / (model.mass @ model.y))
    estimate = point @ basis.to_user.T
    runaway = plain_stderr > _RUNAWAY * stderr
    robust, unequal = _robust(model, point, covariance, stderr, runaway)
    findings = Findings(
        method="penalised likelihood" if penalty else "maximum likelihood",
        units="log rate ratio" if model.poisson else "log-odds",
        estimate=estimate,
        classical=Errors(stderr),
        robust=robust,
        unequal=unequal,
        unbounded=runaway * np.sign(plain @ basis.to_user.T - estimate),
    )
    return findings, separable


def _robust(
    model: Likelihood,
    point: np.ndarray,
    covariance: np.ndarray,
    classical: np.ndarray,
    runaway: np.ndarray,
) -> tuple[Errors, str]:
    """Errors that do not trust the model's variance, and why they are needed, if they are."""
    basis = model.basis
    mean = model.mean(point)
    score = model.weights[:, None] * (model.y - mean)
    dispersion, worth = model.dispersion(point) if model.poisson else (1.0, np.inf)
    stderr = np.empty(runaway.shape)
    freedom = np.empty(runaway.shape)
    ratio = np.empty(runaway.shape)
    for a, variance in enumerate(model.variance(mean).T):
        to_estimates = covariance[:, :, a] @ basis.to_user.T
        flat = to_estimates.reshape(point.size, -1)
        influence = np.vstack([block @ flat for _, block in model.outer_products(score)])
        errors = sandwich(
            basis,
            curvature=model.weights * variance,
            sensitivity=basis.Z @ to_estimates[a],
            influence=influence,
            dispersion=dispersion,
            order=3,
        )
        stderr[a] = errors.stderr
        freedom[a] = np.minimum(errors.freedom, freedom_of_squares(influence, basis.counts))
        ratio[a] = basis.counts @ (influence / classical[a]) ** 2
    # Where the outcome never varies the residuals vanish, and with them the sandwich.
    least_share = 1e-3 if dispersion < 1e-6 * mean.mean() else 0.0
    least = classical * np.where(runaway, dispersion**0.5, least_share)
    robust = Errors(np.maximum(stderr, least), freedom)

    tested = ~runaway & basis.identified
    wider = stderr > NOTICEABLE**0.5 * classical
    if (model.weights != 1).any() and wider[tested].any():
        return robust, "the weights may not count rows"
    if model.poisson and not 1 / NOTICEABLE < dispersion < NOTICEABLE:
        law = stats.chi2(worth, scale=1 / worth)
        if law.sf(dispersion) < FALSE_ALARM / 2 or law.cdf(dispersion) < FALSE_ALARM / 20:
            return robust, f"the variance of the counts is {dispersion:.3g} times their mean"
    if exceeds(ratio[tested], freedom[tested]):
        return robust, "the outcomes vary more than the model says"
    return robust, ""
