"""The kernel in torch: for GPUs, double precision and machines with no compiler.

It is the twin of the C in csrc/: both compute the same things, and the tests compare them. Read this one first.
interface.py describes the methods.
"""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_sfm.kernel.interface import ForceTerm, Kernel, Recurrence, Sandwich, Slopes, TraceTables
from torch_sfm.lattice.fourier import SPACETIME, squared_modulus, unitary_fft, unitary_ifft
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.coupling import spin_bilinear
from torch_sfm.solvers.gmres import gmres, orthonormalize
from torch_sfm.solvers.vectors import flat, precise_dot


def complex_noise(model: SpinFermionModel, generator: torch.Generator, *axes: int) -> Tensor:
    """Return complex normal numbers with ⟨|ξ|²⟩ = 1, of shape (*axes, N, Lx, Ly)."""
    shape = (*axes, *model.lattice_shape)
    return torch.randn(shape, generator=generator, dtype=model.dtype.to_complex(), device=model.device)


class Vertex:
    """The matrix coupling · φ·σ on every site. Unlike spin_product it makes no temporaries, and has no autograd.

    Args:
        model: It says which Pauli matrices the field's components couple to.
        phi: The field, in the model's `field_shape`.
        coupling: The factor in front.
    """

    def __init__(self, model: SpinFermionModel, phi: Tensor, coupling: float) -> None:
        x, y, z = coupling * model.spin_vector(phi)
        off_diagonal = torch.complex(x, y)
        diagonal = z.to(off_diagonal.dtype)
        # These are the matrix's two columns, (z, x + iy) and (x − iy, −z).
        self._from_up = torch.stack([diagonal, off_diagonal])
        self._from_down = torch.stack([off_diagonal.conj(), -diagonal])

    def __call__(self, sites: Tensor, out: Tensor | None = None) -> Tensor:
        """Multiply a spinor in real space, whose first axis is the spin. The result goes into `out`, if given."""
        return torch.mul(self._from_up, sites[0], out=out).addcmul_(self._from_down, sites[1])


def _adjoint_of(operator: Sandwich) -> Sandwich:
    """V is Hermitian, so the adjoint has the conjugate tables in reverse order."""
    return Sandwich(
        after=operator.before.conj(),
        middle=None if operator.middle is None else operator.middle.conj(),
        before=operator.after.conj(),
        diagonal=None if operator.diagonal is None else operator.diagonal.conj(),
    )


