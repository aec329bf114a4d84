"""Models of the data: y = response(⟨A_i, μ*⟩ + intercept, ξ_i), with independent noise ξ.

`noise` is a sampler `(key, shape)`, standard normal by default. With an (n, k*) signal the index is a vector of k*.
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
from gdinfer._arguments import (
    count,
    float_dtype,
    nonnegative,
    numeric,
    parameter,
    positive,
    response_dtype,
)
from gdinfer._functions import as_function
from gdinfer._keys import require_key
from gdinfer._sampling import Sampler


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A response function, smooth or not, and the law of its noise.

    Args:
        response: A JAX function `(index, noise)` for one row. It gives a number, which may be an integer, or a tuple
            or dict of them.
        noise: A sampler `(key, shape)`. For several noises, a tuple or dict of samplers, or one that gives such.
        intercept: A constant added to the index, or one for each of k* indices.
        mean: The mean response as a scalar function of the index, if known. `signal_strength`
            otherwise tabulates it by Monte Carlo.

    Example:
        >>> censored = Model(lambda index, noise: jnp.maximum(index + noise, 0), normal(0.5))
        >>> A, y = censored.sample(jax.random.key(0), jnp.ones(10), 30)
        >>> A.shape, bool((y >= 0).all())
        ((30, 10), True)
    """

    response: Callable[..., Any]
    noise: Any = jax.random.normal
    intercept: Any = 0.0
    mean: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        self.__dict__.update(
            response=as_function(self.response, "response"),
            noise=jax.tree.map(
                lambda sampler: as_function(sampler, "noise, a sampler (key, shape),"),
                jax.random.normal if self.noise is None else self.noise,
                is_leaf=callable,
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

    def draw_noise(self, key: Array, size: int, dtype: Any) -> Any:
        """`size` values of ξ, along the first axis of each of its arrays."""
        samplers, structure = jax.tree.flatten(self.noise, callable)
        keys = [key] if callable(self.noise) else jax.random.split(key, len(samplers))
        drawn = jax.tree.unflatten(
            structure, [draw(part, (size,)) for draw, part in zip(samplers, keys, strict=True)]
        )
        for shape in map(jnp.shape, jax.tree.leaves(drawn)):
            if shape[:1] != (size,):
                raise ValueError(
                    f"The noise sampler was asked for shape {(size,)} and gave {shape}. Use its `shape`."
                )
        return jax.tree.map(lambda values: jnp.asarray(values, dtype), drawn)

    def respond(self, index: Array, noise: Any) -> Any:
        """The responses to the indices ⟨A_i, μ*⟩, of shape (m,) or (m, k*), and to m values of the noise."""
        if jnp.shape(self.intercept) not in ((), (1,), index.shape[1:]):
            raise ValueError(
                f"The model has {len(self.intercept)} intercepts, but the signal has {index[0].size} columns. "
                "Give one number, or one per column."
            )
        with jax.default_matmul_precision("highest"):
            y = jax.vmap(self.response)(index + jnp.asarray(self.intercept, index.dtype), noise)
        y = jax.tree.map(lambda column: column.astype(response_dtype(column, index.dtype)), y)
        return jax.tree.map(lambda column: column[:, 0] if column.shape[1:] == (1,) else column, y)

    def sample(
        self, key: Array, signal: ArrayLike, n_samples: int, design: Any = "gaussian"
    ) -> tuple[Array, Any]:
        """Draw a data set `(A, y)` for the coefficients `signal`, in their dtype.

        `design` is "gaussian", "student_t" (10 degrees of freedom), "rademacher", a sampler `(key, shape)`
        of √n·A, or `Correlated(covariance)` for Gaussian rows.
        """
        coefficients = numeric(signal, "signal")
        if coefficients.ndim not in (1, 2) or not coefficients.size:
            raise ValueError(
                f"signal must be a vector of coefficients or an (n, k*) matrix, but has shape {coefficients.shape}."
            )
        dtype, shape = float_dtype(coefficients), (count(n_samples, "n_samples"), len(coefficients))
        design_key, noise_key = jax.random.split(require_key(key, "Drawing data"))
        A = _sampling.draw_design(design, design_key, shape, dtype)
        index = jnp.matmul(A, jnp.asarray(coefficients, dtype), precision="highest")
        return A, self.respond(index, self.draw_noise(noise_key, len(A), dtype))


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
    return _response_body(model) is _linear


def _response_body(model: Model) -> Any:
    return getattr(getattr(model.response, "parameters", {}).get("function"), "func", None)


def _single_index(index: Array, noise: Array, link: Callable[[Array], Array]) -> Array:
    return link(index) + noise


def single_index(
    link: Callable[[Array], Array],
    noise: Sampler = jax.random.normal,
    *,
    intercept: ArrayLike = 0.0,
) -> Model:
    """y = link(index) + ξ. `signal_strength` takes ξ to have mean 0."""
    return Model(Partial(_single_index, link=as_function(link, "link")), noise, intercept, link)


def _multi_index(index: Array, noise: Array, link: Callable[[Array], Array]) -> Array:
    if index.ndim != 1 or jnp.shape(mean := link(index)):
        raise ValueError(
            "multi_index needs an (n, k*) signal, and a link from a vector of k* indices to one number."
        )
    return mean + noise


def multi_index(
    link: Callable[[Array], Array],
    noise: Sampler = jax.random.normal,
    *,
    intercept: ArrayLike = 0.0,
) -> Model:
    """y = link(indices) + ξ, for an (n, k*) signal."""
    return Model(Partial(_multi_index, link=as_function(link, "link")), noise, intercept)


def is_multi_index(model: Model) -> bool:
    return _response_body(model) is _multi_index


def class_probabilities(index: Array) -> Array:
    """Those of the classes 0…k*, where class 0 has logit 0."""
    return jax.nn.softmax(jnp.pad(jnp.atleast_1d(index), (1, 0)))


def _label(index: Array, noise: Array) -> Array:
    return (noise >= jnp.cumsum(class_probabilities(index))[:-1]).sum()


def multinomial(*, intercept: ArrayLike = 0.0) -> Model:
    """Labels 0…k*, for an (n, k*) signal. The indices are the log-odds against class 0."""
    return Model(_label, jax.random.uniform, intercept)


def is_multinomial(model: Model) -> bool:
    return _response_body(model) is _label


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
