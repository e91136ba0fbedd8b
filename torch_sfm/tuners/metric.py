"""Tuners for the mass matrix."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.model.lattice import squared_modulus, symmetrize_modes, to_modes
from torch_sfm.samplers import Metric
from torch_sfm.tuners.schedule import Tuner


class _MetricTuner(Tuner, ABC):
    """Sums two tables over a window. The new mass is a function of their ratio."""

    saved = ("sums",)

    def setup(self, chain: Chain) -> None:
        super().setup(chain)
        self.sums = torch.stack([torch.zeros_like(self.sampler.metric.mass)] * 2)

    @abstractmethod
    def new_mass(self, ratio: Tensor) -> Tensor: ...

    def retune(self, chain: Chain) -> None:
        if chain.warming_up:  # after the last window, no step size could be found for a new metric
            numerator, denominator = (symmetrize_modes(table) for table in self.pool(chain, self.sums))
            if float(denominator.min()) > 0:  # else nothing was accepted, and nothing learnt
                self.sampler.metric = Metric(self.new_mass(numerator / denominator))
        self.sums = torch.zeros_like(self.sums)


class ForceMetric(_MetricTuner):
    """M = √(⟨|F̂|²⟩ / ⟨|φ̂|²⟩), with F the whole force.

    Near order the zero mode moves on a thin shell. Its variance is then large and its curvature too,
    and only the force shows the second.
    """

    def observe(self, chain: Chain) -> None:
        details = chain.state.details  # both from one point, so that most of their noise cancels
        if "gradient" in details:
            tables = [squared_modulus(torch.view_as_complex(details[key])) for key in ("gradient", "position")]
            self.sums = self.sums + torch.stack(tables).sum(1)

    def new_mass(self, ratio: Tensor) -> Tensor:
        return self.sampler.metric.mass * ratio.sqrt()  # the sums were in the old metric's coordinates


class PaperMetric(_MetricTuner):
    """M = 1 / ⟨|φ̂|²⟩."""

    def observe(self, chain: Chain) -> None:
        variance = squared_modulus(to_modes(chain.state.phi)).mean(0)
        self.sums = self.sums + torch.stack([torch.ones_like(variance), variance])

    def new_mass(self, ratio: Tensor) -> Tensor:
        return ratio
