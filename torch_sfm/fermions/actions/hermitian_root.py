"""The safe root, a pseudofermion for a single flavor at any coupling.

It uses |det(1 + E)| = √det W, where W = (1 + E)†(1 + E) is Hermitian and positive.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import NumericalError
from torch_sfm.fermions.actions.base import ENERGY_ERROR
from torch_sfm.fermions.actions.flavors import Flavors, spectrum_record
from torch_sfm.fermions.matrices.base import ScaledMatrix
from torch_sfm.kernel.interface import ForceTerm
from torch_sfm.solvers.multishift import MultishiftCG, ShiftedSolutions
from torch_sfm.solvers.rational import Rational, rational_power
from torch_sfm.solvers.vectors import precise_dot, real_dot

APPROXIMATION_ERROR = 1e-7  # the relative error allowed in a root, in the heat bath and in the action
_REACHES = (1e2, 1e3, 1e4)  # an approximation holds for eigenvalues from 1/reach to reach; these are tried in turn
_MARGIN = 2  # a solve sees the spectrum's ends from within, so they must lie this factor inside that range
# The solves aim at an error that is smaller than ENERGY_ERROR by these factors.
_HEAT_BATH_MARGIN = 50
_ENERGY_MARGIN = 2  # a trajectory has an energy at each of its two ends


def _deviation(scaled: ScaledMatrix, spinor: Tensor, adjoint: bool = False) -> Tensor:
    """Return E times the spinor, or E† times it if `adjoint`."""
    return scaled.kernel.apply(scaled.deviation, spinor, torch.empty_like(spinor), adjoint)


def _excess(scaled: ScaledMatrix, spinor: Tensor) -> Tensor:
    """Return W − 1 times the spinor. Working with this small part keeps single precision enough at any size."""
    once = _deviation(scaled, spinor)
    return _deviation(scaled, spinor + once, adjoint=True).add_(once)


class HermitianRoot(Flavors):
    """The pseudofermion of one flavor, with the action ζ†W^−½ ζ.

    The power is approximated by a sum of poles, which one multishift solve gives together. That is accurate only over
    a range of eigenvalues. Every solve shows the ends of the spectrum, and if they leave the range, it is done again
    with a wider approximation. So no error ever exceeds its tolerance.
    """

    def __init__(self, count: Callable[[int], None], max_iterations: int) -> None:
        super().__init__(count)
        self._solver = MultishiftCG(max_iterations)

    def _solve(
        self, scaled: ScaledMatrix, source: Tensor, power: float, error: float, goal: float, overlaps_only: bool = False
    ) -> tuple[Rational, ShiftedSolutions]:
        """Return an approximation of W^power, and the y with (W + shift) y = (W − 1) source for each pole.

        Then W^power · source = source + Σ weight · y.

        Args:
            scaled: It gives E.
            source: The spinor that the power acts on.
            power: The power of W.
            error: The relative error that is allowed in the approximation.
            goal: The absolute error that each pole's solve may add to the sum.
            overlaps_only: Whether only the overlaps of the y with their right-hand side are needed, as for an energy.
        """
        deviation = scaled.deviation
        assert deviation.diagonal is not None
        one_plus_e = deviation._replace(diagonal=deviation.diagonal + 1)
        excess = _excess(scaled, source)
        once = torch.empty_like(source)
        twice = torch.empty_like(source)

        def apply_w(spinor: Tensor) -> Tensor:
            scaled.kernel.apply(one_plus_e, spinor, once)
            return scaled.kernel.apply(one_plus_e, once, twice, adjoint=True)

        for reach in _REACHES:
            rational = rational_power(power, reach, error)
            # A pole's error is at most its weight times its residual, over the lowest eigenvalue plus its shift.
            allowed = goal * (_MARGIN / reach + rational.shifts) / abs(rational.weights)
            if overlaps_only:  # an overlap's error is a residual's square, and these all have one sign and add up
                allowed = np.sqrt(allowed * (1 + rational.shifts) / len(allowed))
            found = self._solver.solve(apply_w, excess, rational.shifts, allowed, overlaps_only)
            self.count(2 * found.iterations + 2)  # E and E† in each iteration, and once more for the excess
            low, high = found.spectrum
            if _MARGIN / reach < low and high < reach / _MARGIN:
                return rational, found
        raise NumericalError(
            f"the spectrum of (1 + E)†(1 + E) spans {low:.1e} to {high:.1e}, beyond every rational "
            "approximation; use an even model.n_flavors, or sampler.action=exact on a small lattice"
        )

    def heat_bath(self, scaled: ScaledMatrix, noise: Tensor) -> tuple[Tensor, float]:
        goal = ENERGY_ERROR / _HEAT_BATH_MARGIN
        rational, found = self._solve(scaled, noise, 0.25, APPROXIMATION_ERROR, goal)  # ζ = W^¼ ξ
        self.watched = spectrum_record(*found.spectrum, angle=0)
        source = noise + sum(weight * x for weight, x in zip(rational.weights.tolist(), found.solutions, strict=True))
        # The action is computed anew, because |ξ|² differs from it by far more than the solve's error.
        energy, _ = self.energy(scaled, source)
        return source, energy

    def energy(self, scaled: ScaledMatrix, source: Tensor) -> tuple[float, None]:
        goal = ENERGY_ERROR / _ENERGY_MARGIN
        rational, found = self._solve(scaled, source, -0.5, APPROXIMATION_ERROR, goal, overlaps_only=True)
        # The action is |ζ|² + Σ weight · ζ†y. With e = (W − 1) ζ, each ζ†y equals (e†ζ − e†y) / (1 + shift).
        excess_overlap = precise_dot(_excess(scaled, source), source)
        rest = (rational.weights / (1 + rational.shifts)) @ (excess_overlap - found.overlaps)
        return scaled.kernel.squared_norm(source) + float(rest), None

    def force_terms(self, scaled: ScaledMatrix, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """Yield one term for each pole of the approximation."""
        # A force may use a rougher approximation. Rounding to a power of ten lets a few cached ones serve all.
        error = max(10.0 ** math.floor(math.log10(tolerance)), APPROXIMATION_ERROR)
        rational, found = self._solve(scaled, source, -0.5, error, tolerance * real_dot(source, source) ** 0.5)
        for weight, shift, y in zip(rational.weights.tolist(), rational.shifts.tolist(), found.solutions, strict=True):
            x = (source - y) / (1 + shift)  # it solves (W + shift) x = source, and so W x = x + y
            t_x = scaled.apply(x)
            factor = -weight * (1 + shift)
            yield ForceTerm(x=x, t_x=t_x, z=factor * t_x, t_dagger_z=factor * (x + y))
