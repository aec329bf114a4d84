"""Raising a flag, which only the checks do."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._flags import ERRORS, Flag

_ILL_POSED = sum(ERRORS) | Flag.KINK


def raised(condition: ArrayLike, flag: Flag) -> Array:
    """The flag's bit where `condition` holds."""
    return jnp.where(condition, np.int32(flag), np.int32(0))


def spread_ill_posed(flags: Array) -> Array:
    """Mark all (T,) steps with what a probe at any of them found wrong with the problem itself."""
    return flags | (flags[-1] & np.int32(_ILL_POSED))
