"""What a sampler needs from the fermions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sfm.arguments import RemembersArguments
from torch_sfm.errors import require
from torch_sfm.fermions.solver import Solver, SolverSettings
from torch_sfm.kernel.interface import ModeTables
from torch_sfm.kernel.twin import Kernel
from torch_sfm.model import SpinFermionModel

Pseudofermions = list[Tensor]

# The absolute error allowed in an action, whatever its size: it goes straight into ΔH.
ENERGY_ERROR = 0.01


class FermionAction(RemembersArguments, ABC):
    """The base of the ways in which the fermions' determinant can enter a chain.

    The determinant costs too much to compute on a large lattice. It is written instead as an integral over
    pseudofermions ζ, which are ordinary complex fields, with an action S(φ, ζ) such that

        ∫ dζ exp(−S(φ, ζ)) ∝ det D(φ)^Nf

    For each trajectory, a sampler draws ζ with `heat_bath`, holds it fixed while `gradient` gives the force on φ, and
    calls `energy` for the accept step. A subclass must define these three. A method that cannot reach its tolerance
    raises NumericalError. The base class takes no arguments.
    """

    model: SpinFermionModel
    fast_solver: Solver  # only an action with `solver_settings` has one
    # These two are running totals. A sampler records how much each trajectory adds to them.
    solves = 0
    iterations = 0
    tolerance = 1e-4  # the relative error that is allowed in the force's solves
    tolerance_is_free = False  # whether a tuner may change `tolerance`

    @property
    def solver_settings(self) -> SolverSettings | None:
        """The settings of the fast `Solver` on which this action works, or None if it needs none."""
        return None

    def bind(self, model: SpinFermionModel) -> None:
        """Prepare the action for a model. This must come before any other use, and a chain does it by itself.

        In a chain, the action works on the chain's solver. Alone, it makes its own.

        Args:
            model: The model, of which a frozen copy is kept. The tables are made on its device and in its precision.
        """
        self.model = model.frozen()
        self.fourier = Kernel(self.model)  # for the transforms of φ that a force needs
        has_solver = hasattr(self, "fast_solver") and self.fast_solver.model is self.model
        if self.solver_settings and not has_solver:
            self.fast_solver = Solver(self.model, *self.solver_settings)

    def bind_to_solver(self, solver: Solver) -> None:
        """Do as `bind` does, but work on a solver that exists already.

        Args:
            solver: The solver, such as `chain.solver`. The action is bound to its model.
        """
        self.fast_solver = solver
        self.bind(solver.model)

    @property
    def kernel_name(self) -> str:
        """The name of the code that applies the fermion matrix: "torch", or that of a compiled kernel."""
        return self.fast_solver.kernel.name if self.solver_settings else "torch"

    @property
    def watched(self) -> dict[str, float]:
        """Diagnostic numbers, by name, that are stored and logged with each trajectory."""
        return {}

    def adapt(self, record: dict[str, float]) -> None:
        """React to the trajectory that has just ended, as by changing to a safer method. The base class does nothing.

        Args:
            record: That trajectory's record, which includes the numbers that were `watched`.
        """

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint must keep of this action."""
        return {"tolerance": self.tolerance}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the action from a checkpoint. A tolerance that the user has fixed stays as it is.

        Args:
            state: What `state_dict` returned.
        """
        if self.tolerance_is_free:
            self.tolerance = state["tolerance"]

    @abstractmethod
    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        """Draw pseudofermions ζ from the distribution exp(−S) at fixed φ. Return them and the action S(φ, ζ).

        Args:
            phi: The boson field.
            generator: The source of the random numbers.
        """

    def overrelax(self, phi: Tensor, generator: torch.Generator, rank: float | None) -> tuple[Pseudofermions, float]:
        """Do as `heat_bath` does, but draw only among the pseudofermions that have a given `noise_rank`.

        A sampler asks for 1 minus the last quantile, so that the noise pushes the order parameter one way and then the
        other. The base class ignores it.

        Args:
            phi: The boson field.
            generator: The source of the random numbers.
            rank: The quantile, between 0 and 1, or None for a plain heat bath.
        """
        return self.heat_bath(phi, generator)

    def noise_rank(self, phi: Tensor) -> float | None:
        """Return how hard the ζ of the latest `energy` pushes the order parameter, as a quantile of all possible ζ.

        The quantile is uniform between 0 and 1. It is None if the action has no such measure.

        Args:
            phi: The boson field that was given to that call of `energy`.
        """
        return None

    @abstractmethod
    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        """Return the action S(φ, ζ), to an absolute error of 0.01, since it decides the accept step.

        Args:
            phi: The boson field.
            pseudofermions: The ζ that `heat_bath` or `overrelax` drew.
        """

    @abstractmethod
    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions) -> Tensor:
        """Return ∂S/∂φ at fixed ζ, with the shape of `phi`. This is minus the fermions' force.

        It may be rough, since the accept step corrects its error. But it must depend on its arguments alone, and not
        on an earlier solve, or trajectories are not reversible.

        Args:
            phi: The boson field.
            pseudofermions: The ζ that `heat_bath` or `overrelax` drew.
        """

    def mode_gradient(self, q: Tensor, modes: ModeTables, pseudofermions: Pseudofermions, is_careful: bool) -> Tensor:
        """Return the gradient of the whole action, the boson's included, in the sampler's coordinates.

        Args:
            q: The coordinates.
            modes: What ties them to the field.
            pseudofermions: The ζ that `heat_bath` or `overrelax` drew.
            is_careful: Whether to do without any shortcut that was fitted to other fields. The base class has none.
        """
        return self._through_sites(q, modes, lambda phi: self.gradient(phi, pseudofermions))

    def _through_sites(self, q: Tensor, modes: ModeTables, fermions_gradient: Callable[[Tensor], Tensor]) -> Tensor:
        boson = self.model.action
        phi = self.fourier.from_modes(q, modes.field_scale)
        on_sites = fermions_gradient(phi)
        if boson.has_rest:
            on_sites = on_sites + boson.rest_gradient(phi)
        gradient = self.fourier.to_modes(on_sites, modes.gradient_scale)
        return gradient.addcmul_(modes.stiffness, q)  # the free boson's part, which is diagonal in the modes


def check_solver_settings(tolerance: float, max_iterations: int) -> None:
    """Raise SettingError if one of the two settings that all iterative actions share is out of range."""
    require(0 < tolerance < 1, f"tolerance is {tolerance:g}: it must lie between 0 and 1")
    require(max_iterations >= 1, f"max_iterations is {max_iterations}: it must be 1 or more")
