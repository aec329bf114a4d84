"""Does the update couple coordinates, and if so only through a few norms or sums?"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._kernels import finite_or_zero, quotient
from gdinfer._keys import fixed_normals, fixed_signs
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.update import Learner, Parameters
from gdinfer.onsager.linearisation import keeps_history, update_map

_PROBES = 16
_SUMS = 12  # the most that count as few


def probe_coupling(
    descent: Descent, learner: Learner, move: Parameters, tick: Tick
) -> tuple[Array, Array]:
    """Whether the update mixes coordinates, and whether it couples them at all.

    The moves of about half the coordinates are perturbed, in several ways, and what leaks to the other half is
    measured. Through a few sums the leaks have low rank, and their share of the response is of order 1/n.
    Sums over a history, as in L-BFGS, look as harmless, but its nearly collinear vectors amplify the leaks.
    """
    apply, inputs = update_map(descent, learner, move, tick)
    k, n = descent.outputs or 1, inputs.shape[1]
    touched = fixed_signs(n, inputs.dtype) > 0
    touched[:2] = [True, False][:n]
    directions = np.pad(
        fixed_normals((_PROBES, k, n), inputs.dtype) * touched,
        ((0, 0), (0, len(inputs) - k), (0, 0)),
    )
    after, push = jax.linearize(apply, inputs)
    responses = finite_or_zero(
        jax.vmap(push)(directions) * quotient(1, jnp.abs(after - inputs[k:]).mean(1, keepdims=True))
    )
    responses = quotient(responses, jnp.abs(responses).max())
    leaks = jnp.where(touched, 0, responses).reshape(_PROBES, -1)
    shares = quotient(jnp.linalg.eigvalsh(leaks @ leaks.T), (responses**2).sum())
    couples = (leaks != 0).any()
    mixes = (shares[:-_SUMS].sum() > 1e-4) | (shares.sum() > 0.02 + 20 / n)
    return mixes | (couples & keeps_history(descent, learner)), couples
