"""(1 + E)^−½ times a vector, for an operator E that need not be Hermitian.

The inverse root is approximated by a sum of poles, Σ weight / (1 + E + shift). All shifts have the same Krylov space,
so one basis of it, built by Arnoldi's method, solves them all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.solvers.vectors import flat, not_converged

MOST_VECTORS = 64
_POLES = 64  # a pole costs no application of E, so there can be many
_SMALLEST_NORM = 1e-30  # is added to a norm before dividing by it, since the new vector may be exactly zero
_LARGEST_POLYNOMIAL = 1e200  # the far poles converge so fast that their polynomials would overflow

# The Padé approximant of z^−½ about 1 is Σ WEIGHTS / (z + SHIFTS).
SHIFTS = np.tan((np.arange(_POLES) + 0.5) * math.pi / (2 * _POLES)) ** 2
WEIGHTS = (1 + SHIFTS) / _POLES


def approximation_error(z: np.ndarray) -> np.ndarray:
    """Return the relative error of the Padé approximant of z^−½. The formula holds while that error is small.

    It is under 1e-7 for z from 0.005 to 200, and up to 160° round the unit circle.
    """
    root = np.sqrt(z.astype(complex))
    return 2 * abs((1 - root) / (1 + root)) ** (2 * _POLES)


class Space(NamedTuple):
    """The result of a solve: a basis of the Krylov space, and the solutions in it.

    After m iterations, a vector of the space is given by its weights in the first m vectors of the basis.

    Args:
        basis: The m + 1 orthonormal vectors, each a row of real numbers. The next solve overwrites them.
        hessenberg: The matrix, of shape (m + 1, m), that turns the weights of x into those of (1 + E) x.
        norm: The length of the source. The first basis vector is the source divided by it.
        solutions: For each pole, the weights of the x that solves (1 + E + shift) x = source.
        eigenvalues: The m estimates of eigenvalues of 1 + E that the basis gives.
    """

    basis: Tensor
    hessenberg: np.ndarray
    norm: float
    solutions: np.ndarray
    eigenvalues: np.ndarray

    def vectors(self, weights: np.ndarray, like: Tensor) -> Tensor:
        """Return one vector for each row of `weights`, each a complex tensor with the shape of `like`."""
        rows = self.basis.new_tensor(weights) @ self.basis[: weights.shape[1]]
        return torch.view_as_complex(rows.view(-1, *like.shape, 2))

    def source_plus_change(self, weights: np.ndarray, source: Tensor) -> Tensor:
        """Return the vector with these weights, which is near the source.

        Only its small difference from the source is summed and rounded, so single precision is enough at any size.
        """
        source_weights = self.norm * np.eye(len(weights))[0]
        change = self.vectors((weights - source_weights)[None], source)[0]
        return change.add_(source)


class InverseRoot:
    """Solves (1 + E + shift) x = source for all SHIFTS at once, by the full orthogonalisation method.

    That method solves the small matrix which stands for the operator in an orthonormal basis of the Krylov space.
    """

    def __init__(self, max_iterations: int) -> None:
        self._limit = min(max_iterations, MOST_VECTORS)
        self._basis = torch.empty(0)  # its memory is kept from one solve to the next

    def solve(self, deviation: Callable[[Tensor, Tensor], object], source: Tensor, goal: float, error: float) -> Space:
        """Grow the basis until the solutions are accurate enough, or raise NumericalError.

        Args:
            deviation: A function `deviation(vector, out)` that writes E times the vector into `out`.
            source: The right-hand side.
            goal: The absolute length of the residual that is allowed, as a mean over the poles.
            error: The largest `approximation_error` that is allowed at any eigenvalue that the basis shows.
        """
        if self._basis.shape[1:] != flat(source).shape:
            self._basis = flat(source).new_empty(self._limit + 1, len(flat(source)))
        basis = self._basis
        spinors = torch.view_as_complex(basis.view(-1, *source.shape, 2))  # the same memory, in the source's shape
        norm = float(flat(source).norm()) or 1.0
        torch.div(flat(source), norm, out=basis[0])
        hessenberg = np.zeros((self._limit + 1, self._limit))
        # Each basis vector is a polynomial of 1 + E times the first. This table holds its value at each −shift,
        # because that pole's relative residual is 1 over the value of the newest one.
        polynomials = np.ones((self._limit + 1, _POLES))
        for m in range(1, self._limit + 1):
            # Apply E to the newest vector, and make the result a unit vector at right angles to all earlier ones.
            deviation(spinors[m - 1], spinors[m])
            overlaps = basis[:m] @ basis[m]
            basis[m].addmv_(basis[:m].T, overlaps, alpha=-1)
            remainder = float(basis[m].norm()) + _SMALLEST_NORM
            basis[m].div_(remainder)
            hessenberg[: m + 1, m - 1] = [*overlaps.tolist(), remainder]
            hessenberg[m - 1, m - 1] += 1  # from the matrix of E to that of 1 + E

            latest = -(SHIFTS * polynomials[m - 1] + hessenberg[:m, m - 1] @ polynomials[:m]) / remainder
            polynomials[m] = latest.clip(-_LARGEST_POLYNOMIAL, _LARGEST_POLYNOMIAL)
            residual = float(np.mean(1 / abs(polynomials[m])))
            if not math.isfinite(residual):
                break
            if residual * norm <= goal:
                square = hessenberg[:m, :m]
                eigenvalues = np.linalg.eigvals(square)
                if approximation_error(eigenvalues).max() <= error:
                    solutions = np.linalg.solve(square + SHIFTS[:, None, None] * np.eye(m), norm * np.eye(m)[0])
                    return Space(basis[: m + 1], hessenberg[: m + 1, :m], norm, solutions, eigenvalues)
        raise not_converged("the root of an odd flavor", m, residual, goal / norm)
