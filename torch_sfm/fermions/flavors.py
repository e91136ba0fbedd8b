"""Pseudofermions for the complement T, on its present field: for two flavors, and for one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from torch_sfm.fermions.action import ENERGY_ERROR
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.kernel.interface import ForceTerm
from torch_sfm.solvers.arnoldi import WEIGHTS, InverseRoot, Space
from torch_sfm.solvers.vectors import real_dot

APPROXIMATION_ERROR = 1e-7  # of a root; relative, in the heat bath and in the action
_ENERGY_MARGIN = 10
_DUAL_SLACK = 3  # the first solve's error enters the force twice, and the second's once


class Flavors(ABC):
    """One pseudofermion, whose action is |ξ|² for a white noise ξ.

    A residual r shifts that by about |r| at any size, since ξ is white.
    """

    def __init__(self, complement: SchurComplement, max_iterations: int, count: Callable[[int], None]) -> None:
        """`count` is told how often each solve applied T."""
        self.complement, self.kernel, self.count = complement, complement.kernel, count
        self.max_iterations = max_iterations
        self.watched: dict[str, float] = {}  # as of the latest heat bath

    @abstractmethod
    def heat_bath(self, noise: Tensor) -> tuple[Tensor, float]:
        """ϕ, and its action."""

    @abstractmethod
    def energy(self, source: Tensor) -> tuple[float, Tensor | None]:
        """The action, and ξ if that was found on the way."""

    @abstractmethod
    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]: ...


class Pair(Flavors):
    """ξ = T⁻¹ϕ."""

    def _solve(self, source: Tensor, tolerance: float, adjoint: bool = False) -> Tensor:
        solution, iterations = self.complement.solve(source, tolerance, adjoint)
        self.count(iterations)
        return solution

    def heat_bath(self, noise: Tensor) -> tuple[Tensor, float]:
        return self.complement.apply(noise), self.kernel.squared_norm(noise)

    def energy(self, source: Tensor) -> tuple[float, Tensor]:
        residual = ENERGY_ERROR / _ENERGY_MARGIN
        noise = self._solve(source, residual / max(math.sqrt(self.kernel.squared_norm(source)), residual))
        return self.kernel.squared_norm(noise), noise

    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        xi = self._solve(source, tolerance)
        yield ForceTerm(xi, source, self._solve(xi, _DUAL_SLACK * tolerance, adjoint=True), xi)


class DirectRoot(Flavors):
    """ξ = T^−½ϕ, for one flavor. T's eigenvalues lie much closer to 1 than T†T's, but must avoid the negative axis."""

    def __init__(self, complement: SchurComplement, max_iterations: int, count: Callable[[int], None]) -> None:
        super().__init__(complement, max_iterations, count)
        self._solvers = InverseRoot(max_iterations), InverseRoot(max_iterations)

    def _solve(self, source: Tensor, goal: float, error: float, adjoint: bool = False) -> Space:
        space = self._solvers[adjoint].solve(
            lambda vector, out: self.kernel.apply(self.complement.deviation, vector, out, adjoint), source, goal, error
        )
        self.count(len(space.eigenvalues))
        return space

    def heat_bath(self, noise: Tensor) -> tuple[Tensor, float]:
        self.watched = {"spectrum_low": 0, "spectrum_high": 0, "spectrum_angle": 180}  # if the solve fails
        space = self._solve(noise, ENERGY_ERROR / _ENERGY_MARGIN, APPROXIMATION_ERROR)
        moduli, angles = abs(space.eigenvalues), abs(np.angle(space.eigenvalues, deg=True))
        self.watched = dict(zip(self.watched, map(float, (moduli.min(), moduli.max(), angles.max())), strict=True))
        source = space.source_plus_change(space.hessenberg @ (WEIGHTS @ space.solutions), noise)
        return source, self.kernel.squared_norm(noise)

    def energy(self, source: Tensor) -> tuple[float, Tensor]:
        space = self._solve(source, ENERGY_ERROR / _ENERGY_MARGIN, APPROXIMATION_ERROR)
        noise = space.source_plus_change(WEIGHTS @ space.solutions, source)
        return self.kernel.squared_norm(noise), noise

    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """Each pole has a term, but a few combinations of them carry all that the tolerance asks for."""
        goal = tolerance * math.sqrt(real_dot(source, source))
        right = self._solve(source, goal, tolerance)
        noise = right.source_plus_change(WEIGHTS @ right.solutions, source)
        left = self._solve(noise, _DUAL_SLACK * goal, tolerance, adjoint=True)
        z, sizes, x = np.linalg.svd((left.solutions.T * WEIGHTS) @ right.solutions, full_matrices=False)
        rank = max(int((sizes > tolerance * sizes[0]).sum()), 1)
        z, x = (z * sizes).T[:rank], x[:rank]
        parts = (right, x), (right, x @ right.hessenberg.T), (left, z), (left, z @ left.hessenberg.T)
        for term in zip(*(space.vectors(weights, source) for space, weights in parts), strict=True):
            yield ForceTerm(*term)
