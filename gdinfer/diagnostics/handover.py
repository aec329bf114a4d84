"""The checks of the data and the descent with which a `State` goes on."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._flags import Flag
from gdinfer._keys import fixed_signs
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.start import _head_flags


def fingerprint_of(A: Array) -> Array:
    """A few numbers by which a `State` knows its A."""
    rows = np.linspace(0, len(A) - 1, 8).astype(int)
    return jax.lax.stop_gradient(A[rows] @ fixed_signs(A.shape[1], A.dtype))


def handover_flags(descent: Descent, data: Data, fingerprint: Array, *, linearised: bool) -> Array:
    """The flags of the descent and the data with which a state goes on."""
    gap = jnp.abs(fingerprint_of(data.A) - fingerprint).max()
    flags = raised(gap > 1e-3 * jnp.abs(fingerprint).max(), Flag.OTHER_DATA)
    if linearised:
        flags |= _head_flags(descent, len(data.A))
    return flags
