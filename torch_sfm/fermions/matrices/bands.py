"""The fermion matrix of a coupling to the density, which is one matrix for each band. docs/algorithm.md derives it.

Both spins have the matrix S̃ = K + w u, where w is the band's weight and u is the potential exp(iQ·r) v. The kernel
holds the two bands where it otherwise holds the two spins, so its vertex is +u in band x and −u in band y.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sfm.fermions.matrices.base import ScaledMatrix
from torch_sfm.kernel.interface import ForceTerm, Sandwich
from torch_sfm.kernel.twin import Kernel
from torch_sfm.lattice.fourier import SPACETIME, squared_modulus
from torch_sfm.model.coupling import DensityCoupling
from torch_sfm.solvers.filter import Filter


def _square_root(z: Tensor) -> Tensor:
    """Return the principal root of complex numbers. torch's own takes them one by one, and is several times slower."""
    real, imaginary = z.real.contiguous(), z.imag.contiguous()
    modulus = torch.addcmul(real * real, imaginary, imaginary).sqrt().sqrt()
    angle = torch.atan2(imaginary, real) / 2
    return torch.complex(modulus * angle.cos(), modulus * angle.sin())


class BandTables:
    """The tables of a model's two bands that do not depend on the field.

    Attributes:
        kinetic: K, by the real type of its precision.
        weights: w, of shape (2, 1, 1, 1).
        signs: The factors that turn the kernel's vertex into w u.
        stagger: exp(iQ·r).
    """

    def __init__(self, kernel: Kernel) -> None:
        model = kernel.model
        assert isinstance(model.vertex, DensityCoupling)
        kinetic = model.kinetic_eigenvalues()
        self.kinetic = {dtype: kinetic.to(dtype.to_complex()) for dtype in (torch.float64, model.dtype)}
        self.stagger = model.stagger()
        self.weights = model.vertex.weights_like(self.stagger)
        self.signs = self.weights * self.weights.new_tensor([1, -1]).view_as(self.weights)
        # The kernel scales a table less its vertex. K + w u has that form once it is multiplied by −signs.
        self.packed_kinetic = kernel.table(-self.signs * kinetic, padding=1)
        after, before, diagonal = (torch.empty_like(self.packed_kinetic) for _ in range(3))
        self.deviation = Sandwich(after, None, before, diagonal)


class _MeanField(NamedTuple):
    """The parts of S̃ = shifted + w · fluctuation, and the table S̄ that stands for all of it."""

    shifted: Tensor
    fluctuation: Tensor
    mean: Tensor


