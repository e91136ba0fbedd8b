"""The pseudofermions of SchurAction: one kind that carries two flavors, and one that carries a single flavor.

They work with the operator T = 1 + E of a SchurComplement, on its present field.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from torch_sfm.fermions.actions.base import ENERGY_ERROR
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.kernel.interface import ForceTerm
from torch_sfm.solvers.arnoldi import WEIGHTS, InverseRoot, Space
from torch_sfm.solvers.vectors import real_dot

APPROXIMATION_ERROR = 1e-7  # the relative error allowed in a root, in the heat bath and in the action
_ENERGY_MARGIN = 10  # an energy's solve aims at a residual that is smaller than ENERGY_ERROR by this factor
# A force's second solve may be looser by this factor, since its error enters the force once and the first one's twice.
_DUAL_SLACK = 3


def spectrum_record(eigenvalues: np.ndarray) -> dict[str, float]:
    """Return what is logged of T's eigenvalues: their least and greatest modulus, and their widest angle in degrees."""
    moduli = abs(eigenvalues)
    angles = abs(np.angle(eigenvalues, deg=True))
    return {
        "spectrum_low": float(moduli.min()),
        "spectrum_high": float(moduli.max()),
        "spectrum_angle": float(angles.max()),
    }


def failed_spectrum_record() -> dict[str, float]:
    """Return what is logged if a root's heat bath fails. Its angle makes the action change to the safe root."""
    return {"spectrum_low": 0, "spectrum_high": 0, "spectrum_angle": 180}


class Flavors(ABC):
    """One pseudofermion ϕ, which carries the determinant of one flavor or more.

    Its action is |ξ|², where ξ is linear in ϕ, so the heat bath draws ξ as a white noise and finds ϕ from it.
    An error of length r in ξ shifts the action by about r on a lattice of any size, since the two are uncorrelated.
    In the methods, `source` is ϕ, which is the right-hand side of the solves.

    Args:
        complement: The operator T.
        max_iterations: The most iterations of one solve.
        count: A function that is told, after each solve, how often it applied T.
    """

    def __init__(self, complement: SchurComplement, max_iterations: int, count: Callable[[int], None]) -> None:
        self.complement = complement
        self.kernel = complement.kernel
        self.count = count
        self.max_iterations = max_iterations
        self.watched: dict[str, float] = {}  # what the latest heat bath saw of the spectrum

    @abstractmethod
    def heat_bath(self, noise: Tensor) -> tuple[Tensor, float]:
        """Return the ϕ that belongs to the white noise ξ, and its action."""

    @abstractmethod
    def energy(self, source: Tensor) -> tuple[float, Tensor | None]:
        """Return the action of ϕ, and ξ if it is wanted for overrelaxation, or else None."""

    @abstractmethod
    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """Yield terms that add up to the action's change under a small change of T, to this relative `tolerance`."""


class Pair(Flavors):
    """The pseudofermion of two flavors, with ξ = T⁻¹ϕ. Its integral gives |det T|²."""

    def _solve(self, source: Tensor, tolerance: float, adjoint: bool = False) -> Tensor:
        solution, iterations = self.complement.solve(source, tolerance, adjoint)
        self.count(iterations)
        return solution

    def heat_bath(self, noise: Tensor) -> tuple[Tensor, float]:
        return self.complement.apply(noise), self.kernel.squared_norm(noise)

    def energy(self, source: Tensor) -> tuple[float, Tensor]:
        residual = ENERGY_ERROR / _ENERGY_MARGIN
        source_norm = math.sqrt(self.kernel.squared_norm(source))
        noise = self._solve(source, tolerance=residual / max(source_norm, residual))
        return self.kernel.squared_norm(noise), noise

    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        xi = self._solve(source, tolerance)
        # |ξ|² changes by −2 Re z† δT ξ, where T† z = ξ.
        z = self._solve(xi, _DUAL_SLACK * tolerance, adjoint=True)
        yield ForceTerm(x=xi, t_x=source, z=z, t_dagger_z=xi)


class DirectRoot(Flavors):
    """The pseudofermion of one flavor, with ξ = T^−½ϕ.

    It is faster than HermitianRoot, since the eigenvalues of T lie much closer to 1 than those of T†T. But this root
    exists only while none of them lies on the negative axis.
    """

    def __init__(self, complement: SchurComplement, max_iterations: int, count: Callable[[int], None]) -> None:
        super().__init__(complement, max_iterations, count)
        # A force needs the bases of T and of T† at the same time, so each has a solver with its own memory.
        self._solver = InverseRoot(max_iterations)
        self._adjoint_solver = InverseRoot(max_iterations)

    def _solve(self, source: Tensor, goal: float, error: float, adjoint: bool = False) -> Space:
        solver = self._adjoint_solver if adjoint else self._solver
        space = solver.solve(
            lambda vector, out: self.kernel.apply(self.complement.deviation, vector, out, adjoint), source, goal, error
        )
        self.count(len(space.eigenvalues))
        return space

    def heat_bath(self, noise: Tensor) -> tuple[Tensor, float]:
        self.watched = failed_spectrum_record()  # this stands if the solve raises
        space = self._solve(noise, ENERGY_ERROR / _ENERGY_MARGIN, APPROXIMATION_ERROR)
        self.watched = spectrum_record(space.eigenvalues)
        inverse_root = WEIGHTS @ space.solutions
        source = space.source_plus_change(space.hessenberg @ inverse_root, noise)  # ϕ = T^½ ξ = T · T^−½ ξ
        return source, self.kernel.squared_norm(noise)

    def energy(self, source: Tensor) -> tuple[float, Tensor]:
        space = self._solve(source, ENERGY_ERROR / _ENERGY_MARGIN, APPROXIMATION_ERROR)
        noise = space.source_plus_change(WEIGHTS @ space.solutions, source)
        return self.kernel.squared_norm(noise), noise

    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """Yield the force as a few terms. Each pole has one, but a few combinations of them carry nearly all of it."""
        goal = tolerance * math.sqrt(real_dot(source, source))
        right = self._solve(source, goal, tolerance)
        noise = right.source_plus_change(WEIGHTS @ right.solutions, source)
        left = self._solve(noise, _DUAL_SLACK * goal, tolerance, adjoint=True)

        # The sum over the poles couples the two bases. Its largest singular vectors are those combinations.
        coupling = (left.solutions.T * WEIGHTS) @ right.solutions
        left_vectors, sizes, right_vectors = np.linalg.svd(coupling, full_matrices=False)
        rank = max(int(np.count_nonzero(sizes > tolerance * sizes[0])), 1)
        x_weights = right_vectors[:rank]
        z_weights = (left_vectors * sizes).T[:rank]
        x = right.vectors(x_weights, source)
        t_x = right.vectors(x_weights @ right.hessenberg.T, source)
        z = left.vectors(z_weights, source)
        t_dagger_z = left.vectors(z_weights @ left.hessenberg.T, source)
        for term in zip(x, t_x, z, t_dagger_z, strict=True):
            yield ForceTerm(*term)
