"""The default action, which takes the first order of the determinant exactly. docs/algorithm.md derives it."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import NumericalError
from torch_sfm.fermions import krylov
from torch_sfm.fermions.actions.base import ENERGY_ERROR, Pseudofermions
from torch_sfm.fermions.actions.flavors import Flavors, failed_spectrum_record, spectrum_record
from torch_sfm.fermions.actions.hermitian_root import HermitianRoot
from torch_sfm.fermions.actions.schur import SchurAction
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.kernel.interface import ForceTerm
from torch_sfm.solvers.filter import filter_coupling

# An error of length r in ξ shifts |ξ|² by about r, since ξ is white. The expansion's true error is about 0.4 of its
# estimate, so with this goal the two ends of a trajectory stay within a third of ENERGY_ERROR.
_GOAL_PER_ENERGY_ERROR = 0.4
_SMALL_LATTICE = 40_000  # sites; with fewer, the goal shrinks in proportion to |ξ|
_LEFT_SLACK = 2  # a force's second expansion may be this much looser: its error enters once, and that of ξ twice
_TERMS_AT_ONCE = 2  # a force seldom needs more, and each takes the memory of four spinors


class FilteredFlavors(Flavors):
    """A pseudofermion for any number of flavors, with ξ = f(E)ϕ and f(E) = [exp(E) / (1 + E)]^(n_flavors / 2)."""

    def __init__(
        self, complement: SchurComplement, max_iterations: int, count: Callable[[int], None], n_flavors: int
    ) -> None:
        super().__init__(complement, max_iterations, count)
        self.power = n_flavors / 2

    @property
    def _energy_goal(self) -> float:
        """The length of the error that is allowed in ξ, in a heat bath or an energy.

        It is less on a small lattice, where the full error would show beside a far smaller ΔH, and steps are cheap.
        """
        smallness = min(math.prod(self.complement.model.lattice_shape) / _SMALL_LATTICE, 1)
        return ENERGY_ERROR * _GOAL_PER_ENERGY_ERROR * math.sqrt(smallness)

    def _expand(
        self, source: Tensor, power: float, goal: float, adjoint: bool = False, start: int = 0
    ) -> krylov.Expansion:
        expansion = krylov.expand(self.complement, source, power, goal, self.max_iterations, adjoint, start)
        self.count(expansion.steps)
        return expansion

    def heat_bath(self, noise: Tensor) -> tuple[Tensor, float]:
        takes_root = not self.power.is_integer()
        if takes_root:
            self.watched = failed_spectrum_record()  # this stands if the expansion raises
        expansion = self._expand(noise, -self.power, self._energy_goal)  # ϕ = f(E)⁻¹ξ
        if takes_root:
            self.watched = spectrum_record(1 + np.linalg.eigvals(expansion.matrix))
        return krylov.result(self.complement, expansion, noise), expansion.norm**2

    def energy(self, source: Tensor) -> tuple[float, None]:
        expansion = self._expand(source, self.power, self._energy_goal)
        return self.kernel.squared_norm(krylov.result(self.complement, expansion, source)), None

    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """Yield the action's change 2 Re ξ† δf(E) ϕ, as a few terms that are each linear in δE."""
        goal = tolerance * math.sqrt(self.kernel.squared_norm(source))
        right = self._expand(source, self.power, goal)
        noise = krylov.result(self.complement, right, source)
        left = self._expand(noise, self.power, _LEFT_SLACK * goal, adjoint=True, start=right.end)
        coupling = filter_coupling(left.matrix, right.matrix, self.power)
        if coupling is None:
            raise NumericalError("the filter did not converge: T has an eigenvalue on the negative axis")

        # Every pair of basis vectors has a term, but the coupling's first singular vectors carry nearly all of it.
        left_vectors, sizes, right_vectors = np.linalg.svd(coupling, full_matrices=False)
        rank = max(int(np.count_nonzero(sizes > tolerance)), 1)
        all_x = right.norm * right_vectors[:rank]
        all_z = -left.norm * (sizes * left_vectors).T[:rank]
        for first in range(0, rank, _TERMS_AT_ONCE):
            x, t_x = self._with_images(right, all_x[first : first + _TERMS_AT_ONCE])
            z, t_dagger_z = self._with_images(left, all_z[first : first + _TERMS_AT_ONCE])
            yield from map(ForceTerm, x, t_x, z, t_dagger_z)

    def _with_images(self, expansion: krylov.Expansion, weights: np.ndarray) -> tuple[Tensor, ...]:
        """Return the spinors with these rows of weights, and 1 + E times each, which needs no application of E."""
        images = weights + weights @ expansion.matrix.T
        return krylov.spinors(self.complement, expansion, np.concatenate([weights, images])).chunk(2)


