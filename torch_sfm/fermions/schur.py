"""The default action, in which pseudofermions carry only the fluctuations about the mean field."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.fermions.action import ENERGY_ERROR, FermionAction, Pseudofermions, check_solver_settings
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.fermions.kernel import ForceTerm
from torch_sfm.fermions.odd_flavor import OddFlavor
from torch_sfm.fermions.overrelaxation import rank_of, translate_to_rank
from torch_sfm.fermions.select_kernel import KernelName
from torch_sfm.model import SpinFermionModel

_ENERGY_MARGIN = 10
_DUAL_SLACK = 3  # the first solve's error enters the force twice, and the second's once


class SchurAction(FermionAction):
    """S = |T⁻¹ϕ|² − 4 Σ log|S̄| for each pair of flavors, with T and S̄ as in SchurComplement.

    An odd flavor adds OddFlavor's action, and half of the second term.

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
        self._pairs = model.n_flavors // 2
        self.complement = SchurComplement(model, self.kernel, self.restart, self.max_iterations)
        self.fourier = self.complement.kernel
        self._odd = OddFlavor(self.complement, self.max_iterations, self._count) if model.n_flavors % 2 else None

    @property
    def kernel_name(self) -> str:
        return self.complement.kernel.name

    @property
    def watched(self) -> dict[str, float]:
        return dict(zip(("spectrum_low", "spectrum_high"), self._odd.spectrum, strict=True)) if self._odd else {}

    def _count(self, iterations: int) -> None:
        self.solves, self.iterations = self.solves + 1, self.iterations + iterations

    def _solve(self, source: Tensor, tolerance: float, adjoint: bool = False) -> Tensor:
        solution, iterations = self.complement.solve(source, tolerance, adjoint)
        self._count(iterations)
        return solution

    def _mean_field_energy(self) -> float:
        return -2 * self.model.n_flavors * self.complement.log_mean_modulus()

    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        return self._draw(phi, generator, None)

    def overrelax(self, phi: Tensor, generator: torch.Generator, rank: float) -> tuple[Pseudofermions, float]:
        return self._draw(phi, generator, rank)

    def noise_rank(self, phi: Tensor) -> float | None:
        return rank_of(self.complement, phi, self._latest_noise) if self._pairs else None

    def _draw(self, phi: Tensor, generator: torch.Generator, rank: float | None) -> tuple[Pseudofermions, float]:
        kernel = self.complement.kernel
        self.complement.set_field(phi)
        noise = [kernel.noise(generator) for _ in range(self._pairs)]
        if noise and rank is not None:
            noise = translate_to_rank(self.complement, phi, noise, rank)
        energy = sum(map(kernel.squared_norm, noise)) + self._mean_field_energy()
        sources = [self.complement.apply(xi) for xi in noise]
        if self._odd:
            sources.append(self._odd.heat_bath(generator))
            energy += self._odd.energy(sources[-1])
        return sources, energy

    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        self.complement.set_field(phi)
        self._latest_noise = [self._noise_of(source) for source in pseudofermions[: self._pairs]]
        energy = sum(map(self.complement.kernel.squared_norm, self._latest_noise)) + self._mean_field_energy()
        return energy + (self._odd.energy(pseudofermions[-1]) if self._odd else 0)

    def _noise_of(self, source: Tensor) -> Tensor:
        """T⁻¹ source. A residual r shifts its square by 2 Re r†T⁻†ξ: about |r| at any size, since ξ is white."""
        residual = ENERGY_ERROR / _ENERGY_MARGIN
        return self._solve(source, residual / max(math.sqrt(self.complement.kernel.squared_norm(source)), residual))

    def _force_terms(self, pseudofermions: Pseudofermions, tolerance: float) -> Iterator[ForceTerm]:
        for source in pseudofermions[: self._pairs]:
            xi = self._solve(source, tolerance)
            yield ForceTerm(xi, source, self._solve(xi, _DUAL_SLACK * tolerance, adjoint=True), xi)
        if self._odd:
            yield from self._odd.force_terms(pseudofermions[-1], tolerance)

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions, tolerance: float | None = None) -> Tensor:
        complement, kernel = self.complement, self.complement.kernel
        complement.set_field(phi)
        gradient, gap_slope = None, 0.0
        for term in self._force_terms(pseudofermions, tolerance or self.tolerance):
            # The first term carries Σ log|S̄| for all flavors.
            gap_slope += kernel.gap_slope(complement.deviation, term, self.model.n_flavors * (gradient is None))
            part = kernel.gradient(complement.deviation, term.z, term.x)
            gradient = part if gradient is None else gradient.add_(part)
        assert gradient is not None
        uniform = gap_slope * 2 * self.model.coupling**2 / phi[0].numel() * complement.mean_field
        return torch.add(uniform.to(gradient.dtype)[:, None, None, None], gradient, alpha=-2, out=gradient)
