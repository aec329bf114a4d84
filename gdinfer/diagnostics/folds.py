"""The flags of `cross_validate`, which has no run on all rows to watch."""

import jax.numpy as jnp
from jax import Array

from gdinfer._flags import Flag
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.smoothness import target_flags


def validation_flags(descent: Descent, y: PyTree, diverged: Array, risk: Array) -> Array:
    """(T,), from whether a watched fold had `diverged` by each step, and the risk."""
    return raised(diverged | ~jnp.isfinite(risk), Flag.DIVERGED) | target_flags(descent, y)
