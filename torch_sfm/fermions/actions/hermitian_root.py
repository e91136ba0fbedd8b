"""The safe root, a pseudofermion for a single flavor at any coupling: det T is the square root of det T†T."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import NumericalError
from torch_sfm.fermions.actions.base import ENERGY_ERROR
from torch_sfm.fermions.actions.flavors import APPROXIMATION_ERROR, Flavors
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.kernel.interface import ForceTerm
from torch_sfm.solvers.multishift import MultishiftCG, ShiftedSolutions
from torch_sfm.solvers.rational import Rational, rational_power
from torch_sfm.solvers.vectors import precise_dot, real_dot

_REACHES = (1e2, 1e3, 1e4)  # an approximation holds for eigenvalues from 1/reach to reach; these are tried in turn
_MARGIN = 2  # a solve sees the spectrum's ends from within, so they must lie this factor inside that range
# The solves aim at an error that is smaller than ENERGY_ERROR by these factors.
_HEAT_BATH_MARGIN = 50
_ENERGY_MARGIN = 2  # a trajectory has an energy at each of its two ends


class HermitianRoot(Flavors):
    """The pseudofermion of one flavor, with the action ϕ†(T†T)^−½ ϕ.

    The power is approximated by a sum of poles, which one multishift solve gives together. That is accurate only over
    a range of eigenvalues. Every solve shows the ends of the spectrum, and if they leave the range, it is done again
    with a wider approximation. So no error ever exceeds its tolerance.
    """

    def __init__(self, complement: SchurComplement, max_iterations: int, count: Callable[[int], None]) -> None:
        super().__init__(complement, max_iterations, count)
        self._solver = MultishiftCG(max_iterations)

    def _apply(self, spinor: Tensor, adjoint: bool = False) -> Tensor:
        """Return E times the spinor, or E† times it if `adjoint`."""
        return self.kernel.apply(self.complement.deviation, spinor, torch.empty_like(spinor), adjoint)

    def _excess(self, spinor: Tensor) -> Tensor:
        """Return (T†T − 1) times the spinor. Working with this small part keeps single precision enough at any size."""
        once = self._apply(spinor)
        return self._apply(spinor + once, adjoint=True).add_(once)

    def _solve(
        self, source: Tensor, power: float, error: float, goal: float, overlaps_only: bool = False
    ) -> tuple[Rational, ShiftedSolutions]:
        """Return an approximation of (T†T)^power, and the y with (T†T + shift) y = (T†T − 1) source for each pole.

        Then (T†T)^power · source = source + Σ weight · y.

        Args:
            source: The spinor that the power acts on.
            power: The power of T†T.
            error: The relative error that is allowed in the approximation.
            goal: The absolute error that each pole's solve may add to the sum.
            overlaps_only: Whether only the overlaps of the y with their right-hand side are needed, as for an energy.
        """
        deviation = self.complement.deviation
        assert deviation.diagonal is not None
        t = deviation._replace(diagonal=deviation.diagonal + 1)  # T = 1 + E
        excess = self._excess(source)
        once = torch.empty_like(source)
        twice = torch.empty_like(source)

        def apply_t_dagger_t(spinor: Tensor) -> Tensor:
            return self.kernel.apply(t, self.kernel.apply(t, spinor, once), twice, adjoint=True)

        for reach in _REACHES:
            rational = rational_power(power, reach, error)
            # A pole's error is at most its weight times its residual, over the lowest eigenvalue plus its shift.
            allowed = goal * (_MARGIN / reach + rational.shifts) / abs(rational.weights)
            if overlaps_only:  # an overlap's error is a residual's square, and these all have one sign and add up
                allowed = np.sqrt(allowed * (1 + rational.shifts) / len(allowed))
            found = self._solver.solve(apply_t_dagger_t, excess, rational.shifts, allowed, overlaps_only)
            self.count(2 * found.iterations + 2)  # T and T† in each iteration, and once more for the excess
            low, high = found.spectrum
            if _MARGIN / reach < low and high < reach / _MARGIN:
                return rational, found
        raise NumericalError(
            f"the spectrum of T†T spans {low:.1e} to {high:.1e}, beyond every rational "
            "approximation; use an even model.n_flavors, or sampler.action=exact on a small lattice"
        )

    def heat_bath(self, noise: Tensor) -> tuple[Tensor, float]:
        rational, found = self._solve(
            noise, 0.25, APPROXIMATION_ERROR, ENERGY_ERROR / _HEAT_BATH_MARGIN
        )  # ϕ = (T†T)^¼ ξ
        low, high = found.spectrum
        self.watched = {"spectrum_low": low, "spectrum_high": high, "spectrum_angle": 0}
        source = noise + sum(weight * x for weight, x in zip(rational.weights.tolist(), found.solutions, strict=True))
        # The action is computed anew, because |ξ|² differs from it by far more than the solve's error.
        energy, _ = self.energy(source)
        return source, energy

    def energy(self, source: Tensor) -> tuple[float, None]:
        goal = ENERGY_ERROR / _ENERGY_MARGIN
        rational, found = self._solve(source, -0.5, APPROXIMATION_ERROR, goal, overlaps_only=True)
        # The action is |ϕ|² + Σ weight · ϕ†y. With e = (T†T − 1) ϕ, each ϕ†y equals (e†ϕ − e†y) / (1 + shift).
        excess_overlap = precise_dot(self._excess(source), source)
        rest = (rational.weights / (1 + rational.shifts)) @ (excess_overlap - found.overlaps)
        return self.kernel.squared_norm(source) + float(rest), None

    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """Yield one term for each pole of the approximation."""
        # A force may use a rougher approximation. Rounding to a power of ten lets a few cached ones serve all.
        error = max(10.0 ** math.floor(math.log10(tolerance)), APPROXIMATION_ERROR)
        rational, found = self._solve(source, -0.5, error, tolerance * real_dot(source, source) ** 0.5)
        for weight, shift, y in zip(rational.weights.tolist(), rational.shifts.tolist(), found.solutions, strict=True):
            x = (source - y) / (1 + shift)  # it solves (T†T + shift) x = source, and so T†T x = x + y
            t_x = self._apply(x).add_(x)
            factor = -weight * (1 + shift)
            yield ForceTerm(x=x, t_x=t_x, z=factor * t_x, t_dagger_z=factor * (x + y))
