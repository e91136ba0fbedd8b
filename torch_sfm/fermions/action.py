"""What a sampler needs from the fermions."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_sfm.arguments import RemembersArguments
from torch_sfm.errors import require
from torch_sfm.kernel.interface import Fourier
from torch_sfm.model import SpinFermionModel

Pseudofermions = list[Tensor]

# The absolute error allowed in an action, whatever its size: it goes straight into ΔH.
ENERGY_ERROR = 0.01


class FermionAction(RemembersArguments, ABC):
    """An action S(φ, ϕ) such that ∫ dϕ exp(−S) ∝ det D(φ)^Nf.

    A method that cannot reach its tolerance raises NumericalError.
    """

    model: SpinFermionModel
    solves = 0  # running counts, of which samplers record the differences
    iterations = 0
    tolerance = 1e-4  # of the force's solves
    tolerance_is_free = False  # for a tuner to set

    def bind(self, model: SpinFermionModel) -> None:
        """Make tables for the model, on its device and in its precision."""
        self.model, self.fourier = model, Fourier(model)

    @property
    def kernel_name(self) -> str:
        return "torch"

    @property
    def watched(self) -> dict[str, float]:
        """Numbers to store and log with each trajectory."""
        return {}

    def adapt(self, record: dict[str, float]) -> None:
        """After each trajectory, whose record holds what was `watched`."""

    def state_dict(self) -> dict[str, float]:
        return {"tolerance": self.tolerance}

    def load_state_dict(self, state: dict[str, float]) -> None:
        if self.tolerance_is_free:
            self.tolerance = state["tolerance"]

    @abstractmethod
    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        """Draw ϕ from exp(−S) at fixed φ. Returns ϕ and S."""

    def overrelax(self, phi: Tensor, generator: torch.Generator, rank: float | None) -> tuple[Pseudofermions, float]:
        """As `heat_bath`, but given the `noise_rank`, if that is not None."""
        return self.heat_bath(phi, generator)

    def noise_rank(self, phi: Tensor) -> float | None:
        """How hard the ϕ of the latest `energy` pushes the order parameter, as a number that is uniform from 0 to 1.

        None if the action has no such measure.
        """
        return None

    @abstractmethod
    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        """S, to within ENERGY_ERROR."""

    @abstractmethod
    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions) -> Tensor:
        """∂S/∂φ. It may be rough, but must depend on its arguments alone, or trajectories are not reversible."""


def check_solver_settings(tolerance: float, max_iterations: int) -> None:
    require(0 < tolerance < 1, f"tolerance is {tolerance:g}: it must lie between 0 and 1")
    require(max_iterations >= 1, f"max_iterations is {max_iterations}: it must be 1 or more")
