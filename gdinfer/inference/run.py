"""`infer`, and the same run in pieces: `start`, `step` and `advance`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gdinfer._arguments import count, traced
from gdinfer._recording import Recording
from gdinfer._reporting import report
from gdinfer.descent.description import Descent, tabulated
from gdinfer.descent.inputs import Data, prepare
from gdinfer.diagnostics.advice import step_size_advice
from gdinfer.diagnostics.derivatives import guarded
from gdinfer.inference.driver import go_on, in_parts, single_step, start_state, whole_run
from gdinfer.inference.footprint import require_room
from gdinfer.inference.path import Path
from gdinfer.inference.starting import with_room
from gdinfer.inference.state import Record, State
from gdinfer.intervals.designs import Correlated, require_design
from gdinfer.onsager.memory import plan


def infer(
    descent: Descent,
    A: Any,
    y: Any,
    *,
    init: Any = None,
    weights: Any = None,
    design: Correlated | None = None,
    key: Array | None = None,
    memory: int | str | None = None,
    record: int | None = None,
    progress: bool | None = None,
    patience: int | None = None,
    approximate: bool = False,
) -> Path:
    """Run `descent` on one data set, with debiased coefficients and the test error at every step.

    It computes in A's dtype and on A's devices, and works under `jit`, `vmap` and `grad`. Called eagerly it
    raises or warns when an assumption fails; traced, it reports through `Path.valid` and `Path.flags`.

    Args:
        descent: The algorithm.
        A: (m, n), by default with independent entries of mean 0 and variance 1/n. Its rows may be
            sharded over devices.
        y: The m responses. For other per-row data, give a tuple or dict of arrays; the loss then
            gets a tuple or dict of one row's entries as its target.
        init: The starting coefficients, zeros by default. They must not be fitted to this A and y:
            to go on from a fit, use `advance`.
        weights: Row weights of shape (m,) or (T, m), such as minibatch masks, chosen without looking
            at A. They weight the gradient; risks remain plain means over rows.
        design: `Correlated(...)` if the features are correlated.
        key: A random key, needed for `batch_fraction`. It also seeds the probes of `Correlated`,
            which are otherwise fixed.
        memory: By default, exact for runs of up to 64 steps, and a number of slots that grows as log T for longer
            ones. Or a number of slots, rounded up to a multiple of 3. Or "exact", whose cost grows as T³.
        record: Keep only every so-many-th step, and the last.
        progress: Whether to show a bar. By default long eager runs do, in a terminal or notebook, after two seconds.
        patience: Stop an eager run once the risk has not fallen for about so many steps.
        approximate: Has no effect; see `memory`.

    Example:
        >>> import gdinfer as gi
        >>> A, y = gi.models.linear().sample(jax.random.key(0), np.ones(100), 150)
        >>> path = infer(gi.Descent(gi.losses.squared(), steps=20, step_size=0.2), A, y)
        >>> path.intervals(bias=1.0).lower.shape
        (20, 100)
    """
    data = prepare(descent, A, y, init, weights, key)
    require_design(design, data.A.shape[1])
    descent, patience = tabulated(descent), _patience(patience, descent, data)
    path = unreported(descent, data, design, memory, record, progress, patience)
    _report(
        path,
        descent,
        data,
        lambda slower: unreported(slower, data, design, memory, record, progress, patience),
    )
    return path


def unreported(
    descent: Descent,
    data: Data,
    design: Correlated | None = None,
    memory: int | str | None = None,
    record: int | None = None,
    progress: bool | None = False,
    patience: int | None = None,
) -> Path:
    """`infer` on prepared data, without its warnings and errors for the flags."""
    planned, recording = plan(memory, descent), Recording.of(descent.steps, record)
    require_room(descent, data.A, design, planned, recording)
    if traced(descent, data, design) or not in_parts(descent.steps, progress, patience):
        path, kinked = whole_run(descent, data, design, planned, recording)
    else:
        state, path = go_on(
            descent,
            data,
            start_state(descent, data, design, planned),
            recording,
            progress,
            patience,
        )
        kinked = state.monitor.kinked
    return guarded(descent, kinked, path)


def start(
    descent: Descent,
    A: Any,
    y: Any,
    *,
    init: Any = None,
    weights: Any = None,
    design: Correlated | None = None,
    key: Array | None = None,
    memory: int | str | None = None,
) -> State:
    """The state before the first step. The arguments are those of `infer`.

    The default memory suits a run of about `descent.steps` steps, and is exact for the first 64 if that is all.
    Give `weights` here too if `step` will get any inside a compiled loop, which must not change the state's shape.

    Example:
        >>> import gdinfer as gi
        >>> A, y = gi.models.linear().sample(jax.random.key(0), np.ones(100), 150)
        >>> descent = gi.Descent(gi.losses.squared(), steps=20, step_size=0.2)
        >>> state, record = step(descent, start(descent, A, y), A, y)
        >>> state, path = advance(descent, state, A, y, record=10)
        >>> int(record.step), path.steps.tolist()
        (1, [11, 21])
    """
    data = prepare(descent, A, y, init, weights, key)
    require_design(design, data.A.shape[1])
    planned = plan(memory, descent, resumable=True)
    require_room(descent, data.A, design, planned, Recording(1, 1))
    return start_state(tabulated(descent), data, design, planned)


def step(
    descent: Descent, state: State, A: Any, y: Any, *, weights: Any = None
) -> tuple[State, Record]:
    """One step, for your own loop. Called eagerly, it warns of each flag at the step that first raises it."""
    data = _data_for(state, descent, A, y, weights)
    if not traced(state) and state.past.slots is None and state.steps >= len(state.past.u):
        state = with_room(state, 2 * int(state.steps))
    after, record = single_step(descent, data, state)
    if not traced(record.flags, state):
        known = state.flags if state.clock.entry else 0
        report(
            np.asarray(record.flags & ~known)[None],
            lambda: data.require_finite() or "",
            record.step[None],
        )
    return after, guarded(descent, after.monitor.kinked, record)


def advance(
    descent: Descent,
    state: State,
    A: Any,
    y: Any,
    *,
    weights: Any = None,
    record: int | None = None,
    progress: bool | None = None,
    patience: int | None = None,
) -> tuple[State, Path]:
    """Take `descent.steps` more steps, and return a `Path` of those alone. The keywords are those of `infer`.

    The loss, prox, step size or optimiser may differ from those before: the recursion's memory carries over, so a
    warm start stays valid. Momentum, or an optimiser's state, carries over if it has the same structure, and
    schedules then go on counting; otherwise both begin afresh. Arrays of T numbers belong to these T steps.
    """
    data, recording = _data_for(state, descent, A, y, weights), Recording.of(descent.steps, record)
    patience = _patience(patience, descent, data, state)
    taken = len(state.past.u) if traced(state.steps) else int(state.steps)
    require_room(descent, data.A, None, plan(9, descent, True), recording)
    state = with_room(state, taken + descent.steps)
    after, path = go_on(descent, data, state, recording, progress, patience)
    _report(
        path,
        descent,
        data,
        lambda slower: go_on(slower, data, state, recording, progress, patience)[1],
    )
    return after, guarded(descent, after.monitor.kinked, path)


def _patience(patience: Any, *inputs: Any) -> int | None:
    if patience is not None and traced(inputs):
        raise TypeError(
            "patience makes the length of the result depend on the data. Drop it under jit, vmap and grad."
        )
    return None if patience is None else count(patience, "patience")


def _report(path: Path, descent: Descent, data: Data, rerun: Callable[[Descent], Path]) -> None:
    def advise() -> str:
        data.require_finite()
        return step_size_advice(
            descent, data.A, data.y, data.init, data.weights_at(0), lambda d: rerun(d).flags
        )

    report(path.flags, advise, path.steps)


def _data_for(state: State, descent: Descent, A: Any, y: Any, weights: Any) -> Data:
    """Check that a state can go on with this descent and these data."""
    if not isinstance(state, State):
        raise TypeError(
            f"Expected a State from gdinfer.start or gdinfer.load, not {type(state).__name__}."
        )
    if isinstance(descent, Descent) and descent.minibatch and state.key_data is None:
        raise ValueError(
            "Drawing minibatches needs a random key. Pass key=jax.random.key(0) to start."
        )
    key = (
        None
        if state.key_data is None
        else jax.random.wrap_key_data(state.key_data, impl=state.key_kind)
    )
    data = prepare(descent, A, y, None, weights, key)
    theirs, ours = (
        (len(state.position.fitted), *state.iterate.shape),
        (*data.A.shape, *descent.prediction_shape),
    )
    if theirs != ours:
        raise ValueError(
            f"The state is for (samples, features, outputs) = {theirs}, but A and the descent give {ours}. "
            "A run must keep its data and its outputs; for others, start anew."
        )
    if state.iterate.dtype != data.A.dtype:
        raise ValueError(
            f"The state is in {state.iterate.dtype} and A in {data.A.dtype}. Pass A in the state's precision; "
            'for float64, call jax.config.update("jax_enable_x64", True) first.'
        )
    if (
        state.geometry.space is not None
        and not traced(state)
        and state.geometry.space.intercept != descent.intercept
    ):
        raise ValueError(
            "With an unknown covariance a run cannot gain or lose its intercept. Start with the one you need."
        )
    return data
