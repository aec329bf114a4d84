"""One step on a data set: descend, hold out, debias, record."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import by_output
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.rows import row_losses, step_weights
from gdinfer.descent.step import Transition
from gdinfer.diagnostics.info import StepInfo
from gdinfer.engine.findings import Finding
from gdinfer.inference.record import Record
from gdinfer.inference.state import State
from gdinfer.intervals.debiasing import Debiased
from gdinfer.intervals.held_out import debias_held_out


def take_step(
    descent: Descent, data: Data, state: State, kept: Array | bool = True
) -> tuple[State, StepInfo]:
    """The state after one more step, and what that step found. It judges nothing.

    A step that is not `kept` may skip work that only its own record needs.
    """
    tick = descent.tick(state.clock, data.A.dtype)
    weights = data.weights_at(state.clock.entry)
    weights = step_weights(descent, weights, state.key, tick.step, data.A)

    # Descend.
    engine, transition = state.engine.descend(descent, data, weights, state.position, tick)
    position = transition.after
    iterate = position.learner.iterate

    # Find the held-out predictions.
    engine, finding = engine.hold_out(descent, data, transition)

    # Debias.
    debiased = _debias(descent, data, state, transition, finding, kept)

    # Record.
    info = StepInfo(
        clock=state.clock,
        transition=transition,
        change=iterate.coefficients - state.iterate,
        train_loss=row_losses(descent, position.fitted, data.y, iterate.head, tick.step).mean(),
        risk=finding.held_out.assess(descent, data.y, tick.step),
        onsager=finding.onsager,
        held_out=finding.held_out,
        debiased=debiased,
    )
    clock = jax.tree.map(lambda count: count + 1, state.clock)
    return dataclasses.replace(state, clock=clock, position=position, engine=engine), info


def checked(
    descent: Descent, data: Data, state: State, info: StepInfo, last: Array | None = None
) -> tuple[State, Record]:
    """Run the checks on what `take_step` returned, and make the step's record.

    `last` tells whether the run ends here, where `descent.steps` does not.
    """
    monitor, flags = state.monitor.check(descent, data.y, info._replace(last=last))
    return dataclasses.replace(state, monitor=monitor), Record.of(descent, info, flags)


def _debias(
    descent: Descent,
    data: Data,
    state: State,
    transition: Transition,
    finding: Finding,
    kept: Array | bool,
) -> Debiased:
    if state.debias == "residuals":
        found = finding.onsager
        assert found is not None and found.correction is not None
        point = by_output(transition.before.learner.point.coefficients)
        return state.geometry.debias(data.A, point, found.scores, found.correction, state.freedom)

    def from_held_out() -> Debiased:
        t = transition.tick.step
        return debias_held_out(descent, data, state.geometry, state.freedom, finding.held_out, t)

    if kept is True:
        return from_held_out()
    skipped = jax.tree.map(jnp.zeros_like, jax.eval_shape(from_held_out))
    return jax.lax.cond(kept, from_held_out, lambda: skipped)
