"""Running the paper's settings, and a table of the results. `plots/paper.py` draws them."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._reporting import InferenceWarning
from gdinfer.experiments.paper import DESIGNS, RATIO, Setting, signal_and_init
from gdinfer.experiments.runner import replicate
from gdinfer.experiments.study import Study
from gdinfer.experiments.truth import true_risk
from gdinfer.inference.run import infer
from gdinfer.inference.validation import cross_validate

TABLE_HEADER = (
    "| setting | design | replications | coverage, range over steps | largest risk error "
    "| flagged | no estimate |\n"
    "|---|---|--:|--:|--:|--:|--:|"
)

_Fit = Callable[[Array, Array], object]


def _time_ratio(slow: _Fit, fast: _Fit, A: Array, y: Array) -> float:
    """The ratio of the median times of two compiled functions, called in turns."""
    compiled = (jax.jit(slow), jax.jit(fast))
    times = np.empty((15, 2))
    for turn, which in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(compiled[which](A, y))
        times[turn, which] = time.perf_counter() - start
    slow_time, fast_time = np.median(times, axis=0)
    return float(slow_time / fast_time)


def largest_error(estimate: np.ndarray, truth: np.ndarray) -> str:
    """A table's cell for two curves: their relative gap at the step where it is largest."""
    error = estimate / truth - 1
    return f"{error[np.nanargmax(np.abs(error))]:+.1%}"


def coverage_range(coverage: np.ndarray) -> str:
    return f"{np.nanmin(coverage):.3f}–{np.nanmax(coverage):.3f}"


class LeaveOneOutCurves(NamedTuple):
    """Mean test errors by step, and how many times as fast `infer` is as exact leave-one-out."""

    estimate: np.ndarray
    exact: np.ndarray
    truth: np.ndarray
    speed_up: float


@dataclasses.dataclass
class Reproduction:
    """Runs settings. Each adds a line to `table`, which is passed to `say` as well."""

    replications: int
    features: int
    seed: int
    say: Callable[[str], None]
    table: list[str] = dataclasses.field(default_factory=list)

    def _add_line(self, *cells: object) -> None:
        line = "|" + "".join(f" {cell} |" if cell != "" else " |" for cell in cells)
        self.table.append(line)
        self.say(line)

    def study(self, setting: Setting, design: str) -> Study:
        """The replications of one setting on one of `DESIGNS`."""
        signal, init = signal_and_init(self.features, self.seed)
        key = jax.random.fold_in(jax.random.key(self.seed), list(DESIGNS).index(design))
        # The table counts the replications that the warnings would speak of.
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            study = replicate(
                setting.descent,
                setting.model,
                signal=signal,
                init=init,
                n_samples=round(RATIO * self.features),
                replications=self.replications,
                design=design,
                signal_strength=setting.signal_strength,
                key=key,
            )
        coverage = coverage_range(study.mean("coverage")[0])
        error = largest_error(study.mean("risk_estimate")[0], study.mean("risk_true")[0])
        flagged = study.flags.any(1).sum()
        no_estimate = np.isnan(study.coverage).all(1).sum()
        self._add_line(
            setting.title, DESIGNS[design], self.replications, coverage, error, flagged, no_estimate
        )
        return study

    def time_ratio(self, slow: Setting, fast: Setting, steps: int) -> float:
        """How many times as long so many steps of `infer` take in one setting as in another."""
        signal, init = signal_and_init(self.features, self.seed)
        A, y = fast.model.sample(jax.random.key(self.seed), signal, round(RATIO * self.features))

        def fit(setting: Setting) -> _Fit:
            descent = dataclasses.replace(setting.descent, steps=steps)
            return functools.partial(infer, descent, init=init)

        return _time_ratio(fit(slow), fit(fast), A, y)

    def leave_one_out(self, setting: Setting) -> LeaveOneOutCurves:
        """The risk estimate and exact leave-one-out, at a tenth of the size of the studies."""
        signal, init = signal_and_init(max(self.features // 10, 10), self.seed)
        m = round(RATIO * len(signal))
        model = setting.model
        estimated = functools.partial(infer, setting.descent, init=init)
        left_out = functools.partial(cross_validate, setting.descent, folds=m, init=init)

        def curves(key: Array) -> Array:
            data_key, test_key = jax.random.split(key)
            A, y = model.sample(data_key, signal, m)
            path = estimated(A, y)
            loss = setting.descent.loss
            truth = true_risk(loss, model, path, jnp.asarray(signal), test_key, samples=4096)
            return jnp.stack([path.risk, left_out(A, y).risk, truth])

        keys = jax.random.split(jax.random.key(self.seed), self.replications)
        estimate, exact, truth = np.asarray(jax.lax.map(curves, keys)).mean(0)
        speed_up = _time_ratio(left_out, estimated, *model.sample(keys[0], signal, m))
        title = f"{setting.title}, {m} × {len(signal)}"
        error = f"{largest_error(estimate, truth)} (leave-one-out {largest_error(exact, truth)})"
        self._add_line(title, "Gaussian", self.replications, "", error, "", "")
        return LeaveOneOutCurves(estimate=estimate, exact=exact, truth=truth, speed_up=speed_up)
