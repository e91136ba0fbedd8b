"""Conjugate gradients for many shifts at the price of one: Jegerlehner, hep-lat/9612014."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor

from torch_sfm.solvers.vectors import flat, full_precision, not_converged, precise_dot, real_dot

BLOCK = 32  # the number of residuals that are kept at a time
_LARGE = 10.0  # the rounding of a squared residual above this would show in the overlaps, unless summed in double


class ShiftedSolutions(NamedTuple):
    """The result of a multishift solve.

    Args:
        solutions: The x of each shift. The next solve overwrites them.
        overlaps: The number source† x for each shift. Its error is only of the order of the residual's square.
        iterations: The number of times that the operator was applied.
        spectrum: Estimates of the operator's lowest and highest eigenvalue, which lie within its true spectrum.
    """

    solutions: list[Tensor]
    overlaps: np.ndarray
    iterations: int
    spectrum: tuple[float, float]


class MultishiftCG:
    """Solves (operator + shift) x = source for several shifts > 0, where the operator is Hermitian and positive.

    It runs conjugate gradients (CG) with no shift. The residual of every shifted system is a multiple of that plain
    residual, so the shifted solutions need no further application of the operator.

    Updating every shift's x and search direction in every iteration would cost more than the operator. They are held
    as weights of the latest residuals instead, and are summed up once for each block of those.
    """

    def __init__(self, max_iterations: int) -> None:
        self.max_iterations = max_iterations
        self._memory: Tensor | None = None

    def _rows(self, source: Tensor, count: int) -> Tensor:
        """Return memory for `count` vectors like the source, as rows of real numbers. It is kept between solves."""
        if self._memory is None or len(self._memory) < count or self._memory.shape[1] != len(flat(source)):
            self._memory = flat(source).new_empty(count, len(flat(source)))
        return self._memory[:count]

    @full_precision()
    def solve(
        self,
        operator: Callable[[Tensor], Tensor],
        source: Tensor,
        shifts: np.ndarray,
        residual_norms: np.ndarray | float,
        overlaps_only: bool = False,
    ) -> ShiftedSolutions:
        """Iterate until every shift's residual is short enough, or raise NumericalError.

        Args:
            operator: A function that applies the matrix.
            source: The right-hand side.
            shifts: The positive numbers that are added to the operator.
            residual_norms: The absolute length of the residual that is allowed, for each shift or for all.
            overlaps_only: Whether to leave out the solutions, and so save the work of summing them.
        """

        def shaped(row: Tensor) -> Tensor:
            return torch.view_as_complex(row.view(*source.shape, 2))

        count = len(shifts)
        residuals, solutions, directions = self._rows(source, BLOCK + 2 * count).split([BLOCK, count, count])

        # The state of the plain CG.
        residuals[0] = flat(source)
        newest = 0  # the index of the present residual in the block
        direction = source.clone()
        square = precise_dot(source, source)  # the squared length of that residual
        source_norm = math.sqrt(square)
        alpha = 1.0  # the step along the direction
        beta = 0.0  # the share of the old direction in the new one
        # These numbers also give Lanczos's tridiagonal matrix, whose extreme eigenvalues approach the operator's.
        diagonal: list[float] = []
        off_diagonal: list[float] = []

        # The state of the shifted systems. Each one's residual is ζ times the plain one.
        zeta = np.ones(count)
        ratio = np.ones(count)  # ζ over its value one iteration ago
        overlaps = np.zeros(count)
        # For each shift, these hold a weight for each residual of the block, and last one for the summed direction.
        weights = np.zeros((2, count, BLOCK + 1))
        solution_weights, direction_weights = weights
        direction_weights[:, 0] = 1
        has_sums = False  # whether `solutions` and `directions` hold the sums of earlier blocks

        def unconverged() -> np.ndarray:
            return ~(zeta * math.sqrt(square) <= residual_norms)  # written so that a NaN counts as unconverged

        def sum_up() -> None:
            """Bring `solutions` and `directions` up to date with the residuals of this block."""
            solution_factors, direction_factors = residuals.new_tensor(weights)
            block = residuals[: newest + 1]
            if has_sums:
                solutions.addcmul_(directions, solution_factors[:, -1:])
                directions.mul_(direction_factors[:, -1:])
            kept = 1 if has_sums else 0  # with 0, `addmm_` ignores whatever the memory held
            solutions.addmm_(solution_factors[:, : newest + 1], block, beta=kept)
            if active.any():
                directions.addmm_(direction_factors[:, : newest + 1], block, beta=kept)

        active = unconverged()
        while active.any():
            if newest == BLOCK - 1:  # the block is full, so begin another with the present residual
                if not overlaps_only:
                    sum_up()
                has_sums = True
                residuals[0] = residuals[newest]
                newest = 0
                weights[:] = 0
                direction_weights[:, -1] = 1

            # Take one step of the plain CG.
            dot = precise_dot if overlaps_only and square > _LARGE else real_dot
            image = operator(direction)
            curvature = dot(direction, image)
            if len(diagonal) >= self.max_iterations or not 0 < curvature < math.inf:
                relative_residual = math.sqrt(square) / source_norm
                tolerance = float(np.min(residual_norms)) / source_norm
                raise not_converged("multishift CG", len(diagonal), relative_residual, tolerance)
            previous_beta_over_alpha = beta / alpha
            alpha = square / curvature
            newest += 1
            residual = shaped(torch.sub(residuals[newest - 1], flat(image), alpha=alpha, out=residuals[newest]))
            previous_square = square
            square = dot(residual, residual)
            beta = square / previous_square
            torch.add(flat(residual), flat(direction), alpha=beta, out=flat(direction))
            diagonal.append(1 / alpha + previous_beta_over_alpha)
            off_diagonal.append(math.sqrt(beta) / alpha)

            # Take the same step for each shift. A ratio of zero freezes those that have converged.
            denominator = 1 + alpha * shifts + alpha * previous_beta_over_alpha * (1 - ratio)
            ratio = np.where(active, 1 / denominator, 0.0)
            overlaps += alpha * ratio * zeta**2 * previous_square
            solution_weights += (alpha * ratio)[:, None] * direction_weights
            direction_weights *= (beta * ratio**2)[:, None]
            zeta = zeta * ratio
            direction_weights[:, newest] = zeta
            active = unconverged()

        found = []
        if not overlaps_only:
            sum_up()
            found = [shaped(row) for row in solutions]
        eigenvalues = eigvalsh_tridiagonal(diagonal, off_diagonal[:-1]) if diagonal else [1.0]
        return ShiftedSolutions(found, overlaps, len(diagonal), (float(eigenvalues[0]), float(eigenvalues[-1])))
