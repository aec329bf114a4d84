"""From the keywords of `infer` to an engine and a way of debiasing."""

import dataclasses
from typing import Literal, Self

import jax
from jax import Array

from gdinfer._functions import static
from gdinfer._keys import derived_key
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.partition import Partition
from gdinfer.descent.step import Position
from gdinfer.engine.interface import Engine
from gdinfer.folds.engine import FoldEngine
from gdinfer.folds.labels import Folds, partition_rows
from gdinfer.intervals.debiasing import Geometry
from gdinfer.intervals.designs import Correlated, require_design
from gdinfer.onsager.engines import ProbeEngine, RecursionEngine
from gdinfer.onsager.memory import Memory, plan
from gdinfer.onsager.probed import draw_probes, probe_count

Debias = Literal["residuals", "held_out"]


def debias_method(debias: str | None, memory: int | str | None, with_folds: bool) -> Debias:
    """Check that these keywords go together, and give the way of debiasing."""
    if debias not in (None, "residuals", "held_out"):
        raise ValueError(f'debias must be "residuals" or "held_out", but is {debias!r}.')
    if not with_folds:
        return "held_out" if debias == "held_out" else "residuals"
    if debias == "residuals":
        raise ValueError(
            'debias="residuals" needs the Onsager matrices, which folds do without. Drop debias, '
            "or drop folds."
        )
    if memory is not None:
        raise ValueError(
            "memory belongs to the Onsager recursion, which folds replace. Drop one of the two."
        )
    return "held_out"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """How a run finds its held-out predictions and its intervals.

    Attributes:
        design: What the user says of the features.
        partition: The folds, or None for the recursion.
        memory: The recursion's, or None with folds.
        debias: What the intervals are made from.
    """

    design: Correlated | None
    partition: Partition | None
    memory: Memory | None = static()
    debias: Debias = static()

    @classmethod
    def of(
        cls,
        descent: Descent,
        data: Data,
        *,
        design: Correlated | None = None,
        memory: int | str | None = None,
        folds: Folds | None = None,
        debias: str | None = None,
        resumable: bool = False,
    ) -> Self:
        """Check the user's keywords. Another `Descent` may take over a `resumable` run."""
        require_design(design, data.A.shape[1])
        checked = debias_method(debias, memory, with_folds=folds is not None)
        if folds is None:
            planned = plan(memory, descent, resumable)
            return cls(design=design, partition=None, memory=planned, debias=checked)
        partition = partition_rows(folds, descent, data)
        return cls(design=design, partition=partition, memory=None, debias=checked)

    def start_engine(
        self, descent: Descent, data: Data, position: Position, geometry: Geometry
    ) -> Engine:
        """The engine before the first step. This is the one place that chooses among them."""
        if self.partition is not None:
            return FoldEngine.start(position, self.partition)
        assert self.memory is not None
        if self.design is None:
            return RecursionEngine.start(descent, data, position, self.memory)
        probes = _probes(data, self.design)
        space = geometry.space if self.debias == "residuals" else None
        return ProbeEngine.start(
            descent,
            data,
            position,
            self.memory,
            probes=probes,
            projected=probes if space is None else space.remove(probes),
            projection_diagonal=None if space is None else 1 - space.leverage,
        )


def _probes(data: Data, design: Correlated) -> Array:
    """They do not depend on the number of steps, so a run in pieces equals the same run in one."""
    m, n = data.A.shape
    key = derived_key(jax.random.key(0) if data.key is None else data.key, -1)
    return draw_probes(key, probe_count(design.probes, m, n), m, data.A.dtype)
