"""Bringing results from earlier versions of the file format up to date."""

import dataclasses
from typing import Any

from gdinfer._steps import step_numbers
from gdinfer.experiments.study import Study
from gdinfer.inference.path import Path
from gdinfer.state_evolution.theory import Theory


def _from_version_1(result: Any) -> Any:
    """Version 1 kept every step and had one output. A path's `scores` and `signal_energy_noise` stay None."""
    if isinstance(result, Study):
        return dataclasses.replace(result, steps=step_numbers(result)[0].copy())
    if isinstance(result, Theory):
        stderr = dataclasses.replace(
            result.stderr, covariance=2 * result.sigma * result.stderr.sigma
        )
        result = dataclasses.replace(result, stderr=stderr)
    if isinstance(result, Path | Theory):
        return dataclasses.replace(
            result, steps=step_numbers(result).copy(), covariance=result.sigma**2
        )
    return result


_MIGRATIONS = {1: _from_version_1}


def migrated(result: Any, version: int) -> Any:
    for older, migrate in _MIGRATIONS.items():
        result = migrate(result) if version <= older else result
    return result
