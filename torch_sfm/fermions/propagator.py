"""D⁻¹ by way of the Schur complement."""

from functools import cached_property

import torch
from torch import Tensor

from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.kernel.interface import Sandwich
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import shift_by_q


def shift_band_y(waves: Tensor) -> Tensor:
    return torch.stack([waves[0], shift_by_q(waves[1])])


class Propagator:
    """Solves D(φ) x = b on the fast kernel, for b and x of shape (2, 2, N, L, L) on the waves exp(iθτ + ik·r).

    Args:
        model: Its `D` is the matrix.
        phi: The field.
        tolerance: The relative residual of each solve.
        complement: One to borrow, which saves its memory. The propagator then holds only until its owner next uses it.
    """

    def __init__(
        self, model: SpinFermionModel, phi: Tensor, tolerance: float = 1e-5, complement: SchurComplement | None = None
    ) -> None:
        self.model, self.tolerance, self.iterations = model, tolerance, 0
        self.complement = complement or SchurComplement(model)
        self.complement.set_field(phi)

    def solve(self, source: Tensor, adjoint: bool = False) -> Tensor:
        """D⁻¹ source, or with `adjoint` (D†)⁻¹ source."""
        if self.model.slicing == "linear":
            return self.solve_kernel_matrix(source, adjoint)
        return self._solve_exponential(source, adjoint)

    def solve_kernel_matrix(self, source: Tensor, adjoint: bool = False) -> Tensor:
        """The same for the kernel's matrix K + V, which is D only with linear slices."""
        complement, kernel = self.complement, self.complement.kernel
        gy, left, right = complement.gy, -complement.deviation.after, complement.deviation.before
        if adjoint:
            gy, left, right = (table.conj().resolve_conj() for table in (gy, right, left))
        first, second = kernel.pack(source[0]), kernel.pack(shift_by_q(source[1]))
        reduced = left * first - kernel.apply(Sandwich(left, None, gy), second, torch.empty_like(first))
        xi, iterations = complement.solve(reduced, self.tolerance, adjoint)
        self.iterations += iterations
        second = gy * second - kernel.apply(Sandwich(gy, None, right), xi, reduced)
        return torch.stack([kernel.unpack(xi.mul_(right)), shift_by_q(kernel.unpack(second))])

    @cached_property
    def _legs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The tables of D⁻¹ = free − out · (V − V (K + V)⁻¹ V) · into, for exponential slices.

        They hold only 1/K. The shorter formula with (1 ± K/2) on both sides would lose all digits where K is large.
        """
        model, dtype = self.model, self.model.dtype.to_complex()
        root, free = model.free_slice().sqrt(), model.free_propagator()
        out = (1 / model.kinetic_eigenvalues() - 0.5) / root
        into = free * root
        return free[:, None].to(dtype), out[:, None].to(dtype), into[:, None].to(dtype)

    def _vertex(self, waves: Tensor) -> Tensor:
        """The kernel's V, which takes each band to the other."""
        kernel = self.complement.kernel
        one = torch.ones_like(self.complement.gy)
        from_y, from_x = kernel.pack(shift_by_q(waves[1])), kernel.pack(waves[0])
        to_x, to_y = (
            kernel.unpack(kernel.apply(Sandwich(one, None, one), x, torch.empty_like(x))) for x in (from_y, from_x)
        )
        return torch.stack([to_x, shift_by_q(to_y)])

    def _solve_exponential(self, source: Tensor, adjoint: bool) -> Tensor:
        free, out, into = self._legs
        if adjoint:
            free, out, into = free.conj(), into.conj(), out.conj()
        source = source.to(free.dtype)
        wave = into * source
        wave -= self.solve_kernel_matrix(self._vertex(wave), adjoint)
        return (free * source).sub_(self._vertex(wave).mul_(out))

    def mean_field(self) -> Tensor:
        """The diagonal of D⁻¹ for the uniform part of the present field alone: shape (2, 1, N, L, L)."""
        kinetic = self.model.kinetic_eigenvalues()[:, None]
        self_energy = self.complement.gap / shift_by_q(kinetic.flip(0))
        dtype = self.model.dtype.to_complex()
        if self.model.slicing == "linear":
            return (1 / (kinetic - self_energy)).to(dtype)
        free, out, into = self._legs
        return free + out * (self_energy / (1 - self_energy / kinetic)).to(dtype) * into
