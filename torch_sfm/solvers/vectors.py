"""Complex tensors seen as flat real vectors."""

import torch
from torch import Tensor

from torch_sfm.errors import NumericalError


def flat(vector: Tensor) -> Tensor:
    return torch.view_as_real(vector).view(-1)


def real_dot(a: Tensor, b: Tensor) -> float:
    """Re a†b."""
    return float(torch.dot(flat(a), flat(b)))


def precise_dot(a: Tensor, b: Tensor) -> float:
    """Re a†b, summed in double precision."""
    first = flat(a).double()
    return float(torch.dot(first, first if b is a else flat(b).double()))


def not_converged(solver: str, iterations: int, residual: float, tolerance: float) -> NumericalError:
    return NumericalError(
        f"{solver} did not converge: the relative residual is {residual:.1e} after {iterations} "
        f"iterations, and {tolerance:.1e} is needed"
    )
