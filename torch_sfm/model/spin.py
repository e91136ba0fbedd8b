"""Products with the Pauli matrices σ."""

import torch
from torch import Tensor


def spin_product(vector: Tensor, psi: Tensor) -> Tensor:
    """(vector · σ) ψ, with spin on the fourth axis from the end."""
    up, down = psi.unbind(-4)
    raising = torch.complex(vector[0], vector[1])
    return torch.stack([vector[2] * up + raising.conj() * down, raising * up - vector[2] * down], dim=-4)


def spin_bilinear(left: Tensor, right: Tensor) -> Tensor:
    """Re left† σ right at every site: the gradient of Re left†·spin_product(vector, right)."""
    (left_up, left_down), (up, down) = left.conj().unbind(-4), right.unbind(-4)
    raised, lowered = left_up * down, left_down * up
    return torch.stack([(raised + lowered).real, (raised - lowered).imag, (left_up * up - left_down * down).real])
