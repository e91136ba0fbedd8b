"""Tuners for the mass matrix."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.model.lattice import squared_modulus, symmetrize_modes, to_modes
from torch_sfm.samplers import Metric
from torch_sfm.tuners.schedule import Tuner

_FASTEST = 1.1  # the highest frequency at fixed pseudofermions, in units of the usual


class _MetricTuner(Tuner, ABC):
    """Averages tables over a window and over the lattice's symmetries, and makes a metric of them."""

    saved = ("sums", "count")
    n_tables: int

    def setup(self, chain: Chain) -> None:
        super().setup(chain)
        self.sums, self.count = torch.stack([torch.zeros_like(self.sampler.metric.mass)] * self.n_tables), 0

    def add(self, *modes: Tensor) -> None:
        self.sums = self.sums + torch.stack([squared_modulus(values).mean(0) for values in modes])
        self.count += 1

    @abstractmethod
    def new_metric(self, means: Tensor) -> Metric: ...

    def retune(self, chain: Chain) -> None:
        if chain.warming_up:  # after the last window, no step size could be found for a new metric
            pooled = self.pool(chain, torch.cat([self.sums.flatten(), self.sums.new_tensor([self.count])]))
            sums, count = symmetrize_modes(pooled[:-1].view_as(self.sums)), pooled[-1]
            if float(sums.min()) > 0:  # else nothing was accepted, and nothing learnt
                self.sampler.metric = self.new_metric(sums / count)
        self.sums, self.count = torch.zeros_like(self.sums), 0


class ForceMetric(_MetricTuner):
    """M = √(⟨|F̂|²⟩ / ⟨|φ̂|²⟩), with F the whole force, and heavier where that force is mostly noise.

    ⟨|F̂|²⟩ is a mode's curvature at fixed pseudofermions. For the few lowest modes it far exceeds 1/⟨|φ̂|²⟩,
    and they would set the step size for all.
    """

    n_tables = 2

    def observe(self, chain: Chain) -> None:
        details = chain.state.details  # both from one point, so that most of their noise cancels
        if "gradient" in details:
            self.add(*(torch.view_as_complex(details[key]) for key in ("gradient", "position")))

    def new_metric(self, means: Tensor) -> Metric:
        metric = self.sampler.metric
        force, position = means / metric.multiplicity  # in the old metric's coordinates
        balanced = (force / position).sqrt()
        mass = torch.maximum(balanced, force / _FASTEST**2)
        return Metric(metric.mass * mass, pace=balanced / mass)


class PaperMetric(_MetricTuner):
    """M = 1 / ⟨|φ̂|²⟩."""

    n_tables = 1

    def observe(self, chain: Chain) -> None:
        self.add(to_modes(chain.state.phi))

    def new_metric(self, means: Tensor) -> Metric:
        return Metric(1 / means[0])
