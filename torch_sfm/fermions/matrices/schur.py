"""The fermion matrix of the coupling to the spin, reduced to one band. docs/algorithm.md derives it.

With Gy = 1/Ky, det D = det Ky · det S̃, where S̃ = Kx − V Gy V is the Schur complement. Only S̃ depends on the field.
"""

from collections.abc import Iterable
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sfm.fermions.matrices.base import ScaledMatrix
from torch_sfm.kernel.compiled import CompiledKernel
from torch_sfm.kernel.interface import ForceTerm, ModeTables, PolynomialTerm, Sandwich, Slopes, TraceTables
from torch_sfm.kernel.twin import Kernel
from torch_sfm.lattice import Lattice
from torch_sfm.lattice.fourier import SPACETIME, squared_modulus
from torch_sfm.model import SpinFermionModel
from torch_sfm.solvers.filter import Filter
from torch_sfm.theory.one_loop import band_x_self_energy

if TYPE_CHECKING:
    from torch_sfm.fermions.solver import Solver


def shift_band_y(lattice: Lattice, waves: Tensor) -> Tensor:
    """Move band y by Q, which takes the sign exp(iQ·r) out of the vertex."""
    return torch.stack([waves[0], lattice.shift_by_q(waves[1])])


def shifted_kinetic(model: SpinFermionModel) -> Tensor:
    """Return the tables Kx(k) and Ky(k + Q)."""
    return shift_band_y(model.lattice, model.kinetic_eigenvalues())


