"""Conjugate gradients for many shifts at the price of one: Jegerlehner, hep-lat/9612014."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor

from torch_sfm.solvers.vectors import flat, not_converged, precise_dot, real_dot

BLOCK = 32  # residuals kept at a time
_LARGE = 10.0  # a squared residual whose rounding would show in the overlaps


class ShiftedSolutions(NamedTuple):
    solutions: list[Tensor]  # good until the next solve
    overlaps: np.ndarray  # source† x, whose error is the square of the residual
    iterations: int
    spectrum: tuple[float, float]  # the extreme eigenvalues that the solve has seen, by Lanczos


class MultishiftCG:
    """Solves (operator + shift) x = source for each shift > 0.

    Updating every shift's x and direction in every iteration would cost more than the operator. They are held as
    weights of the latest residuals instead, and are summed up once for each block of those.
    """

    def __init__(self, max_iterations: int) -> None:
        self.max_iterations = max_iterations
        self._memory: Tensor | None = None

    def _rows(self, source: Tensor, count: int) -> Tensor:
        if self._memory is None or len(self._memory) < count or self._memory.shape[1] != len(flat(source)):
            self._memory = flat(source).new_empty(count, len(flat(source)))
        return self._memory[:count]

    def solve(
        self,
        operator: Callable[[Tensor], Tensor],
        source: Tensor,
        shifts: np.ndarray,
        residual_norms: np.ndarray | float,
        overlaps_only: bool = False,
    ) -> ShiftedSolutions:
        """Each to its absolute residual."""

        def shaped(row: Tensor) -> Tensor:
            return torch.view_as_complex(row.view(*source.shape, 2))

        count = len(shifts)
        residuals, solutions, directions = self._rows(source, BLOCK + 2 * count).split([BLOCK, count, count])
        residuals[0] = flat(source)
        direction, square = source.clone(), precise_dot(source, source)
        start, alpha, beta, diagonal, beside = math.sqrt(square), 1.0, 0.0, list[float](), list[float]()
        # A shifted residual is ζ times the plain one, and `ratio` is ζ over that of one iteration ago.
        zeta, ratio, overlaps = np.ones(count), np.ones(count), np.zeros(count)
        # Of x and of the direction: the weight of each residual, and last that of the direction summed before.
        weights, place, summed = np.zeros((2, count, BLOCK + 1)), 0, False
        weights[1, :, 0] = 1

        def sum_up() -> None:
            factors, latest = residuals.new_tensor(weights), residuals[: place + 1]
            if summed:
                solutions.addcmul_(directions, factors[0, :, -1:])
                directions.mul_(factors[1, :, -1:])
            solutions.addmm_(factors[0, :, : place + 1], latest, beta=int(summed))
            if active.any():
                directions.addmm_(factors[1, :, : place + 1], latest, beta=int(summed))

        while (active := ~(zeta * math.sqrt(square) <= residual_norms)).any():
            if place == BLOCK - 1:
                if not overlaps_only:
                    sum_up()
                residuals[0], weights[:], place, summed = residuals[place], 0, 0, True
                weights[1, :, -1] = 1
            dot = precise_dot if overlaps_only and square > _LARGE else real_dot
            image = operator(direction)
            curvature = dot(direction, image)
            if len(diagonal) >= self.max_iterations or not 0 < curvature < math.inf:
                goal = float(np.min(residual_norms))
                raise not_converged("multishift CG", len(diagonal), math.sqrt(square) / start, goal / start)
            memory, alpha, place = beta / alpha, square / curvature, place + 1
            residual = shaped(torch.sub(residuals[place - 1], flat(image), alpha=alpha, out=residuals[place]))
            before, square = square, dot(residual, residual)
            beta = square / before
            diagonal.append(1 / alpha + memory)
            beside.append(math.sqrt(beta) / alpha)
            ratio = active / (1 + alpha * shifts + alpha * memory * (1 - ratio))
            overlaps += alpha * ratio * zeta**2 * before
            weights[0] += (alpha * ratio)[:, None] * weights[1]
            weights[1] *= (beta * ratio**2)[:, None]
            weights[1, :, place] = zeta = zeta * ratio
            torch.add(flat(residual), flat(direction), alpha=beta, out=flat(direction))
        if not overlaps_only:
            sum_up()
        values = eigvalsh_tridiagonal(diagonal, beside[:-1]) if diagonal else [1.0]
        found = [] if overlaps_only else [shaped(row) for row in solutions]
        return ShiftedSolutions(found, overlaps, len(diagonal), (float(values[0]), float(values[-1])))
