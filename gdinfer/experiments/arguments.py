"""Checks and conversions of the arguments of `replicate`."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import count, numeric, positive, require_finite
from gdinfer._devices import to_host
from gdinfer._functions import Function, as_function, vector_lengths
from gdinfer._reporting import warn
from gdinfer._sampling import Sampler
from gdinfer._types import Numeric
from gdinfer.descent import Descent
from gdinfer.descent.inputs import coefficients, vector_or_sampler
from gdinfer.experiments.replication import Experiment, shapes_after_start
from gdinfer.experiments.truth import RowLaw
from gdinfer.folds.labels import Folds
from gdinfer.inference.method import debias_method
from gdinfer.intervals.debiasing import residual_freedom
from gdinfer.intervals.designs import Correlated, require_design
from gdinfer.models import is_linear


def require_same_for_all_rows(function: Function, role: str) -> None:
    if vector_lengths(function):
        raise ValueError(
            f"{role} has a parameter for each row, which fresh test rows do not have. "
            "Give it single numbers."
        )


def checked_signal(signal: ArrayLike) -> Array:
    checked = vector_or_sampler(signal, "signal")
    if isinstance(checked, Function):
        raise TypeError(
            "signal must be an array here, since it fixes the number of features and the values "
            "that the intervals should cover. Draw it first."
        )
    return checked


def checked_init(
    init: ArrayLike | Sampler | None, descent: Descent, signal: Array
) -> Array | Function | None:
    if init is None:
        return None
    checked = vector_or_sampler(init, "init")
    if callable(checked):
        return checked
    return coefficients(checked, "init", len(signal), descent, signal.dtype)


def checked_start(start: Callable[..., object] | None, **fixed_by_state: object) -> Function | None:
    """The user's `start`. The keywords are the other arguments that its state would overrule."""
    if start is None:
        return None
    given = " and ".join(name for name, value in fixed_by_state.items() if value is not None)
    if given:
        raise ValueError(
            f"The state that start returns decides {given}. Pass {given} to gdinfer.start or "
            "gdinfer.spectral_start inside your function, and not to replicate."
        )
    return as_function(start, "start, which makes a State of (A, y, key),")


def checked_folds(folds: Folds | None, rows: int) -> int | tuple[Hashable, ...] | None:
    """The folds in a form that can be static under `jit`. `infer` checks the labels themselves."""
    if folds is None:
        return None
    if np.shape(folds) == (rows,):
        return tuple(np.asanyarray(folds).tolist())
    if np.ndim(folds) != 0 or count(folds, "folds", 2) > rows:
        raise ValueError(
            f"folds must be a number from 2 to n_samples, which is {rows}, or one label for each "
            "of those rows."
        )
    return count(folds, "folds")


def checked_coordinates(coordinates: Sequence[int], n: int) -> np.ndarray:
    chosen = np.atleast_1d(np.asarray(coordinates))
    whole_numbers = chosen.ndim == 1 and chosen.dtype.kind in "iu"
    if chosen.size and not (whole_numbers and 0 <= chosen.min() <= chosen.max() < n):
        raise ValueError(
            f"coordinates must be whole numbers from 0 to {n - 1}, but is {coordinates}."
        )
    return chosen.astype(np.int32)


def checked_design(design: str | Sampler | Correlated, n: int) -> RowLaw:
    """The law of a row, or None for a name, which `Model.sample` checks."""
    if isinstance(design, str):
        return None
    if not isinstance(design, Correlated):
        return as_function(design, "design")
    if design.covariance is None or design.covariance.shape != (n, n):
        raise ValueError(
            f"To draw from, Correlated needs a covariance of shape {(n, n)}. To hide the "
            "covariance from the inference, also pass assume=gdinfer.Correlated()."
        )
    return design


def checked_assume(assume: Correlated | None, design: RowLaw, n: int) -> Correlated | None:
    """The design that the inference is told of, which by default is the true one."""
    if assume is not None or not isinstance(design, Correlated):
        require_design(assume, n)
        return assume
    try:
        require_design(design, n)
    except ValueError as error:
        raise ValueError(
            f"{error} To draw from this covariance without giving it to the inference, pass "
            "assume=gdinfer.Correlated()."
        ) from None
    return design


