"""Products with the Pauli matrices σ."""

import torch
from torch import Tensor


def spin_product(vector: Tensor, psi: Tensor) -> Tensor:
    """Return (vector · σ) ψ. `vector` has x, y and z on its first axis, and `psi` has spin on the fourth from last."""
    up, down = psi.unbind(-4)
    raising = torch.complex(vector[0], vector[1])
    return torch.stack([vector[2] * up + raising.conj() * down, raising * up - vector[2] * down], dim=-4)


def spin_bilinear(left: Tensor, right: Tensor) -> Tensor:
    """Return Re left† σ right on every site, which is the derivative of Re left† (vector · σ) right by the vector."""
    left_up, left_down = left.conj().unbind(-4)
    up, down = right.unbind(-4)
    raised = left_up * down
    lowered = left_down * up
    return torch.stack([(raised + lowered).real, (raised - lowered).imag, (left_up * up - left_down * down).real])
