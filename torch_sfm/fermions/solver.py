"""The fast solver, which works on the fermion matrix reduced to one band. docs/algorithm.md derives it.

With Gy = 1/Ky, det D = det Ky · det S̃, where S̃ = Kx − V Gy V is the Schur complement. Only S̃ depends on the field.
"""

from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sfm.kernel.compiled import CompiledKernel
from torch_sfm.kernel.interface import ForceTerm, ModeTables, PolynomialTerm, Sandwich, Slopes, TraceTables
from torch_sfm.kernel.select import KernelName, make_kernel
from torch_sfm.kernel.twin import Kernel
from torch_sfm.lattice import Lattice
from torch_sfm.lattice.fourier import SPACETIME, squared_modulus
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.coupling import KernelVertex
from torch_sfm.theory.one_loop import band_x_self_energy


def shift_band_y(lattice: Lattice, waves: Tensor) -> Tensor:
    """Move band y by Q, which takes the sign exp(iQ·r) out of the vertex."""
    return torch.stack([waves[0], lattice.shift_by_q(waves[1])])


def shifted_kinetic(model: SpinFermionModel) -> Tensor:
    """Return the tables Kx(k) and Ky(k + Q)."""
    return shift_band_y(model.lattice, model.kinetic_eigenvalues())


class SolverSettings(NamedTuple):
    """The arguments of a `Solver` that follow its model."""

    kernel: KernelName = "auto"
    restart: int = 12
    max_iterations: int = 2000


class Solver:
    """What all solves of one model share. It takes most of a run's memory, so a chain has only one, `chain.solver`.

    It is used through a `Propagator`, or a `SchurComplement`. Each of these belongs to one field, and any number of
    them may take turns on the same solver.

    Args:
        model: The model, of which a frozen copy is kept.
        kernel: The name of the code that applies the vertex. "auto" takes the fastest that can run.
        restart: The number of iterations after which GMRES starts again from its residual.
        max_iterations: The most iterations of one solve.
    """

    def __init__(
        self, model: SpinFermionModel, kernel: KernelName = "auto", restart: int = 12, max_iterations: int = 2000
    ) -> None:
        self.model = model = model.frozen()
        self.kernel = make_kernel(model, kernel, restart, max_iterations)
        self.vertex = KernelVertex(model)
        kx, ky = shifted_kinetic(model)
        self_energy = band_x_self_energy(model)
        self._kx = self.kernel.table(kx, padding=1)  # so that S̄ is not zero in the table's spare places
        self._self_energy = self.kernel.table(self_energy)
        self.gy = self.kernel.table(1 / ky)
        after, before, diagonal = (torch.empty_like(self.gy) for _ in range(3))
        self._deviation = Sandwich(after, self.gy, before, diagonal)  # this is E; a SchurComplement fills in its tables
        self._loaded: object = None  # the key of the field that the kernel and those tables hold
        # |S̄|² is a constant times 1 + m² · linear + m⁴ · quadratic.
        ratio = 1 / (ky * (kx - self_energy))
        self._linear = -2 * ratio.real
        self._quadratic = squared_modulus(ratio)

    def __getstate__(self) -> dict[str, Any]:
        """A copy of a compiled kernel holds no field."""
        return vars(self) | {"_loaded": None}

    @property
    def takes_whole_forces(self) -> bool:
        """Whether `whole_force` can serve this model. It needs the compiled kernel, and the built-in vertex."""
        return isinstance(self.kernel, CompiledKernel) and not self.vertex.is_own

    def whole_force(self, q: Tensor, modes: ModeTables, term: PolynomialTerm, rest: Tensor | None) -> Tensor:
        """Return the gradient of the whole filtered action in the sampler's coordinates, from one call of the kernel.

        Args:
            q: The coordinates.
            modes: What ties them to the field.
            term: The pseudofermion, and the polynomial that stands in for the filter.
            rest: The gradient in φ of the boson's terms beyond the free one, if there are any.
        """
        assert isinstance(self.kernel, CompiledKernel)
        self._loaded = None
        return self.kernel.force(self._deviation, self._kx, self._trace_tables, modes, term, q, rest)

    @cached_property
    def _trace_tables(self) -> TraceTables:
        gy = 1 / shifted_kinetic(self.model)[1]
        return TraceTables(self._self_energy, self.kernel.site_table(torch.fft.fftn(gy, norm="forward")))