def checked_metrics(metrics: Mapping[str, Callable[..., Array]] | None) -> dict[str, Function]:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(isinstance(name, str) for name in metrics):
        raise TypeError(
            "metrics must be a dict from names to functions, such as "
            f'{{"error": gdinfer.losses.zero_one()}}, but is {metrics!r}.'
        )
    checked = {}
    for name, metric in metrics.items():
        role = f"The metric {name!r}"
        checked[name] = as_function(metric, role)
        require_same_for_all_rows(checked[name], role)
    return checked


def checked_bias(bias: ArrayLike | None, steps: int, kept: np.ndarray) -> np.ndarray | None:
    """A given bias, cut to the `kept` step numbers if there is one for each of the `steps`."""
    if bias is None:
        return None
    values = np.asarray(to_host(numeric(bias, "bias")), float)
    require_finite(values, "bias")
    if not values.any():
        raise ValueError("bias must be finite and not 0.")
    one_per_step = values.ndim in (1, 3) and len(values) == steps
    return values[kept - 1] if one_per_step else values


def checked_strength(strength: ArrayLike | str | None) -> Numeric | None:
    """A known signal strength, or None if there is none or it is to be estimated."""
    if strength is None:
        return None
    if not isinstance(strength, str):
        return positive(strength, "signal_strength")
    if strength != "estimate":
        raise ValueError(f'signal_strength must be a number or "estimate", but is {strength!r}.')
    return None


def with_intervals(experiment: Experiment, estimate_strength: bool) -> Experiment:
    """Decide what the intervals rest on, and warn if there can be none."""
    if experiment.start is None:
        shape = (experiment.n_samples, len(experiment.signal))
        freedom = residual_freedom(experiment.assume, shape, experiment.descent.intercept)
    else:
        _, path = shapes_after_start(experiment)
        freedom = path.freedom
        debias = debias_method(path.debias, memory=None, with_folds=False)
        experiment = dataclasses.replace(experiment, debias=debias)
    if freedom == 0 and experiment.debias == "residuals":
        warn(
            "With an unknown covariance and no more samples than parameters, the study has the "
            "risk only. For intervals that hold on average over the coefficients, run with "
            'folds=10 or debias="held_out".'
        )
        return experiment
    experiment = dataclasses.replace(experiment, random_effects=freedom == 0)
    return _with_bias_source(experiment, estimate_strength)


def _with_bias_source(experiment: Experiment, estimate_strength: bool) -> Experiment:
    descent = experiment.descent
    n = len(experiment.signal)
    signal = to_host(experiment.signal).reshape(n, -1)
    columns = signal.shape[1]
    outputs = descent.outputs or 1
    if estimate_strength:
        return dataclasses.replace(experiment, bias_source="estimate")
    if experiment.bias is not None:
        return dataclasses.replace(experiment, bias_source="bias")
    if experiment.strength is not None:
        if max(outputs, columns) > 1:
            raise ValueError(
                "One signal strength does not determine a matrix of biases. Drop it, or give bias."
            )
        return dataclasses.replace(experiment, bias_source="strength")
    if is_linear(experiment.model) and outputs == 1 and descent.head is None:
        return dataclasses.replace(experiment, bias_source="bias", bias=np.asarray(1.0))
    if outputs == 1 and isinstance(experiment.design, Function) and experiment.assume is not None:
        raise ValueError(
            "The true signal strength depends on the covariance of your design's sampler, which "
            'replicate does not know. Give signal_strength as a number, or as "estimate".'
        )
    if not signal.any():
        raise ValueError(
            "The signal is 0, so the bias of the intervals cannot be estimated. Pass bias=1.0: "
            "whether an interval covers 0 does not depend on that value."
        )
    if min(outputs, np.linalg.matrix_rank(signal)) < columns:
        warn(
            f"Intervals need the signal's {columns} columns to be linearly independent, and the "
            "descent to have an output for each. The study has no intervals."
        )
        return experiment
    return dataclasses.replace(experiment, bias_source="truth")
