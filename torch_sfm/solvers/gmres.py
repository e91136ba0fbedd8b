"""Restarted GMRES with real scalars, for an operator that is already preconditioned."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.solvers.vectors import flat, not_converged, real_dot

# deviation(v, out) writes E v into out.
Deviation = Callable[[Tensor, Tensor], object]

_FAST_CONTRACTION = 0.4


class GMRES:
    """Solves (1 + E) x = source from x = 0.

    While each term of the series 1 − E + E² − … is much smaller than the last, the series converges as fast
    as GMRES would, and needs no Gram-Schmidt; GMRES takes over when it slows down.

    The Krylov space is built from E alone. It is the same space, but Gram-Schmidt then has no
    large multiple of the last vector to cancel, so one pass is enough in single precision.
    """

    def __init__(self, restart: int, max_iterations: int) -> None:
        self.restart, self.max_iterations = restart, max_iterations
        self._basis: Tensor | None = None

    def _own_basis(self, source: Tensor) -> Tensor:
        if self._basis is None or self._basis.shape[1:] != source.shape or self._basis.dtype != source.dtype:
            self._basis = source.new_empty((self.restart + 1, *source.shape))
        return self._basis

    def solve(
        self, deviation: Deviation, source: Tensor, tolerance: float, basis: Tensor | None = None
    ) -> tuple[Tensor, int]:
        """Returns x and the number of times E was applied. A caller may lend a `basis` of restart + 1 vectors."""
        basis = self._own_basis(source) if basis is None else basis
        solution = torch.zeros_like(source)
        rows = flat(basis).view(len(basis), -1)
        source_norm = norm = math.sqrt(real_dot(source, source))
        basis[0] = source
        iterations, fast = 0, True
        while fast and iterations < self.max_iterations and norm > tolerance * source_norm:
            solution += basis[0]
            deviation(basis[0], basis[1])
            torch.neg(basis[1], out=basis[0])
            before, norm = norm, math.sqrt(real_dot(basis[0], basis[0]))
            iterations, fast = iterations + 1, norm < _FAST_CONTRACTION * before
        if fast and norm <= tolerance * source_norm:
            solution += basis[0]  # the next term is free
        while not norm <= tolerance * source_norm or math.isinf(norm):
            if iterations >= self.max_iterations or not math.isfinite(norm):
                raise not_converged("GMRES", iterations, norm / source_norm, tolerance)
            rows[0].mul_(1 / norm)
            steps = min(self.restart, self.max_iterations - iterations)
            fit = _LeastSquares(norm)
            for j in range(steps):
                deviation(basis[j], basis[j + 1])
                column = orthonormalize(rows[: j + 1], rows[j + 1])
                column[j] += 1
                norm = fit.add(column)
                iterations += 1
                if not norm > tolerance * source_norm:
                    break
            if math.isfinite(norm):
                flat(solution).addmv_(rows[: j + 1].T, rows.new_tensor(fit.solution()))
            if norm > tolerance * source_norm:
                rows[0] = rows.new_tensor(fit.residual()) @ rows[: j + 2]
        return solution, iterations


def orthonormalize(basis: Tensor, vector: Tensor) -> list[float]:
    """Gram-Schmidt in place. Returns the overlaps, then the norm of what was left."""
    overlaps = basis @ vector
    vector.addmv_(basis.T, overlaps, alpha=-1)
    norm = math.sqrt(float(vector @ vector))
    if norm > 0:
        vector.mul_(1 / norm)
    return [*overlaps.tolist(), norm]


class _LeastSquares:
    """min |norm·e₀ − H y| for a Hessenberg H that grows by columns, by Givens rotations."""

    def __init__(self, norm: float) -> None:
        self.target = [norm]
        self.columns: list[list[float]] = []
        self.rotations: list[tuple[float, float]] = []

    def add(self, column: list[float]) -> float:
        """Take in a column. Returns the residual's norm."""
        for i, (cos, sin) in enumerate(self.rotations):
            column[i : i + 2] = cos * column[i] + sin * column[i + 1], cos * column[i + 1] - sin * column[i]
        length = math.hypot(*column[-2:]) or math.nan  # zero only for a singular operator
        cos, sin = column[-2] / length, column[-1] / length
        self.rotations.append((cos, sin))
        self.columns.append([*column[:-2], length])
        self.target[-1:] = cos * self.target[-1], -sin * self.target[-1]
        return abs(self.target[-1])

    def solution(self) -> list[float]:
        y = self.target[:-1]
        for j, column in reversed(list(enumerate(self.columns))):
            y[j] /= column[j]
            for i in range(j):
                y[i] -= column[i] * y[j]
        return y

    def residual(self) -> list[float]:
        """The residual's coefficients in the basis, which save a restart one application."""
        r = [0.0] * len(self.columns) + self.target[-1:]
        for i, (cos, sin) in reversed(list(enumerate(self.rotations))):
            r[i : i + 2] = -sin * r[i + 1], cos * r[i + 1]
        return r
