"""The band Schur complement S = Kx − V Gy V, scaled by its mean field. docs/algorithm.md derives it."""

import torch
from torch import Tensor

from torch_sfm.fermions.kernel import Sandwich
from torch_sfm.fermions.select_kernel import KernelName, make_kernel
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import SPACETIME, shift_by_q, squared_modulus


def shifted_kinetic(model: SpinFermionModel) -> Tensor:
    """Kx(k) and Ky(k + Q). With band y shifted so, V loses its sign (−1)^(x+y)."""
    x, y = model.kinetic_eigenvalues()
    return torch.stack([x, shift_by_q(y)])


class SchurComplement:
    """T = B⁻¹ S A⁻¹ = 1 + E on the present field, with A = |S̄|^½ and B = S̄/A.

    S̄ = Kx − m² Gy is what S would be if the field were uniform, so T is close to 1.
    """

    def __init__(
        self, model: SpinFermionModel, kernel: KernelName = "auto", restart: int = 12, max_iterations: int = 2000
    ) -> None:
        self.model, self.kernel = model, make_kernel(model, kernel, restart, max_iterations)
        kx, ky = shifted_kinetic(model)
        self._exact_kx, self._exact_gy = kx, 1 / ky
        self.kx, self.gy = self.kernel.table(kx, padding=1), self.kernel.table(1 / ky)

    def set_field(self, phi: Tensor) -> None:
        self.kernel.set_field(phi)
        self.mean_field = phi.mean(SPACETIME).double()
        self.gap = self.model.coupling**2 * float(self.mean_field.square().sum())  # m²
        mean = torch.add(self.kx, self.gy, alpha=-self.gap)
        inverse_modulus = squared_modulus(mean).rsqrt()
        self.inverse_a = inverse_modulus.sqrt().to(mean.dtype)
        phase = mean.conj() * inverse_modulus
        self.inverse_b = phase * self.inverse_a
        self.ratio = self.gy * self.inverse_a * self.inverse_b  # Gy / S̄
        self.deviation = Sandwich(-self.inverse_b, self.gy, self.inverse_a, self.gap * self.ratio)

    def log_mean_modulus(self) -> float:
        """Σ log|S̄| over θ and k, in double precision."""
        return float(squared_modulus(torch.add(self._exact_kx, self._exact_gy, alpha=-self.gap)).log().sum()) / 2

    def apply(self, spinor: Tensor) -> Tensor:
        return self.kernel.apply(self.deviation, spinor, torch.empty_like(spinor)).add_(spinor)

    def solve(self, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        """T⁻¹ source, or its adjoint's, and the iterations taken."""
        return self.kernel.solve(self.deviation, source, tolerance, adjoint)
