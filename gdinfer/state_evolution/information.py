"""The information parameter δ̃_t = φ E ∂u_t/∂Z⁰: how much of the signal each gradient carries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import put
from gdinfer._step import residuals
from gdinfer.descent import Descent
from gdinfer.diagnostics.smoothness import jumps, with_derivative
from gdinfer.models import Model

_PROBES = 64


class Information(NamedTuple):
    """Follows each particle's dependence on Z⁰, in whichever way the model allows.

    Where the response is smooth, `history` holds the derivatives ∂u_s/∂Z⁰. Where it is not, Gaussian
    integration by parts gives δ̃ with no history. That divides by σ*, so with no signal `history` holds
    the residuals of a twin population that has a faint one.

    Attributes:
        history: (padded steps, particles).
        smooth: Whether to differentiate.
        response: ∂y/∂Z⁰ if smooth, else the twin's y.
        direction: The standard normal draw behind Z⁰.
        strength: σ*.
        faint: The twin's σ*.
    """

    history: Array
    smooth: Array
    response: Array
    direction: Array
    strength: Array
    faint: Array

    @classmethod
    def start(
        cls,
        descent: Descent,
        model: Model,
        direction: Array,
        strength: Array,
        noise: Array,
        size: int,
        method: str,
    ) -> "Information":
        smooth = jnp.array(method == "derivative")
        if method == "auto":
            smooth = _is_smooth(
                descent, model, noise[:: noise.size // _PROBES][:_PROBES], direction[:_PROBES], strength
            )
        slope = with_derivative(lambda z: model.respond(z, noise))(strength * direction)[1]
        typical = jnp.exp(jnp.mean(jnp.log(jnp.abs(noise))))
        faint = 0.15 * jnp.where(typical > 0, typical, 1)
        response = jnp.where(smooth, slope, model.respond(faint * direction, noise))
        return cls(jnp.zeros((size, noise.size), noise.dtype), smooth, response, direction, strength, faint)

    def extend(
        self,
        descent: Descent,
        t: Array,
        point: Array,
        probed: Array,
        y: Array,
        weights: Any,
        feedback: Array,
        known: Array,
    ) -> tuple["Information", Array]:
        """Return δ̃_t/φ.

        Args:
            descent: The algorithm.
            t: The step index.
            point: The predictions before their Onsager term.
            probed: The predictions θ_t.
            y: The responses.
            weights: The step's row weights.
            feedback: The row of ρ̃ that made the Onsager term.
            known: Σ_s τ̃_{t,s} Cov(Z⁰, Z^s) / (φσ*).
        """

        def residual(predictions: Array, targets: Array) -> Array:
            return residuals(descent.loss, predictions, targets, weights, t)[0]

        fed = feedback @ self.history
        u, derivative = jax.jvp(residual, (probed, y), (fed, self.response))
        twin = residual(point + fed, self.response)
        by_parts = jnp.where(
            self.strength > 0,
            (jnp.mean(self.direction * u) - known) / self.strength,
            jnp.mean(self.direction * (twin - u)) / self.faint,
        )
        history = put(self.history, t, jnp.where(self.smooth, derivative, twin))
        return self._replace(history=history), jnp.where(self.smooth, derivative.mean(), by_parts)


def _is_smooth(descent: Descent, model: Model, noise: Array, predictions: Array, strength: Array) -> Array:
    """Whether the residual moves with Z⁰ without jumps, for a few draws of the noise."""

    def residual(z: Array) -> Array:
        return residuals(descent.loss, predictions, model.respond(z, noise), None, jnp.zeros((), int))[0]

    reach = 5 * strength + 2 * jnp.abs(noise) + jnp.abs(model.intercept) + 1
    return ~jumps(with_derivative(residual), -reach, reach).any()
