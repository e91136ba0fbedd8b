"""f(E) times a spinor by Arnoldi's method, for the filter f of solvers/filter.py.

The method applies E again and again, and makes a basis of the results. In that basis E is a small matrix, of which f
is easy to take.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import NumericalError
from torch_sfm.fermions.matrices.base import ScaledMatrix
from torch_sfm.kernel.interface import LONGEST_BASIS, Recurrence
from torch_sfm.kernel.twin import Kernel
from torch_sfm.solvers.filter import Filter, taylor_coefficients

_FEWEST_STEPS = 2  # f may have no first order, and then one step shows nothing of it
_USUAL_STEPS = 31  # room for more is made only when it is needed, since clearing it takes a while


@functools.cache
def _taylor_sizes(f: Filter) -> np.ndarray:
    """Return for each order the size of f's Taylor coefficient, or of the next one if that is larger."""
    taylor = abs(taylor_coefficients(f, LONGEST_BASIS + 2))
    return np.maximum(taylor[:-1], taylor[1:])


class Expansion(NamedTuple):
    """f(E) · source, written in an Arnoldi basis.

    Args:
        kernel: The kernel whose shared memory holds the basis.
        start: The index at which the basis begins there. It holds until that memory is next used.
        matrix: E in this basis. Its last column is zero, since E was not applied to the last vector.
        norm: The length of the source. The first basis vector is the source divided by it.
        weights: The weights with which the basis vectors add up to f(E) · source.
    """

    kernel: Kernel
    start: int
    matrix: np.ndarray
    norm: float
    weights: np.ndarray

    @property
    def end(self) -> int:
        """The first place after the basis."""
        return self.start + len(self.matrix)

    @property
    def steps(self) -> int:
        """How often E was applied."""
        return len(self.matrix) - 1

    def _spinors(self, weights: np.ndarray, offset: Tensor | None = None) -> Tensor:
        """Return one spinor for each row of `weights`, which refer to this basis, with `offset` added."""
        return self.kernel.combine(self.kernel.basis(self.end)[self.start : self.end], weights, offset)

    def result(self, source: Tensor) -> Tensor:
        """Return f(E) · source as a spinor.

        Only its small difference from the source is summed and rounded, so single precision is enough at any size.
        """
        change = self.weights.copy()
        change[0] -= self.norm
        return self._spinors(change[None], offset=source)[0]

    def with_images(self, weights: np.ndarray) -> tuple[Tensor, ...]:
        """Return the spinors with these rows of weights, and 1 + E times each, which needs no application of E."""
        images = weights + weights @ self.matrix.T
        return self._spinors(np.concatenate([weights, images])).chunk(2)


def expand(
    scaled: ScaledMatrix, source: Tensor, f: Filter, goal: float, adjoint: bool = False, start: int = 0
) -> Expansion:
    """Grow a basis until f(E) · source is known to within the length `goal`.

    Two estimates of the error must both be below the goal. One is the weight of the newest vector, which can be
    small by accident. The other is the true residual of (1 + E) x = source in the same basis, which cannot. It is
    multiplied by f's Taylor coefficient of that order, since f may be easier or harder than an inverse.

    Args:
        scaled: The scaled matrix whose E is used.
        source: The spinor that f(E) acts on.
        f: The function.
        goal: The error allowed, as an absolute length. NumericalError is raised if it cannot be reached.
        adjoint: Whether to take E† in place of E.
        start: The place in the kernel's shared memory at which the basis begins. What lies before it is kept.
    """
    kernel = scaled.kernel
    max_steps = min(kernel.max_iterations, LONGEST_BASIS)
    norm = math.sqrt(kernel.squared_norm(source))
    torch.mul(source, 1 / norm if norm > 0 else 0, out=kernel.basis(start + 1, keep=start)[start])

    # Each basis vector is a polynomial of E times the first, and the residual is the norm over the newest polynomial's
    # value at −1. So after m steps the second estimate meets the goal once that value reaches enough[m].
    enough = norm / goal * _taylor_sizes(f) if norm > 0 else np.zeros(LONGEST_BASIS + 1)
    enough[:_FEWEST_STEPS] = math.inf
    size = min(max_steps, _USUAL_STEPS) + 1
    recurrence = Recurrence(columns=np.zeros((size, size)), at_minus_one=np.ones(max_steps + 1), enough=enough)

    steps = 0
    error = math.inf
    while steps < max_steps:
        if steps + 1 == size:
            recurrence = recurrence._replace(columns=np.pad(recurrence.columns, (0, max_steps + 1 - size)))
            size = max_steps + 1
        # The kernel takes steps until it has enough or its room is full. There is room for one more vector at least.
        room = kernel.basis(start + steps + 2, keep=start + steps + 1)[start : start + size]
        steps = kernel.arnoldi(scaled.deviation, room, steps, recurrence, adjoint)
        matrix = recurrence.columns[: steps + 1, : steps + 1].T
        if not math.isfinite(matrix.sum()):
            error = math.nan
            break
        reached = abs(recurrence.at_minus_one[steps])
        if reached < enough[steps]:
            error = goal * enough[steps] / reached
            continue
        filtered = f.of_matrix(matrix)
        if filtered is not None:
            error = norm * abs(filtered[-1, 0])
            if error <= goal:
                return Expansion(kernel, start, matrix, norm, norm * filtered[:, 0])
    raise NumericalError(
        f"the filter did not converge: its error is {error:.1e} after {steps} iterations, and {goal:.1e} is needed"
    )
