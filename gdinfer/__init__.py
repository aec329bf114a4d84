"""Confidence intervals and test error at every step of gradient descent.

Names are imported on first use, so that the command line starts fast and the research API loads
neither scikit-learn, pandas nor matplotlib.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from gdinfer import experiments, losses, models, plots, prox, state_evolution
    from gdinfer._flags import Flag
    from gdinfer._reporting import InferenceWarning
    from gdinfer.descent import Descent
    from gdinfer.diagnostics.design import DesignCheck, check_design
    from gdinfer.experiments.study import Study
    from gdinfer.files.reading import read_table
    from gdinfer.inference.path import Path
    from gdinfer.inference.record import Record
    from gdinfer.inference.risk import RiskInterval, risk_interval
    from gdinfer.inference.run import advance, infer, start, step
    from gdinfer.inference.spectral import spectral_start
    from gdinfer.inference.state import State
    from gdinfer.inference.validation import CrossValidation, cross_validate
    from gdinfer.intervals.confidence import Intervals
    from gdinfer.intervals.designs import Correlated
    from gdinfer.intervals.strength import SignalStrength, signal_strength
    from gdinfer.state_evolution.theory import Theory
    from gdinfer.storage import load, save
    from gdinfer.tables.estimators import GDClassifier, GDRegressor

# The module that defines each public name.
_HOMES = {
    "Correlated": "intervals.designs",
    "CrossValidation": "inference.validation",
    "Descent": "descent",
    "DesignCheck": "diagnostics.design",
    "Flag": "_flags",
    "GDClassifier": "tables.estimators",
    "GDRegressor": "tables.estimators",
    "InferenceWarning": "_reporting",
    "Intervals": "intervals.confidence",
    "Path": "inference.path",
    "Record": "inference.record",
    "RiskInterval": "inference.risk",
    "SignalStrength": "intervals.strength",
    "State": "inference.state",
    "Study": "experiments.study",
    "Theory": "state_evolution.theory",
    "advance": "inference.run",
    "check_design": "diagnostics.design",
    "cross_validate": "inference.validation",
    "infer": "inference.run",
    "load": "storage",
    "read_table": "files.reading",
    "risk_interval": "inference.risk",
    "save": "storage",
    "signal_strength": "intervals.strength",
    "spectral_start": "inference.spectral",
    "start": "inference.run",
    "step": "inference.run",
}

__all__ = [
    "Correlated",
    "CrossValidation",
    "Descent",
    "DesignCheck",
    "Flag",
    "GDClassifier",
    "GDRegressor",
    "InferenceWarning",
    "Intervals",
    "Path",
    "Record",
    "RiskInterval",
    "SignalStrength",
    "State",
    "Study",
    "Theory",
    "advance",
    "check_design",
    "cross_validate",
    "experiments",
    "infer",
    "load",
    "losses",
    "models",
    "plots",
    "prox",
    "read_table",
    "risk_interval",
    "save",
    "signal_strength",
    "spectral_start",
    "start",
    "state_evolution",
    "step",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"gdinfer.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"gdinfer.{name}")
    raise AttributeError(f"module 'gdinfer' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