class BandMatrices(ScaledMatrix):
    """The scaled matrices of both bands on one field.

    With the potential's mean ū, S̄ = K + w ū. If Q is not 0, an order m joins each wave k to k + Q. S̄ then gains the
    factor √(1 − m²/[S̄(k) S̄(k + Q)]), with which it has the mean field's determinant.

    E is of first order in the field, so the filter takes two orders of it. Tr E² is then the bubble of one loop.
    """

    copies = 2  # the spins
    tables: BandTables

    @staticmethod
    def make_tables(kernel: Kernel) -> BandTables:
        return BandTables(kernel)

    @staticmethod
    def filter(power: float) -> Filter:
        return Filter(power, rate=power, bend=power)

    def _mean_field(self, field: Tensor) -> _MeanField:
        """Return the mean field of the kernel's `field`, in its precision. Autograd can differentiate it."""
        vertex = self.solver.vertex.coupling * field[0]
        potential = self.tables.stagger * vertex
        uniform = potential.mean()
        mean = shifted = self.tables.kinetic[field.dtype] + self.tables.weights * uniform
        if any(self.model.Q):
            mean = shifted * _square_root(1 - vertex.mean() ** 2 / (shifted * self.model.lattice.shift_by_q(shifted)))
        return _MeanField(shifted, potential - uniform, mean)

    def _trace(self, parts: _MeanField) -> Tensor:
        """Return Re Tr(E − E²/2). Up to a similarity, E = diagonal + w · fluctuation / S̄."""
        inverse = 1 / parts.mean
        propagator = torch.fft.ifftn(inverse, dim=SPACETIME)
        backward = propagator.flip(SPACETIME).roll((1, 1, 1), SPACETIME)
        correlation = torch.fft.irfftn(squared_modulus(torch.fft.rfftn(parts.fluctuation)))
        bubble = (correlation * (propagator * backward).sum(0).real).sum(dtype=torch.float64)
        if parts.mean is parts.shifted:  # E then has no diagonal
            return -bubble / 2
        diagonal = parts.shifted * inverse - 1
        return (diagonal * (1 - diagonal / 2)).real.sum(dtype=torch.float64) - bubble / 2

    @cached_property
    def _in_double(self) -> _MeanField:
        return self._mean_field(self.field.double())

    @cached_property
    def _with_autograd(self) -> tuple[Tensor, _MeanField]:
        """The field in the kernel's precision, and its mean field, which remembers how it depends on it."""
        with torch.enable_grad():
            field = self.field.detach().to(self.model.dtype).requires_grad_()
            return field, self._mean_field(field)

    @torch.no_grad()
    def _load(self, kernel: Kernel) -> None:
        tables, (field, parts) = self.tables, self._with_autograd
        kernel.set_field(tables.stagger * field)
        self_energy = kernel.table(tables.signs * (parts.mean - tables.kinetic[field.dtype]))
        # S̄ is given whole, so the kernel's own term, a gap times the middle, is set to zero.
        operator = tables.deviation._replace(middle=self_energy)
        kernel.scale_by_mean(operator, tables.packed_kinetic, self_energy, gap=field.new_zeros(()))

    def mean_field_action(self) -> float:
        squares = squared_modulus(self._in_double.mean) / squared_modulus(self.tables.kinetic[torch.float64])
        return -self.model.n_flavors * float(squares.log_().sum()) + self.solver.vertex.action(self._phi, self.field)

    @torch.no_grad()
    def trace(self) -> float:
        return float(self._trace(self._with_autograd[1]))

    def gradient(self, terms: Iterable[ForceTerm], n_filtered: int) -> Tensor:
        direct, through_mean = self._slopes_of(terms)
        field, parts = self._with_autograd
        with torch.enable_grad():
            # This product has the same derivative as Re Σ slope · log S̄, and needs no logarithm.
            slope = (through_mean - self.copies * self.model.n_flavors) / parts.mean.detach()
            action = (slope * parts.mean).real.sum()
            if n_filtered:
                action = action - n_filtered * self._trace(parts)
            (gradient,) = torch.autograd.grad(action, field, retain_graph=True)
        return self.solver.vertex.pull_back(self._phi, gradient.addcmul_(self.tables.stagger, direct))

    def _slopes_of(self, terms: Iterable[ForceTerm]) -> tuple[Tensor, Tensor]:
        """Return the terms' derivative in the signed field at fixed S̄, and the table of their derivatives in log S̄."""
        direct = self.field.new_zeros(self.field.shape, dtype=self.model.dtype)
        beside_a, beside_b = (torch.zeros_like(self.tables.packed_kinetic) for _ in range(2))
        for term in terms:
            direct.add_(self.kernel.gradient(self.deviation, term.z, term.x), alpha=-2)
            beside_a.addcmul_(term.t_dagger_z.conj(), term.x)
            beside_b.addcmul_(term.z.conj(), term.t_x)
        # log A = ½ Re log S̄, and log B = log S̄ − log A.
        return direct, self.kernel.unpack(2 * beside_b + (beside_a - beside_b).real)

    def solve_kernel_matrix(self, source: Tensor, tolerance: float, adjoint: bool) -> tuple[Tensor, int]:
        kernel = self.kernel
        left, right = self._scales
        if adjoint:
            left, right = right.conj(), left.conj()
        spins = [self.solve(kernel.pack(spin).mul(left), tolerance, adjoint) for spin in source.unbind(1)]
        solution = torch.stack([kernel.unpack(xi.mul_(right)) for xi, _ in spins], dim=1)
        return solution, sum(iterations for _, iterations in spins)

    @cached_property
    def _scales(self) -> tuple[Tensor, Tensor]:
        """The tables 1/B and 1/A."""
        return self.deviation.after * self._vertex.after, self.deviation.before.clone()

    @cached_property
    def _vertex(self) -> Sandwich:
        signs = self.kernel.table(self.tables.signs.expand(-1, *self.model.lattice_shape))
        return Sandwich(signs, None, torch.ones_like(signs))

    def apply_vertex(self, waves: Tensor) -> Tensor:
        return torch.stack([self.kernel.act(self._vertex, spin) for spin in waves.unbind(1)], dim=1)

    def mean_self_energy(self) -> Tensor:
        shifted, _, mean = self._in_double
        return self.tables.kinetic[torch.float64] - mean * mean / shifted  # a wave feels the gap's factor twice

    def potential_modes(self) -> Tensor:
        """Return w times the Fourier modes of the potential, of shape (2, N, L, Ly). The first is w ū."""
        potential = self.solver.vertex.coupling * self.tables.stagger * self.field[0].to(self.model.dtype)
        return self.tables.weights * torch.fft.fftn(potential, norm="forward")
