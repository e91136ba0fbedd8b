"""Complex tensors seen as flat real vectors."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_sfm.errors import NumericalError

_PIECE = 2**19  # this many numbers are converted to double precision at a time, to save memory


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep all bits in products of float32 matrices. A process may be set to keep only 10 (TF32), which spoils ΔH."""
    try:
        former = torch.get_float32_matmul_precision()
        backends = []
    except RuntimeError:  # it was chosen for each backend apart, as torch 2.9 and later allow
        former = "highest"
        backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    of_backends = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee"
        if former != "highest":
            torch.set_float32_matmul_precision("highest")
        yield
    finally:
        if former != "highest":
            torch.set_float32_matmul_precision(former)
        for backend, precision in zip(backends, of_backends, strict=True):
            backend.fp32_precision = precision


def flat(vector: Tensor) -> Tensor:
    """Return a view of a complex tensor as one row of real numbers. Writing to it changes the tensor."""
    return torch.view_as_real(vector).view(-1)


def real_dot(a: Tensor, b: Tensor) -> float:
    """Return Re a†b, summed in the precision of the tensors."""
    return float(torch.dot(flat(a), flat(b)))


def precise_dot(a: Tensor, b: Tensor) -> float:
    """Return Re a†b, summed in double precision."""
    pieces = zip(flat(a).split(_PIECE), flat(b).split(_PIECE), strict=True)
    return float(sum(torch.dot(first.double(), second.double()) for first, second in pieces))


def not_converged(solver: str, iterations: int, residual: float, tolerance: float) -> NumericalError:
    """Return the error that a solver raises when it gives up. `residual` and `tolerance` are relative."""
    return NumericalError(
        f"{solver} did not converge: the relative residual is {residual:.1e} after {iterations} "
        f"iterations, and {tolerance:.1e} is needed"
    )
