"""The unfiltered action, in which pseudofermions carry only the fluctuations about the mean field."""

from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.fermions.actions.base import FermionAction, Pseudofermions, check_solver_settings
from torch_sfm.fermions.actions.flavors import DirectRoot, Flavors, Pair
from torch_sfm.fermions.actions.hermitian_root import HermitianRoot
from torch_sfm.fermions.actions.overrelaxation import rank_of, translate_to_rank
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.kernel.interface import ForceTerm, Slopes
from torch_sfm.kernel.select import KernelName
from torch_sfm.model import SpinFermionModel

# Once an eigenvalue of T lies at more than this many degrees from the positive axis, an odd flavor takes the safe root.
# The fast one fails only near 180, but the fields within a trajectory need a margin.
_WIDEST_ANGLE = 130


class SchurAction(FermionAction):
    """An action that takes the mean-field part of the determinant exactly, and leaves the rest to pseudofermions.

    Eliminating band y leaves a matrix on band x alone, the Schur complement. It is split into a table S̄, which is
    diagonal in Fourier space and holds the mean field, and an operator T = 1 + E, which is close to 1. Each pair of
    flavors has one pseudofermion ϕ, and the action

        S = |T⁻¹ϕ|² − 4 Σ log|S̄|

    An odd flavor has T^−½ in place of T⁻¹, and half of the second term. That root needs the eigenvalues of T to stay
    off the negative axis. Once one comes near it, the flavor changes for good to a slower but safe root, that of T†T.

    This action is noisier than FilteredAction, but its solver has no limit of its own on the number of iterations.

    Args:
        tolerance: The relative error of the force's solves. It bears on the acceptance, not on exactness.
            None leaves it to the tuners.
        restart: The number of iterations after which GMRES, the solver, starts again from its residual, from 1 to 200.
            More help with hard solves, and take more memory.
        max_iterations: The most applications of T in one solve.
        kernel: The code that applies T: "torch", or the compiled "generic", "avx2" or "avx512". "auto" takes the
            fastest that can run.
        root: How an odd flavor is treated. "auto" changes to the safe root only once it must, and "hermitian" takes
            it from the start.
    """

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

    def bind(self, model: SpinFermionModel) -> None:
        super().bind(model)
        self.complement = SchurComplement(model, self.kernel, self.restart, self.max_iterations)
        self.fourier = self.complement.kernel
        self._make_flavors(hermitian=self.root == "hermitian")

    def _make_flavors(self, hermitian: bool) -> None:
        """Share the flavors out among pseudofermions. An odd one comes last, and has the safe root if `hermitian`."""
        kinds: list[type[Flavors]] = [Pair] * (self.model.n_flavors // 2)
        has_odd_flavor = self.model.n_flavors % 2 == 1
        if has_odd_flavor:
            kinds.append(HermitianRoot if hermitian else DirectRoot)
        self._flavors: list[Flavors] = [kind(self.complement, self.max_iterations, self._count) for kind in kinds]
        self._hermitian = hermitian and has_odd_flavor

    @property
    def kernel_name(self) -> str:
        return self.complement.kernel.name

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

    def _mean_field_energy(self) -> float:
        """Return the part of the action that does not depend on the pseudofermions."""
        complement = self.complement
        return -2 * self.model.n_flavors * complement.log_mean_modulus() + complement.vertex.action(complement.field)

    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        return self.overrelax(phi, generator, None)

    def overrelax(self, phi: Tensor, generator: torch.Generator, rank: float | None) -> tuple[Pseudofermions, float]:
        self.complement.set_field(phi)
        noises = [self.complement.kernel.noise(generator) for _ in self._flavors]
        # The safe root, which comes last, does not find its ξ at the end of a trajectory, and so has no rank.
        ranked = len(noises) - 1 if self._hermitian else len(noises)
        if rank is not None and ranked > 0:
            noises[:ranked] = translate_to_rank(self.complement, noises[:ranked], rank)
        drawn = [flavors.heat_bath(noise) for flavors, noise in zip(self._flavors, noises, strict=True)]
        pseudofermions = [source for source, _ in drawn]
        return pseudofermions, sum(energy for _, energy in drawn) + self._mean_field_energy()

    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        self.complement.set_field(phi)
        found = [flavors.energy(source) for flavors, source in zip(self._flavors, pseudofermions, strict=True)]
        self._latest_noises = [noise for _, noise in found if noise is not None]
        return sum(energy for energy, _ in found) + self._mean_field_energy()

    def noise_rank(self, phi: Tensor) -> float | None:
        return rank_of(self.complement, self._latest_noises) if self._latest_noises else None

    def _force_terms(self, pseudofermions: Pseudofermions, tolerance: float) -> Iterator[ForceTerm]:
        """Yield the terms of all pseudofermions, one at a time, since each takes the memory of several spinors."""
        for flavors, source in zip(self._flavors, pseudofermions, strict=True):
            yield from flavors.force_terms(source, tolerance)

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions, tolerance: float | None = None) -> Tensor:
        """Return ∂S/∂φ at fixed pseudofermions, with the shape of `phi`.

        Args:
            phi: The boson field.
            pseudofermions: The ϕ that `heat_bath` or `overrelax` drew.
            tolerance: The relative error of the solves, for this call alone. None stands for the action's own.
        """
        complement = self.complement
        kernel = complement.kernel
        complement.set_field(phi)
        gradient = None
        gap_slope = 0.0
        for term in self._force_terms(pseudofermions, tolerance or self.tolerance):
            # The slope of Σ log|S̄| must be counted once, so the first term carries it for all flavors.
            mean_field_flavors = self.model.n_flavors if gradient is None else 0
            gap_slope += kernel.gap_slope(complement.deviation, term, mean_field_flavors)
            part = kernel.gradient(complement.deviation, term.z, term.x)
            gradient = part if gradient is None else gradient.add_(part)
        assert gradient is not None
        return complement.total_gradient(Slopes(gradient.mul_(-2), gap_slope))
