"""Intervals for a table with too few rows for least squares: the linear mixed model.

Each coefficient is estimated with all the others taken as random effects, so that the response has
covariance s²(AAᵀ + λI). With W = (AAᵀ + λI)⁻¹ and a the feature's column, the estimate is
aᵀWy / aᵀWa. Its variance is s²(1 / aᵀWa − 1), where the 1 takes out the feature's own share of AAᵀ.
Restricted maximum likelihood gives s² and λ.

A few strong effects are no such random draws: they would leak into the features that resemble them.
So they are made fixed effects, one by one. The data may not tell a strong effect from a *rival*, a
feature that would explain y about as well in its place. Its interval then adjusts for that rival.

Everything is computed along the eigenvectors of AAᵀ, where W is diagonal.
"""

import dataclasses

import numpy as np
from scipy import linalg, stats

from gdinfer.tables.spectrum import Spectrum

_NOISE_RATIOS = np.geomspace(1e-6, 1e4, 100)  # the λ that are tried
_STRONG = 4.0  # standard errors, below which no effect is made a fixed one
_FALSE_STRONG = 0.1  # the chance that some feature of no effect passes for a strong one
_MOST_STRONG = 50
_RIVAL = 9.0  # twice the log of the likelihood ratio, within which a rival explains y as well
_RELATED = 1.25  # the least factor by which adjusting for a rival raises the variance
_DEPENDENT = 1e-9  # the share of a column that fixed effects leave, below which they span it
NEAR_COPY = 0.9  # the correlation from which two features are near copies
_SEARCHED = 500  # the features of least p-value, whose near copies are sought


@dataclasses.dataclass
class MixedModelFit:
    """The result for n features.

    Attributes:
        estimate: (n,).
        stderr: (n,).
        freedom: The degrees of freedom of the estimated noise.
        group_score: (n,), estimate over standard error, in size. For a strong effect it is that
            before adjusting for rivals, and tests the feature and its rivals together.
        rivals: Those of each strong effect, the closest first.
        noise: The variance of the response that the features do not explain.
        noise_stderr: Its standard error.
    """

    estimate: np.ndarray
    stderr: np.ndarray
    freedom: int
    group_score: np.ndarray
    rivals: dict[int, np.ndarray]
    noise: float
    noise_stderr: float


@dataclasses.dataclass
class _Rotated:
    """The weighted, centred table along the r eigenvectors of AAᵀ.

    A last row stands for all the `dimensions` − r directions that no feature has.

    Attributes:
        values: (r + 1,), the eigenvalues.
        A: (r + 1, n).
        y: (r + 1,).
        dimensions: The rows of the table, less one for the intercept.
    """

    values: np.ndarray
    A: np.ndarray
    y: np.ndarray
    dimensions: int

    @classmethod
    def of(cls, spectrum: Spectrum, response: np.ndarray) -> "_Rotated":
        m, n = spectrum.A.shape
        y = np.sqrt(spectrum.weights) * (response - np.average(response, weights=spectrum.weights))
        along = y @ spectrum.left
        return cls(
            values=np.r_[spectrum.values, 0],
            A=np.vstack([(spectrum.right * np.sqrt(spectrum.values)).T, np.zeros(n)]),
            y=np.r_[along, np.linalg.norm(y - spectrum.left @ along)],
            dimensions=m - 1,
        )

    @property
    def multiplicity(self) -> np.ndarray:
        """(r + 1,), how many directions each row stands for."""
        rank = len(self.values) - 1
        return np.r_[np.ones(rank), self.dimensions - rank]

    def noise_information(self, noise_ratio: float) -> float:
        """Fisher's information about the noise's variance, in units of s², with s² unknown."""
        slopes = np.stack([np.ones(len(self.values)), self.values]) / (self.values + noise_ratio)
        (own, shared), (_, other) = (self.multiplicity * slopes) @ slopes.T / 2
        return max(float(own - shared**2 / other), 1e-30)

    def noise_ratio(self, fixed: list[int]) -> float:
        """The λ of greatest restricted likelihood, with these features as fixed effects."""
        columns = np.c_[self.A[:, fixed], self.y]
        multiplicity = self.multiplicity

        def deviance(ratio: float) -> float:
            variances = self.values + ratio
            triangle = linalg.qr(columns / np.sqrt(variances)[:, None], mode="r")[0]
            logs = np.log(np.maximum(triangle.diagonal() ** 2, np.finfo(float).tiny))
            freedom = self.dimensions - len(fixed)
            return freedom * logs[-1] + logs[:-1].sum() + multiplicity @ np.log(variances)

        return float(min(_NOISE_RATIOS, key=deviance))


