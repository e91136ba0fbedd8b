"""The kinds of pseudofermion that work on the scaled matrix 1 + E."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from torch_sfm.errors import NumericalError
from torch_sfm.fermions import krylov
from torch_sfm.fermions.actions.base import ENERGY_ERROR
from torch_sfm.fermions.krylov import Expansion
from torch_sfm.fermions.matrices.base import ScaledMatrix
from torch_sfm.kernel.interface import ForceTerm
from torch_sfm.solvers.filter import Filter

_ENERGY_MARGIN = 10  # an energy's solve aims at a residual that is smaller than ENERGY_ERROR by this factor
# A force's second solve may be looser by this factor, since its error enters the force once and the first one's twice.
_DUAL_SLACK = 3

# An error of length r in ξ shifts |ξ|² by about r, since ξ is white. The expansion's true error is about 0.4 of its
# estimate, so with this goal the two ends of a trajectory stay within a third of ENERGY_ERROR.
_GOAL_PER_ENERGY_ERROR = 0.4
_SMALL_LATTICE = 40_000  # sites; with fewer, the goal shrinks in proportion to |ξ|
_LEFT_SLACK = 2  # a force's second expansion may be this much looser: its error enters once, and that of ξ twice
_INVERSE_SLACK = 3  # `tolerance` is meant for f, whose error is about a third of that of an inverse in the same basis
_TERMS_AT_ONCE = 2  # a force seldom needs more, and each takes the memory of four spinors


def spectrum_record(low: float, high: float, angle: float) -> dict[str, float]:
    """Return what is logged of eigenvalues: their least and greatest modulus, and their widest angle in degrees."""
    return {"spectrum_low": float(low), "spectrum_high": float(high), "spectrum_angle": float(angle)}


class Flavors(ABC):
    """One pseudofermion ζ, which carries the determinant of one flavor or more.

    Its action is |ξ|², where ξ is linear in ζ, so the heat bath draws ξ as a white noise and finds ζ from it.
    An error of length r in ξ shifts the action by about r on a lattice of any size, since the two are uncorrelated.
    In the methods, `scaled` is 1 + E on the boson's field, and `source` is ζ, the right-hand side of the solves.

    Args:
        count: A function that is told, after each solve, how often it applied E.
    """

    def __init__(self, count: Callable[[int], None]) -> None:
        self.count = count
        self.watched: dict[str, float] = {}  # what the latest heat bath saw of the spectrum

    @abstractmethod
    def heat_bath(self, scaled: ScaledMatrix, noise: Tensor) -> tuple[Tensor, float]:
        """Return the ζ that belongs to the white noise ξ, and its action."""

    @abstractmethod
    def energy(self, scaled: ScaledMatrix, source: Tensor) -> tuple[float, Tensor | None]:
        """Return the action of ζ, and ξ if that was found on the way, or else None."""

    @abstractmethod
    def force_terms(self, scaled: ScaledMatrix, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """Yield terms that add up to the action's change under a small change of E, to this relative `tolerance`."""


