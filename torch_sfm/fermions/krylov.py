"""f(E) times a spinor by Arnoldi's method, for the filter f of solvers/filter.py."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import NumericalError
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.kernel.interface import LONGEST_BASIS, Recurrence
from torch_sfm.solvers.filter import filter_matrix, taylor_coefficients

_FEWEST_STEPS = 2  # f has no first order, so one step shows nothing of it


class Expansion(NamedTuple):
    """f(E) · source, written in an Arnoldi basis whose first vector is the source over its `norm`.

    The basis lies in the kernel's shared memory, from the place `start` on, and holds until that is next used.
    """

    start: int
    matrix: np.ndarray  # E in this basis. Its last column is zero, since E was not applied to the last vector.
    norm: float
    weights: np.ndarray  # those of f(E) · source

    @property
    def end(self) -> int:
        """The first place after the basis."""
        return self.start + len(self.matrix)

    @property
    def steps(self) -> int:
        """How often E was applied."""
        return len(self.matrix) - 1


def expand(
    complement: SchurComplement,
    source: Tensor,
    power: float,
    goal: float,
    max_steps: int,
    adjoint: bool = False,
    start: int = 0,
) -> Expansion:
    """Grow a basis until f(E) · source is known to within the length `goal`.

    Two estimates of the error must both be below the goal. One is the weight of the newest vector, which can be
    small by accident. The other is the true residual of (1 + E) x = source in the same basis, which cannot. It is
    multiplied by f's Taylor coefficient of that order, since f may be easier or harder than an inverse.

    Args:
        complement: It gives E, on its present field.
        source: The spinor that f(E) acts on.
        power: That of the filter.
        goal: The error allowed, as an absolute length.
        max_steps: The most applications of E. NumericalError is raised if they are not enough.
        adjoint: Whether to take E† in place of E.
        start: The place in the kernel's shared memory at which the basis begins. What lies before it is kept.
    """
    kernel, max_steps = complement.kernel, min(max_steps, LONGEST_BASIS)
    norm = math.sqrt(kernel.squared_norm(source))
    torch.mul(source, 1 / norm if norm > 0 else 0, out=kernel.basis(start + 1, keep=start)[start])

    # The residual is the norm over the newest polynomial's value at −1.
    taylor = abs(taylor_coefficients(power, LONGEST_BASIS + 2))
    enough = norm / goal * np.maximum(taylor[:-1], taylor[1:]) if norm > 0 else np.zeros(LONGEST_BASIS + 1)
    enough[:_FEWEST_STEPS] = math.inf
    recurrence = Recurrence(np.zeros((max_steps + 1, max_steps + 1)), np.ones(max_steps + 1), enough)

    steps, error = 0, math.inf
    while steps < max_steps:
        room = kernel.basis(start + steps + 2, keep=start + steps + 1)[start : start + max_steps + 1]
        steps = kernel.arnoldi(complement.deviation, room, steps, recurrence, adjoint)
        matrix = recurrence.columns[: steps + 1, : steps + 1].T
        if not np.isfinite(matrix).all():
            error = math.nan
            break
        reached = abs(recurrence.at_minus_one[steps])
        if reached < enough[steps]:
            error = goal * enough[steps] / reached
        elif (filtered := filter_matrix(matrix, power)) is not None:
            error = norm * abs(filtered[-1, 0])
            if error <= goal:
                return Expansion(start, matrix, norm, norm * filtered[:, 0])
    raise NumericalError(
        f"the filter did not converge: its error is {error:.1e} after {steps} iterations, and {goal:.1e} is needed"
    )


def spinors(
    complement: SchurComplement, expansion: Expansion, weights: np.ndarray, offset: Tensor | None = None
) -> Tensor:
    """One spinor for each row of `weights`, which refer to the expansion's basis."""
    kernel = complement.kernel
    return kernel.combine(kernel.basis(expansion.end)[expansion.start : expansion.end], weights, offset)


def result(complement: SchurComplement, expansion: Expansion, source: Tensor) -> Tensor:
    """f(E) · source. Rounding only its small difference from the source keeps single precision enough at any size."""
    change = expansion.weights.copy()
    change[0] -= expansion.norm
    return spinors(complement, expansion, change[None], offset=source)[0]
