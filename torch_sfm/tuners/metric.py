"""Tuners for the mass matrix."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.model.lattice import squared_modulus, symmetrize_modes, to_modes
from torch_sfm.samplers import Metric
from torch_sfm.tuners.schedule import Tuner

# Radians in a trajectory. A noisy mode gains nothing beyond π, and with three forces it would become unstable.
WIDEST_TURN = 3.0
_PRIOR_SAMPLES = 15  # the weight of the old metric against a window's samples, in the paper's tuner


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
    """M = √(⟨|F̂|²⟩ / ⟨|φ̂|²⟩), with F the whole force. For a Gaussian mode that is its stiffness, from few samples.

    A mode whose force is mostly noise is far stiffer within a trajectory than on average. It gets at least the mass
    with which it turns by no more than WIDEST_TURN. The noise is the part of F that φ does not explain.
    """

    n_tables = 4
    order = Tuner.order + 1  # it needs the new length

    def observe(self, chain: Chain) -> None:
        details = chain.state.details  # both from one point, so that most of their noise cancels
        if "gradient" in details:
            force, position = (torch.view_as_complex(details[key]) for key in ("gradient", "position"))
            tables = [squared_modulus(force), squared_modulus(position), (force.conj() * position).real]
            radial = torch.zeros_like(tables[0][:1])  # in an ordered field, the zero mode is stiffest along itself
            radial[0, 0, 0, 0] = tables[2][:, 0, 0, 0].sum().square() / tables[1][:, 0, 0, 0].sum()
            self.add(*(table / self.sampler.metric.multiplicity for table in (*tables, radial)))

    def new_metric(self, means: Tensor, length: float) -> Metric:
        force, position, overlap, radial = means  # in the old metric's coordinates
        explained = overlap.square() / position
        noise = torch.maximum(force - explained, radial - self.sampler.action.model.n_components * explained)
        mass = torch.maximum((force / position).sqrt(), noise * (length / WIDEST_TURN) ** 2)
        return Metric(self.sampler.metric.mass * mass)


class PaperMetric(_MetricTuner):
    """M = 1 / ⟨|φ̂|²⟩. A short window, whose variances are rough, moves it only part of the way."""

    n_tables = 1

    def observe(self, chain: Chain) -> None:
        self.add(squared_modulus(to_modes(chain.state.phi)))

    def new_metric(self, means: Tensor, length: float) -> Metric:
        trust = self.count / (self.count + _PRIOR_SAMPLES)
        return Metric(means[0] ** -trust * self.sampler.metric.mass ** (1 - trust))
