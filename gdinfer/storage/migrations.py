"""Bringing files of earlier format versions up to date.

A change of layout edits the file's JSON description, in the names of the format, before anything is
built from it. A new field that can be derived is filled in afterwards. A new field with a default
needs neither.
"""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from gdinfer._steps import step_numbers
from gdinfer.diagnostics.handover import Marks
from gdinfer.experiments.study import Study
from gdinfer.inference.path import Path
from gdinfer.state_evolution.theory import Theory
from gdinfer.storage.trees import Arrays, Node, decode, encode

Result = TypeVar("Result")


def _node(kind: str, items: dict[str, Node]) -> Node:
    return {"kind": kind, "items": list(items.items())}


def _state_from_version_2(node: Node, arrays: Arrays) -> Node:
    """Version 2 kept the recursion inside its past, and both in the state itself.

    It had no marks, so such a state accepts the first y that it is given.
    """
    state = dict(node["items"])
    fingerprint = decode(state["fingerprint"], arrays)
    marks = Marks.unknown(fingerprint.dtype, batch=fingerprint.shape[:-1])
    state["marks"] = encode(marks, "marks", arrays)
    past = dict(state.pop("past")["items"])
    recursion = past.pop("recursion")
    errors = state.pop("errors")
    shared = {"past": _node("Past", past), "twins": state.pop("twins")}
    if recursion["kind"] == "Recursion":
        state["engine"] = _node(
            "RecursionEngine", shared | {"recursion": recursion, "errors": errors}
        )
        return _node("State", state)

    probed = dict(recursion["items"])
    inverse = dict(probed["inverse"]["items"])["sums"]
    probed["inverse"] = _node("Solved", {"sums": _node("tuple", {"0": inverse})})
    space = dict(state["geometry"]["items"])["space"]
    diagonal = None
    if space["kind"] == "ColumnSpace":
        fields = dict(space["items"])
        basis = decode(fields["basis"], arrays)
        intercept = decode(fields["intercept"], arrays)
        diagonal = 1 - (basis**2).sum(-1) - np.asarray(intercept)[..., None] / basis.shape[-2]
    own = {
        "probed": _node("Probed", probed),
        "projection_diagonal": encode(diagonal, "projection_diagonal", arrays),
    }
    state["engine"] = _node("ProbeEngine", shared | own)
    return _node("State", state)


def in_present_layout(node: Node, arrays: Arrays, version: int) -> Node:
    """The description of a file's result, as the present version would have written it."""
    if version <= 2 and node["kind"] == "State":
        node = _state_from_version_2(node, arrays)
    return node


def _from_version_1(result: Result) -> Result:
    """Version 1 kept every step and had one output.

    A path's `scores` and `signal_energy_noise` cannot be derived, and stay None.
    """
    if isinstance(result, Study):
        return dataclasses.replace(result, steps=np.array(step_numbers(result)[0]))
    if isinstance(result, Theory):
        covariance_error = 2 * result.sigma * result.stderr.sigma
        stderr = dataclasses.replace(result.stderr, covariance=covariance_error)
        result = dataclasses.replace(result, stderr=stderr)
    if isinstance(result, Path | Theory):
        steps: Any = step_numbers(result).copy()
        return dataclasses.replace(result, steps=steps, covariance=result.sigma**2)
    return result


def with_derived_fields(result: Result, version: int) -> Result:
    """The result, with the fields that its version did not store."""
    return _from_version_1(result) if version == 1 else result
