"""Tuners for the mass matrix."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.lattice.fourier import squared_modulus, to_modes
from torch_sfm.samplers import Metric
from torch_sfm.tuners.schedule import Tuner

# The largest phase, in radians, through which a noisy mode may oscillate in one trajectory. It gains nothing beyond π,
# and with only three forces it would become unstable.
WIDEST_TURN = 3.0
_PRIOR_SAMPLES = 15  # the weight of the old metric against a window's samples, in the paper's tuner


class _MetricTuner(Tuner, ABC):
    """Averages `n_tables` tables of the modes over a window and over the lattice's symmetries, to make a metric."""

    saved = ("sums", "count")
    n_tables: int

    def setup(self, chain: Chain) -> None:
        super().setup(chain)
        self.sums = torch.stack([torch.zeros_like(self.sampler.metric.mass)] * self.n_tables)
        self.count = 0

    def add(self, *tables: Tensor) -> None:
        """Add one trajectory's measurements to the sums of this window.

        Args:
            *tables: The `n_tables` tables. Each has the field's components on its first axis, which is averaged over,
                and the modes on the others.
        """
        self.sums = self.sums + torch.stack([table.mean(0) for table in tables])
        self.count += 1

    @abstractmethod
    def new_metric(self, means: Tensor, length: float) -> Metric:
        """Return the metric that a window's measurements call for.

        Args:
            means: The mean of each table that was given to `add`, of shape (n_tables, N, L, Ly/2 + 1).
            length: The length of a trajectory, which is the step size times the number of steps.
        """

    def retune(self, chain: Chain) -> None:
        if chain.warming_up:  # after the last window, no step size could be found for a new metric
            # `pool` may be called only once, so the two numbers travel at the end of the flattened sums.
            numbers = self.sums.new_tensor([self.count, self.sampler.step_size * self.sampler.n_steps])
            pooled = self.pool(chain, torch.cat([self.sums.flatten(), numbers]))
            sums = chain.model.lattice.symmetrize_modes(pooled[:-2].view_as(self.sums))
            count, length = pooled[-2:].tolist()
            if float(sums[0].min()) > 0:  # else nothing was accepted, and nothing learnt
                self.sampler.metric = self.new_metric(sums / count, length)
        self.sums = torch.zeros_like(self.sums)
        self.count = 0


class ForceMetric(_MetricTuner):
    """Sets the mass of each Fourier mode from the force on it, so that all modes oscillate at about the same rate.

    The mass is M = √(⟨|F̂|²⟩ / ⟨|φ̂|²⟩), where F̂ is the whole force on the mode φ̂. For a Gaussian mode F̂ = −kφ̂, so
    this ratio gives its stiffness k from very few samples.

    The part of the force that φ̂ does not explain is noise, as from the pseudofermions. A mode whose force is mostly
    noise is far stiffer within one trajectory than on average. It gets at least the mass with which it oscillates
    through no more than 3 radians in a trajectory. This tuner takes no arguments.
    """

    n_tables = 4
    order = Tuner.order + 1  # it runs after the other tuners, because it needs the trajectory's new length

    def observe(self, chain: Chain) -> None:
        # The force and the position come from one point of the trajectory, so most of their scatter cancels in a ratio.
        details = chain.state.details
        if "gradient" not in details:  # the trajectory left no typical force, as after a rejection
            return
        force = torch.view_as_complex(details["gradient"])
        position = torch.view_as_complex(details["position"])
        force_squared = squared_modulus(force)
        position_squared = squared_modulus(position)
        overlap = (force.conj() * position).real
        # In an ordered field the uniform mode is stiffest along itself, so its squared force that way is kept too.
        radial = torch.zeros_like(force_squared[:1])
        radial[0, 0, 0, 0] = overlap[:, 0, 0, 0].sum().square() / position_squared[:, 0, 0, 0].sum()
        tables = (force_squared, position_squared, overlap, radial)
        self.add(*(table / self.sampler.metric.multiplicity for table in tables))

    def new_metric(self, means: Tensor, length: float) -> Metric:
        # All of these are in the old metric's coordinates, so they give a factor by which to change the old mass.
        force_squared, position_squared, overlap, radial = means
        explained = overlap.square() / position_squared  # the part of the squared force that is linear in the position
        n_components = self.sampler.action.model.n_components
        noise = torch.maximum(force_squared - explained, radial - n_components * explained)
        stiffness = (force_squared / position_squared).sqrt()
        least_for_noise = noise * (length / WIDEST_TURN) ** 2
        return Metric(self.sampler.metric.mass * torch.maximum(stiffness, least_for_noise))


class PaperMetric(_MetricTuner):
    """Sets the mass of each Fourier mode φ̂ by the paper's rule, to its inverse variance: M = 1 / ⟨|φ̂|²⟩.

    A short window gives only rough variances, so it moves the masses only part of the way. This tuner takes no
    arguments.
    """

    n_tables = 1

    def observe(self, chain: Chain) -> None:
        self.add(squared_modulus(to_modes(chain.state.phi)))

    def new_metric(self, means: Tensor, length: float) -> Metric:
        trust = self.count / (self.count + _PRIOR_SAMPLES)
        return Metric(means[0] ** -trust * self.sampler.metric.mass ** (1 - trust))
