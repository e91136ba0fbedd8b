"""Preconditioned conjugate gradients."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.solvers.vectors import flat, not_converged, real_dot


def conjugate_gradient(
    operator: Callable[[Tensor], Tensor],
    source: Tensor,
    tolerance: float,
    max_iterations: int,
    preconditioner: Callable[[Tensor], Tensor] = lambda residual: residual,
) -> tuple[Tensor, int]:
    """Solve operator(x) = source from x = 0, for a Hermitian positive operator. Returns x and the iterations."""
    solution, residual = torch.zeros_like(source), source.clone()
    source_norm = math.sqrt(real_dot(source, source))
    if source_norm == 0:
        return solution, 0
    direction = preconditioner(residual).clone()
    overlap = real_dot(residual, direction)
    iteration, relative = 0, 1.0
    while iteration < max_iterations and math.isfinite(relative):
        iteration += 1
        image = operator(direction)
        curvature = real_dot(direction, image)
        if not curvature > 0:
            break
        flat(solution).add_(flat(direction), alpha=overlap / curvature)
        flat(residual).sub_(flat(image), alpha=overlap / curvature)
        relative = math.sqrt(real_dot(residual, residual)) / source_norm
        if relative <= tolerance:
            return solution, iteration
        smoothed = preconditioner(residual)
        previous, overlap = overlap, real_dot(residual, smoothed)
        torch.add(flat(smoothed), flat(direction), alpha=overlap / previous, out=flat(direction))
    raise not_converged("CG", iteration, relative, tolerance)
