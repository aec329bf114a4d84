"""Models of the data: y = response(⟨A_i, μ*⟩ + intercept, ξ_i), with independent noise ξ.

`noise` is a sampler `(key, shape)`, standard normal by default.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from gdinfer import _sampling
from gdinfer._arrays import count, float_dtype, nonnegative, numeric, parameter, positive, require_key
from gdinfer._functions import as_function
from gdinfer._sampling import Sampler


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A response function, smooth or not, and the law of its noise.

    Args:
        response: A scalar JAX function `(index, noise)`.
        noise: A sampler `(key, shape)`.
        intercept: A constant added to the index.
        mean: The mean response as a scalar function of the index, if known. `signal_strength`
            otherwise tabulates it by Monte Carlo.

    Example:
        >>> censored = Model(lambda index, noise: jnp.maximum(index + noise, 0), normal(0.5))
        >>> A, y = censored.sample(jax.random.key(0), jnp.ones(10), 30)
        >>> A.shape, bool((y >= 0).all())
        ((30, 10), True)
    """

    response: Callable[..., Any]
    noise: Sampler = jax.random.normal
    intercept: Any = 0.0
    mean: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        self.__dict__.update(
            response=as_function(self.response, "response"),
            noise=as_function(
                jax.random.normal if self.noise is None else self.noise, "noise, a sampler (key, shape),"
            ),
            intercept=parameter(self.intercept, "intercept"),
            mean=None if self.mean is None else as_function(self.mean, "mean"),
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.response, self.noise, self.intercept, self.mean), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Model":
        model = object.__new__(cls)
        model.__dict__.update(zip(("response", "noise", "intercept", "mean"), leaves, strict=True))
        return model

    def draw_noise(self, key: Array, size: int, dtype: Any) -> Array:
        """`size` values of ξ."""
        return _sampling.sample(self.noise, key, (size,), dtype, "noise")

    def respond(self, index: Array, noise: Array) -> Array:
        """The responses to a vector of indices ⟨A_i, μ*⟩ and a vector of noise."""
        y = jnp.asarray(jax.vmap(self.response)(index + jnp.asarray(self.intercept, index.dtype), noise))
        if y.shape != index.shape:
            raise ValueError(f"The response must be a scalar for a scalar index, but has shape {y.shape[1:]}.")
        return y.astype(index.dtype)

    def sample(self, key: Array, signal: ArrayLike, n_samples: int, design: Any = "gaussian") -> tuple[Array, Array]:
        """Draw a data set `(A, y)` for the coefficients `signal`, in their dtype.

        `design` is "gaussian", "student_t" (10 degrees of freedom), "rademacher", a sampler `(key, shape)`
        of √n·A, or `Correlated(covariance)` for Gaussian rows.
        """
        coefficients = numeric(signal, "signal")
        if coefficients.ndim != 1 or not coefficients.size:
            raise ValueError(f"signal must be a vector of coefficients, but has shape {coefficients.shape}.")
        dtype, shape = float_dtype(coefficients), (count(n_samples, "n_samples"), len(coefficients))
        design_key, noise_key = jax.random.split(require_key(key, "Drawing data"))
        A = _sampling.draw_design(design, design_key, shape, dtype)
        return A, self.respond(A @ jnp.asarray(coefficients, dtype), self.draw_noise(noise_key, len(A), dtype))


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"Expected a Model, such as gdinfer.models.logistic(), not {model!r}.")


def _normal(key: Array, shape: tuple[int, ...], scale: Array) -> Array:
    return scale * jax.random.normal(key, shape)


def normal(scale: ArrayLike = 1.0) -> Sampler:
    """A sampler of normal noise with standard deviation `scale`."""
    return Partial(_normal, scale=nonnegative(scale, "scale"))


def _student_t(key: Array, shape: tuple[int, ...], df: Array, scale: Array) -> Array:
    return scale * _sampling.student_t(key, shape, df, float)


def student_t(df: ArrayLike, scale: ArrayLike = 1.0) -> Sampler:
    """A sampler of `scale` times Student's t with `df` degrees of freedom."""
    return Partial(_student_t, df=positive(df, "df"), scale=nonnegative(scale, "scale"))


def _identity(index: Array) -> Array:
    return index


def _linear(index: Array, noise: Array) -> Array:
    return index + noise


def linear(noise: Sampler = jax.random.normal, *, intercept: ArrayLike = 0.0) -> Model:
    """y = index + ξ."""
    return Model(_linear, noise, intercept, _identity)


def is_linear(model: Model) -> bool:
    """Whether the model came from `linear`, so that the bias is 1."""
    return getattr(getattr(model.response, "parameters", {}).get("function"), "func", None) is _linear


def _single_index(index: Array, noise: Array, link: Callable[[Array], Array]) -> Array:
    return link(index) + noise


def single_index(
    link: Callable[[Array], Array], noise: Sampler = jax.random.normal, *, intercept: ArrayLike = 0.0
) -> Model:
    """y = link(index) + ξ. `signal_strength` takes ξ to have mean 0."""
    return Model(Partial(_single_index, link=as_function(link, "link")), noise, intercept, link)


def _sign(index: Array, noise: Array) -> Array:
    return jnp.where(index + noise >= 0, 1.0, -1.0)


def _logistic_mean(index: Array) -> Array:
    return jnp.tanh(index / 2)


def logistic(*, intercept: ArrayLike = 0.0) -> Model:
    """Labels ±1, with log-odds of +1 equal to the index."""
    return Model(_sign, jax.random.logistic, intercept, _logistic_mean)


def _probit_mean(index: Array) -> Array:
    return jax.lax.erf(index / 2**0.5)


def one_bit(noise: Sampler = jax.random.normal, *, intercept: ArrayLike = 0.0) -> Model:
    """y = sign(index + ξ)."""
    return Model(_sign, noise, intercept, _probit_mean if noise is jax.random.normal else None)
