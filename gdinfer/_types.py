"""Type aliases that several packages share."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

# A structure of the user's choosing: responses, a head, or an optimiser's state.
PyTree: TypeAlias = Any

# A checked number or array. It stays on the host, as NumPy, unless it is traced or on a device.
Numeric: TypeAlias = np.ndarray | Array
