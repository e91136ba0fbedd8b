"""Tuners for the mass matrix."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.model.lattice import squared_modulus, symmetrize_modes, to_modes
from torch_sfm.samplers import Metric
from torch_sfm.tuners.schedule import Tuner

WIDEST_TURN = 2.0  # radians in a trajectory; a noisy mode gains little from more
_PRIOR_SAMPLES = 15


class _MetricTuner(Tuner, ABC):
    """Averages tables over a window and over the lattice's symmetries, and makes a metric of them."""

    saved = ("sums", "count")
    n_tables: int

    def setup(self, chain: Chain) -> None:
        super().setup(chain)
        self.sums, self.count = torch.stack([torch.zeros_like(self.sampler.metric.mass)] * self.n_tables), 0

    def add(self, *tables: Tensor) -> None:
        self.sums = self.sums + torch.stack([table.mean(0) for table in tables])
        self.count += 1

    @abstractmethod
    def new_metric(self, means: Tensor, length: float) -> Metric: ...

    def retune(self, chain: Chain) -> None:
        if chain.warming_up:  # after the last window, no step size could be found for a new metric
            numbers = self.sums.new_tensor([self.count, self.sampler.step_size * self.sampler.n_steps])
            pooled = self.pool(chain, torch.cat([self.sums.flatten(), numbers]))
            sums, (count, length) = symmetrize_modes(pooled[:-2].view_as(self.sums)), pooled[-2:].tolist()
            if float(sums[0].min()) > 0:  # else nothing was accepted, and nothing learnt
                self.sampler.metric = self.new_metric(sums / count, length)
        self.sums, self.count = torch.zeros_like(self.sums), 0


class ForceMetric(_MetricTuner):
    """M = √(⟨|F̂|²⟩ / ⟨|φ̂|²⟩), with F the whole force, and heavier where that force is mostly noise.

    The noise is the part of F that φ does not explain, and its variance is a mode's curvature at fixed
    pseudofermions. For the few lowest modes that is so large that they would set the step size for all.
    """

    n_tables = 3

    def observe(self, chain: Chain) -> None:
        details = chain.state.details  # both from one point, so that most of their noise cancels
        if "gradient" in details:
            force, position = (torch.view_as_complex(details[key]) for key in ("gradient", "position"))
            tables = squared_modulus(force), squared_modulus(position), (force.conj() * position).real
            self.add(*(table / self.sampler.metric.multiplicity for table in tables))

    def new_metric(self, means: Tensor, length: float) -> Metric:
        force, position, overlap = means  # in the old metric's coordinates
        balanced, noise = (force / position).sqrt(), (force - overlap.square() / position).clamp(min=0)
        mass = torch.maximum(balanced, noise * (length / WIDEST_TURN) ** 2)
        return Metric(self.sampler.metric.mass * mass, pace=balanced / mass * (1 + noise * position) ** -0.25)


class PaperMetric(_MetricTuner):
    """M = 1 / ⟨|φ̂|²⟩. A short window, whose variances are rough, moves it only part of the way."""

    n_tables = 1

    def observe(self, chain: Chain) -> None:
        self.add(squared_modulus(to_modes(chain.state.phi)))

    def new_metric(self, means: Tensor, length: float) -> Metric:
        trust = self.count / (self.count + _PRIOR_SAMPLES)
        return Metric(means[0] ** -trust * self.sampler.metric.mass ** (1 - trust))
