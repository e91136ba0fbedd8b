"""Restarted GMRES, for an operator 1 + E that is close to 1 but need not be Hermitian.

GMRES finds the vector of the Krylov space with the shortest residual. Here the weights of the basis vectors are real.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.solvers.vectors import flat, not_converged, real_dot

# deviation(v, out) writes E v into out.
Deviation = Callable[[Tensor, Tensor], object]

_FAST_CONTRACTION = 0.4  # the series is summed for as long as each term is shorter than this times the last


class GMRES:
    """Solves (1 + E) x = source from x = 0.

    While each term of the series 1 − E + E² − … is much smaller than the last, the series converges as fast
    as GMRES would, and needs no Gram-Schmidt; GMRES takes over when it slows down.

    The Krylov space is built from E alone. It is the same space, but Gram-Schmidt then has no
    large multiple of the last vector to cancel, so one pass is enough in single precision.

    Args:
        restart: The most iterations of one cycle. After them GMRES drops its basis, and starts again from the residual.
        max_iterations: The most applications of E in one solve. NumericalError is raised if they are not enough.
    """

    def __init__(self, restart: int, max_iterations: int) -> None:
        self.restart = restart
        self.max_iterations = max_iterations

    def solve(self, deviation: Deviation, source: Tensor, tolerance: float, basis: Tensor) -> tuple[Tensor, int]:
        """Return x and the number of times that E was applied.

        Args:
            deviation: A function `deviation(vector, out)` that writes E times the vector into `out`.
            source: The right-hand side.
            tolerance: The length of the residual at which to stop, relative to that of the source.
            basis: Memory for restart + 1 vectors, which is overwritten.
        """
        rows = flat(basis).view(len(basis), -1)  # the same memory, as real numbers
        solution = torch.zeros_like(source)
        source_norm = math.sqrt(real_dot(source, source))
        goal = tolerance * source_norm
        iterations = 0

        # Sum the series. The residual, which is also the next term, is kept in basis[0], and `norm` is its length.
        basis[0] = source
        norm = source_norm
        is_fast = True
        while is_fast and iterations < self.max_iterations and norm > goal:
            solution += basis[0]
            deviation(basis[0], basis[1])
            torch.neg(basis[1], out=basis[0])
            iterations += 1
            previous_norm = norm
            norm = math.sqrt(real_dot(basis[0], basis[0]))
            is_fast = norm < _FAST_CONTRACTION * previous_norm
        if is_fast and norm <= goal:
            solution += basis[0]  # the next term is free

        # Go on with cycles of GMRES. The tests are written so that a NaN or an infinity never passes for convergence.
        while not norm <= goal or math.isinf(norm):
            if iterations >= self.max_iterations or not math.isfinite(norm):
                raise not_converged("GMRES", iterations, norm / source_norm, tolerance)
            rows[0].mul_(1 / norm)
            steps = min(self.restart, self.max_iterations - iterations)
            fit = _LeastSquares(norm)
            for j in range(steps):
                deviation(basis[j], basis[j + 1])
                column = orthonormalize(rows[: j + 1], rows[j + 1])
                column[j] += 1  # from the matrix of E to that of 1 + E
                norm = fit.add(column)
                iterations += 1
                if not norm > goal:
                    break
            if math.isfinite(norm):
                flat(solution).addmv_(rows[: j + 1].T, rows.new_tensor(fit.solution()))
            if norm > goal:
                rows[0] = rows.new_tensor(fit.residual()) @ rows[: j + 2]
        return solution, iterations


def orthonormalize(basis: Tensor, vector: Tensor) -> list[float]:
    """Make `vector` a unit vector at right angles to the rows of `basis`, in place, by Gram-Schmidt.

    Return its overlaps with those rows, followed by the length of what remained of it.
    """
    overlaps = basis @ vector
    vector.addmv_(basis.T, overlaps, alpha=-1)
    norm = math.sqrt(float(vector @ vector))
    if norm > 0:
        vector.mul_(1 / norm)
    return [*overlaps.tolist(), norm]


class _LeastSquares:
    """Finds the y that minimises |norm·e₀ − H y|, for a matrix H that grows by one column at a time.

    H is a Hessenberg matrix: it has one entry below the diagonal in each column. A plane (Givens) rotation removes that
    entry, so `columns` holds a triangular matrix, and `target` the right-hand side after the same rotations.
    """

    def __init__(self, norm: float) -> None:
        self.target = [norm]
        self.columns: list[list[float]] = []
        self.rotations: list[tuple[float, float]] = []

    def add(self, column: list[float]) -> float:
        """Take in the next column of H, which is overwritten. Return the length of the best residual so far."""
        for i, (cos, sin) in enumerate(self.rotations):
            upper, lower = column[i : i + 2]
            column[i] = cos * upper + sin * lower
            column[i + 1] = cos * lower - sin * upper
        length = math.hypot(*column[-2:]) or math.nan  # zero only for a singular operator
        cos = column[-2] / length
        sin = column[-1] / length
        self.rotations.append((cos, sin))
        self.columns.append([*column[:-2], length])
        last = self.target.pop()
        self.target += [cos * last, -sin * last]
        return abs(self.target[-1])

    def solution(self) -> list[float]:
        """Return the best y, by back substitution in the triangular matrix."""
        y = self.target[:-1]
        for j, column in reversed(list(enumerate(self.columns))):
            y[j] /= column[j]
            for i in range(j):
                y[i] -= column[i] * y[j]
        return y

    def residual(self) -> list[float]:
        """Return the residual's weights in the basis, by undoing the rotations. A restart then need not apply E."""
        weights = [0.0] * len(self.columns) + self.target[-1:]
        for i, (cos, sin) in reversed(list(enumerate(self.rotations))):
            weights[i] = -sin * weights[i + 1]
            weights[i + 1] = cos * weights[i + 1]
        return weights