@dataclasses.dataclass
class _Adjusted:
    """Generalised least squares on f fixed effects, and on those with any one more feature.

    Attributes:
        noise_ratio: λ.
        scale: s².
        fixed_estimate: (f,).
        fixed_variance: (f,), over s², with the feature's own random effect still in it.
        estimate: (n,), each feature's when it is added; 0 if the fixed effects span it.
        information: (n,), aᵀWa once the fixed effects are projected out; 0 if they span it.
        overlap: (f, n), the regression of each column on those of the fixed effects.
    """

    noise_ratio: float
    scale: float
    fixed_estimate: np.ndarray
    fixed_variance: np.ndarray
    estimate: np.ndarray
    information: np.ndarray
    overlap: np.ndarray

    @classmethod
    def of(cls, table: _Rotated, fixed: list[int]) -> "_Adjusted":
        noise_ratio = table.noise_ratio(fixed)
        root = (table.values + noise_ratio) ** -0.5
        A = root[:, None] * table.A
        y = root * table.y
        orthonormal, triangle = np.linalg.qr(A[:, fixed])
        solver = linalg.inv(triangle)
        explained = orthonormal.T @ A
        residual = y - orthonormal @ (y @ orthonormal)
        whole = np.einsum("ij,ij->j", A, A)
        information = whole - np.einsum("ij,ij->j", explained, explained)
        information[information < _DEPENDENT * whole] = 0
        # What an exact fit leaves is rounding error, in which nothing should be found.
        squares = max(residual @ residual, 1e-24 * (y @ y), np.finfo(float).tiny)
        return cls(
            noise_ratio=noise_ratio,
            scale=squares / (table.dimensions - len(fixed)),
            fixed_estimate=solver @ (y @ orthonormal),
            fixed_variance=(solver**2).sum(1),
            estimate=residual @ A / np.where(information > 0, information, np.inf),
            information=information,
            overlap=solver @ explained,
        )

    @property
    def variance(self) -> np.ndarray:
        """(n,), like `fixed_variance` for each added feature; infinite if it adds nothing."""
        with np.errstate(divide="ignore"):
            return 1 / self.information

    def stderr(self, variance: np.ndarray) -> np.ndarray:
        return np.sqrt(self.scale * np.maximum(variance - 1, 1e-12))

    def with_each_other(self, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """(n,) estimates and variances of one fixed effect, were each feature added in turn."""
        overlap = self.overlap[slot]
        variance = np.where(np.abs(overlap) > 1e-6, self.variance, 0)
        return (
            self.fixed_estimate[slot] - overlap * self.estimate,
            self.fixed_variance[slot] + overlap**2 * variance,
        )

    def in_place_of(self, slot: int, features: np.ndarray) -> np.ndarray:
        """The estimates of some features, were each to replace one fixed effect."""
        overlap = self.overlap[slot, features]
        information = self.information[features]
        released = overlap / self.fixed_variance[slot]
        score = information * self.estimate[features] + released * self.fixed_estimate[slot]
        return score / (information + released * overlap)


def _strong_effects(table: _Rotated) -> tuple[list[int], _Adjusted]:
    """Add the strongest feature until none is strong, and drop any that the others make weak."""
    fixed: list[int] = []
    most = min(table.dimensions // 5, _MOST_STRONG)
    by_chance = stats.t.isf(_FALSE_STRONG / 2 / table.A.shape[1], table.dimensions)
    threshold = max(by_chance, _STRONG)
    fit = _Adjusted.of(table, fixed)
    for _ in range(3 * most):
        kept = np.abs(fit.fixed_estimate) / fit.stderr(fit.fixed_variance)
        added = np.abs(fit.estimate) / fit.stderr(fit.variance)
        if fixed and kept.min() < threshold - 1:
            del fixed[kept.argmin()]
        elif len(fixed) < most and added.max() > threshold:
            fixed.append(int(added.argmax()))
        else:
            break
        fit = _Adjusted.of(table, fixed)
    return fixed, fit


def _rivals(fit: _Adjusted, slot: int) -> np.ndarray:
    """The features that would do about as well in the place of a fixed effect, closest first."""
    estimate, variance = fit.with_each_other(slot)
    loss_without_it = estimate**2 / variance / fit.scale
    gain_with_other = fit.estimate**2 * fit.information / fit.scale
    as_good = loss_without_it - gain_with_other < _RIVAL
    # An unrelated feature may fit as well, too, but it leaves this one's estimate as it is.
    related = variance > _RELATED * fit.fixed_variance[slot]
    found = np.flatnonzero(as_good & related)
    return found[np.argsort(-variance[found], kind="stable")]


def fit_mixed_model(spectrum: Spectrum, response: np.ndarray) -> MixedModelFit:
    """Estimate the coefficient of every column of A on an (m,) response."""
    table = _Rotated.of(spectrum, response)
    fixed, fit = _strong_effects(table)
    spanned = fit.information == 0
    estimate = np.where(spanned, np.nan, fit.estimate)
    stderr = np.where(spanned, np.nan, fit.stderr(fit.variance))
    estimate[fixed] = fit.fixed_estimate
    strong_stderr = fit.stderr(fit.fixed_variance)
    stderr[fixed] = strong_stderr

    rivals = {}
    for slot, feature in enumerate(fixed):
        found = _rivals(fit, slot)
        found = found[found != feature]
        rivals[feature] = found
        # A rival lost by chance if the effect is its own, so its interval must reach that far.
        apart = found[~spanned[found]]
        reach = fit.in_place_of(slot, apart) - estimate[apart]
        stderr[apart] = np.hypot(stderr[apart], reach / 2)
        if spanned[found].any():
            # Nothing says which of some exact copies holds the effect. Each gets half, give or
            # take half.
            copies = np.r_[feature, found[spanned[found]]]
            overlap = fit.overlap[slot, copies]
            estimate[copies] = fit.fixed_estimate[slot] / overlap / 2
            stderr[copies] = np.hypot(strong_stderr[slot] / overlap, estimate[copies])
        elif len(found):
            adjusted, variance = fit.with_each_other(slot)
            estimate[feature] = adjusted[found[0]]
            stderr[feature] = fit.stderr(variance[found[0]])

    group_score = np.abs(estimate) / stderr
    for slot, (feature, found) in enumerate(rivals.items()):
        copies = np.r_[feature, found[spanned[found]]]
        group_score[copies] = abs(fit.fixed_estimate[slot]) / strong_stderr[slot]
    return MixedModelFit(
        estimate=estimate,
        stderr=stderr,
        freedom=table.dimensions - len(fixed),
        group_score=group_score,
        rivals=rivals,
        noise=fit.scale * fit.noise_ratio,
        noise_stderr=fit.scale * table.noise_information(fit.noise_ratio) ** -0.5,
    )


def near_copies(spectrum: Spectrum, fits: list[MixedModelFit]) -> list[list[int]]:
    """For each feature, its rivals and then those that are highly correlated with it."""
    m, n = spectrum.A.shape
    found: list[dict[int, None]] = [{} for _ in range(n)]  # ordered sets

    def link(feature: int, others: np.ndarray) -> None:
        for other in others[others != feature].tolist():
            found[feature][other] = None
            found[other][feature] = None

    for fit in fits:
        for feature, rivals in fit.rivals.items():
            link(feature, rivals)
    scores = np.nan_to_num([fit.group_score for fit in fits]).max(0)
    searched = np.argsort(-scores, kind="stable")[:_SEARCHED]
    weighted = spectrum.weights[:, None] * spectrum.A[:, searched]
    correlations = np.abs(weighted.T @ spectrum.A) * n / m
    for feature, row in zip(searched.tolist(), correlations, strict=True):
        close = np.flatnonzero(row >= NEAR_COPY)
        link(feature, close[np.argsort(-row[close].round(9), kind="stable")])
    return [list(others) for others in found]
