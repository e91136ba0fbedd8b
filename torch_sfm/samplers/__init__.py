"""Samplers, their integrators and their metric."""

from torch_sfm.samplers.hmc import HMC
from torch_sfm.samplers.metric import Metric
from torch_sfm.samplers.nuts import NUTS
from torch_sfm.samplers.watchdog import Watchdog

__all__ = ["HMC", "NUTS", "Metric", "Watchdog"]
