"""Tuners for the mass matrix."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.lattice.fourier import squared_modulus, to_modes
from torch_sfm.samplers import Metric
from torch_sfm.tuners.schedule import Tuner

# The largest phase, in radians, through which a noisy mode may oscillate in one trajectory. It gains nothing beyond π,
# and with only three forces it would become unstable.
WIDEST_TURN = 3.0
# The same for the size of the order. Its spring stiffens as the order grows, and that takes a margin. With the fewest
# forces it takes a wider one, or the chain would stick at a large field.
_WIDEST_RADIAL_TURN = 2.3
_WIDEST_RADIAL_TURN_WITH_FEW_FORCES = 1.8
_FEW_FORCES = 3
# The share of the squared force on that size which acts as a spring. The rest comes from the other modes' motion.
_RADIAL_SPRING_SHARE = 0.7
_FEWEST_FOR_A_SLOPE = 3  # samples
_PRIOR_SAMPLES = 15  # the weight of the old metric against a window's samples, in the paper's tuner


def _slope(sums: list[float]) -> float:
    """Return the slope of a line through points (x, F), from the sums of 1, x, x², F and xF. It is 0 if unknown."""
    if not sums:  # an earlier release recorded this window's average over the chains, and took no such sums
        return 0.0
    count, size, square, pull, product = sums
    spread = count * square - size**2
    return (count * product - size * pull) / spread if count >= _FEWEST_FOR_A_SLOPE and spread > 0 else 0.0


class _MetricTuner(Tuner, ABC):
    """Averages `n_tables` tables of the modes over a window and over the lattice's symmetries, to make a metric."""

    saved = ("sums", "count")
    n_tables: int
    n_order_sums = 0  # how many sums of single numbers it takes of the uniform mode, beside the tables

    def setup(self, chain: Chain) -> None:
        super().setup(chain)
        self._begin_window()

    def _begin_window(self) -> None:
        self.sums = torch.stack([torch.zeros_like(self.sampler.metric.mass)] * self.n_tables)
        self.order_sums = self.sums.new_zeros(self.n_order_sums)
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
            # `pool` may be called only once, so the single numbers travel at the end of the flattened sums.
            numbers = self.sums.new_tensor([self.count, self.sampler.step_size * self.sampler.n_steps])
            pooled = self.pool(chain, torch.cat([self.sums.flatten(), numbers, self.order_sums]))
            tables, numbers, self.order_sums = pooled.tensor_split([self.sums.numel(), self.sums.numel() + 2])
            sums = chain.model.lattice.symmetrize_modes(tables.view_as(self.sums))
            count, length = numbers.tolist()
            if float(sums[0].min()) > 0:  # else nothing was accepted, and nothing learnt
                self.sampler.metric = self.new_metric(sums / count, length)
        self._begin_window()


class ForceMetric(_MetricTuner):
    """Sets the mass of each Fourier mode from the force on it, so that all modes oscillate at about the same rate.

    The mass is M = √(⟨|F̂|²⟩ / ⟨|φ̂|²⟩), where F̂ is the whole force on the mode φ̂. For a Gaussian mode F̂ = −kφ̂, so
    this ratio gives its stiffness k from very few samples.

    The part of the force that φ̂ does not explain is noise, as from the pseudofermions. A mode whose force is mostly
    noise is far stiffer within one trajectory than on average. It gets at least the mass with which it oscillates
    through no more than 3 radians in a trajectory.

    Near order and in it, the uniform mode is far stiffer along itself than that ratio shows. The slope of the force on
    its size gives that stiffness, with which it may oscillate through about 2 radians.

    This tuner takes no arguments.
    """

    n_tables = 4
    n_order_sums = 5  # those of 1, x, x², F and xF, for the uniform mode's size x and the force F that shrinks it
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
        size = position_squared[:, 0, 0, 0].sum().sqrt()
        pull = overlap[:, 0, 0, 0].sum() / size
        self.order_sums = self.order_sums + torch.stack([torch.ones_like(size), size, size**2, pull, size * pull])
        radial = torch.zeros_like(force_squared[:1])
        radial[0, 0, 0, 0] = pull**2
        tables = (force_squared, position_squared, overlap, radial)
        self.add(*(table / self.sampler.metric.multiplicity for table in tables))

    def new_metric(self, means: Tensor, length: float) -> Metric:
        # All of these are in the old metric's coordinates, so they give a factor by which to change the old mass.
        force_squared, position_squared, overlap, radial = means
        explained = overlap.square() / position_squared  # the part of the squared force that is linear in the position
        n_components = self.sampler.action.model.n_components
        noise = torch.maximum(force_squared - explained, _RADIAL_SPRING_SHARE * radial - n_components * explained)
        stiffness = (force_squared / position_squared).sqrt()
        least_for_noise = noise * (length / WIDEST_TURN) ** 2
        factor = torch.maximum(stiffness, least_for_noise)
        has_few_forces = self.sampler.n_steps * self.sampler.integrator.forces_per_step <= _FEW_FORCES
        radial_turn = _WIDEST_RADIAL_TURN_WITH_FEW_FORCES if has_few_forces else _WIDEST_RADIAL_TURN
        factor[0, 0, 0].clamp_(min=_slope(self.order_sums.tolist()) * (length / radial_turn) ** 2)
        return Metric(self.sampler.metric.mass * factor)

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint keeps of this tuner, which is the sums of the present window."""
        return super().state_dict() | {"order_sums": self.order_sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the sums of the present window. Those of the order begin anew if an earlier release left none.

        Args:
            state: What `state_dict` returned.
        """
        state = dict(state)
        self.order_sums = state.pop("order_sums", torch.zeros_like(self.order_sums))
        super().load_state_dict(state)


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
