"""The default action, in which pseudofermions carry only the fluctuations about the mean field."""

import math

import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.fermions.action import (
    ENERGY_ERROR,
    FermionAction,
    Pseudofermions,
    check_solver_settings,
    complex_noise,
    flavor_pairs,
)
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.fermions.select_kernel import KernelName
from torch_sfm.model import SpinFermionModel
from torch_sfm.solvers.vectors import precise_dot, real_dot


class SchurAction(FermionAction):
    """S = |T⁻¹ϕ|² − 4 Σ log|S̄| for each pair of flavors, with T and S̄ as in SchurComplement.

    `tolerance` is the relative residual of the force's solves. It bears on acceptance, not on exactness.
    """

    def __init__(
        self, tolerance: float = 1e-4, restart: int = 12, max_iterations: int = 2000, kernel: KernelName = "auto"
    ) -> None:
        check_solver_settings(tolerance, max_iterations)
        require(1 <= restart <= 200, f"restart is {restart}: it must be from 1 to 200")
        self.tolerance, self.restart, self.max_iterations, self.kernel = (tolerance, restart, max_iterations, kernel)

    def bind(self, model: SpinFermionModel) -> None:
        super().bind(model)
        self._pairs = flavor_pairs(model)
        self.complement = SchurComplement(model, self.kernel, self.restart, self.max_iterations)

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
        self.complement.set_field(phi)
        noise = [self.complement.kernel.pack(xi) for xi in complex_noise(self.model, generator, self._pairs, 2)]
        energy = sum(precise_dot(xi, xi) for xi in noise) + self._mean_field_energy()
        return [self.complement.apply(xi) for xi in noise], energy

    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        self.complement.set_field(phi)
        return sum(self._solution_norm(source) for source in pseudofermions) + self._mean_field_energy()

    def _solution_norm(self, source: Tensor) -> float:
        """|T⁻¹ source|². It is of the order of the volume, so single precision needs a correction kept apart."""
        xi = self._solve(source, min(self.tolerance, 1e-4))
        norm = precise_dot(xi, xi)
        residual = source - self.complement.apply(xi)
        bound = 2 * math.sqrt(norm * real_dot(residual, residual))
        if bound < ENERGY_ERROR:
            return norm
        correction = self._solve(residual, ENERGY_ERROR / bound)
        return norm + 2 * precise_dot(xi, correction) + real_dot(correction, correction)

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions) -> Tensor:
        complement = self.complement
        complement.set_field(phi)
        log_a_slope = -complement.ratio.real / 2  # slopes are with respect to m²
        log_b_slope = -complement.ratio - log_a_slope
        gap_slope = -8 * self._pairs * float(log_a_slope.sum())
        gradient = torch.zeros_like(phi, dtype=self.model.dtype)
        for source in pseudofermions:
            xi = self._solve(source, self.tolerance)
            dual = self._solve(xi, self.tolerance, adjoint=True)
            gradient.sub_(complement.kernel.gradient(complement.deviation, dual, xi), alpha=2)
            gap_slope += 2 * (real_dot(xi, log_a_slope * xi) + real_dot(dual, log_b_slope * source))
        gap_gradient = 2 * self.model.coupling**2 / phi[0].numel() * complement.mean_field
        return gradient.add_((gap_slope * gap_gradient).to(gradient.dtype)[:, None, None, None])
