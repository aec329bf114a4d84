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
_SUMS = 12  # the most norms or sums that count as a few


def probe_coupling(
    descent: Descent, learner: Learner, move: Parameters, tick: Tick
) -> tuple[Array, Array]:
    """Whether the update mixes coordinates beyond a few sums, and whether it couples them at all.

    The moves of about half the coordinates are perturbed, in several ways, and what leaks to the
    other half is measured. Through a few sums the leaks have low rank, and their share of the
    response is of order 1/n. Sums over a history, as in L-BFGS, look as harmless, but its nearly
    collinear vectors amplify the leaks.

    The arguments are those of `update`, and both results are boolean scalars.
    """
    apply, inputs = update_map(descent, learner, move, tick)
    k = descent.outputs or 1
    n = inputs.shape[1]
    perturbed = fixed_signs(n, inputs.dtype) > 0
    perturbed[:2] = [True, False][:n]  # neither half may be empty
    of_moves = fixed_normals((_PROBES, k, n), inputs.dtype) * perturbed
    directions = np.pad(of_moves, ((0, 0), (0, len(inputs) - k), (0, 0)))

    # (probes, components, n), with each component in units of its mean change in this step.
    after, derivative = jax.linearize(apply, inputs)
    mean_change = jnp.abs(after - inputs[k:]).mean(1, keepdims=True)
    responses = finite_or_zero(jax.vmap(derivative)(directions) * quotient(1, mean_change)[None])
    responses = quotient(responses, jnp.abs(responses).max())

    leaks = jnp.where(perturbed[None, None], 0, responses).reshape(_PROBES, -1)
    shares = quotient(jnp.linalg.eigvalsh(leaks @ leaks.T), (responses**2).sum())
    couples = (leaks != 0).any()
    high_rank = shares[:-_SUMS].sum() > 1e-4
    large = shares.sum() > 0.02 + 20 / n
    return high_rank | large | (couples & keeps_history(descent, learner)), couples
