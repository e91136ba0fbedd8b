"""Conjugate gradients for many shifts at the price of one: Jegerlehner, hep-lat/9612014."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor

from torch_sfm.solvers.vectors import flat, not_converged, real_dot


class ShiftedSolutions(NamedTuple):
    solutions: list[Tensor]
    iterations: int
    spectrum: tuple[float, float]  # the extreme eigenvalues that the solve has seen, by Lanczos


def multishift_cg(
    operator: Callable[[Tensor], Tensor], source: Tensor, shifts: Sequence[float], residual_norm: float, limit: int
) -> ShiftedSolutions:
    """Solve (operator + shift) x = source for each shift > 0, to an absolute residual, within `limit` iterations."""
    solutions, directions = [torch.zeros_like(source) for _ in shifts], [source.clone() for _ in shifts]
    residual, direction, square = source.clone(), source.clone(), real_dot(source, source)
    # A shifted residual is ζ times the plain one. These are ζ now, and one iteration ago.
    zetas = dict.fromkeys(range(len(shifts)), (1.0, 1.0))
    alpha, beta, diagonal, beside = 1.0, 0.0, list[float](), list[float]()
    while zetas := {j: z for j, z in zetas.items() if not z[0] * math.sqrt(square) <= residual_norm}:
        image = operator(direction)
        curvature = real_dot(direction, image)
        if len(diagonal) >= limit or not 0 < curvature < math.inf:
            start = math.sqrt(real_dot(source, source))
            raise not_converged("multishift CG", len(diagonal), math.sqrt(square) / start, residual_norm / start)
        memory, alpha = beta / alpha, square / curvature
        flat(residual).sub_(flat(image), alpha=alpha)
        before, square = square, real_dot(residual, residual)
        beta = square / before
        diagonal.append(1 / alpha + memory)
        beside.append(math.sqrt(beta) / alpha)
        for j, (now, past) in zetas.items():
            ratio = 1 / (1 + alpha * shifts[j] + alpha * memory * (1 - now / past))
            flat(solutions[j]).add_(flat(directions[j]), alpha=alpha * ratio)
            flat(directions[j]).mul_(beta * ratio**2).add_(flat(residual), alpha=now * ratio)
            zetas[j] = now * ratio, now
        torch.add(flat(residual), flat(direction), alpha=beta, out=flat(direction))
    values = eigvalsh_tridiagonal(diagonal, beside[:-1]) if diagonal else [1.0]
    return ShiftedSolutions(solutions, len(diagonal), (float(values[0]), float(values[-1])))
