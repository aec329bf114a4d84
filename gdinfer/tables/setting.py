"""A table ready to be fitted, and what its shape allows."""

import dataclasses

from gdinfer.intervals.designs import Correlated
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.objective import Objective
from gdinfer.tables.sample import Sample, Weighting
from gdinfer.tables.spectrum import Spectrum

_TALL = 0.3  # coefficients per case, up to which a penalised likelihood stays calibrated
_TALL_FOR_COUNTS = 0.5
_FEW_FEATURES = 20  # too few for the theory of large tables, whatever the rows
_MOST_WORK = 1e11  # rows × coefficients², per step of Newton's method with several classes


@dataclasses.dataclass
class FitSetting:
    """What the fit and the inference share.

    Attributes:
        sample: The rows.
        weighting: How their weights were read.
        table: Their standardised features, A.
        spectrum: That of A.
        objective: The loss on their responses.
        labels: Whether y is a class.
        independent: Whether the user said that the features are independent.
        covariance: That of a row of √n·A, if the user gave it.
    """

    sample: Sample
    weighting: Weighting
    table: Standardised
    spectrum: Spectrum
    objective: Objective
    labels: bool
    independent: bool
    covariance: Correlated | None

    @property
    def linear(self) -> bool:
        """Whether the model is y = linear predictor + noise."""
        return self.objective.of_residual and not self.labels

    @property
    def poisson(self) -> bool:
        return self.objective.name == "poisson"

    @property
    def coefficients(self) -> int:
        """How many the data can determine, besides the intercepts."""
        return self.spectrum.rank * max(self.objective.outputs - 1, 1)

    @property
    def allows_least_squares(self) -> bool:
        """Whether residuals are left to estimate the noise from, and coefficients to estimate."""
        dimensions = self.sample.cases - 1
        rank = self.spectrum.rank
        if rank >= dimensions:
            return False
        # A wide table may have a low rank, and yet hardly a column that the others do not span.
        return self.table.A.shape[1] < dimensions or self.spectrum.identified().sum() >= rank / 2

    @property
    def affordable(self) -> bool:
        """Whether a likelihood can be maximised in reasonable time."""
        return self.objective.outputs == 1 or len(self.table.A) * self.coefficients**2 <= _MOST_WORK

    @property
    def rows_for_likelihood(self) -> float:
        return self.coefficients / (_TALL_FOR_COUNTS if self.poisson else _TALL)

    @property
    def tall(self) -> bool:
        """Whether classical methods hold, and nothing need be assumed of the features."""
        enough = self.sample.cases >= self.rows_for_likelihood
        few = self.spectrum.rank <= _FEW_FEATURES
        return self.allows_least_squares and self.affordable and (enough or few)

    @property
    def uses_covariance(self) -> bool:
        """Whether intervals may rest on what the user said of the features' covariance."""
        return (self.independent or self.covariance is not None) and not self.tall
