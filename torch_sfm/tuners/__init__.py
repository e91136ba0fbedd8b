"""Callbacks that set the sampler's parameters, or the model's, during the warm-up, and then leave them frozen."""

from torch_sfm.tuners.length import JumpLength, PaperLength
from torch_sfm.tuners.metric import ForceMetric, PaperMetric
from torch_sfm.tuners.model import ModelTuner
from torch_sfm.tuners.schedule import Tuner
from torch_sfm.tuners.step_size import DualAveraging, PaperStepSize
from torch_sfm.tuners.tolerance import ForceTolerance


def default_tuners() -> list[Tuner]:
    """Return a new list of the tuners that a run has by default.

    They are ForceMetric for the masses, DualAveraging for the step size, JumpLength for the number of steps, and
    ForceTolerance for the accuracy of the force. Tuners keep state, so each chain should have its own.

    Examples:
        >>> from torch_sfm import HMC, Chain, SpinFermionModel, default_tuners
        >>> tuners = default_tuners()
        >>> [tuner.name for tuner in tuners]
        ['force_metric', 'dual_averaging', 'jump_length', 'force_tolerance']
        >>> chain = Chain(SpinFermionModel(L=4, beta=0.4), [HMC(), *tuners], warmup=10, samples=2).run()
        >>> chain.finished
        True
    """
    return [ForceMetric(), DualAveraging(), JumpLength(), ForceTolerance()]


__all__ = [
    "DualAveraging",
    "ForceMetric",
    "ForceTolerance",
    "JumpLength",
    "ModelTuner",
    "PaperLength",
    "PaperMetric",
    "PaperStepSize",
    "Tuner",
    "default_tuners",
]
