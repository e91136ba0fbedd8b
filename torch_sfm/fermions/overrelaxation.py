"""Pseudofermions whose noise pushes the order parameter the other way than the last ones did.

Every translation of a white noise is as likely as the noise itself. So its rank among them, by any score, is
uniform and independent of the field, and may be mirrored from one trajectory to the next. This is Neal's ordered
overrelaxation (1995), with translations for candidates, because one FFT scores them all.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.model.lattice import from_modes, to_modes


def pushes(complement: SchurComplement, noises: list[Tensor]) -> Tensor:
    """The force on |φ̄| to first order in E, up to a factor and an offset, for each translation of the noises.

    The force is that on the kernel's field, which must be the complement's present one.
    """
    kernel, phi = complement.kernel, complement.field.to(complement.model.dtype)
    kernel.set_field(complement.mean_field.to(phi.dtype)[:, None, None, None].expand_as(phi).contiguous())
    response = functools.reduce(torch.add, (kernel.gradient(complement.deviation, xi, xi) for xi in noises))
    kernel.set_field(phi)
    return from_modes((to_modes(response).conj() * to_modes(phi)).sum(0))


def rank_of(complement: SchurComplement, noises: list[Tensor]) -> float:
    """Between 0 and 1."""
    scores = pushes(complement, noises).flatten()
    return (int((scores < scores[0]).sum()) + 0.5) / len(scores)


def translate_to_rank(complement: SchurComplement, noises: list[Tensor], rank: float) -> list[Tensor]:
    scores = pushes(complement, noises)
    place = int(scores.flatten().kthvalue(1 + int(rank * scores.numel())).indices)
    tau, x, y = (
        torch.exp(-2j * math.pi / size * (torch.arange(size, device=scores.device) * shift % size).to(scores.dtype))
        for shift, size in zip(map(int, np.unravel_index(place, scores.shape)), scores.shape, strict=True)
    )
    phases = complement.kernel.table(tau[:, None, None] * (x[:, None] * y))
    return [xi * phases for xi in noises]
