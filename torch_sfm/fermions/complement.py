"""The band Schur complement S = Kx − V Gy V, scaled by its mean field. docs/algorithm.md derives it."""

from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor

from torch_sfm.kernel.interface import ForceTerm, Sandwich, Slopes, TraceTables
from torch_sfm.kernel.select import KernelName, make_kernel
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import SPACETIME, shift_by_q, squared_modulus
from torch_sfm.model.one_loop import band_x_self_energy
from torch_sfm.model.parts import KernelVertex


def shifted_kinetic(model: SpinFermionModel) -> Tensor:
    """Kx(k) and Ky(k + Q). With band y shifted so, V loses its sign (−1)^(x+y)."""
    x, y = model.kinetic_eigenvalues()
    return torch.stack([x, shift_by_q(y)])


class SchurComplement:
    """T = B⁻¹ S A⁻¹ = 1 + E on the present field, with A = |S̄|^½ and B = S̄/A.

    S̄ = Kx − Σ − m² Gy is about the Fourier diagonal of S, so T is close to 1. m² is the uniform part of
    the field, and Σ, a fixed table, stands for the rest.
    """

    def __init__(
        self, model: SpinFermionModel, kernel: KernelName = "auto", restart: int = 12, max_iterations: int = 2000
    ) -> None:
        self.model, self.kernel = model, make_kernel(model, kernel, restart, max_iterations)
        self.vertex = KernelVertex(model)
        (kx, ky), self_energy, table = shifted_kinetic(model), band_x_self_energy(model), self.kernel.table
        self._kx, self._self_energy, self.gy = table(kx, padding=1), table(self_energy), table(1 / ky)
        after, before, diagonal = (torch.empty_like(self.gy) for _ in range(3))
        self.deviation = Sandwich(after, self.gy, before, diagonal)  # E; its tables change with the field
        # |S̄|² is a constant times 1 + m² · linear + m⁴ · quadratic.
        ratio = 1 / (ky * (kx - self_energy))
        self._linear, self._quadratic = -2 * ratio.real, squared_modulus(ratio)

    def set_field(self, phi: Tensor) -> None:
        self._phi = phi
        self.field = self.vertex.field(phi)  # what the kernel sees
        self.kernel.set_field(self.field)
        self.mean_field = self.field.mean(SPACETIME).double()
        self.gap = self.vertex.coupling**2 * float(self.mean_field.square().sum())  # m²
        self.kernel.scale_by_mean(self.deviation, self._kx, self._self_energy, self.gap)

    def log_mean_modulus(self) -> float:
        """Σ log|S̄| over θ and k, less its value at m = 0, in double precision."""
        return float(torch.add(self._linear, self._quadratic, alpha=self.gap).mul_(self.gap).log1p_().sum()) / 2

    @cached_property
    def _trace_tables(self) -> TraceTables:
        gy = 1 / shifted_kinetic(self.model)[1]
        return TraceTables(self._self_energy, self.kernel.site_table(torch.fft.fftn(gy, norm="forward")))

    def trace(self) -> float:
        """Re Tr E, which is the first order of log|det T|."""
        return self.kernel.trace(self.deviation, self._trace_tables)

    def filtered_gradient(self, terms: Iterable[ForceTerm], filtered_flavors: int) -> Tensor:
        """∂/∂φ of the pseudofermions' `terms`, of −filtered_flavors · Re Tr E and of −2 Nf Σ log|S̄|."""
        return self.total_gradient(
            self.kernel.filtered_slopes(self.deviation, terms, self._trace_tables, filtered_flavors)
        )

    def total_gradient(self, slopes: Slopes) -> Tensor:
        """∂/∂φ by the chain rule through m² and the vertex, with the vertex's own action. `slopes` is overwritten."""
        uniform = slopes.gap * 2 * self.vertex.coupling**2 / slopes.field[0].numel() * self.mean_field
        gradient = slopes.field.add_(uniform.to(slopes.field.dtype)[:, None, None, None])
        return self.vertex.pull_back(self._phi, gradient)

    def apply(self, spinor: Tensor) -> Tensor:
        return self.kernel.apply(self.deviation, spinor, torch.empty_like(spinor)).add_(spinor)

    def solve(self, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        """T⁻¹ source, or its adjoint's, and the iterations taken."""
        return self.kernel.solve(self.deviation, source, tolerance, adjoint)
