"""Restarted GMRES, for an operator 1 + E that is close to 1 but need not be Hermitian.

GMRES finds the vector of the Krylov space with the shortest residual. Here the weights of the basis vectors are real.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_sfm.solvers.vectors import flat, full_precision, not_converged, real_dot

# deviation(v, out) writes E v into out.
Deviation = Callable[[Tensor, Tensor], object]

_FAST_CONTRACTION = 0.4  # the series is summed for as long as each term is shorter than this times the last


@full_precision()
def gmres(
    deviation: Deviation, source: Tensor, tolerance: float, max_iterations: int, basis: Tensor
) -> tuple[Tensor, int]:
    """Solve (1 + E) x = source from x = 0. Return x and the number of times that E was applied.

    While each term of the series 1 − E + E² − … is much smaller than the last, the series converges as fast
    as GMRES would, and needs no Gram-Schmidt; GMRES takes over when it slows down.

    The Krylov space is built from E alone. It is the same space, but Gram-Schmidt then has no
    large multiple of the last vector to cancel, so one pass is enough in single precision.

    Args:
        deviation: A function `deviation(vector, out)` that writes E times the vector into `out`.
        source: The right-hand side.
        tolerance: The length of the residual at which to stop, relative to that of the source.
        max_iterations: The most applications of E. NumericalError is raised if they are not enough.
        basis: Memory for two vectors or more, which is overwritten. Each time that it is full, GMRES drops its basis,
            and starts again from the residual.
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
    while is_fast and iterations < max_iterations and norm > goal:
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
        if iterations >= max_iterations or not math.isfinite(norm):
            raise not_converged("GMRES", iterations, norm / source_norm, tolerance)
        rows[0].mul_(1 / norm)
        first_norm = norm
        steps = min(len(basis) - 1, max_iterations - iterations)
        matrix = np.eye(steps + 1, steps)  # it becomes 1 + E in the basis
        # The shortest residual is at right angles to every column of that matrix. This unit vector points along it.
        normal = np.ones(1)
        for j in range(steps):
            deviation(basis[j], basis[j + 1])
            iterations += 1
            matrix[: j + 2, j] += orthonormalize(rows[: j + 1], rows[j + 1])
            normal = np.append(-matrix[j + 1, j] * normal, normal @ matrix[: j + 1, j])
            normal /= math.hypot(*normal) or math.nan  # the length is zero only for a singular operator
            norm = first_norm * abs(float(normal[0]))
            if not norm > goal:
                break
        if math.isfinite(norm):
            weights = first_norm * np.linalg.lstsq(matrix[: j + 2, : j + 1], np.eye(j + 2)[0])[0]
            flat(solution).addmv_(rows[: j + 1].T, rows.new_tensor(weights))
        if norm > goal:  # the residual is known in the basis, so a restart need not apply E
            rows[0] = rows.new_tensor(first_norm * normal[0] * normal) @ rows[: j + 2]
    return solution, iterations


def orthonormalize(basis: Tensor, vector: Tensor) -> list[float]:
    """Make `vector` a unit vector at right angles to the rows of `basis`, in place, by Gram-Schmidt.

    Return its overlaps with those rows, followed by the length of what remained of it.
    """
    overlaps = basis @ vector
    vector.addmv_(basis.T, overlaps, alpha=-1)
    *numbers, square = torch.cat([overlaps, (vector @ vector)[None]]).tolist()  # a single read, for a GPU's sake
    norm = math.sqrt(square)
    if norm > 0:
        vector.mul_(1 / norm)
    return [*numbers, norm]
