"""Preconditioned conjugate gradients."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.solvers.vectors import flat, full_precision, not_converged, real_dot


@full_precision()
def conjugate_gradient(
    operator: Callable[[Tensor], Tensor],
    source: Tensor,
    tolerance: float,
    max_iterations: int,
    preconditioner: Callable[[Tensor], Tensor] = lambda residual: residual,
) -> tuple[Tensor, int]:
    """Solve operator(x) = source, starting from x = 0. Return x and the number of iterations.

    Args:
        operator: A function that applies a Hermitian, positive matrix.
        source: The right-hand side.
        tolerance: The length of the residual at which to stop, relative to that of the source.
        max_iterations: The most applications of the operator. NumericalError is raised if they are not enough.
        preconditioner: A cheap approximation of the operator's inverse, which saves iterations.
    """
    solution = torch.zeros_like(source)
    residual = source.clone()
    source_norm = math.sqrt(real_dot(source, source))
    if source_norm == 0:
        return solution, 0
    direction = preconditioner(residual).clone()
    overlap = real_dot(residual, direction)
    iteration = 0
    relative_residual = 1.0
    while iteration < max_iterations and math.isfinite(relative_residual):
        iteration += 1
        image = operator(direction)
        curvature = real_dot(direction, image)
        if not curvature > 0:  # written so that a NaN stops the solve too
            break
        step = overlap / curvature
        flat(solution).add_(flat(direction), alpha=step)
        flat(residual).sub_(flat(image), alpha=step)
        relative_residual = math.sqrt(real_dot(residual, residual)) / source_norm
        if relative_residual <= tolerance:
            return solution, iteration
        smoothed = preconditioner(residual)
        previous = overlap
        overlap = real_dot(residual, smoothed)
        torch.add(flat(smoothed), flat(direction), alpha=overlap / previous, out=flat(direction))
    raise not_converged("CG", iteration, relative_residual, tolerance)
