"""The names under which a file stores each of gdinfer's classes and its fields.

The names in quotes belong to the file format and never change. To rename a class or a field,
change only what it is mapped to here. To add, move or remove one, see `migrations`.
"""

import dataclasses
from typing import NamedTuple

from gdinfer.descent.description import Clock, Tick
from gdinfer.descent.partition import Partition
from gdinfer.descent.step import Position, Update
from gdinfer.descent.update import Learner, Parameters
from gdinfer.diagnostics.departures import Departures
from gdinfer.diagnostics.design import DesignCheck
from gdinfer.diagnostics.handover import Marks
from gdinfer.diagnostics.monitor import Monitor
from gdinfer.diagnostics.stability import Motion
from gdinfer.experiments.study import Study
from gdinfer.folds.engine import FoldEngine
from gdinfer.inference.path import Path
from gdinfer.inference.record import Record
from gdinfer.inference.risk import RiskInterval
from gdinfer.inference.state import State
from gdinfer.inference.validation import CrossValidation
from gdinfer.intervals.class_strength import Calibration
from gdinfer.intervals.confidence import Intervals
from gdinfer.intervals.debiasing import Geometry
from gdinfer.intervals.designs import ColumnSpace
from gdinfer.intervals.random_effects import RandomEffects
from gdinfer.intervals.strength import SignalStrength
from gdinfer.onsager.engines import ProbeEngine, RecursionEngine
from gdinfer.onsager.errors import TauErrors
from gdinfer.onsager.past import Past
from gdinfer.onsager.probed import Probed
from gdinfer.onsager.recursion import Recursion, Solved
from gdinfer.onsager.sides import ForwardCoordinates, ForwardSamples
from gdinfer.onsager.slots import Slots
from gdinfer.onsager.sweep import SweptCoordinates, SweptSamples
from gdinfer.onsager.twins import Twins
from gdinfer.state_evolution.comparison import Comparison
from gdinfer.state_evolution.theory import Estimates, Theory


class Kind(NamedTuple):
    """A class, and for each field's name in a file the attribute that holds it."""

    cls: type
    attributes: dict[str, str]


def _public(cls: type) -> Kind:
    """A class whose fields are public, so that their names are fixed already."""
    return Kind(cls, {field.name: field.name for field in dataclasses.fields(cls)})


def _private(cls: type, same_names: str, **other_names: str) -> Kind:
    """A class with these fields. A keyword maps a name in the file to a different attribute."""
    return Kind(cls, {name: name for name in same_names.split()} | other_names)


_RESULTS = {
    "Comparison": _public(Comparison),
    "CrossValidation": _public(CrossValidation),
    "DesignCheck": _public(DesignCheck),
    "Intervals": _public(Intervals),
    "Path": _public(Path),
    "Record": _public(Record),
    "RiskInterval": _public(RiskInterval),
    "SignalStrength": _public(SignalStrength),
    "Study": _public(Study),
    "Theory": _public(Theory),
    "State": _private(
        State,
        "clock position engine geometry monitor fingerprint marks key_data key_kind rule freedom "
        "debias head_layout",
    ),
}

_PARTS = {
    "Estimates": _public(Estimates),
    "Calibration": _private(
        Calibration, "pull scores total slope gain doubt slope_errors gain_errors"
    ),
    # Descent.
    "Clock": _private(Clock, "step age entry"),
    "Tick": _private(Tick, "step step_size momentum"),
    "Position": _private(Position, "learner fitted at_point"),
    "Learner": _private(Learner, "iterate lookahead", memory="optimizer_state"),
    "Parameters": _private(Parameters, "coefficients intercept head"),
    # Engines.
    "RecursionEngine": _private(RecursionEngine, "past twins recursion errors"),
    "ProbeEngine": _private(ProbeEngine, "past twins probed projection_diagonal"),
    "FoldEngine": _private(FoldEngine, "positions partition"),
    "Partition": _private(Partition, "fold members place grouped"),
    "Past": _private(Past, "slots u solved divisor kept"),
    "Slots": _private(Slots, "first length powers roots newest"),
    "Solved": _private(Solved, "sums"),
    "Recursion": _private(Recursion, "samples coordinates rho_iterate rho_point"),
    "Samples": _private(ForwardSamples, "table"),
    "Coordinates": _private(ForwardCoordinates, "table present"),
    "SweptSamples": _private(SweptSamples, "kernel history"),
    "SweptCoordinates": _private(SweptCoordinates, "kernel history weights"),
    "Twins": _private(Twins, "state offsets window shifted jump"),
    "TauErrors": _private(TauErrors, "sums"),
    "Probed": _private(
        Probed, "probes projected tangents inverse rho_iterate", pulled="probes_times_A"
    ),
    # Debiasing.
    "Geometry": _private(Geometry, "scale covariance precision space effects"),
    "RandomEffects": _private(RandomEffects, "basis eigenvalues columns"),
    "ColumnSpace": _private(ColumnSpace, "basis solver identified rank intercept"),
    # Checks.
    "Monitor": _private(
        Monitor,
        "flags kinked first ceiling motion suspect pending jumps departures head_response",
        correction="onsager_term",
    ),
    "Marks": _private(Marks, "responses arrays rate"),
    "Departures": _private(Departures, "scale correlation row_factors levels"),
    "Motion": _private(Motion, "change lengths reversals swinging diverged"),
    "Update": _private(Update, "learner move tick"),
}

KINDS = _RESULTS | _PARTS
NAMES = {kind.cls: name for name, kind in KINDS.items()}
RESULTS = tuple(kind.cls for kind in _RESULTS.values())
