"""Many replications in one call, on any number of devices and processes."""

from gdinfer.experiments.runner import replicate
from gdinfer.experiments.study import Study

__all__ = ["Study", "replicate"]
