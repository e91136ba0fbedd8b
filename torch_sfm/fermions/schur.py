"""The unfiltered action, in which pseudofermions carry only the fluctuations about the mean field."""

from typing import Literal

import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.fermions.action import FermionAction, Pseudofermions, check_solver_settings
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.fermions.flavors import DirectRoot, Flavors, Pair
from torch_sfm.fermions.hermitian_root import HermitianRoot
from torch_sfm.fermions.overrelaxation import rank_of, translate_to_rank
from torch_sfm.kernel.interface import Slopes
from torch_sfm.kernel.select import KernelName
from torch_sfm.model import SpinFermionModel

_WIDEST_ANGLE = 130  # degrees; it leaves a margin for the fields within a trajectory


class SchurAction(FermionAction):
    """S = |T⁻¹ϕ|² − 4 Σ log|S̄| for each pair of flavors, with T and S̄ as in SchurComplement.

    An odd flavor adds a root of the first term, and half of the second. With `root="auto"` that is the
    faster DirectRoot, until T's spectrum first comes near the negative axis.

    Args:
        tolerance: The relative error of the force's solves. It bears on acceptance, not on exactness.
            None leaves it to the tuners.
        restart: The length of GMRES's cycles.
        max_iterations: The most applications of T in one solve.
        kernel: The code that applies T. "auto" takes the fastest that can run.
        root: "hermitian" gives an odd flavor the slower, safe root from the start.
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
        self.tolerance = self.tolerance if tolerance is None else tolerance
        check_solver_settings(self.tolerance, max_iterations)
        require(1 <= restart <= 200, f"restart is {restart}: it must be from 1 to 200")
        require(root in ("auto", "hermitian"), f"root is {root!r}: use auto or hermitian")
        self.restart, self.max_iterations, self.kernel, self.root = restart, max_iterations, kernel, root

    def bind(self, model: SpinFermionModel) -> None:
        super().bind(model)
        self.complement = SchurComplement(model, self.kernel, self.restart, self.max_iterations)
        self.fourier = self.complement.kernel
        self._make_flavors(hermitian=self.root == "hermitian")

    def _make_flavors(self, hermitian: bool) -> None:
        pairs, odd = divmod(self.model.n_flavors, 2)
        kinds = [Pair] * pairs + [HermitianRoot if hermitian else DirectRoot] * odd
        self._flavors: list[Flavors] = [kind(self.complement, self.max_iterations, self._count) for kind in kinds]
        self._hermitian = hermitian and odd == 1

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
        self.solves, self.iterations = self.solves + 1, self.iterations + iterations

    def _mean_field_energy(self) -> float:
        complement = self.complement
        return -2 * self.model.n_flavors * complement.log_mean_modulus() + complement.vertex.action(complement.field)

    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        return self.overrelax(phi, generator, None)

    def overrelax(self, phi: Tensor, generator: torch.Generator, rank: float | None) -> tuple[Pseudofermions, float]:
        self.complement.set_field(phi)
        noises = [self.complement.kernel.noise(generator) for _ in self._flavors]
        if rank is not None and (ranked := len(noises) - self._hermitian):
            noises[:ranked] = translate_to_rank(self.complement, noises[:ranked], rank)
        drawn = [flavors.heat_bath(noise) for flavors, noise in zip(self._flavors, noises, strict=True)]
        return [source for source, _ in drawn], sum(energy for _, energy in drawn) + self._mean_field_energy()

    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        self.complement.set_field(phi)
        found = [flavors.energy(source) for flavors, source in zip(self._flavors, pseudofermions, strict=True)]
        self._latest_noises = [noise for _, noise in found if noise is not None]
        return sum(energy for energy, _ in found) + self._mean_field_energy()

    def noise_rank(self, phi: Tensor) -> float | None:
        return rank_of(self.complement, self._latest_noises) if self._latest_noises else None

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions, tolerance: float | None = None) -> Tensor:
        complement, kernel = self.complement, self.complement.kernel
        complement.set_field(phi)
        gradient, gap_slope = None, 0.0
        carriers = zip(self._flavors, pseudofermions, strict=True)
        for term in (
            t for flavors, source in carriers for t in flavors.force_terms(source, tolerance or self.tolerance)
        ):
            # The first term carries Σ log|S̄| for all flavors.
            gap_slope += kernel.gap_slope(complement.deviation, term, self.model.n_flavors * (gradient is None))
            part = kernel.gradient(complement.deviation, term.z, term.x)
            gradient = part if gradient is None else gradient.add_(part)
        assert gradient is not None
        return complement.total_gradient(Slopes(gradient.mul_(-2), gap_slope))
