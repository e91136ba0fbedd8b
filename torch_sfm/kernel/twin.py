"""The kernel in torch: for GPUs, double precision and machines with no compiler."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_sfm.kernel.interface import ForceTerm, Kernel, Recurrence, Sandwich, Slopes, TraceTables
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import SPACETIME, squared_modulus
from torch_sfm.model.spin import spin_bilinear
from torch_sfm.solvers.gmres import GMRES, orthonormalize
from torch_sfm.solvers.vectors import flat, precise_dot


def to_sites(waves: Tensor) -> Tensor:
    return torch.fft.ifftn(waves, dim=SPACETIME, norm="ortho")


def to_waves(sites: Tensor) -> Tensor:
    return torch.fft.fftn(sites, dim=SPACETIME, norm="ortho")


def complex_noise(model: SpinFermionModel, generator: torch.Generator, *axes: int) -> Tensor:
    """Complex normal numbers with ⟨|ξ|²⟩ = 1, of shape (*axes, N, L, L)."""
    shape = (*axes, *model.lattice_shape)
    return torch.randn(shape, generator=generator, dtype=model.dtype.to_complex(), device=model.device)


class Vertex:
    """coupling · φ·σ in real space. Unlike spin_product it makes no temporaries, and has no autograd."""

    def __init__(self, model: SpinFermionModel, phi: Tensor, coupling: float) -> None:
        x, y, z = coupling * model.spin_vector(phi)
        raising = torch.complex(x, y)
        self._from_up = torch.stack([z.to(raising.dtype), raising])
        self._from_down = torch.stack([raising.conj(), -self._from_up[0]])

    def __call__(self, sites: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.mul(self._from_up, sites[0], out=out).addcmul_(self._from_down, sites[1])


class TorchKernel(Kernel):
    name = "torch"

    @cached_property
    def _solver(self) -> GMRES:
        return GMRES(self.restart, self.max_iterations)

    @property
    def spinor_shape(self) -> tuple[int, ...]:
        return (2, *self.model.lattice_shape)

    def pack(self, spinor: Tensor) -> Tensor:
        return spinor.to(self.model.dtype.to_complex()).contiguous()

    def unpack(self, spinor: Tensor) -> Tensor:
        return spinor

    def table(self, values: Tensor, padding: complex = 0) -> Tensor:
        return self.pack(values)

    def site_table(self, values: Tensor) -> Tensor:
        return self.pack(values)

    def set_field(self, phi: Tensor) -> None:
        self._phi = phi.to(self.model.dtype)
        self._field = Vertex(self.model, self._phi, self.coupling)

    def _vertex(self, sites: Tensor) -> Tensor:
        return to_waves(self._field(sites))

    def apply(self, operator: Sandwich, spinor: Tensor, out: Tensor, adjoint: bool = False) -> Tensor:
        after, middle, before, diagonal = operator
        if adjoint:
            after, before = before.conj(), after.conj()
        waves = self._vertex(to_sites(before * spinor))
        if middle is not None:
            waves = self._vertex(to_sites((middle.conj() if adjoint else middle) * waves))
        torch.mul(after, waves, out=out)
        return out if diagonal is None else out.addcmul_(diagonal.conj() if adjoint else diagonal, spinor)

    def solve(self, deviation: Sandwich, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        basis = self.basis(self.restart + 1)
        return self._solver.solve(lambda x, out: self.apply(deviation, x, out, adjoint), source, tolerance, basis)

    def arnoldi(self, operator: Sandwich, basis: Tensor, steps: int, recurrence: Recurrence, adjoint: bool) -> int:
        columns, at_minus_one, enough = recurrence
        rows = flat(basis).view(len(basis), -1)
        for new in range(steps + 1, len(basis)):
            first = recurrence.oldest(new)
            self.apply(operator, basis[new - 1], basis[new], adjoint)
            *overlaps, remainder = columns[new - 1, first : new + 1] = orthonormalize(rows[first:new], rows[new])
            value = at_minus_one[new - 1] + overlaps @ at_minus_one[first:new]
            at_minus_one[new] = math.inf if remainder == 0 else -value / remainder
            if not abs(at_minus_one[new]) < enough[new]:
                break
        return new

    def combine(self, basis: Tensor, weights: np.ndarray, offset: Tensor | None = None) -> Tensor:
        rows = flat(basis).view(len(basis), -1)
        spinors = torch.view_as_complex((rows.new_tensor(weights) @ rows).view(-1, *self.spinor_shape, 2))
        return spinors if offset is None else spinors.add_(offset)

    def gradient(self, operator: Sandwich, left: Tensor, right: Tensor) -> Tensor:
        after, middle, before, _ = operator
        assert middle is not None
        left, right = to_sites(after.conj() * left), to_sites(before * right)
        gradient = spin_bilinear(left, to_sites(middle * self._vertex(right)))
        gradient += spin_bilinear(to_sites(middle.conj() * self._vertex(left)), right)
        return self.coupling * gradient[self.model.spin_axes]

    def noise(self, generator: torch.Generator) -> Tensor:
        return complex_noise(self.model, generator, 2)

    def squared_norm(self, spinor: Tensor) -> float:
        return precise_dot(spinor, spinor)

    def scale_by_mean(self, operator: Sandwich, kx: Tensor, self_energy: Tensor, gap: float) -> None:
        after, middle, before, diagonal = operator
        assert middle is not None and diagonal is not None
        shift = torch.add(self_energy, middle, alpha=gap)
        mean = kx - shift
        before.copy_(squared_modulus(mean) ** -0.25)
        torch.div(shift, mean, out=diagonal)
        torch.reciprocal(-mean * before, out=after)

    def gap_slope(self, operator: Sandwich, term: ForceTerm, flavors: int) -> float:
        assert operator.middle is not None
        ratio = operator.after * operator.before * operator.middle  # −Gy / S̄
        from_a = (ratio.real * ((term.t_dagger_z.conj() * term.x).real - flavors)).sum(dtype=torch.float64)
        return float(from_a) + precise_dot(term.z, (2 * ratio - ratio.real) * term.t_x)

    def _fluctuations(self) -> Tensor:
        """The modes of coupling · φ, without the uniform one, scaled so that their squares add up to P(q)."""
        modes = self.coupling * torch.fft.fftn(self._phi, dim=SPACETIME, norm="forward")
        modes[:, 0, 0, 0] = 0
        return modes

    @staticmethod
    def _bubble(inverse_mean: Tensor, tables: TraceTables) -> Tensor:
        """The part of Re Σ_k Gy(k − q) · inverse_mean(k) that is even in q, as a product in real space."""
        return torch.fft.fftn((tables.gy_sites * torch.fft.ifftn(inverse_mean, norm="forward")).real).real

    @staticmethod
    def _sum_trace(inverse_mean: Tensor, bubble: Tensor, power: Tensor, tables: TraceTables) -> float:
        return 2 * float(((tables.self_energy * inverse_mean).real - power * bubble).sum(dtype=torch.float64))

    def trace(self, operator: Sandwich, tables: TraceTables) -> float:
        inverse_mean = -operator.after * operator.before
        power = squared_modulus(self._fluctuations()).sum(0)
        return self._sum_trace(inverse_mean, self._bubble(inverse_mean, tables), power, tables)

    def filtered_slopes(
        self, operator: Sandwich, terms: Iterable[ForceTerm], tables: TraceTables, filtered_flavors: int
    ) -> Slopes:
        assert operator.middle is not None
        modes = self._fluctuations()
        inverse_mean = -operator.after * operator.before
        weighed = torch.fft.ifftn(self._bubble(inverse_mean, tables) * modes, dim=SPACETIME).real
        gradient = 4 * filtered_flavors * self.coupling * weighed

        # Tr E is linear in 1/S̄, so its slope is the same sum with the slope of 1/S̄.
        ratio = operator.middle * inverse_mean
        slope = ratio * inverse_mean
        trace_slope = self._sum_trace(slope, self._bubble(slope, tables), squared_modulus(modes).sum(0), tables)
        log_modulus_slope = -float(ratio.real.sum(dtype=torch.float64))
        gap_slope = -filtered_flavors * trace_slope - 2 * self.model.n_flavors * log_modulus_slope

        for term in terms:
            gradient.add_(self.gradient(operator, term.z, term.x), alpha=-2)
            gap_slope += self.gap_slope(operator, term, flavors=0)
        return Slopes(gradient, gap_slope)
