"""`infer`, and the same run in pieces: `start`, `step` and `advance`."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import traced
from gdinfer._flags import ONLY_INTERVALS
from gdinfer._recording import Recording
from gdinfer._reporting import report
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, tabulated
from gdinfer.descent.dropout import warn_of_fixed_masks
from gdinfer.descent.inputs import Data, prepare
from gdinfer.descent.partition import Partition
from gdinfer.diagnostics.advice import step_size_advice
from gdinfer.diagnostics.derivatives import Tree, guarded
from gdinfer.folds.labels import Folds
from gdinfer.inference.driver import from_start, go_on, single_step, start_state
from gdinfer.inference.eager import Pacing
from gdinfer.inference.footprint import require_room
from gdinfer.inference.method import Debias, Method
from gdinfer.inference.path import Path
from gdinfer.inference.pieces import (
    scheduled,
    warn_of_interrupted_arrays,
    warn_of_spent_schedule,
    with_last_rate,
)
from gdinfer.inference.record import Record
from gdinfer.inference.state import State
from gdinfer.inference.stopping import checked_patience
from gdinfer.intervals.designs import Correlated


def infer(
    descent: Descent,
    A: ArrayLike,
    y: PyTree,
    *,
    init: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    design: Correlated | None = None,
    key: Array | None = None,
    folds: Folds | None = None,
    debias: Debias | None = None,
    memory: int | str | None = None,
    record: int | None = None,
    progress: bool | None = None,
    patience: int | None = None,
    approximate: bool = False,
) -> Path:
    """Run `descent` on one data set, with debiased coefficients and the test error at every step.

    It computes in A's dtype and on A's devices, and works under `jit`, `vmap` and `grad`. Called
    eagerly it raises or warns when an assumption fails; traced, it reports through `Path.valid` and
    `Path.flags`. What concerns only the intervals is told when they are asked for.

    Args:
        descent: The algorithm.
        A: (m, n), by default with independent entries of mean 0 and variance 1/n. Its rows may be
            sharded over devices.
        y: The m responses. For other per-row data, give a tuple or dict of arrays; the loss then
            gets a tuple or dict of one row's entries as its target.
        init: The starting coefficients, zeros by default. They must not be fitted to this A and y:
            to go on from a fit, use `advance`.
        weights: Row weights of shape (m,) or (T, m), such as minibatch masks, chosen without
            looking at A. They weight the gradient; risks remain plain means over rows.
        design: `Correlated(...)` if the features are correlated. With folds it concerns only the
            intervals and tests.
        key: A random key, needed for `batch_fraction`. It also shuffles the rows into folds and
            seeds the probes of `Correlated`, which are otherwise fixed.
        folds: Train a fit without each fold of the rows, in place of the Onsager recursion. That
            takes any loss, update, head and A. Give a number, such as 10; without a key, row i is
            then in fold i mod `folds`. Or give (m,) labels, which keep related rows together.
        debias: What the intervals are made from. "residuals", the default without folds, is the
            paper's method. "held_out" uses the held-out predictions of all rows, and is narrower
            under minibatches. Folds always use it.
        memory: How the recursion holds past steps. By default it is exact for runs of up to 64
            steps, and has a number of slots that grows as log T for longer ones. Or a number of
            slots, rounded up to a multiple of 3. Or "exact", whose cost grows as T³.
        record: Keep only every so-many-th step, and the last.
        progress: Whether to show a bar. By default long eager runs do, in a terminal or notebook,
            after two seconds.
        patience: Stop an eager run once the risk has not fallen for about so many steps, or so
            slowly that the remaining steps would gain a twentieth of its standard error.
        approximate: Has no effect; see `memory`.

    Example:
        >>> import jax
        >>> import gdinfer as gi
        >>> A, y = gi.models.linear().sample(jax.random.key(0), np.ones(100), 150)
        >>> path = infer(gi.Descent(gi.losses.squared(), steps=20, step_size=0.2), A, y)
        >>> path.intervals(bias=1.0).lower.shape
        (20, 100)
    """
    data = prepare(descent, A, y, init, weights, key)
    warn_of_fixed_masks(descent, data)
    method = Method.of(descent, data, design=design, memory=memory, folds=folds, debias=debias)
    patience = checked_patience(patience, descent, data)
    pacing = Pacing(Recording.of(descent.steps, record), progress, patience)
    descent = tabulated(descent)
    path = _unreported(descent, data, method, pacing)
    _report(path, descent, data, lambda slower: _unreported(slower, data, method, pacing))
    return path


def _unreported(descent: Descent, data: Data, method: Method, pacing: Pacing) -> Path:
    folds = _count(method.partition)
    require_room(descent, data.A, method.design, method.memory, pacing.recording, folds)
    path, kinked = from_start(descent, data, method, pacing)
    return guarded(descent, kinked, path) if folds is None else path


def start(
    descent: Descent,
    A: ArrayLike,
    y: PyTree,
    *,
    init: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    design: Correlated | None = None,
    key: Array | None = None,
    folds: Folds | None = None,
    debias: Debias | None = None,
    memory: int | str | None = None,
) -> State:
    """The state before the first step. The arguments are those of `infer`.

    The default memory suits a run of about `descent.steps` steps, and is exact for the first 64 if
    that is all. Give `weights` here too if `step` will get any inside a compiled loop, which must
    not change the state's shape.

    Example:
        >>> import jax
        >>> import gdinfer as gi
        >>> A, y = gi.models.linear().sample(jax.random.key(0), np.ones(100), 150)
        >>> descent = gi.Descent(gi.losses.squared(), steps=20, step_size=0.2)
        >>> state, record = step(descent, start(descent, A, y), A, y)
        >>> state, path = advance(descent, state, A, y, record=10)
        >>> int(record.step), path.steps.tolist()
        (1, [11, 21])
    """
    data = prepare(descent, A, y, init, weights, key)
    warn_of_fixed_masks(descent, data)
    method = Method.of(
        descent, data, design=design, memory=memory, folds=folds, debias=debias, resumable=True
    )
    one_step = Recording.of(1, None)
    require_room(descent, data.A, design, method.memory, one_step, _count(method.partition))
    return start_state(tabulated(descent), data, method)


def step(
    descent: Descent, state: State, A: ArrayLike, y: PyTree, *, weights: ArrayLike | None = None
) -> tuple[State, Record]:
    """One step, for your own loop. `advance` says what it takes from `descent` and from `state`.

    Called eagerly, it warns of each flag when it first appears.
    """
    data = _data_for(state, descent, A, y, weights)
    warn_of_spent_schedule(descent, state, 1)
    capacity = state.engine.capacity
    if capacity is not None and not traced(state) and state.steps >= capacity:
        state = _with_room(state, 2 * capacity)
    after, record = single_step(scheduled(descent, state, 1), data, state)

    def advise() -> str:
        data.require_finite()
        return ""

    if not traced(record.flags, state):
        known = state.flags if state.clock.entry else 0
        new = np.asarray(record.flags & ~known)
        report(new[None], advise, record.step[None], among=~ONLY_INTERVALS)
    return _left_by(descent, state, after, record.step_size), _guarded(descent, after, record)


def advance(
    descent: Descent,
    state: State,
    A: ArrayLike,
    y: PyTree,
    *,
    weights: ArrayLike | None = None,
    record: int | None = None,
    progress: bool | None = None,
    patience: int | None = None,
) -> tuple[State, Path]:
    """Take `descent.steps` more steps, and return a `Path` of those alone.

    A run in pieces, by `step` or `advance`, is one plain loop. **Settings come from the `Descent`
    that you pass, and whatever training has accumulated comes from the state.**

    - Settings are the loss, the prox, the rates and every hyperparameter of the optimiser, injected
      ones too. Any may change from piece to piece, and the risk stays valid.
    - Accumulated are the coefficients, the intercept and the head, and the optimiser's state or the
      momentum, with its count of steps. That state and its count begin anew if their structure
      changes, as from plain steps to Adam, or on adding an intercept.
    - A schedule is any function of that count, so it counts on across pieces.
    - An array of T entries, of `step_size`, `momentum` or `weights`, belongs to T steps. `advance`
      reads it whole. `step` reads its next entry, and its first if it is new or used up.

    The keywords are those of `infer`. A and y must be those that the state was trained on.
    """
    data = _data_for(state, descent, A, y, weights)
    patience = checked_patience(patience, descent, data, state)
    pacing = Pacing(Recording.of(descent.steps, record), progress, patience)
    require_room(descent, data.A, None, None, pacing.recording, _count(state.engine.folds))
    capacity = state.engine.capacity
    if capacity is not None:
        taken = capacity if traced(state.steps) else int(state.steps)
        state = _with_room(state, taken + descent.steps)
    piece = scheduled(descent, state, descent.steps)
    warn_of_spent_schedule(descent, state, descent.steps)
    warn_of_interrupted_arrays(descent, data, state)
    warn_of_fixed_masks(descent, data)
    after, path = go_on(piece, data, state, pacing)
    _report(path, piece, data, lambda slower: go_on(slower, data, state, pacing)[1])
    return _left_by(descent, state, after, path.step_sizes), _guarded(descent, after, path)


def _left_by(descent: Descent, before: State, after: State, step_sizes: Array) -> State:
    """The state that a piece returns, with what it keeps of the piece's `Descent`."""
    after = with_last_rate(descent, after, step_sizes)
    if traced(before):  # A compiled loop must not change the state's structure.
        return after
    return dataclasses.replace(after, head_layout=descent.head_layout)


