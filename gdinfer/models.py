"""Models of the data: y = response(⟨A_i, μ*⟩ + intercept, ξ_i), with independent noise ξ.

The "index" is ⟨A_i, μ*⟩ + intercept. With an (n, k*) signal it is a vector of k* numbers. `noise`
is a sampler `(key, shape)`, standard normal by default.
"""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike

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
from gdinfer._types import PyTree


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A response function, smooth or not, and the law of its noise.

    Args:
        response: A JAX function `(index, noise)` for one row. It gives a number, which may be an
            integer, or a tuple or dict of them.
        noise: A sampler `(key, shape)`. For several noises, a tuple or dict of samplers, or one
            sampler that returns a tuple or dict.
        intercept: A constant added to the index, or one for each of k* indices.
        mean: The mean response as a scalar function of the index, if known. `signal_strength`
            otherwise tabulates it by Monte Carlo.

    Example:
        >>> censored = Model(lambda index, noise: jnp.maximum(index + noise, 0), normal(0.5))
        >>> A, y = censored.sample(jax.random.key(0), jnp.ones(10), 30)
        >>> A.shape, bool((y >= 0).all())
        ((30, 10), True)
    """

    response: Callable[..., PyTree]
    noise: PyTree = jax.random.normal
    intercept: ArrayLike = 0.0
    mean: Callable[..., ArrayLike] | None = None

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

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return (self.response, self.noise, self.intercept, self.mean), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[PyTree]) -> "Model":
        model = object.__new__(cls)
        model.__dict__.update(zip(("response", "noise", "intercept", "mean"), leaves, strict=True))
        return model

    def draw_noise(self, key: Array, size: int, dtype: DTypeLike) -> PyTree:
        """`size` values of ξ, along the first axis of each of its arrays."""
        samplers, structure = jax.tree.flatten(self.noise, callable)
        keys = [key] if callable(self.noise) else jax.random.split(key, len(samplers))
        draws = [draw(part, (size,)) for draw, part in zip(samplers, keys, strict=True)]
        noise = jax.tree.unflatten(structure, draws)
        for shape in map(jnp.shape, jax.tree.leaves(noise)):
            if shape[:1] != (size,):
                raise ValueError(
                    f"The noise sampler was asked for shape {(size,)} and gave {shape}. "
                    "Make it return an array of the `shape` that it is given."
                )
        return jax.tree.map(lambda values: jnp.asarray(values, dtype), noise)

    def respond(self, index: Array, noise: PyTree) -> PyTree:
        """The responses of m rows.

        Args:
            index: (m,) or (m, k*), the products ⟨A_i, μ*⟩, without the intercept.
            noise: m values of the noise, as from `draw_noise`.
        """
        intercept = jnp.asarray(self.intercept, index.dtype)
        if intercept.shape not in ((), (1,), index.shape[1:]):
            raise ValueError(
                f"The model has {len(intercept)} intercepts, but the signal has {index[0].size} "
                "columns. Give one number, or one per column."
            )
        with jax.default_matmul_precision("highest"):
            y = jax.vmap(self.response)(index + jnp.broadcast_to(intercept, index.shape), noise)

        def tidied(column: Array) -> Array:
            column = column.astype(response_dtype(column, index.dtype))
            return column[:, 0] if column.shape[1:] == (1,) else column

        return jax.tree.map(tidied, y)

    def sample(
        self, key: Array, signal: ArrayLike, n_samples: int, design: object = "gaussian"
    ) -> tuple[Array, PyTree]:
        """Draw a data set `(A, y)`, in the dtype of `signal`.

        Args:
            key: A JAX random key.
            signal: The coefficients μ*, of shape (n,) or (n, k*).
            n_samples: The number m of rows.
            design: "gaussian", "student_t" (10 degrees of freedom), "rademacher", a sampler
                `(key, shape)` of √n·A, or `Correlated(covariance)` for Gaussian rows.
        """
        coefficients = numeric(signal, "signal")
        if coefficients.ndim not in (1, 2) or coefficients.size == 0:
            raise ValueError(
                "signal must be a vector of coefficients or an (n, k*) matrix, "
                f"but has shape {coefficients.shape}."
            )
        dtype = float_dtype(coefficients)
        shape = (count(n_samples, "n_samples"), len(coefficients))
        design_key, noise_key = jax.random.split(require_key(key, "Drawing data"))
        A = _sampling.draw_design(design, design_key, shape, dtype)
        index = jnp.matmul(A, jnp.asarray(coefficients, dtype), precision="highest")
        return A, self.respond(index, self.draw_noise(noise_key, len(A), dtype))


def require_model(model: object) -> None:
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
    return Model(response=_linear, noise=noise, intercept=intercept, mean=_identity)


def is_linear(model: Model) -> bool:
    """Whether the model came from `linear`, so that the bias is 1."""
    return _response_body(model) is _linear


def _response_body(model: Model) -> Callable[..., PyTree] | None:
    """The plain function inside the response, which `as_function` has wrapped in a `Partial`."""
    wrapped = getattr(model.response, "parameters", {}).get("function")
    return getattr(wrapped, "func", None)


def _single_index(index: Array, noise: Array, link: Callable[[Array], Array]) -> Array:
    return link(index) + noise


def single_index(
    link: Callable[[Array], Array],
    noise: Sampler = jax.random.normal,
    *,
    intercept: ArrayLike = 0.0,
) -> Model:
    """y = link(index) + ξ. `signal_strength` takes ξ to have mean 0."""
    response = Partial(_single_index, link=as_function(link, "link"))
    return Model(response=response, noise=noise, intercept=intercept, mean=link)


def _multi_index(index: Array, noise: Array, link: Callable[[Array], Array]) -> Array:
    mean = link(index) if index.ndim == 1 else None
    if mean is None or jnp.ndim(mean) != 0:
        raise ValueError(
            "multi_index needs an (n, k*) signal, and a link from a vector of k* indices to one "
            "number."
        )
    return mean + noise


def multi_index(
    link: Callable[[Array], Array],
    noise: Sampler = jax.random.normal,
    *,
    intercept: ArrayLike = 0.0,
) -> Model:
    """y = link(indices) + ξ, for an (n, k*) signal."""
    response = Partial(_multi_index, link=as_function(link, "link"))
    return Model(response=response, noise=noise, intercept=intercept)


def is_multi_index(model: Model) -> bool:
    return _response_body(model) is _multi_index


def class_probabilities(index: Array) -> Array:
    """The probabilities of the classes 0…k*, from the k* logits of all but class 0."""
    return jax.nn.softmax(jnp.pad(jnp.atleast_1d(index), (1, 0)))


def _label(index: Array, noise: Array) -> Array:
    return (noise >= jnp.cumsum(class_probabilities(index))[:-1]).sum()


def multinomial(*, intercept: ArrayLike = 0.0) -> Model:
    """Labels 0…k*, for an (n, k*) signal. The indices are the log-odds against class 0."""
    return Model(response=_label, noise=jax.random.uniform, intercept=intercept)


def is_multinomial(model: Model) -> bool:
    return _response_body(model) is _label


def _sign(index: Array, noise: Array) -> Array:
    return jnp.where(index + noise >= 0, 1.0, -1.0)


def _logistic_mean(index: Array) -> Array:
    return jnp.tanh(index / 2)


def logistic(*, intercept: ArrayLike = 0.0) -> Model:
    """Labels ±1, with log-odds of +1 equal to the index."""
    return Model(
        response=_sign, noise=jax.random.logistic, intercept=intercept, mean=_logistic_mean
    )


def _probit_mean(index: Array) -> Array:
    return jax.lax.erf(index / 2**0.5)


def one_bit(noise: Sampler = jax.random.normal, *, intercept: ArrayLike = 0.0) -> Model:
    """y = sign(index + ξ)."""
    mean = _probit_mean if noise is jax.random.normal else None
    return Model(response=_sign, noise=noise, intercept=intercept, mean=mean)
