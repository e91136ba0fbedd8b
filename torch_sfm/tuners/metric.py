"""Tuners for the mass matrix."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.model.lattice import squared_modulus, symmetrize_modes, to_modes
from torch_sfm.samplers import Metric
from torch_sfm.tuners.schedule import Tuner

WIDEST_TURN = 2.6  # radians in a trajectory; a noisy mode gains little from more
_TURN_PER_FORCE = 0.9  # well within every integrator's stability
_PRIOR_SAMPLES = 15


def frequency(slowness: Tensor) -> Tensor:
    """That which ForceMetric gives a mode whose variance is `slowness` times that at fixed pseudofermions."""
    return slowness**0.25 * (slowness / 2).clamp(1, 4).sqrt()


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
    """M = √(⟨|F̂|²⟩ / ⟨|φ̂|²⟩), with F the whole force, but for the few modes whose force is mostly noise.

    The noise is the part of F that φ does not explain. It ties a mode to where the pseudofermions were drawn. Such
    modes are made lighter, to swing across that well, but never so light that they turn by more than WIDEST_TURN.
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
        slowness = 1 + (force - explained).clamp(min=0) * position
        noise = torch.maximum(force - explained, radial - self.sampler.action.model.n_components * explained)
        widest = min(WIDEST_TURN, _TURN_PER_FORCE * self.sampler.n_steps * self.sampler.integrator.forces_per_step)
        balanced = (force / position).sqrt()
        mass = torch.maximum(balanced * slowness.sqrt() / frequency(slowness) ** 2, noise * (length / widest) ** 2)
        return Metric(self.sampler.metric.mass * mass, pace=(balanced / mass).clamp(max=1) * slowness**-0.25)


class PaperMetric(_MetricTuner):
    """M = 1 / ⟨|φ̂|²⟩. A short window, whose variances are rough, moves it only part of the way."""

    n_tables = 1

    def observe(self, chain: Chain) -> None:
        self.add(squared_modulus(to_modes(chain.state.phi)))

    def new_metric(self, means: Tensor, length: float) -> Metric:
        trust = self.count / (self.count + _PRIOR_SAMPLES)
        return Metric(means[0] ** -trust * self.sampler.metric.mass ** (1 - trust))
