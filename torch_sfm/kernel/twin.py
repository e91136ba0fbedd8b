"""The kernel in torch: for GPUs, double precision and machines with no compiler.

Read this one first, since it describes each method. compiled.py overrides them with their twins in C, and the tests
compare the two.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_sfm.kernel.interface import ForceTerm, PolynomialTerm, Recurrence, Sandwich, Slopes, TraceTables
from torch_sfm.lattice import fourier
from torch_sfm.lattice.fourier import SPACETIME, squared_modulus, unitary_fft, unitary_ifft
from torch_sfm.memory import with_large_pages
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.coupling import spin_bilinear
from torch_sfm.model.kernel_vertex import KernelVertex
from torch_sfm.solvers.gmres import gmres, orthonormalize
from torch_sfm.solvers.polynomial import TERMS
from torch_sfm.solvers.vectors import flat, full_precision, precise_dot

# A basis grows to this multiple of the size that is asked for, so that it rarely has to grow again. On a CPU, memory
# that is never written costs nothing.
_BASIS_GROWTH = 2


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


def _weighted_sum(weights: np.ndarray, spinors: list[Tensor]) -> Tensor:
    """Return the sum of the spinors with the first few weights."""
    total = torch.zeros_like(spinors[0])
    for weight, spinor in zip(weights.tolist(), spinors, strict=False):
        total.add_(spinor, alpha=weight)
    return total


def move_in_torch(
    q: Tensor, p: Tensor, gradient: Tensor, matrix: np.ndarray, overwrite_p: bool
) -> tuple[Tensor, Tensor]:
    """Do the work of `Kernel.move`."""
    (q_q, q_p, q_gradient), (p_q, p_p, p_gradient) = matrix.tolist()
    new_q = (q_q * q).add_(p, alpha=q_p).add_(gradient, alpha=q_gradient)
    new_p = (p.mul_(p_p) if overwrite_p else p_p * p).add_(q, alpha=p_q).add_(gradient, alpha=p_gradient)
    return new_q, new_p


class Kernel:
    """Applies the vertex V = coupling · φ·σ to spinors.

    Its field φ is that of KernelVertex, which is the boson's own only in the paper's model. V lacks the sign
    exp(iQ·r) here, because band y is shifted by Q instead. The phase that makes fermions antiperiodic in τ commutes
    with V, so it never appears.

    Spinors and tables are complex tensors in a layout of the kernel's choice, in which they broadcast against each
    other. Make them with `pack` and `table`. In this class, spinors have the shape (2, N, Lx, Ly), and
    tables (N, Lx, Ly), or that of a spinor if they have two rows.

    The kernel also takes the unitary transforms of the boson field that a force needs. Its modes are in double
    precision, with the shape (components, N, Lx, Ly/2 + 1, 2), whose last axis holds the real and the imaginary part.
    A scale has that shape without its first axis, and the same number for both parts.

    Args:
        model: It gives the lattice and the coupling.
        restart: The most steps in one cycle of GMRES.
        max_iterations: The most applications of the operator in one solve.
    """

    name = "torch"

    def __init__(self, model: SpinFermionModel, restart: int = 12, max_iterations: int = 2000) -> None:
        self.model = model
        self.restart = restart
        self.max_iterations = max_iterations
        self.coupling = KernelVertex(model).coupling
        self.spinor_shape: tuple[int, ...] = (2, *model.lattice_shape)  # A kernel with its own layout changes this.
        self.table_rows = 1 if model.vertex.joins_bands else 2  # Two spins share a table, but two bands do not.
        self._basis: Tensor | None = None

    def basis(self, size: int, keep: int = 0) -> Tensor:
        """Return room for a row of spinors. All solvers share it, since it is most of a run's memory.

        Args:
            size: The fewest spinors that it must hold.
            keep: How many of its first spinors are carried over, if it has to grow.
        """
        if self._basis is None or self._basis.shape[0] < size:
            old = self._basis if keep > 0 else None
            self._basis = None  # If nothing is kept, this frees the old memory before the new is taken.
            shape = (_BASIS_GROWTH * size, *self.spinor_shape)
            self._basis = torch.empty(shape, dtype=self.model.dtype.to_complex(), device=self.model.device)
            with_large_pages(self._basis)
            if old is not None:
                self._basis[:keep] = old[:keep]
        return self._basis

    def forget_basis(self) -> None:
        """Give the basis's memory back. The next solver makes a new one, and writes only as much of it as it needs."""
        self._basis = None

    def sharing_the_machine(self) -> AbstractContextManager[None]:
        """Return a context for a long run, in which a kernel may fit its threads to the load of other programs."""
        return nullcontext()

    def make_real(self, modes: Tensor) -> Tensor:
        """Give modes the symmetry of those of a real field, in place, and return them."""
        return fourier.make_real(modes)

    def to_modes(self, field: Tensor, scale: Tensor) -> Tensor:
        """Return scale · the modes of a field."""
        return torch.view_as_real(fourier.to_modes(field)) * scale

    def from_modes(self, modes: Tensor, scale: Tensor) -> Tensor:
        """Return the field whose modes are scale · modes."""
        scaled = (modes * scale).to(self.model.dtype)
        return fourier.from_modes(torch.view_as_complex(scaled))

    def move(
        self, q: Tensor, p: Tensor, gradient: Tensor, matrix: np.ndarray, overwrite_p: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the coordinates and their momenta after a kick and a drift, which are linear in the three tensors.

        Args:
            q: The coordinates. They are left as they are.
            p: Their momenta.
            gradient: ∂S/∂q.
            matrix: Its first row holds the factors of the three in the new q, and its second those in the new p.
            overwrite_p: Whether the new p may take the memory of the old one.
        """
        return move_in_torch(q, p, gradient, matrix, overwrite_p)

    def squared_length(self, modes: Tensor, origin: Tensor | None = None, weights: Tensor | None = None) -> float:
        """Return the sum of weights · (modes − origin)².

        Args:
            modes: Coordinates or momenta.
            origin: The point from which they are measured. None stands for zero.
            weights: They have the shape of a scale. None stands for 1.
        """
        span = modes if origin is None else modes - origin
        weighted = span if weights is None else weights * span
        return float(torch.dot(span.flatten(), weighted.flatten()))

    def oppose(self, first: Tensor, second: Tensor, old: Tensor, medians: Tensor) -> Tensor:
        """Return in each mode the shorter of two momenta if the old one was long there, and otherwise the longer.

        Args:
            first: A fresh momentum. The result may take its memory.
            second: Another one.
            old: The momentum that the last trajectory left.
            medians: For each mode, the squared length above which it counts as long.
        """
        of_first, of_second, of_old = (momentum.square().sum((0, -1)) for momentum in (first, second, old))
        takes_second = (of_second < of_first) == (of_old > medians)
        return torch.where(takes_second[..., None], second, first)

    def pack(self, spinor: Tensor) -> Tensor:
        """Convert a spinor of shape (2, N, Lx, Ly), in FFT order, to the kernel's layout and precision."""
        return spinor.to(self.model.dtype.to_complex()).contiguous()

    def unpack(self, spinor: Tensor) -> Tensor:
        """Convert a spinor from the kernel's layout to the shape (2, N, Lx, Ly)."""
        return spinor

    def table(self, values: Tensor, padding: complex = 0) -> Tensor:
        """Convert a table to the kernel's layout and precision.

        Args:
            values: They have the shape (N, Lx, Ly), in FFT order. With two `table_rows`, a first axis may hold those.
            padding: The value for any places that the layout has to spare. A table that is divided by must not have 0.
        """
        return self.pack(values)

    def site_table(self, values: Tensor) -> Tensor:
        """Convert values of shape (N, Lx, Ly) in real space to the layout in which `trace` wants them."""
        return self.pack(values)

    def set_field(self, phi: Tensor) -> None:
        """Set the field that V is made of in all later calls."""
        self._phi = phi.to(self.model.dtype)
        self._vertex = Vertex(self.model, self._phi, self.coupling)

    def _scatter(self, sites: Tensor) -> Tensor:
        """Apply V to a spinor in real space, and return the result in Fourier space."""
        return unitary_fft(self._vertex(sites))

    def apply(self, operator: Sandwich, spinor: Tensor, out: Tensor, adjoint: bool = False) -> Tensor:
        """Write operator · spinor into `out`, or operator† · spinor if `adjoint` is set, and return `out`."""
        after, middle, before, diagonal = _adjoint_of(operator) if adjoint else operator
        waves = self._scatter(unitary_ifft(before * spinor))
        if middle is not None:
            waves = self._scatter(unitary_ifft(middle * waves))
        torch.mul(after, waves, out=out)
        if diagonal is not None:
            out.addcmul_(diagonal, spinor)
        return out

    def act(self, operator: Sandwich, spinor: Tensor) -> Tensor:
        """Return operator · spinor, for a spinor of shape (2, N, Lx, Ly) that is not in the kernel's layout."""
        packed = self.pack(spinor)
        return self.unpack(self.apply(operator, packed, torch.empty_like(packed)))

    def solve(self, deviation: Sandwich, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        """Solve (1 + deviation) x = source by GMRES, which overwrites the shared basis.

        Args:
            deviation: The operator's difference from 1.
            source: The right-hand side.
            tolerance: The longest residual allowed, as a share of the source's length.
            adjoint: Whether to take deviation† in its place.

        Returns:
            x, and how often the operator was applied.

        Raises:
            NumericalError: The tolerance was not reached.
        """
        apply_deviation = partial(self.apply, deviation, adjoint=adjoint)
        basis = self.basis(self.restart + 1)[: self.restart + 1]
        return gmres(apply_deviation, source, tolerance, self.max_iterations, basis)

    @full_precision()
    def arnoldi(self, operator: Sandwich, basis: Tensor, steps: int, recurrence: Recurrence, adjoint: bool) -> int:
        """Add one unit vector or more to a basis, and return the index of the newest.

        It stops when `basis` is full, when `recurrence.enough` is reached, or at a NaN. If the basis already
        spans all that the operator can reach, the new vector is zero and its value at −1 is infinite.

        Args:
            operator: Each new vector is made by applying it to the one before.
            basis: A stretch of what `basis()` gives, which holds v_0 to v_steps and has room for more.
            steps: The index of the newest vector so far.
            recurrence: The numbers of the steps so far. Those of the new steps are written into it.
            adjoint: Whether to take operator† in its place.
        """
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

    @full_precision()
    def combine(self, basis: Tensor, weights: np.ndarray, offset: Tensor | None = None) -> Tensor:
        """Return offset + weights @ basis, which is one spinor for each row of weights.

        Args:
            basis: A stretch of what `basis()` gives.
            weights: A real matrix, with a column for each spinor of the basis.
            offset: A spinor that is added to every result.
        """
        rows = flat(basis).view(len(basis), -1)
        combined = rows.new_tensor(weights) @ rows
        spinors = torch.view_as_complex(combined.view(-1, *self.spinor_shape, 2))
        return spinors if offset is None else spinors.add_(offset)

    def gradient(self, operator: Sandwich, left: Tensor, right: Tensor) -> Tensor:
        """Return ∂/∂φ of Re left† · operator · right at fixed tables."""
        after, middle, before, _ = operator
        left = unitary_ifft(after.conj() * left)
        right = unitary_ifft(before * right)
        if middle is None:
            gradient = spin_bilinear(left, right)
        else:  # The field stands in both vertices, and each gives one term.
            gradient = spin_bilinear(left, unitary_ifft(middle * self._scatter(right)))
            gradient += spin_bilinear(unitary_ifft(middle.conj() * self._scatter(left)), right)
        return self.coupling * gradient[self.model.spin_axes]

    def normal(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Return independent real numbers of the standard normal distribution, drawn as floats and kept as doubles."""
        return torch.randn(shape, generator=generator, dtype=torch.float32, device=self.model.device).double()

    def noise(self, generator: torch.Generator) -> Tensor:
        """Return a spinor of complex normal numbers with ⟨|ξ|²⟩ = 1."""
        return complex_noise(self.model, generator, 2)

    def squared_norm(self, spinor: Tensor) -> float:
        """Return spinor† spinor, summed in double precision."""
        return precise_dot(spinor, spinor)

    def scale_by_mean(self, operator: Sandwich, kx: Tensor, self_energy: Tensor, gap: Tensor) -> None:
        """Turn an operator into SchurComplement's E, for the mean S̄ = Kx − Σ − m² Gy.

        Args:
            operator: Its middle must be Gy. Its other three tables are overwritten.
            kx: The table Kx, padded with 1.
            self_energy: The table Σ.
            gap: m².
        """
        after, middle, before, diagonal = operator
        assert middle is not None and diagonal is not None
        shift = torch.addcmul(self_energy, middle, gap)
        mean = kx - shift  # S̄
        before.copy_(squared_modulus(mean) ** -0.25)  # 1/A, with A = |S̄|^½
        torch.div(shift, mean, out=diagonal)
        torch.reciprocal(-mean * before, out=after)  # −1/B, with B = S̄/A

    def gap_slope(self, operator: Sandwich, term: ForceTerm, flavors: int) -> float | Tensor:
        """Return ∂/∂m² of −2 Re z† S̃ x − 2 · flavors · Σ log|S̄|, at fixed x and z.

        Args:
            operator: SchurComplement's E, so that S̃ = 1 + E.
            term: It gives x and z.
            flavors: The weight of the logarithm. With 0, only the term's own slope is left.
        """
        assert operator.middle is not None
        # S̃ = B⁻¹ S A⁻¹ depends on m² only through A and B. The slope of log S̄ is ratio = −Gy/S̄, so that of log A is
        # Re ratio / 2, and that of log B is ratio − Re ratio / 2.
        ratio = operator.after * operator.before * operator.middle
        overlap = (term.t_dagger_z.conj() * term.x).real
        from_a_and_logarithm = ratio.real * (overlap - flavors)
        from_b = (term.z.conj() * (2 * ratio - ratio.real) * term.t_x).real
        return (from_a_and_logarithm + from_b).sum(dtype=torch.float64)

    def _polynomial_side(
        self, operator: Sandwich, start: Tensor, weights: np.ndarray, adjoint: bool
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return the spinors of the terms on one side of `Polynomials`, and their images."""
        images = [start]
        while len(images) < weights.shape[1] - TERMS:
            images.append(self.apply(operator, images[-1], torch.empty_like(start), adjoint))
        spinors = []
        for row in weights:
            spinors.append(_weighted_sum(row, images))
            images.append(self.apply(operator, spinors[-1], torch.empty_like(start), adjoint))
        return spinors, images[-TERMS:]

    def _force_terms(self, operator: Sandwich, term: PolynomialTerm) -> Iterator[ForceTerm]:
        all_x, x_images = self._polynomial_side(operator, term.source, term.polynomials.right, adjoint=False)
        xi = term.source + _weighted_sum(term.polynomials.xi_weights, x_images)
        all_z, z_images = self._polynomial_side(operator, xi, term.polynomials.left, adjoint=True)
        for x, x_image, z, z_image in zip(all_x, x_images, all_z, z_images, strict=True):
            yield ForceTerm(x=x, t_x=x + x_image, z=z, t_dagger_z=z + z_image)

    def _fluctuations(self) -> Tensor:
        """Return the modes of coupling · φ without the uniform one. Their squares, summed over components, are P(q)."""
        modes = self.coupling * torch.fft.fftn(self._phi, dim=SPACETIME, norm="forward")
        modes[:, 0, 0, 0] = 0
        return modes

    @staticmethod
    def _trace(inverse_mean: Tensor, modes: Tensor, tables: TraceTables) -> tuple[Tensor, Tensor]:
        """Return Re Tr E from 1/S̄ and the field's `_fluctuations`, and the bubble that went into it.

        The bubble is the part of Re Σ_k Gy(k − q) · inverse_mean(k) that is even in q. It is a product in real space.
        """
        product = tables.gy_sites * torch.fft.ifftn(inverse_mean, norm="forward")
        bubble = torch.fft.fftn(product.real).real
        terms = (tables.self_energy * inverse_mean).real - squared_modulus(modes).sum(0) * bubble
        return 2 * terms.sum(dtype=torch.float64), bubble  # The factor 2 counts the spins.

    def trace(self, operator: Sandwich, tables: TraceTables) -> float:
        """Return Re Tr E, summed in double precision. The operator must be SchurComplement's E."""
        return float(self._trace(-operator.after * operator.before, self._fluctuations(), tables)[0])

    def filtered_slopes(
        self,
        operator: Sandwich,
        terms: Iterable[ForceTerm] | PolynomialTerm,
        tables: TraceTables,
        filtered_flavors: int,
    ) -> Slopes:
        """Return the slopes of −2 Σ Re z† S̃ x − filtered_flavors · Re Tr E − 2 Nf Σ log|S̄|.

        Args:
            operator: SchurComplement's E, so that S̃ = 1 + E.
            terms: The first sum runs over these. Their x and z are held fixed. Polynomials give two of them.
            tables: The parts of Tr E that do not depend on the field.
            filtered_flavors: How many of the model's Nf flavors have Tr E in their action.
        """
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
        log_modulus_slope = -ratio.real.sum(dtype=torch.float64)
        gap_slope = -filtered_flavors * trace_slope - 2 * self.model.n_flavors * log_modulus_slope

        for term in self._force_terms(operator, terms) if isinstance(terms, PolynomialTerm) else terms:
            gradient.add_(self.gradient(operator, term.z, term.x), alpha=-2)
            gap_slope += self.gap_slope(operator, term, flavors=0)
        return Slopes(field=gradient, gap=gap_slope)