class FilteredAction(SchurAction):
    """The default action, which computes the largest part of the determinant exactly and so has the least noise.

    As in SchurAction, the determinant is that of a known table S̄ times that of an operator 1 + E, with a small E.
    Most of the pseudofermions' noise is of first order in E. Here that order is taken out of them and computed as the
    trace Tr E, which has no noise:

        S = |f(E)ϕ|² − Nf Re Tr E − 2 Nf Σ log|S̄|,      f(E) = [exp(E) / (1 + E)]^(Nf/2)

    The filter f has no first order in E, so the force has about a tenth of the variance of SchurAction's.

    One pseudofermion ϕ carries all flavors. For odd Nf the filter takes a root, so 1 + E must have no eigenvalue on
    the negative axis. Once one comes near it, the odd flavor gets a slower but safe pseudofermion of its own.

    Args:
        tolerance: The relative error of the force's solves. It bears on the acceptance, not on exactness.
            None leaves it to the tuners.
        restart: The number of iterations after which GMRES starts again from its residual, from 1 to 200. With this
            action, only the observables use that solver.
        max_iterations: The most applications of E in one solve. The filter itself never takes more than 200.
        kernel: The code that applies E: "torch", or the compiled "generic", "avx2" or "avx512". "auto" takes the
            fastest that can run.
        root: How an odd flavor is treated. "auto" changes to the safe root only once it must, and "hermitian" takes
            it from the start.
    """

    def unfiltered(self) -> SchurAction:
        """Return a SchurAction with the same arguments, bound to the same model."""
        tolerance = None if self.tolerance_is_free else self.tolerance
        action = SchurAction(tolerance, self.restart, self.max_iterations, self.kernel, self.root)
        action.bind(self.model)
        return action

    def _make_flavors(self, hermitian: bool) -> None:
        self._hermitian = hermitian and self.model.n_flavors % 2 == 1
        self._filtered_flavors = self.model.n_flavors - 1 if self._hermitian else self.model.n_flavors
        self._flavors = []
        if self._filtered_flavors > 0:
            filtered = FilteredFlavors(self.complement, self.max_iterations, self._count, self._filtered_flavors)
            self._flavors.append(filtered)
        if self._hermitian:
            self._flavors.append(HermitianRoot(self.complement, self.max_iterations, self._count))

    def overrelax(self, phi: Tensor, generator: torch.Generator, rank: float | None) -> tuple[Pseudofermions, float]:
        """Do a plain heat bath. Overrelaxation cancels only the first order of the noise, which the filter has removed.

        Args:
            phi: The boson field.
            generator: The source of the random numbers.
            rank: Ignored.
        """
        return super().overrelax(phi, generator, None)

    def _mean_field_energy(self) -> float:
        """Return the part of the action that does not depend on the pseudofermions."""
        return super()._mean_field_energy() - self._filtered_flavors * self.complement.trace()

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions, tolerance: float | None = None) -> Tensor:
        self.complement.set_field(phi)
        terms = self._force_terms(pseudofermions, tolerance or self.tolerance)
        return self.complement.filtered_gradient(terms, self._filtered_flavors)
