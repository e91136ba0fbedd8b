"""(1 + E)^−½ by a rational function, all of whose poles are solved in one Krylov space."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.solvers.vectors import flat, not_converged

MOST_VECTORS = 64
_POLES = 64

# The Padé approximant of z^−½ about 1 is Σ WEIGHTS / (z + SHIFTS).
SHIFTS = np.tan((np.arange(_POLES) + 0.5) * math.pi / (2 * _POLES)) ** 2
WEIGHTS = (1 + SHIFTS) / _POLES


def approximation_error(z: np.ndarray) -> np.ndarray:
    """Relative, while it is small. It is under 1e-7 for z from 0.005 to 200, and up to 160° round the unit circle."""
    root = np.sqrt(z.astype(complex))
    return 2 * abs((1 - root) / (1 + root)) ** (2 * _POLES)


class Space(NamedTuple):
    """Vectors are given by their weights in the first m of `basis`, whose first is the source over its `norm`."""

    basis: Tensor  # (m + 1, real numbers); good until the next solve
    hessenberg: np.ndarray  # (m + 1, m): what 1 + E does to weights
    norm: float
    solutions: np.ndarray  # (poles, m): of (1 + E + shift) x = source
    eigenvalues: np.ndarray  # those of 1 + E that the solve has seen

    def vectors(self, weights: np.ndarray, like: Tensor) -> Tensor:
        """One for each row."""
        rows = self.basis.new_tensor(weights) @ self.basis[: weights.shape[1]]
        return torch.view_as_complex(rows.view(-1, *like.shape, 2))

    def source_plus_change(self, weights: np.ndarray, source: Tensor) -> Tensor:
        """One vector near the source. Rounding only the change keeps single precision enough at any size."""
        return self.vectors((weights - self.norm * np.eye(len(weights))[0])[None], source)[0].add_(source)


class InverseRoot:
    """The full orthogonalisation method, for all shifts at once."""

    def __init__(self, max_iterations: int) -> None:
        self._limit, self._basis = min(max_iterations, MOST_VECTORS), torch.empty(0)

    def solve(self, deviation: Callable[[Tensor, Tensor], object], source: Tensor, goal: float, error: float) -> Space:
        """Until the poles' mean residual is under `goal`, and the approximation's on the spectrum under `error`.

        `deviation(vector, out)` applies E.
        """
        if self._basis.shape[1:] != flat(source).shape:
            self._basis = flat(source).new_empty(self._limit + 1, len(flat(source)))
        basis, spinors = self._basis, torch.view_as_complex(self._basis.view(-1, *source.shape, 2))
        norm = float(flat(source).norm()) or 1.0
        torch.div(flat(source), norm, out=basis[0])
        hessenberg = np.zeros((self._limit + 1, self._limit))
        polynomials = np.ones((self._limit + 1, _POLES))  # each vector's, at each pole; a residual is norm over it
        for m in range(1, self._limit + 1):
            deviation(spinors[m - 1], spinors[m])
            overlaps = basis[:m] @ basis[m]
            left = float(basis[m].addmv_(basis[:m].T, overlaps, alpha=-1).norm()) + 1e-30
            basis[m].div_(left)
            hessenberg[: m + 1, m - 1] = [*overlaps.tolist(), left]
            hessenberg[m - 1, m - 1] += 1
            latest = -(SHIFTS * polynomials[m - 1] + hessenberg[:m, m - 1] @ polynomials[:m]) / left
            polynomials[m] = latest.clip(-1e200, 1e200)
            residual = float(np.mean(1 / abs(polynomials[m])))
            if not math.isfinite(residual):
                break
            if residual * norm <= goal:
                square = hessenberg[:m, :m]
                if approximation_error(values := np.linalg.eigvals(square)).max() <= error:
                    solutions = np.linalg.solve(square + SHIFTS[:, None, None] * np.eye(m), norm * np.eye(m)[0])
                    return Space(basis[: m + 1], hessenberg[: m + 1, :m], norm, solutions, values)
        raise not_converged("the root of an odd flavor", m, residual, goal / norm)
