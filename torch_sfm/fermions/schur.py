"""The default action, in which pseudofermions carry only the fluctuations about the mean field."""

import math
from functools import reduce

import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.fermions.action import ENERGY_ERROR, FermionAction, Pseudofermions, check_solver_settings, flavor_pairs
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.fermions.select_kernel import KernelName
from torch_sfm.model import SpinFermionModel

_ENERGY_MARGIN = 10
_DUAL_SLACK = 3  # the first solve's error enters the force twice, and the second's once


class SchurAction(FermionAction):
    """S = |T⁻¹ϕ|² − 4 Σ log|S̄| for each pair of flavors, with T and S̄ as in SchurComplement.

    `tolerance` is the relative residual of the force's solves. It bears on acceptance, not on exactness.
    None leaves it to the tuners.
    """

    def __init__(
        self, tolerance: float | None = None, restart: int = 12, max_iterations: int = 2000, kernel: KernelName = "auto"
    ) -> None:
        self.tolerance_is_free = tolerance is None
        self.tolerance = self.tolerance if tolerance is None else tolerance
        check_solver_settings(self.tolerance, max_iterations)
        require(1 <= restart <= 200, f"restart is {restart}: it must be from 1 to 200")
        self.restart, self.max_iterations, self.kernel = restart, max_iterations, kernel

    def bind(self, model: SpinFermionModel) -> None:
        super().bind(model)
        self._pairs = flavor_pairs(model)
        self.complement = SchurComplement(model, self.kernel, self.restart, self.max_iterations)
        self.fourier = self.complement.kernel

    @property
    def kernel_name(self) -> str:
        return self.complement.kernel.name

    def _solve(self, source: Tensor, tolerance: float, adjoint: bool = False) -> Tensor:
        solution, iterations = self.complement.solve(source, tolerance, adjoint)
        self.solves, self.iterations = self.solves + 1, self.iterations + iterations
        return solution

    def _mean_field_energy(self) -> float:
        return -4 * self._pairs * self.complement.log_mean_modulus()

    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        kernel = self.complement.kernel
        self.complement.set_field(phi)
        noise = [kernel.noise(generator) for _ in range(self._pairs)]
        energy = sum(map(kernel.squared_norm, noise)) + self._mean_field_energy()
        return [self.complement.apply(xi) for xi in noise], energy

    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        self.complement.set_field(phi)
        return sum(self._solution_norm(source) for source in pseudofermions) + self._mean_field_energy()

    def _solution_norm(self, source: Tensor) -> float:
        """|T⁻¹ source|². A residual r shifts it by 2 Re r†T⁻†ξ, which is about |r| at any size, since ξ is white."""
        squared_norm = self.complement.kernel.squared_norm
        residual = ENERGY_ERROR / _ENERGY_MARGIN
        return squared_norm(self._solve(source, residual / max(math.sqrt(squared_norm(source)), residual)))

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions, tolerance: float | None = None) -> Tensor:
        tolerance = tolerance or self.tolerance
        complement, kernel = self.complement, self.complement.kernel
        complement.set_field(phi)
        gradients, gap_slope = [], 0.0
        for source in pseudofermions:
            xi = self._solve(source, tolerance)
            dual = self._solve(xi, _DUAL_SLACK * tolerance, adjoint=True)
            gradients.append(kernel.gradient(complement.deviation, dual, xi))
            gap_slope += kernel.gap_slope(complement.deviation, xi, dual, source)
        gradient = reduce(torch.add, gradients)
        uniform = gap_slope * 2 * self.model.coupling**2 / phi[0].numel() * complement.mean_field
        return torch.add(uniform.to(gradient.dtype)[:, None, None, None], gradient, alpha=-2, out=gradient)
