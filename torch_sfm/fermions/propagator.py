"""D⁻¹ by way of the scaled matrix 1 + E."""

from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.fermions.matrices.base import ScaledMatrix
from torch_sfm.fermions.solver import Legs, Solver
from torch_sfm.model import SpinFermionModel


class Propagator:
    """Solves the fermions' equation D(φ) x = b on one field, at a cost that is linear in the lattice.

    Its spinors have the shape (2, 2, N, L, Ly): band, spin, frequency, kx and ky. They hold the amplitudes of the waves
    exp(iθτ + ik·r), in FFT order. In an observable, `chain.propagator(phi)` makes one.

    Args:
        model: Its `D` is the matrix.
        phi: The field. It is copied, so the propagator stays with this field whatever happens later.
        tolerance: The relative residual of each solve.
        complement: The model's `Solver`, such as `chain.solver`, to save the memory of another. None makes a new one.

    Examples:
        >>> import torch
        >>> from torch_sfm import SpinFermionModel
        >>> from torch_sfm.observables import phase_noise, to_sites
        >>> model = SpinFermionModel(L=4, beta=0.4)
        >>> phi = torch.ones(model.field_shape)
        >>> source = phase_noise(model, torch.Generator())
        >>> solution = Propagator(model, phi).solve(source)
        >>> torch.allclose(model.D(phi, to_sites(solution)), to_sites(source), atol=1e-3)
        True
    """

    def __init__(
        self,
        model: SpinFermionModel,
        phi: Tensor,
        tolerance: float = 1e-5,
        complement: Solver | ScaledMatrix | None = None,
    ) -> None:
        solver = complement.solver if isinstance(complement, ScaledMatrix) else complement or Solver(model)
        is_same_model = model is solver.model or model.description == solver.model.description
        require(is_same_model, "the propagator's solver belongs to another model: use chain.propagator(phi)")
        self.model = solver.model
        self.tolerance = tolerance
        self.iterations = 0
        self.complement = solver.on(phi.clone())

    def solve(self, source: Tensor, adjoint: bool = False) -> Tensor:
        """Return D⁻¹ times a spinor.

        Args:
            source: The spinor, on the waves.
            adjoint: Whether to take (D†)⁻¹ in place of D⁻¹.
        """
        require(
            source.shape == (2, 2, *self.model.lattice_shape),
            f"a spinor has the shape {(2, 2, *self.model.lattice_shape)}, not {tuple(source.shape)}",
        )
        if self.model.slices.keeps_vertex:
            return self.solve_kernel_matrix(source, adjoint)
        return self._solve_between_legs(source, adjoint)

    def green(self, source: Tensor, adjoint: bool = False) -> Tensor:
        """Return the Green function 𝒢 times a spinor: the shift τ → τ+1, and then D⁻¹. It takes one solve.

        𝒢(τ, τ′) is ⟨c(τ) c†(τ′)⟩ on this field, ordered in time. At equal times c stands to the left.

        Args:
            source: The spinor, on the waves.
            adjoint: Whether to take 𝒢† in place of 𝒢.
        """
        shift = self.model.shift_eigenvalues().to(self.model.dtype.to_complex())
        if adjoint:
            return self.solve(source, adjoint=True).mul_(shift.conj())
        return self.solve(shift * source)

    def solve_kernel_matrix(self, source: Tensor, adjoint: bool = False) -> Tensor:
        """Return (K + V)⁻¹ times a spinor. The kernel's matrix K + V is D only with linear slices.

        Args:
            source: The spinor, on the waves.
            adjoint: Whether to take the adjoint of that inverse.
        """
        solution, iterations = self.complement.solve_kernel_matrix(source, self.tolerance, adjoint)
        self.iterations += iterations
        return solution

    @property
    def legs(self) -> Legs:
        """The tables around the vertex in D⁻¹, each of shape (2, 1, N, L, Ly)."""
        return self.complement.solver.legs

    def _solve_between_legs(self, source: Tensor, adjoint: bool) -> Tensor:
        free, out, into = self.legs
        if adjoint:
            free, out, into = free.conj(), into.conj(), out.conj()
        source = source.to(free.dtype)
        wave = into * source
        wave -= self.solve_kernel_matrix(self.complement.apply_vertex(wave), adjoint)
        return (free * source).sub_(self.complement.apply_vertex(wave).mul_(out))

    def mean_field(self) -> Tensor:
        """Return the diagonal of D⁻¹ for the uniform part of the field alone, of shape (2, 1, N, L, Ly)."""
        kinetic = self.model.kinetic_eigenvalues()[:, None]
        self_energy = self.complement.mean_self_energy()[:, None]
        dtype = self.model.dtype.to_complex()
        free, out, into = self.legs
        return free + out * (self_energy / (1 - self_energy / kinetic)).to(dtype) * into
