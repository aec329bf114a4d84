"""Many replications in one call, on any number of devices and processes."""

from gdinfer.experiments.runner import replicate
from gdinfer.experiments.study import Study, StudyMetric

__all__ = ["Study", "StudyMetric", "replicate"]