class SchurComplement:
    """The scaled Schur complement 1 + E = B⁻¹ S̃ A⁻¹ on one field, with A = |S̄|^½ and B = S̄/A.

    The table S̄ = Kx − Σ − m² Gy approximates the diagonal of S̃ in Fourier space, so the deviation E is small. The gap
    m² is the square of the uniform part of the vertex. The self-energy Σ, a fixed table, stands for all other modes.

    The solver holds one field at a time. So `kernel` and `deviation` first put this field into it, if another has
    taken its place. Ask for them anew at each use.

    Args:
        solver: The solver of the model.
        phi: The field. It is not copied, and must stay as it is.
    """

    def __init__(self, solver: Solver, phi: Tensor) -> None:
        self.solver = solver
        self.model = solver.model
        self._phi = phi
        self._key = object()  # the solver remembers only this, so that it keeps no field alive
        self.field = solver.vertex.field(phi)  # what the kernel sees
        self.mean_field = self.field.mean(SPACETIME).double()
        self._gap = solver.vertex.coupling**2 * self.mean_field.square().sum()

    @cached_property
    def gap(self) -> float:
        """m². A force does not ask for this number, since on a GPU the host would have to wait for it."""
        return float(self._gap)

    def _solver_on_this_field(self) -> Solver:
        solver = self.solver
        if solver._loaded is not self._key:
            solver._loaded = None  # a signal may cut the next lines short
            solver.kernel.set_field(self.field)
            solver.kernel.scale_by_mean(solver._deviation, solver._kx, solver._self_energy, self._gap)
            solver._loaded = self._key
        return solver

    @property
    def kernel(self) -> Kernel:
        """The kernel, whose vertex is made of this field."""
        return self._solver_on_this_field().kernel

    @property
    def deviation(self) -> Sandwich:
        """The tables of E on this field."""
        return self._solver_on_this_field()._deviation

    def mean_field_action(self) -> float:
        """Return −2 Nf Σ log|S̄| over θ and k, less its value at m = 0, plus the vertex's own action."""
        solver = self.solver
        change_of_square = torch.add(solver._linear, solver._quadratic, alpha=self.gap).mul_(self.gap)
        return -self.model.n_flavors * float(change_of_square.log1p_().sum()) + solver.vertex.action(self.field)

    def trace(self) -> float:
        """Return Re Tr E, which is log|det(1 + E)| to first order in E."""
        return self.kernel.trace(self.deviation, self.solver._trace_tables)

    def filtered_slopes(self, terms: Iterable[ForceTerm] | PolynomialTerm, filtered_flavors: int) -> Slopes:
        """Return the slopes of the pseudofermions' `terms`, of −filtered_flavors · Re Tr E and of −2 Nf Σ log|S̄|."""
        return self.kernel.filtered_slopes(self.deviation, terms, self.solver._trace_tables, filtered_flavors)

    def total_gradient(self, slopes: Slopes) -> Tensor:
        """Return ∂/∂φ of an action, given its `slopes` in the kernel's field and in m². They are overwritten.

        The derivative of the vertex's own action is included.
        """
        vertex = self.solver.vertex
        # m² = coupling² · |mean of the field|², so its derivative is the same on every site.
        sites = slopes.field[0].numel()
        uniform = slopes.gap * 2 * vertex.coupling**2 / sites * self.mean_field
        gradient = slopes.field.add_(uniform.to(slopes.field.dtype)[:, None, None, None])
        return vertex.pull_back(self._phi, gradient)

    def gradient_at_mean_field(self, spinors: list[Tensor]) -> Tensor:
        """Return ∂/∂field of Σ Re ξ†Eξ over the spinors ξ, where the vertex has only this field's uniform part."""
        solver = self._solver_on_this_field()
        solver._loaded = None  # the kernel holds another field for a while
        solver.kernel.set_field(self.mean_field[:, None, None, None].expand_as(self.field).contiguous())
        gradient = reduce(torch.add, (solver.kernel.gradient(solver._deviation, xi, xi) for xi in spinors))
        solver.kernel.set_field(self.field)
        solver._loaded = self._key
        return gradient

    def apply(self, spinor: Tensor) -> Tensor:
        """Return 1 + E times a spinor that is in the kernel's layout."""
        return self.kernel.apply(self.deviation, spinor, torch.empty_like(spinor)).add_(spinor)

    def solve(self, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        """Return (1 + E)⁻¹ source, with E† for E if `adjoint`, and the iterations taken. `tolerance` is relative."""
        return self.kernel.solve(self.deviation, source, tolerance, adjoint)