class Pair(Flavors):
    """The pseudofermion of two determinants, with ξ = (1 + E)⁻¹ζ. Its integral gives |det(1 + E)|²."""

    def _solve(self, scaled: ScaledMatrix, source: Tensor, tolerance: float, adjoint: bool = False) -> Tensor:
        solution, iterations = scaled.solve(source, tolerance, adjoint)
        self.count(iterations)
        return solution

    def heat_bath(self, scaled: ScaledMatrix, noise: Tensor) -> tuple[Tensor, float]:
        return scaled.apply(noise), scaled.kernel.squared_norm(noise)

    def energy(self, scaled: ScaledMatrix, source: Tensor) -> tuple[float, Tensor]:
        residual = ENERGY_ERROR / _ENERGY_MARGIN
        source_norm = math.sqrt(scaled.kernel.squared_norm(source))
        noise = self._solve(scaled, source, tolerance=residual / max(source_norm, residual))
        return scaled.kernel.squared_norm(noise), noise

    def force_terms(self, scaled: ScaledMatrix, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        xi = self._solve(scaled, source, tolerance)
        # |ξ|² changes by −2 Re z† δE ξ, where (1 + E†) z = ξ.
        z = self._solve(scaled, xi, _DUAL_SLACK * tolerance, adjoint=True)
        yield ForceTerm(x=xi, t_x=source, z=z, t_dagger_z=xi)


def _energy_goal(scaled: ScaledMatrix) -> float:
    """Return the length of the error that is allowed in ξ, in a heat bath or an energy.

    It is less on a small lattice, where the full error would show beside a far smaller ΔH, and steps are cheap.
    """
    smallness = min(math.prod(scaled.model.lattice_shape) / _SMALL_LATTICE, 1)
    return ENERGY_ERROR * _GOAL_PER_ENERGY_ERROR * math.sqrt(smallness)


class FilteredFlavors(Flavors):
    """A pseudofermion with ξ = f(E)ζ, for a filter f whose power is half the number of its determinants.

    An odd number takes a root of 1 + E. That is faster than HermitianRoot, since the eigenvalues lie much closer to 1.
    But it exists only while none of them lies on the negative axis.
    """

    def __init__(self, count: Callable[[int], None], f: Filter) -> None:
        super().__init__(count)
        self.f = f

    def heat_bath(self, scaled: ScaledMatrix, noise: Tensor) -> tuple[Tensor, float]:
        if self.f.takes_root:
            # This stands if the expansion raises, and its angle then makes the action change to the safe root.
            self.watched = spectrum_record(0, 0, angle=180)
        expansion = krylov.expand(scaled, noise, self.f.inverse, _energy_goal(scaled))  # ζ = f(E)⁻¹ξ
        self.count(expansion.steps)
        if self.f.takes_root:
            eigenvalues = 1 + np.linalg.eigvals(expansion.matrix)
            angles = abs(np.angle(eigenvalues, deg=True))
            self.watched = spectrum_record(abs(eigenvalues).min(), abs(eigenvalues).max(), angles.max())
        return expansion.result(noise), expansion.norm**2

    def energy(self, scaled: ScaledMatrix, source: Tensor) -> tuple[float, Tensor]:
        expansion = krylov.expand(scaled, source, self.f, _energy_goal(scaled))
        self.count(expansion.steps)
        noise = expansion.result(source)
        return scaled.kernel.squared_norm(noise), noise

    def expansions(self, scaled: ScaledMatrix, source: Tensor, tolerance: float) -> tuple[Expansion, Expansion]:
        """Return the two bases that a force needs: that of E† from ξ, and that of E from ζ."""
        goal = tolerance * math.sqrt(scaled.kernel.squared_norm(source))
        right = krylov.expand(scaled, source, self.f, goal)
        self.count(right.steps)
        noise = right.result(source)
        left = krylov.expand(scaled, noise, self.f, _LEFT_SLACK * goal, adjoint=True, start=right.end)
        self.count(left.steps)
        return left, right

    def force_terms(self, scaled: ScaledMatrix, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """Yield the action's change 2 Re ξ† δf(E) ζ, as a few terms that are each linear in δE."""
        left, right = self.expansions(scaled, source, tolerance)
        coupling = self.f.coupling(left.matrix, right.matrix)
        if coupling is None:
            raise NumericalError("the filter did not converge: 1 + E has an eigenvalue on the negative axis")

        # Every pair of basis vectors has a term, but the coupling's first singular vectors carry nearly all of it.
        left_vectors, sizes, right_vectors = np.linalg.svd(coupling, full_matrices=False)
        n_terms = max(int(np.count_nonzero(sizes > tolerance)), 1)
        all_x = right.norm * right_vectors[:n_terms]
        all_z = -left.norm * (sizes * left_vectors).T[:n_terms]
        for first in range(0, n_terms, _TERMS_AT_ONCE):
            x, t_x = right.with_images(all_x[first : first + _TERMS_AT_ONCE])
            z, t_dagger_z = left.with_images(all_z[first : first + _TERMS_AT_ONCE])
            yield from map(ForceTerm, x, t_x, z, t_dagger_z)

    def mean_force_terms(self, scaled: ScaledMatrix, noise: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """Return terms that have the same mean as `force_terms` after a heat bath, but need no heat bath.

        That mean is 2 Re Tr g(E) δE, with g = f′/f. The white noise ξ estimates it as Re ξ† [g(E) δE + δE g(E)] ξ.
        One of those two products alone would have twice the variance.
        """
        goal = _INVERSE_SLACK * tolerance * math.sqrt(scaled.kernel.squared_norm(noise))
        # A term stands for −2 Re z† δE x, which is why z gets the factor −½.
        x, t_x = self._with_log_slope(scaled, noise, goal, adjoint=False, factor=1)
        z, t_dagger_z = self._with_log_slope(scaled, noise, goal, adjoint=True, factor=-1 / 2)
        # Both sides hold ξ and then g ξ. One is reversed, so that each ξ meets the other side's g ξ.
        return map(ForceTerm, x, t_x, z.unbind()[::-1], t_dagger_z.unbind()[::-1])

    def _with_log_slope(
        self, scaled: ScaledMatrix, noise: Tensor, goal: float, adjoint: bool, factor: float
    ) -> tuple[Tensor, ...]:
        """Return `factor` times ξ and g(E) ξ, and their images under 1 + E. With `adjoint`, E† takes the place of E."""
        inverse = krylov.expand(scaled, noise, Filter(power=1, rate=0), goal, adjoint)
        self.count(inverse.steps)
        xi = inverse.norm * np.eye(len(inverse.matrix))[0]
        # g(z) = rate − bend · z − power / (1 + z)
        g_xi = self.f.rate * xi - self.f.bend * inverse.matrix @ xi - self.f.power * inverse.weights
        return inverse.with_images(factor * np.stack([xi, g_xi]))
