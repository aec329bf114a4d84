"""The part of a `Path` that intervals and tests are made from."""

import dataclasses
from typing import Self

import jax
from jax import Array

from gdinfer._functions import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """Fields of a `Path`, which describes them.

    With random effects, `freedom` is that of their variance, where the path's is 0.
    """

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
    step_scale: Array | None
    chi_square: Array | None
    chi_square_rank: Array | None
    freedom: int | None = static()
    outputs: int | None = static()

    @classmethod
    def of(cls, path: object) -> Self:
        found = cls(**{field.name: getattr(path, field.name) for field in dataclasses.fields(cls)})
        if not found.random_effects:
            return found
        assert found.scores is not None
        rows = found.scores.shape[found.flags.ndim]
        return dataclasses.replace(found, freedom=rows - 2)

    @property
    def random_effects(self) -> bool:
        """Whether the other coefficients were taken as random effects."""
        return self.step_scale is not None

    @property
    def scale_by_step(self) -> Array:
        """(T, n), or (1, n) if all steps share it: the factor on each standard error."""
        scale = self.scale[..., None, :]
        return scale if self.step_scale is None else scale * self.step_scale

    def require_freedom(self) -> None:
        if self.freedom == 0:
            raise ValueError(
                "With correlated features, an unknown covariance and no more samples than "
                "parameters, no valid intervals are known for every signal, because the data "
                "cannot tell a feature from combinations of the others. For intervals that hold on "
                'average over the coefficients, run with folds=10 or debias="held_out". Or give '
                "Correlated(covariance=...). The risk still holds."
            )
