"""The paper's action, ζ†(DD†)⁻¹ζ."""

from typing import Literal

import torch
from torch import Tensor

from torch_sfm.errors import NumericalError, require
from torch_sfm.fermions.actions.base import ENERGY_ERROR, FermionAction, Pseudofermions, check_solver_settings
from torch_sfm.fermions.matrices.schur import shift_band_y, shifted_kinetic
from torch_sfm.fermions.propagator import Propagator
from torch_sfm.fermions.solver import SolverSettings
from torch_sfm.kernel.twin import Vertex, complex_noise
from torch_sfm.lattice.fourier import squared_modulus, unitary_fft, unitary_ifft
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.coupling import spin_bilinear
from torch_sfm.model.kernel_vertex import KernelVertex
from torch_sfm.solvers.cg import conjugate_gradient
from torch_sfm.solvers.vectors import real_dot

_MAX_REFINEMENTS = 12
_REFINEMENT_TOLERANCE = 0.03  # a correction may be rough, since the next round corrects it in turn


class FourierMatrix:
    """The kernel's matrix K + V on one field, for spinors in Fourier space with band y shifted by Q.

    There K and the preconditioner are tables, so an iteration of CG takes four transforms, not six.
    """

    def __init__(self, model: SpinFermionModel, kinetic: Tensor, phi: Tensor) -> None:
        self.phi = phi
        self.kinetic = kinetic
        self.kinetic_dagger = kinetic.conj().resolve_conj()
        mapping = KernelVertex(model)
        field = mapping.field(phi)
        self.vertex = Vertex(model, field.to(kinetic.real.dtype), mapping.coupling)
        self.vertex_action = mapping.action(phi, field)

    def __call__(self, waves: Tensor, dagger: bool = False) -> Tensor:
        """Return the matrix, or its adjoint if `dagger`, times a spinor in Fourier space."""
        sites = unitary_ifft(waves)
        mixed = torch.empty_like(sites)
        self.vertex(sites[0], out=mixed[1])
        self.vertex(sites[1], out=mixed[0])
        return unitary_fft(mixed).addcmul_(self.kinetic_dagger if dagger else self.kinetic, waves)

    def normal(self, waves: Tensor) -> Tensor:
        """Return DD† times a spinor in Fourier space, where D is this matrix."""
        return self(self(waves, dagger=True))


class PaperAction(FermionAction):
    """The action of Lunts, Albergo and Lindsey, which leaves the whole determinant to pseudofermions.

    Each pair of flavors has one pseudofermion ζ = Dξ, made from a white noise ξ, with the action ζ†(DD†)⁻¹ζ. So the
    number of flavors must be even. It is far slower than the default action, and serves as the baseline of the
    benchmarks.

    Args:
        tolerance: The relative residual of the force's solves. It bears on the acceptance, not on exactness.
        preconditioner: Whether conjugate gradients are sped up with the inverse of the free matrix, (KK†)⁻¹.
        max_iterations: The most iterations of one solve.
        solver: "cg" is the paper's conjugate gradients. "gmres" makes the same chain with the fast solver of
            SchurAction, so that this action's forces can be counted without the wait.
    """

    def __init__(
        self,
        tolerance: float = 1e-4,
        preconditioner: bool = True,
        max_iterations: int = 20_000,
        solver: Literal["cg", "gmres"] = "cg",
    ) -> None:
        check_solver_settings(tolerance, max_iterations)
        require(solver in ("cg", "gmres"), f"solver is {solver!r}: use cg or gmres")
        self.tolerance = float(tolerance)
        self.preconditioner = preconditioner
        self.max_iterations = max_iterations
        self.solver = solver

    def bind(self, model: SpinFermionModel) -> None:
        super().bind(model)
        require(
            model.n_flavors % 2 == 0,
            f"model.n_flavors is {model.n_flavors}: the paper's action needs an even number; use the default one",
        )
        require(
            model.vertex.joins_bands,
            f"model.coupling is {model.vertex.name}: sampler.action=paper is for the spin only; use the default action",
        )
        self._pairs = model.n_flavors // 2
        self._exact_kinetic = shifted_kinetic(model)[:, None]
        self._kinetic = self._exact_kinetic.to(model.dtype.to_complex())
        self._free_inverse = (1 / squared_modulus(self._exact_kinetic)).to(self._kinetic.dtype)

    @property
    def solver_settings(self) -> SolverSettings | None:
        return SolverSettings(max_iterations=self.max_iterations) if self.solver == "gmres" else None

    def _solve(self, matrix: FourierMatrix, source: Tensor, tolerance: float) -> Tensor:
        """Return (DD†)⁻¹ source, to this relative residual."""
        source = source.to(self._kinetic.dtype)
        if self.solver == "gmres":
            inverse = Propagator(self.model, matrix.phi, tolerance, self.fast_solver)
            once = inverse.solve_kernel_matrix(shift_band_y(self.model.lattice, source))
            solution = shift_band_y(self.model.lattice, inverse.solve_kernel_matrix(once, adjoint=True))
            iterations = inverse.iterations
        else:
            smooth = self._free_inverse.mul if self.preconditioner else lambda residual: residual
            solution, iterations = conjugate_gradient(matrix.normal, source, tolerance, self.max_iterations, smooth)
        self.solves += 1
        self.iterations += iterations
        return solution

    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        exact = FourierMatrix(self.model, self._exact_kinetic, phi)
        noise = complex_noise(self.model, generator, self._pairs, 2, 2).to(torch.complex128)
        return [exact(xi) for xi in noise], real_dot(noise, noise) + exact.vertex_action

    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        matrix = FourierMatrix(self.model, self._kinetic, phi)
        exact = FourierMatrix(self.model, self._exact_kinetic, phi)
        return sum(self._quadratic_form(matrix, exact, source) for source in pseudofermions) + exact.vertex_action

    def _quadratic_form(self, matrix: FourierMatrix, exact: FourierMatrix, source: Tensor) -> float:
        """Return ζ†(DD†)⁻¹ζ to within ENERGY_ERROR, by solves with `matrix` and residuals from the double `exact`.

        For any x with the residual r = ζ − DD†x, it equals x†(ζ + r) + r†(DD†)⁻¹r. The solution x is refined until the
        last term is small.
        """
        solution = self._solve(matrix, source, self.tolerance).to(source.dtype)
        for _ in range(_MAX_REFINEMENTS):
            residual = source - exact.normal(solution)
            correction = self._solve(matrix, residual, _REFINEMENT_TOLERANCE).to(source.dtype)
            last_term = real_dot(residual, correction)
            if abs(last_term) < ENERGY_ERROR:
                return real_dot(solution, source + residual) + last_term
            solution += correction
        raise NumericalError("the action did not settle under refinement; use run.precision=double")

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions) -> Tensor:
        matrix = FourierMatrix(self.model, self._kinetic, phi)
        mapping = KernelVertex(self.model)
        gradient = torch.zeros_like(phi, dtype=self.model.dtype)
        for source in pseudofermions:
            solution = self._solve(matrix, source, self.tolerance)
            # With x = (DD†)⁻¹ζ, the action changes by −2 Re x† δD D†x, and δD joins each band to the other.
            left = unitary_ifft(solution)
            right = unitary_ifft(matrix(solution, dagger=True))
            bilinear = spin_bilinear(left[0], right[1]) + spin_bilinear(left[1], right[0])
            gradient.sub_(bilinear[self.model.spin_axes], alpha=2 * mapping.coupling)
        return mapping.pull_back(phi, gradient)