def _count(partition: Partition | None) -> int | None:
    return None if partition is None else partition.count


def _with_room(state: State, steps: int) -> State:
    return dataclasses.replace(state, engine=state.engine.with_room(steps))


def _guarded(descent: Descent, state: State, results: Tree) -> Tree:
    if not state.engine.needs_derivatives:
        return results
    return guarded(descent, state.monitor.kinked, results)


def _report(path: Path, descent: Descent, data: Data, rerun: Callable[[Descent], Path]) -> None:
    def advise() -> str:
        data.require_finite()
        weights = data.weights_at(0)
        return step_size_advice(
            descent, data.A, data.y, data.init, weights, lambda slower: rerun(slower).flags
        )

    report(path.flags, advise, path.steps, among=~ONLY_INTERVALS)


def _data_for(
    state: State, descent: Descent, A: ArrayLike, y: PyTree, weights: ArrayLike | None
) -> Data:
    """Check that a state can go on with this descent and these data."""
    if not isinstance(state, State):
        raise TypeError(
            f"Expected a State from gdinfer.start or gdinfer.load, not {type(state).__name__}."
        )
    if isinstance(descent, Descent) and descent.minibatch and state.key_data is None:
        raise ValueError(
            "Drawing minibatches needs a random key. Pass key=jax.random.key(0) to start."
        )
    data = prepare(descent, A, y, None, weights, state.key)
    theirs = (len(state.position.fitted), *state.iterate.shape)
    ours = (*data.A.shape, *descent.prediction_shape)
    if theirs != ours:
        raise ValueError(
            f"The state is for (samples, features, outputs) = {theirs}, but A and the descent give "
            f"{ours}. A run must keep its data and its outputs; for others, start anew."
        )
    if state.iterate.dtype != data.A.dtype:
        raise ValueError(
            f"The state is in {state.iterate.dtype} and A in {data.A.dtype}. Pass A in the state's "
            'precision; for float64, call jax.config.update("jax_enable_x64", True) first.'
        )
    space = state.geometry.space
    if space is not None and not traced(state) and space.intercept != descent.intercept:
        raise ValueError(
            "With an unknown covariance a run cannot gain or lose its intercept. Start with the "
            "one you need."
        )
    return data
