"""The unfiltered action, in which pseudofermions carry only the fluctuations about the mean field."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.fermions.actions.base import FermionAction, Pseudofermions, check_solver_settings
from torch_sfm.fermions.actions.flavors import FilteredFlavors, Flavors, Pair
from torch_sfm.fermions.actions.hermitian_root import HermitianRoot
from torch_sfm.fermions.actions.overrelaxation import quantile_of, translate_to_quantile
from torch_sfm.fermions.matrices.base import ScaledMatrix
from torch_sfm.fermions.matrices.schur import SchurComplement
from torch_sfm.fermions.solver import Solver, SolverSettings
from torch_sfm.kernel.select import KernelName
from torch_sfm.memory import copy_of
from torch_sfm.model import SpinFermionModel
from torch_sfm.solvers.filter import Filter

# Once an eigenvalue of 1 + E lies at more than this many degrees from the positive axis, an odd flavor takes the safe
# root. The fast one fails only near 180, but the fields within a trajectory need a margin.
_WIDEST_ANGLE = 130


class _FieldParts(NamedTuple):
    """What a heat bath and an energy compute from their field alone."""

    phi: Tensor
    scaled: ScaledMatrix
    exact_part: float  # the part of the action that does not depend on the pseudofermions


class SchurAction(FermionAction):
    """An action that takes the mean-field part of the determinant exactly, and leaves the rest to pseudofermions.

    Eliminating band y leaves a matrix on band x alone, the Schur complement. It is split into a table S̄, which is
    diagonal in Fourier space and holds the mean field, and an operator 1 + E, which is close to 1. Each pair of
    flavors has one pseudofermion ζ, and the action

        S = |(1 + E)⁻¹ζ|² − 4 Σ log|S̄|

    An odd flavor has the power −½ in place of −1, and half of the second term. That root needs the eigenvalues of 1 + E
    to stay off the negative axis. Once one comes near it, the flavor changes for good to a slower but safe root, that
    of the Hermitian (1 + E)†(1 + E).

    A coupling to the density needs no Schur complement. Each flavor then has one ζ, for both of its spins.

    This action is noisier than FilteredAction, but its solver has no limit of its own on the number of iterations.

    Args:
        tolerance: The relative error of the force's solves. It bears on the acceptance, not on exactness.
            None leaves it to the tuners.
        restart: The number of iterations after which GMRES, the solver, starts again from its residual, from 1 to 200.
            More help with hard solves, and take more memory.
        max_iterations: The most applications of E in one solve.
        kernel: The code that applies E: "torch", or the compiled "generic", "avx2" or "avx512". "auto" takes the
            fastest that can run.
        root: How an odd flavor is treated. "auto" changes to the safe root only once it must, and "hermitian" takes
            it from the start.
    """

    _is_filtered = False

    def __init__(
        self,
        tolerance: float | None = None,
        restart: int = 12,
        max_iterations: int = 2000,
        kernel: KernelName = "auto",
        root: Literal["auto", "hermitian"] = "auto",
    ) -> None:
        self.tolerance_is_free = tolerance is None
        self.tolerance = self.tolerance if tolerance is None else float(tolerance)
        check_solver_settings(self.tolerance, max_iterations)
        require(1 <= restart <= 200, f"restart is {restart}: it must be from 1 to 200")
        require(root in ("auto", "hermitian"), f"root is {root!r}: use auto or hermitian")
        self.restart = int(restart)
        self.max_iterations = int(max_iterations)
        self.kernel = kernel
        self.root = root

    @property
    def solver_settings(self) -> SolverSettings:
        return SolverSettings(self.kernel, self.restart, self.max_iterations)

    @property
    def complement(self) -> Solver:
        """Another name for `fast_solver`, which is what a `Propagator` takes as its `complement`."""
        return self.fast_solver

    def bind(self, model: SpinFermionModel) -> None:
        super().bind(model)
        self.fourier = self.fast_solver.kernel
        self._make_flavors(hermitian=self.root == "hermitian")

    def _make_flavors(self, hermitian: bool) -> None:
        """Share the flavors out among pseudofermions. An odd one comes last, and has the safe root if `hermitian`."""
        n_determinants = self.fast_solver.matrix_kind.copies * self.model.n_flavors  # the power of det(1 + E)
        self._hermitian = hermitian and n_determinants % 2 == 1
        self._n_fast = n_determinants - 1 if self._hermitian else n_determinants
        self._n_filtered = self._n_fast if self._is_filtered else 0
        self._left_by_energy: _FieldParts | None = None
        self._flavors = self._fast_flavors()
        if self._hermitian:
            self._flavors.append(HermitianRoot(self._count, self.max_iterations))

    def _fast_flavors(self) -> list[Flavors]:
        """Return the pseudofermions of all flavors that do not have the safe root."""
        n_pairs, n_odd = divmod(self._n_fast, 2)
        return [Pair(self._count)] * n_pairs + [FilteredFlavors(self._count, Filter(power=0.5, rate=0))] * n_odd

    @property
    def watched(self) -> dict[str, float]:
        return self._flavors[-1].watched

    def adapt(self, record: dict[str, float]) -> None:
        if record.get("spectrum_angle", 0) > _WIDEST_ANGLE:
            self._make_flavors(hermitian=True)

    def state_dict(self) -> dict[str, float]:
        return super().state_dict() | {"hermitian": self._hermitian}

    def load_state_dict(self, state: dict[str, float]) -> None:
        super().load_state_dict(state)
        self._make_flavors(hermitian=bool(state.get("hermitian")) or self.root == "hermitian")

    def _count(self, iterations: int) -> None:
        self.solves += 1
        self.iterations += iterations

    def _parts_of(self, phi: Tensor) -> _FieldParts:
        """Return a field's parts. Most heat baths are on the field of the last energy, and take those that it left."""
        left, self._left_by_energy = self._left_by_energy, None
        if left is not None and left.phi.dtype == phi.dtype and torch.equal(left.phi, phi):
            return left
        del left  # before new memory is taken
        scaled = self.fast_solver.on(phi)
        trace = scaled.trace() if self._n_filtered else 0.0
        return _FieldParts(phi, scaled, scaled.mean_field_action() - self._n_filtered * trace)

    def _to_overrelax(self, scaled: ScaledMatrix) -> SchurComplement | None:
        """Overrelaxation cancels the noise's first order in E, if that depends on the order and is not filtered."""
        return scaled if isinstance(scaled, SchurComplement) and not self._is_filtered else None

    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        return self.overrelax(phi, generator, None)

    def overrelax(self, phi: Tensor, generator: torch.Generator, rank: float | None) -> tuple[Pseudofermions, float]:
        _, scaled, exact_part = self._parts_of(phi)
        noises = [scaled.kernel.noise(generator) for _ in self._flavors]
        # The safe root, which comes last, does not find its ξ at the end of a trajectory, and so has no quantile.
        n_fast = len(noises) - 1 if self._hermitian else len(noises)
        if (complement := self._to_overrelax(scaled)) and rank is not None and n_fast > 0:
            noises[:n_fast] = translate_to_quantile(complement, noises[:n_fast], quantile=rank)
        drawn = [flavors.heat_bath(scaled, noise) for flavors, noise in zip(self._flavors, noises, strict=True)]
        pseudofermions = [source for source, _ in drawn]
        return pseudofermions, sum(energy for _, energy in drawn) + exact_part

    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        _, scaled, exact_part = parts = self._parts_of(copy_of(phi))  # nobody else can change this copy
        pairs = zip(self._flavors, pseudofermions, strict=True)
        found = [flavors.energy(scaled, source) for flavors, source in pairs]
        noises = [noise for _, noise in found if noise is not None]
        complement = self._to_overrelax(scaled)
        self._latest = (complement, noises) if complement and noises else None
        scaled.forget_intermediates()
        self._left_by_energy = parts
        return sum(energy for energy, _ in found) + exact_part

    def noise_rank(self, phi: Tensor) -> float | None:
        return quantile_of(*self._latest) if self._latest else None

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions, tolerance: float | None = None) -> Tensor:
        """Return ∂S/∂φ at fixed pseudofermions, with the shape of `phi`.

        Args:
            phi: The boson field.
            pseudofermions: The ζ that `heat_bath` or `overrelax` drew.
            tolerance: The relative error of the solves, for this call alone. None stands for the action's own.
        """
        scaled = self.fast_solver.on(phi)
        # The terms are made one at a time, since each takes the memory of several spinors.
        terms = (
            term
            for flavors, source in zip(self._flavors, pseudofermions, strict=True)
            for term in flavors.force_terms(scaled, source, tolerance or self.tolerance)
        )
        return scaled.gradient(terms, self._n_filtered)

    def fresh_gradient(self, phi: Tensor, generator: torch.Generator, tolerance: float) -> Tensor:
        """Return a noisy estimate whose mean is the gradient of −Nf log det D.

        Args:
            phi: The boson field.
            generator: The source of the random numbers.
            tolerance: The relative error of the solves.
        """
        pseudofermions, _ = self.heat_bath(phi, generator)
        return self.gradient(phi, pseudofermions, tolerance)
