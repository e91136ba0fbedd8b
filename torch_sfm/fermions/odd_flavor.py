"""A single flavor, by rational HMC: det T is the square root of det T†T."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_sfm.errors import NumericalError
from torch_sfm.fermions.action import ENERGY_ERROR
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.fermions.kernel import ForceTerm
from torch_sfm.solvers.multishift import multishift_cg
from torch_sfm.solvers.rational import Rational, rational_power
from torch_sfm.solvers.vectors import precise_dot, real_dot

APPROXIMATION_ERROR = 1e-7  # relative, in the heat bath and in the action
_REACHES = (1e2, 1e3, 1e4)
_MARGIN = 2  # Lanczos sees the spectrum's ends from within


class OddFlavor:
    """S = ϕ†(T†T)^−½ ϕ on the complement's present field.

    Every solve shows the ends of the spectrum. If they leave an approximation's range, the solve is done again
    with a wider one, so no error ever exceeds its tolerance.
    """

    def __init__(self, complement: SchurComplement, max_iterations: int, count: Callable[[int], None]) -> None:
        """`count` is told how often each solve applied T."""
        self.complement, self.max_iterations, self.count = complement, max_iterations, count
        self.spectrum = (1.0, 1.0)  # as of the latest solve

    def _apply(self, spinor: Tensor, adjoint: bool = False) -> Tensor:
        """E · spinor."""
        return self.complement.kernel.apply(self.complement.deviation, spinor, torch.empty_like(spinor), adjoint)

    def _excess(self, spinor: Tensor) -> Tensor:
        """(T†T − 1) spinor. Working with this small part keeps single precision enough at any size."""
        once = self._apply(spinor)
        return self._apply(spinor + once, adjoint=True).add_(once)

    def _solve(self, source: Tensor, power: float, error: float, residual: float) -> tuple[Rational, list[Tensor]]:
        for reach in _REACHES:
            rational = rational_power(power, reach, error)
            solutions, iterations, self.spectrum = multishift_cg(
                lambda v: self._excess(v).add_(v), source, rational.shifts.tolist(), residual, self.max_iterations
            )
            self.count(2 * iterations + 2)
            if _MARGIN / reach < self.spectrum[0] and self.spectrum[1] < reach / _MARGIN:
                return rational, solutions
        raise NumericalError(
            f"the spectrum of T†T spans {self.spectrum[0]:.1e} to {self.spectrum[1]:.1e}, beyond every rational "
            "approximation; use an even model.n_flavors, or sampler.action=exact on a small lattice"
        )

    def heat_bath(self, generator: torch.Generator) -> Tensor:
        noise = self.complement.kernel.noise(generator)
        rational, solutions = self._solve(self._excess(noise), 0.25, APPROXIMATION_ERROR, ENERGY_ERROR / 10)
        return noise + sum(weight * x for weight, x in zip(rational.weights.tolist(), solutions, strict=True))

    def energy(self, source: Tensor) -> float:
        """Its error is the square of the residual."""
        excess = self._excess(source)
        rational, solutions = self._solve(excess, -0.5, APPROXIMATION_ERROR, ENERGY_ERROR)
        overlap, weights = precise_dot(excess, source), (rational.weights / (1 + rational.shifts)).tolist()
        rest = (w * (overlap - precise_dot(excess, y)) for w, y in zip(weights, solutions, strict=True))
        return self.complement.kernel.squared_norm(source) + sum(rest)

    def force_terms(self, source: Tensor, tolerance: float) -> Iterator[ForceTerm]:
        """One for each pole."""
        residual = tolerance * real_dot(source, source) ** 0.5
        error = max(10.0 ** math.floor(math.log10(tolerance)), APPROXIMATION_ERROR)  # a force may be rough
        rational, solutions = self._solve(self._excess(source), -0.5, error, residual)
        for weight, shift, y in zip(rational.weights.tolist(), rational.shifts.tolist(), solutions, strict=True):
            x, factor = (source - y) / (1 + shift), -weight * (1 + shift)
            image = self._apply(x).add_(x)
            yield ForceTerm(x, image, factor * image, factor * (x + y))  # T†T x = source − shift · x = x + y