class SchurTables:
    """The tables of a model's Schur complement that do not depend on the field, in a kernel's layout."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        kx, ky = shifted_kinetic(kernel.model)
        self_energy = band_x_self_energy(kernel.model)
        self.kx = kernel.table(kx, padding=1)  # so that S̄ is not zero in the table's spare places
        self.self_energy = kernel.table(self_energy)
        self.gy = kernel.table(1 / ky)
        after, before, diagonal = (torch.empty_like(self.gy) for _ in range(3))
        self.deviation = Sandwich(after, self.gy, before, diagonal)
        # |S̄|² is a constant times 1 + m² · linear + m⁴ · quadratic.
        ratio = 1 / (ky * (kx - self_energy))
        self.linear = -2 * ratio.real
        self.quadratic = squared_modulus(ratio)

    @cached_property
    def for_trace(self) -> TraceTables:
        gy = 1 / shifted_kinetic(self._kernel.model)[1]
        return TraceTables(self.self_energy, self._kernel.site_table(torch.fft.fftn(gy, norm="forward")))


def takes_whole_forces(solver: "Solver") -> bool:
    """Whether `whole_force` can serve this solver. It needs the compiled kernel, and the built-in vertex."""
    return isinstance(solver.kernel, CompiledKernel) and not solver.vertex.is_own


def whole_force(solver: "Solver", q: Tensor, modes: ModeTables, term: PolynomialTerm, rest: Tensor | None) -> Tensor:
    """Return the gradient of the whole filtered action in the sampler's coordinates, from one call of the kernel.

    Args:
        solver: The solver of the model.
        q: The coordinates.
        modes: What ties them to the field.
        term: The pseudofermion, and the polynomials that stand in for the filter.
        rest: The gradient in φ of the boson's terms beyond the free one, if there are any.
    """
    assert isinstance(solver.kernel, CompiledKernel)
    solver.loaded = None
    tables = solver.tables
    return solver.kernel.force(tables.deviation, tables.kx, tables.for_trace, modes, term, q, rest)


class SchurComplement(ScaledMatrix):
    """The scaled Schur complement on one field, with the table S̄ = Kx − Σ − m² Gy.

    The gap m² is the square of the uniform part of the vertex. The self-energy Σ, a fixed table, stands for all other
    modes. E is of second order in the field, so its first order is enough for the filter.
    """

    copies = 1
    tables: SchurTables

    def __init__(self, solver: "Solver", phi: Tensor) -> None:
        super().__init__(solver, phi)
        self.mean_field = self.field.mean(SPACETIME).double()
        self._gap = solver.vertex.coupling**2 * self.mean_field.square().sum()

    @staticmethod
    def make_tables(kernel: Kernel) -> SchurTables:
        return SchurTables(kernel)

    @staticmethod
    def filter(power: float) -> Filter:
        return Filter(power, rate=power)

    @cached_property
    def gap(self) -> float:
        """m². A force does not ask for this number, since on a GPU the host would have to wait for it."""
        return float(self._gap)

    def _load(self, kernel: Kernel) -> None:
        kernel.set_field(self.field)
        kernel.scale_by_mean(self.tables.deviation, self.tables.kx, self.tables.self_energy, self._gap)

    def mean_field_action(self) -> float:
        change_of_square = torch.add(self.tables.linear, self.tables.quadratic, alpha=self.gap).mul_(self.gap)
        own = self.solver.vertex.action(self._phi, self.field)
        return -self.model.n_flavors * float(change_of_square.log1p_().sum()) + own

    def trace(self) -> float:
        return self.kernel.trace(self.deviation, self.tables.for_trace)

    def gradient(self, terms: Iterable[ForceTerm] | PolynomialTerm, n_filtered: int) -> Tensor:
        if n_filtered or isinstance(terms, PolynomialTerm):
            slopes = self.kernel.filtered_slopes(self.deviation, terms, self.tables.for_trace, n_filtered)
        else:
            slopes = self._unfiltered_slopes(terms)
        vertex = self.solver.vertex
        # m² = coupling² · |mean of the field|², so its derivative is the same on every site.
        uniform = slopes.gap * 2 * vertex.coupling**2 / self.model.lattice.volume * self.mean_field
        gradient = slopes.field.add_(uniform.to(slopes.field.dtype)[:, None, None, None])
        return vertex.pull_back(self._phi, gradient)

    def _unfiltered_slopes(self, terms: Iterable[ForceTerm]) -> Slopes:
        gradient = None
        gap_slope: float | Tensor = 0.0
        for term in terms:
            # The slope of Σ log|S̄| must be counted once, so the first term carries it for all flavors.
            mean_field_flavors = self.model.n_flavors if gradient is None else 0
            gap_slope += self.kernel.gap_slope(self.deviation, term, mean_field_flavors)
            part = self.kernel.gradient(self.deviation, term.z, term.x)
            gradient = part if gradient is None else gradient.add_(part)
        assert gradient is not None
        return Slopes(gradient.mul_(-2), gap_slope)

    def gradient_at_mean_field(self, spinors: list[Tensor]) -> Tensor:
        """Return ∂/∂field of Σ Re ξ†Eξ over the spinors ξ, where the vertex has only this field's uniform part."""
        kernel, deviation = self.kernel, self.deviation
        self.solver.loaded = None  # the kernel holds another field for a while
        kernel.set_field(self.mean_field[:, None, None, None].expand_as(self.field).contiguous())
        gradient = reduce(torch.add, (kernel.gradient(deviation, xi, xi) for xi in spinors))
        kernel.set_field(self.field)
        self.solver.loaded = self._key
        return gradient

    def solve_kernel_matrix(self, source: Tensor, tolerance: float, adjoint: bool) -> tuple[Tensor, int]:
        kernel, shift_by_q = self.kernel, self.model.lattice.shift_by_q
        gy = self.tables.gy
        left = -self.deviation.after
        right = self.deviation.before
        if adjoint:
            gy, left, right = (table.conj().resolve_conj() for table in (gy, right, left))
        first = kernel.pack(source[0])
        second = kernel.pack(shift_by_q(source[1]))
        reduced = left * first - kernel.apply(Sandwich(left, None, gy), second, torch.empty_like(first))
        xi, iterations = self.solve(reduced, tolerance, adjoint)
        second = gy * second - kernel.apply(Sandwich(gy, None, right), xi, reduced)
        return torch.stack([kernel.unpack(xi.mul_(right)), shift_by_q(kernel.unpack(second))]), iterations

    def apply_vertex(self, waves: Tensor) -> Tensor:
        kernel, shift_by_q = self.kernel, self.model.lattice.shift_by_q
        one = torch.ones_like(self.tables.gy)
        vertex = Sandwich(one, None, one)
        return torch.stack([kernel.act(vertex, shift_by_q(waves[1])), shift_by_q(kernel.act(vertex, waves[0]))])

    def mean_self_energy(self) -> Tensor:
        return self.gap / self.model.vertex.scattered(self.model.kinetic_eigenvalues())
