"""The fermion matrix reduced to one band, and scaled so that it is close to 1. docs/algorithm.md derives it.

With Gy = 1/Ky, det D = det Ky · det S, where S = Kx − V Gy V is the Schur complement. Only det S depends on the field.
"""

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
    """Return the tables Kx(k) and Ky(k + Q). With band y shifted so, V loses its sign (−1)^(x+y)."""
    x, y = model.kinetic_eigenvalues()
    return torch.stack([x, shift_by_q(y)])


class SchurComplement:
    """The operator T = B⁻¹ S A⁻¹ = 1 + E on the present field, with A = |S̄|^½ and B = S̄/A.

    The table S̄ = Kx − Σ − m² Gy approximates the diagonal of S in Fourier space, so the deviation E is small. The gap
    m² is the square of the uniform part of the vertex. The self-energy Σ, a fixed table, stands for all other modes.

    Args:
        model: The model.
        kernel: The name of the code that applies E. "auto" takes the fastest that can run.
        restart: The number of iterations after which GMRES, the solver, starts again from its residual.
        max_iterations: The most applications of E in one solve.
    """

    def __init__(
        self, model: SpinFermionModel, kernel: KernelName = "auto", restart: int = 12, max_iterations: int = 2000
    ) -> None:
        self.model = model
        self.kernel = make_kernel(model, kernel, restart, max_iterations)
        self.vertex = KernelVertex(model)
        kx, ky = shifted_kinetic(model)
        self_energy = band_x_self_energy(model)
        self._kx = self.kernel.table(kx, padding=1)  # so that S̄ is not zero in the table's spare places
        self._self_energy = self.kernel.table(self_energy)
        self.gy = self.kernel.table(1 / ky)
        after, before, diagonal = (torch.empty_like(self.gy) for _ in range(3))
        self.deviation = Sandwich(after, self.gy, before, diagonal)  # this is E; `set_field` fills in its tables
        # |S̄|² is a constant times 1 + m² · linear + m⁴ · quadratic.
        ratio = 1 / (ky * (kx - self_energy))
        self._linear = -2 * ratio.real
        self._quadratic = squared_modulus(ratio)

    def set_field(self, phi: Tensor) -> None:
        """Make `phi` the present field, on which all other methods work."""
        self._phi = phi
        self.field = self.vertex.field(phi)  # what the kernel sees
        self.kernel.set_field(self.field)
        self.mean_field = self.field.mean(SPACETIME).double()
        self.gap = self.vertex.coupling**2 * float(self.mean_field.square().sum())  # m²
        self.kernel.scale_by_mean(self.deviation, self._kx, self._self_energy, self.gap)

    def log_mean_modulus(self) -> float:
        """Return Σ log|S̄| over θ and k, less its value at m = 0, in double precision."""
        change_of_square = torch.add(self._linear, self._quadratic, alpha=self.gap).mul_(self.gap)
        return float(change_of_square.log1p_().sum()) / 2

    @cached_property
    def _trace_tables(self) -> TraceTables:
        gy = 1 / shifted_kinetic(self.model)[1]
        return TraceTables(self._self_energy, self.kernel.site_table(torch.fft.fftn(gy, norm="forward")))

    def trace(self) -> float:
        """Return Re Tr E, which is log|det T| to first order in E."""
        return self.kernel.trace(self.deviation, self._trace_tables)

    def filtered_gradient(self, terms: Iterable[ForceTerm], filtered_flavors: int) -> Tensor:
        """Return ∂/∂φ of the pseudofermions' `terms`, of −filtered_flavors · Re Tr E and of −2 Nf Σ log|S̄|, in sum."""
        return self.total_gradient(
            self.kernel.filtered_slopes(self.deviation, terms, self._trace_tables, filtered_flavors)
        )

    def total_gradient(self, slopes: Slopes) -> Tensor:
        """Return ∂/∂φ of an action, given its `slopes` in the kernel's field and in m². They are overwritten.

        The derivative of the vertex's own action is included.
        """
        # m² = coupling² · |mean of the field|², so its derivative is the same on every site.
        sites = slopes.field[0].numel()
        uniform = slopes.gap * 2 * self.vertex.coupling**2 / sites * self.mean_field
        gradient = slopes.field.add_(uniform.to(slopes.field.dtype)[:, None, None, None])
        return self.vertex.pull_back(self._phi, gradient)

    def apply(self, spinor: Tensor) -> Tensor:
        """Return T times a spinor that is in the kernel's layout."""
        return self.kernel.apply(self.deviation, spinor, torch.empty_like(spinor)).add_(spinor)

    def solve(self, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        """Return T⁻¹ source, or (T†)⁻¹ source if `adjoint`, and the iterations taken. `tolerance` is relative."""
        return self.kernel.solve(self.deviation, source, tolerance, adjoint)