class TorchKernel(Kernel):
    """The kernel that runs in torch. Spinors have the shape (2, N, Lx, Ly), and tables have (N, Lx, Ly)."""

    name = "torch"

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
        self._vertex = Vertex(self.model, self._phi, self.coupling)

    def _scatter(self, sites: Tensor) -> Tensor:
        """Apply V to a spinor in real space, and return the result in Fourier space."""
        return unitary_fft(self._vertex(sites))

    def apply(self, operator: Sandwich, spinor: Tensor, out: Tensor, adjoint: bool = False) -> Tensor:
        after, middle, before, diagonal = _adjoint_of(operator) if adjoint else operator
        waves = self._scatter(unitary_ifft(before * spinor))
        if middle is not None:
            waves = self._scatter(unitary_ifft(middle * waves))
        torch.mul(after, waves, out=out)
        if diagonal is not None:
            out.addcmul_(diagonal, spinor)
        return out

    def solve(self, deviation: Sandwich, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        apply_deviation = partial(self.apply, deviation, adjoint=adjoint)
        basis = self.basis(self.restart + 1)[: self.restart + 1]
        return gmres(apply_deviation, source, tolerance, self.max_iterations, basis)

    def arnoldi(self, operator: Sandwich, basis: Tensor, steps: int, recurrence: Recurrence, adjoint: bool) -> int:
        columns, at_minus_one, enough = recurrence
        rows = flat(basis).view(len(basis), -1)
        for new in range(steps + 1, len(basis)):
            first = recurrence.oldest(new)
            self.apply(operator, basis[new - 1], basis[new], adjoint)
            column = orthonormalize(rows[first:new], rows[new])
            columns[new - 1, first : new + 1] = column

            # remainder · v_new = E v_(new−1) − Σ overlaps · v. The polynomials obey the same, with −1 in place of E.
            *overlaps, remainder = column
            value = at_minus_one[new - 1] + overlaps @ at_minus_one[first:new]
            at_minus_one[new] = math.inf if remainder == 0 else -value / remainder
            if not abs(at_minus_one[new]) < enough[new]:  # Written this way, the test also stops at a NaN.
                break
        return new

    def combine(self, basis: Tensor, weights: np.ndarray, offset: Tensor | None = None) -> Tensor:
        rows = flat(basis).view(len(basis), -1)
        combined = rows.new_tensor(weights) @ rows
        spinors = torch.view_as_complex(combined.view(-1, *self.spinor_shape, 2))
        return spinors if offset is None else spinors.add_(offset)

    def gradient(self, operator: Sandwich, left: Tensor, right: Tensor) -> Tensor:
        after, middle, before, _ = operator
        assert middle is not None
        left = unitary_ifft(after.conj() * left)
        right = unitary_ifft(before * right)
        # The field stands in both vertices, and each gives one term.
        gradient = spin_bilinear(left, unitary_ifft(middle * self._scatter(right)))
        gradient += spin_bilinear(unitary_ifft(middle.conj() * self._scatter(left)), right)
        return self.coupling * gradient[self.model.spin_axes]

    def noise(self, generator: torch.Generator) -> Tensor:
        return complex_noise(self.model, generator, 2)

    def squared_norm(self, spinor: Tensor) -> float:
        return precise_dot(spinor, spinor)

    def scale_by_mean(self, operator: Sandwich, kx: Tensor, self_energy: Tensor, gap: float) -> None:
        after, middle, before, diagonal = operator
        assert middle is not None and diagonal is not None
        shift = torch.add(self_energy, middle, alpha=gap)
        mean = kx - shift  # S̄
        before.copy_(squared_modulus(mean) ** -0.25)  # 1/A, with A = |S̄|^½
        torch.div(shift, mean, out=diagonal)
        torch.reciprocal(-mean * before, out=after)  # −1/B, with B = S̄/A

    def gap_slope(self, operator: Sandwich, term: ForceTerm, flavors: int) -> float:
        assert operator.middle is not None
        # S̃ = B⁻¹ S A⁻¹ depends on m² only through A and B. The slope of log S̄ is ratio = −Gy/S̄, so that of log A is
        # Re ratio / 2, and that of log B is ratio − Re ratio / 2.
        ratio = operator.after * operator.before * operator.middle
        overlap = (term.t_dagger_z.conj() * term.x).real
        from_a_and_logarithm = float((ratio.real * (overlap - flavors)).sum(dtype=torch.float64))
        from_b = precise_dot(term.z, (2 * ratio - ratio.real) * term.t_x)
        return from_a_and_logarithm + from_b

    def _fluctuations(self) -> Tensor:
        """Return the modes of coupling · φ without the uniform one. Their squares, summed over components, are P(q)."""
        modes = self.coupling * torch.fft.fftn(self._phi, dim=SPACETIME, norm="forward")
        modes[:, 0, 0, 0] = 0
        return modes

    @staticmethod
    def _trace(inverse_mean: Tensor, modes: Tensor, tables: TraceTables) -> tuple[float, Tensor]:
        """Return Re Tr E from 1/S̄ and the field's `_fluctuations`, and the bubble that went into it.

        The bubble is the part of Re Σ_k Gy(k − q) · inverse_mean(k) that is even in q. It is a product in real space.
        """
        product = tables.gy_sites * torch.fft.ifftn(inverse_mean, norm="forward")
        bubble = torch.fft.fftn(product.real).real
        terms = (tables.self_energy * inverse_mean).real - squared_modulus(modes).sum(0) * bubble
        return 2 * float(terms.sum(dtype=torch.float64)), bubble  # The factor 2 counts the spins.

    def trace(self, operator: Sandwich, tables: TraceTables) -> float:
        return self._trace(-operator.after * operator.before, self._fluctuations(), tables)[0]

    def filtered_slopes(
        self, operator: Sandwich, terms: Iterable[ForceTerm], tables: TraceTables, filtered_flavors: int
    ) -> Slopes:
        assert operator.middle is not None
        modes = self._fluctuations()
        inverse_mean = -operator.after * operator.before
        _, bubble = self._trace(inverse_mean, modes, tables)
        weighed = torch.fft.ifftn(bubble * modes, dim=SPACETIME).real
        # Tr E has −2 Σ P · bubble, and P is a square, which gives another 2.
        gradient = 4 * filtered_flavors * self.coupling * weighed

        # Tr E is linear in 1/S̄, so its slope is the same sum with the slope of 1/S̄.
        ratio = operator.middle * inverse_mean
        trace_slope, _ = self._trace(ratio * inverse_mean, modes, tables)
        log_modulus_slope = -float(ratio.real.sum(dtype=torch.float64))
        gap_slope = -filtered_flavors * trace_slope - 2 * self.model.n_flavors * log_modulus_slope

        for term in terms:
            gradient.add_(self.gradient(operator, term.z, term.x), alpha=-2)
            gap_slope += self.gap_slope(operator, term, flavors=0)
        return Slopes(field=gradient, gap=gap_slope)
