"""Callbacks that set the sampler's parameters during the warm-up, and then leave them frozen."""

from torch_sfm.tuners.length import JumpLength, PaperLength
from torch_sfm.tuners.metric import ForceMetric, PaperMetric
from torch_sfm.tuners.schedule import Tuner
from torch_sfm.tuners.step_size import DualAveraging, PaperStepSize
from torch_sfm.tuners.tolerance import ForceTolerance


def default_tuners() -> list[Tuner]:
    """New ones for the metric, the step size, the length and the force's tolerance."""
    return [ForceMetric(), DualAveraging(), JumpLength(), ForceTolerance()]


__all__ = [
    "DualAveraging",
    "ForceMetric",
    "ForceTolerance",
    "JumpLength",
    "PaperLength",
    "PaperMetric",
    "PaperStepSize",
    "Tuner",
    "default_tuners",
]
