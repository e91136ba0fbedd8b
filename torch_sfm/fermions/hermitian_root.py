"""A single flavor at any coupling: det T is the square root of det T†T."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import NumericalError
from torch_sfm.fermions.action import ENERGY_ERROR
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.fermions.flavors import APPROXIMATION_ERROR, Flavors
from torch_sfm.kernel.interface import ForceTerm
from torch_sfm.solvers.multishift import MultishiftCG, ShiftedSolutions
from torch_sfm.solvers.rational import Rational, rational_power
from torch_sfm.solvers.vectors import precise_dot, real_dot

_REACHES = (1e2, 1e3, 1e4)
_MARGIN = 2  # Lanczos sees the spectrum's ends from within


class HermitianRoot(Flavors):
    """S = ϕ†(T†T)^−½ ϕ.

    Every solve shows the ends of the spectrum. If they leave an approximation's range, the solve is done again
    with a wider one, so no error ever exceeds its tolerance.
    """

    def __init__(self, complement: SchurComplement, max_iterations: int, count: Callable[[int], None]) -> None:
        super().__init__(complement, max_iterations, count)
        self._solver = MultishiftCG(max_iterations)

    def _apply(self, spinor: Tensor, adjoint: bool = False) -> Tensor:
        """E · spinor."""
        return self.kernel.apply(self.complement.deviation, spinor, torch.empty_like(spinor), adjoint)

    def _excess(self, spinor: Tensor) -> Tensor:
        """(T†T − 1) spinor. Working with this small part keeps single precision enough at any size."""
        once = self._apply(spinor)
        return self._apply(spinor + once, adjoint=True).add_(once)

    def _solve(
        self, source: Tensor, power: float, error: float, goal: float, overlaps_only: bool = False
    ) -> tuple[Rational, ShiftedSolutions]:
        """(T†T − 1) source over each pole of (T†T)^power. `goal` bounds the error that each adds to their sum."""
        kernel, deviation = self.kernel, self.complement.deviation
        assert deviation.diagonal is not None
        t, excess = deviation._replace(diagonal=deviation.diagonal + 1), self._excess(source)
        once, twice = torch.empty_like(source), torch.empty_like(source)
        for reach in _REACHES:
            rational = rational_power(power, reach, error)
            allowed = goal * (_MARGIN / reach + rational.shifts) / abs(rational.weights)
            if overlaps_only:  # their errors are squares, all of one sign
                allowed = np.sqrt(allowed * (1 + rational.shifts) / len(allowed))
            found = self._solver.solve(
                lambda v: kernel.apply(t, kernel.apply(t, v, once), twice, adjoint=True),
                excess,
                rational.shifts,
                allowed,
                overlaps_only,
            )
            self.count(2 * found.iterations + 2)
            low, high = found.spectrum
            if _MARGIN / reach < low and high < reach / _MARGIN:
                return rational, found
        raise NumericalError(
            f"the spectrum of T†T spans {low:.1e} to {high:.1e}, beyond every rational "
            "approximation; use an even model.n_flavors, or sampler.action=exact on a small lattice"
        )

    def heat_bath(self, noise: Tensor) -> tuple[Tensor, float]:
        rational, found = self._solve(noise, 0.25, APPROXIMATION_ERROR, ENERGY_ERROR / 50)
        self.watched = {"spectrum_low": found.spectrum[0], "spectrum_high": found.spectrum[1], "spectrum_angle": 0}
        source = noise + sum(weight * x for weight, x in zip(rational.weights.tolist(), found.solutions, strict=True))
        return source, self.energy(source)[0]  # |noise|² differs from it by far more than the solve's error

    def energy(self, source: Tensor) -> tuple[float, None]:
        rational, found = self._solve(source, -0.5, APPROXIMATION_ERROR, ENERGY_ERROR / 2, overlaps_only=True)
        rest = rational.weights / (1 + rational.shifts) @ (precise_dot(self._excess(source), source) - found.overlaps)
        return self.kernel.squared_norm(source) + float(rest), None

    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """One for each pole."""
        error = max(10.0 ** math.floor(math.log10(tolerance)), APPROXIMATION_ERROR)  # a force may be rough
        rational, found = self._solve(source, -0.5, error, tolerance * real_dot(source, source) ** 0.5)
        for weight, shift, y in zip(rational.weights.tolist(), rational.shifts.tolist(), found.solutions, strict=True):
            x, factor = (source - y) / (1 + shift), -weight * (1 + shift)
            image = self._apply(x).add_(x)
            yield ForceTerm(x, image, factor * image, factor * (x + y))  # T†T x = source − shift · x = x + y
