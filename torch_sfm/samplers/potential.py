"""The whole action, in the metric's coordinates."""

import math

import torch
from torch import Tensor

from torch_sfm.fermions.actions.base import FermionAction, Pseudofermions
from torch_sfm.kernel.interface import ModeTables
from torch_sfm.memory import return_free_memory
from torch_sfm.samplers.bias import OrderBias
from torch_sfm.samplers.metric import Metric


def dot(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(a.flatten(), b.flatten()))


class Potential:
    """The potential energy of HMC: the boson's action plus the fermions', at the latest `refresh`'s pseudofermions.

    Any `bias` is added to it. The methods take the coordinates q and, where the caller has it anyway, the same point
    as a field φ.
    """

    def __init__(self, action: FermionAction, metric: Metric, bias: OrderBias | None = None) -> None:
        self.action = action
        self.model = action.model
        self.metric = metric
        self.bias = bias
        self._boson = self.model.action
        # The first coordinate of each component, times this, is its mean over all sites and slices.
        self._mean_per_coordinate = float(metric.field_scale[0, 0, 0, 0]) / math.sqrt(self.model.lattice.volume)
        self._stiffness = metric.spread(self._boson.eigenvalues() / metric.mass)
        self._modes = ModeTables(
            *(table.contiguous() for table in (metric.field_scale, metric.gradient_scale, self._stiffness))
        )
        self.is_careful = False  # whether `gradient` does without any shortcut that was fitted to other fields
        self.pseudofermions: Pseudofermions = []
        self.forces = 0  # how often `gradient` has been called
        self.latest: dict[str, Tensor] = {}  # the position and the result of its latest call, for the tuners

    def _boson_energy(self, q: Tensor, phi: Tensor) -> float:
        bias = self.bias.energy(self._mean_field(q)) if self.bias else 0.0
        return self.action.fourier.squared_length(q, weights=self._stiffness) / 2 + self._boson.rest(phi) + bias

    def _mean_field(self, q: Tensor) -> Tensor:
        return self._mean_per_coordinate * q[:, 0, 0, 0, 0]

    def refresh(self, q: Tensor, phi: Tensor, generator: torch.Generator, quantile: float | None = None) -> float:
        """Draw new pseudofermions, and return the energy with them. `quantile` goes to `FermionAction.overrelax`."""
        self.pseudofermions = []  # this frees their memory before the new is taken
        self.pseudofermions, energy = self.action.overrelax(phi, generator, quantile)
        return self._boson_energy(q, phi) + energy

    def energy(self, q: Tensor, phi: Tensor) -> float:
        """Return the whole action at this point, with the present pseudofermions."""
        return_free_memory(q)
        return self._boson_energy(q, phi) + self.action.energy(phi, self.pseudofermions)

    def gradient(self, q: Tensor) -> Tensor:
        """Return ∂S/∂q, which is minus the force."""
        self.forces += 1
        self.latest = {}  # this frees its memory before the new is taken
        gradient = self.action.mode_gradient(q, self._modes, self.pseudofermions, self.is_careful)
        if self.bias:
            gradient[:, 0, 0, 0, 0] += self._mean_per_coordinate * self.bias.gradient(self._mean_field(q))
        self.latest = {"position": q, "gradient": gradient}
        return_free_memory(q)
        return gradient
