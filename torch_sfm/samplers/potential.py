"""The whole action, in the metric's coordinates."""

import torch
from torch import Tensor

from torch_sfm.chain.memory import return_free_memory
from torch_sfm.fermions.action import FermionAction, Pseudofermions
from torch_sfm.model.parts import BosonAction
from torch_sfm.samplers.metric import Metric


def dot(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(a.flatten(), b.flatten()))


class Potential:
    """S_B + S_pf, with the pseudofermions of the latest `refresh`. Counts its forces."""

    def __init__(self, action: FermionAction, metric: Metric) -> None:
        self.action, self.model, self.metric = action, action.model, metric
        self._boson = BosonAction(self.model)
        self._stiffness = metric.spread(self._boson.eigenvalues() / metric.mass)
        self._pseudofermions: Pseudofermions = []
        self.forces = 0
        self.latest: dict[str, Tensor] = {}  # where the latest force was taken, and what it was

    def _boson_energy(self, q: Tensor, phi: Tensor) -> float:
        return dot(q, self._stiffness * q) / 2 + self._boson.rest(phi)

    def refresh(self, q: Tensor, phi: Tensor, generator: torch.Generator, rank: float | None = None) -> float:
        """Draw new pseudofermions, of this `noise_rank` if one is given. Returns the energy."""
        self._pseudofermions, energy = self.action.overrelax(phi, generator, rank)
        return self._boson_energy(q, phi) + energy

    def energy(self, q: Tensor, phi: Tensor) -> float:
        return self._boson_energy(q, phi) + self.action.energy(phi, self._pseudofermions)

    def gradient(self, q: Tensor) -> Tensor:
        self.forces += 1
        phi = self.action.fourier.from_modes(q, self.metric.field_scale)
        local = self.action.gradient(phi, self._pseudofermions)
        if self._boson.has_rest:
            local = local + self._boson.rest_gradient(phi)
        gradient = self.action.fourier.to_modes(local, self.metric.gradient_scale).addcmul_(self._stiffness, q)
        return_free_memory(phi)
        self.latest = {"position": q, "gradient": gradient}
        return gradient
