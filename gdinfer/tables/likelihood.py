"""Log-odds and log rate ratios on tall tables, from the likelihood, with Firth's penalty unless rows are ample.

The penalty, half the log-determinant of the information, removes the leading bias of maximum likelihood, which
inflates log-odds as features are added. It also keeps estimates finite where a column separates the classes.
Arrays have an axis for the k linear predictors of a row: one, or one per class after the first.
"""

import dataclasses
import itertools

import numpy as np
from scipy import special, stats

from gdinfer.tables.newton import Basis, Local, factor, inverse, minimise, quadratic_forms
from gdinfer.tables.sandwich import FALSE_ALARM, NOTICEABLE, Errors, exceeds, sandwich, steadiness
from gdinfer.tables.summary import Evidence

_AMPLE_ROWS, _AMPLE_EVENTS = 50, 10  # per coefficient, and of the rarest class per feature
_RUNAWAY = 20  # the unpenalised standard error over the penalised, from which a coefficient has no finite maximum


@dataclasses.dataclass
class Likelihood:
    """A Poisson or multinomial model, of which the logistic is the case k = 1.

    Attributes:
        basis: The design.
        y: (m, k), counts, or indicators of the classes after the first.
        weights: (m,), how many times each row counts.
        offset: (m,), added to the predictors.
        counts: Whether the model is Poisson's.
    """

    basis: Basis
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    counts: bool

    def moments(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At (k, p) coefficients, each row's negative log-likelihood, mean (m, k) and covariance (m, k, k)."""
        index = self.basis.Z @ point.T + self.offset[:, None]
        if self.counts:
            mean = np.exp(np.minimum(index, 300))
            deviance = mean - self.y + special.xlogy(self.y, self.y) - self.y * index
            return deviance[:, 0], mean, mean[:, :, None]
        total = np.logaddexp.reduce(index, axis=1, initial=0.0)
        mean = np.exp(index - total[:, None])
        return (
            total - (self.y * index).sum(1),
            mean,
            mean[:, :, None] * (np.eye(len(point)) - mean[:, None]),
        )

    def information(self, covariance: np.ndarray, weights: np.ndarray) -> np.ndarray:
        k, p = self.y.shape[1], self.basis.Z.shape[1]
        blocks = np.empty((k, p, k, p))
        for a, b in itertools.combinations_with_replacement(range(k), 2):
            blocks[a, :, b] = blocks[b, :, a] = self.basis.gram(weights * covariance[:, a, b])
        return blocks.reshape(k * p, k * p)

    def covariance(self, point: np.ndarray) -> np.ndarray:
        """That of the coefficients, as (k, p, k, p)."""
        return inverse(self.information(self.moments(point)[2], self.weights)).reshape(
            point.shape * 2
        )

    def stderr(self, covariance: np.ndarray) -> np.ndarray:
        return np.sqrt(
            [
                quadratic_forms(self.basis.report, covariance[a, :, a])
                for a in range(len(covariance))
            ]
        )

    def local(self, point: np.ndarray, penalty: float) -> Local:
        Z, weights = self.basis.Z, self.weights
        loss, mean, covariance = self.moments(point)
        if not penalty:
            return weights @ loss, lambda: (
                (weights * (mean - self.y).T) @ Z,
                self.information(covariance, weights),
            )
        information = self.information(covariance, weights)

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            blocks, spread = (
                inverse(information).reshape(point.shape * 2),
                np.empty_like(covariance),
            )
            for a, b in itertools.combinations_with_replacement(range(len(point)), 2):
                spread[:, a, b] = spread[:, b, a] = quadratic_forms(Z, blocks[a, :, b])
            own = np.einsum("iaa->ia", spread)
            pull = own if self.counts else own - 2 * np.einsum("iab,ib->ia", spread, mean)
            score = self.y - mean + penalty / 2 * np.einsum("iab,ib->ia", covariance, pull)
            # The penalty acts like added observations, whose curvature keeps steps from overshooting.
            added = own[:, 0] / 2 if self.counts else np.einsum("iab,iab->i", covariance, spread)
            return -(weights * score.T) @ Z, self.information(
                covariance, weights * (1 + penalty * added)
            )

        return weights @ loss - penalty * np.log(
            factor(information)[0].diagonal()
        ).sum(), derivatives

    def null(self) -> np.ndarray:
        """Coefficients that fit the mean of y, or nearly so with an offset."""
        point, totals = np.zeros((self.y.shape[1], self.basis.Z.shape[1])), self.weights @ self.y
        if self.counts:
            point[:, 0] = np.log(totals) - special.logsumexp(self.offset, b=self.weights)
        else:
            point[:, 0] = np.log(totals / (self.weights.sum() - totals.sum())) - self.offset.mean()
        return point

    def dispersion(self, point: np.ndarray) -> tuple[float, float]:
        """For counts, Pearson's estimate of variance over mean, and the degrees of freedom that it is worth."""
        mean, freedom = self.moments(point)[1][:, 0], len(self.y) - point.size
        expected = np.maximum(self.weights * mean, 1e-100)
        pearson = np.sum((self.weights * (self.y[:, 0] - mean)) ** 2 / expected) / freedom
        # A row with next to no expected count says nothing, and would swamp the kurtosis.
        return float(pearson), freedom / float(1 + np.mean(0.5 / np.maximum(expected, 0.02)))


def _penalty(model: Likelihood, plain: np.ndarray, runaway: bool, size: float) -> float:
    """The weight of Firth's penalty, given the unpenalised fit: none where maximum likelihood needs no help."""
    totals = model.weights @ model.y
    events = totals[0] if model.counts else min(totals.min(), model.weights.sum() - totals.sum())
    # The bias that the penalty removes shrinks with the noise, as for counts given in thousands.
    unit = float(np.clip(model.dispersion(plain)[0], 1e-6 * size, 1)) if model.counts else 1.0
    ample = (
        len(model.y) >= _AMPLE_ROWS * plain.size and events >= _AMPLE_EVENTS * plain.shape[1] * unit
    )
    return 0.0 if ample and not runaway else unit


def likelihood_evidence(model: Likelihood) -> tuple[Evidence, bool]:
    """The evidence, and whether some combination of the features tells every row's class."""
    size, report = min(1.0, float(model.y.mean())) if model.counts else 1.0, model.basis.report
    plain, _ = minimise(lambda point: model.local(point, 0), model.null(), 1e-6 * size)
    separable = not model.counts and model.moments(plain)[0].max() < 1e-3
    covariance = model.covariance(plain)
    # Under separation some rows' predictors run off, and the information about them vanishes.
    loosest = max(
        quadratic_forms(model.basis.Z, covariance[a, :, a]).max() for a in range(len(plain))
    )
    penalty, loose = (
        _penalty(model, plain, loosest * size > _RUNAWAY**2, size),
        model.stderr(covariance),
    )
    start = min(plain, model.null(), key=lambda point: model.local(point, penalty)[0])
    point, found = minimise(
        lambda point: model.local(point, penalty), start, 1e-7 * penalty or 1e-12 * size
    )
    if not found:
        reason = "No intervals are given: the likelihood's maximum was not found. Look for extreme values in the table."
        return Evidence(reasons=[reason]), separable
    covariance = model.covariance(point)
    # The penalty adds half a count for each coefficient, which is no information.
    padding = (
        np.sqrt(model.weights @ model.moments(point)[1] / (model.weights @ model.y))
        if model.counts
        else 1.0
    )
    estimate, classical = point @ report.T, Errors(padding * model.stderr(covariance))
    runaway = loose > _RUNAWAY * classical.stderr
    robust, unequal = _robust(model, point, covariance, classical, runaway)
    if model.counts and unequal and penalty == 1:
        estimate -= report @ _bias_from_dispersion(model, point, covariance[0, :, 0])
    evidence = Evidence(
        units="log rate ratio" if model.counts else "log-odds",
        estimate=estimate,
        classical=classical,
        robust=robust,
        unequal=unequal,
        unbounded=runaway * np.sign(plain @ report.T - estimate),
    )
    return evidence, separable


def _bias_from_dispersion(
    model: Likelihood, point: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """The leading bias that the penalty leaves where counts vary more than Poisson's.

    A fitted log mean is low by half its variance, and the penalty allows for the model's variance only.
    """
    basis, mean = model.basis, model.moments(point)[1][:, 0]
    expected, squares = model.weights * mean, (model.weights * (model.y[:, 0] - mean)) ** 2
    own = quadratic_forms(basis.Z, covariance)
    actual = covariance @ basis.gram(squares / np.maximum(1 - expected * own, 0.1)) @ covariance
    return (
        -covariance
        @ (expected * np.maximum(quadratic_forms(basis.Z, actual) - own, 0) @ basis.Z)
        / 2
    )


def _robust(
    model: Likelihood,
    point: np.ndarray,
    covariance: np.ndarray,
    classical: Errors,
    runaway: np.ndarray,
) -> tuple[Errors, str]:
    """Errors that do not trust the model's variance, and why they are needed, if they are."""
    basis, weights, (_, mean, variance) = model.basis, model.weights, model.moments(point)
    score = weights[:, None] * (model.y - mean)
    dispersion, worth = model.dispersion(point) if model.counts else (1.0, np.inf)
    stderr, freedom, ratio = np.empty((3, *runaway.shape))
    for a in range(len(point)):
        influence = np.zeros((len(score), len(basis.report)))
        for b in range(len(point)):
            reach = basis.Z @ (covariance[b, :, a] @ basis.report.T)
            influence += score[:, [b]] * reach
            if a == b:
                own = reach
        errors = sandwich(basis, weights * variance[:, a, a], own, influence, dispersion, order=3)
        stderr[a], freedom[a] = errors.stderr, np.minimum(errors.freedom, steadiness(influence))
        ratio[a] = ((influence / classical.stderr[a]) ** 2).sum(0)
    # Where the outcome never varies the residuals vanish, and with them the sandwich.
    least = classical.stderr * np.where(
        runaway, dispersion**0.5, 1e-3 * (dispersion < 1e-6 * mean.mean())
    )
    robust = Errors(np.maximum(stderr, least), freedom)

    tested = ~runaway & basis.identified
    if (weights != 1).any() and (stderr > NOTICEABLE**0.5 * classical.stderr)[tested].any():
        return robust, 'the weights may not count rows (if they do, pass errors="classical")'
    if model.counts and not 1 / NOTICEABLE < dispersion < NOTICEABLE:
        law = stats.chi2(worth, scale=1 / worth)
        if law.sf(dispersion) < FALSE_ALARM / 2 or law.cdf(dispersion) < FALSE_ALARM / 20:
            return robust, f"the variance of the counts is {dispersion:.3g} times their mean"
    return robust, "the outcomes vary more than the model says" if exceeds(
        ratio[tested], freedom[tested]
    ) else ""
