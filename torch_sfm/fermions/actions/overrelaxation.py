"""Pseudofermions whose noise pushes the order parameter the other way than the last ones did.

Every translation of a white noise is as likely as the noise itself. So its quantile among them, by any score, is
uniform and independent of the field, and may be mirrored from one trajectory to the next. This is Neal's ordered
overrelaxation (1995), with translations for candidates, because one FFT scores them all.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_sfm.fermions.matrices.schur import SchurComplement
from torch_sfm.lattice.fourier import from_modes, to_modes


def pushes(complement: SchurComplement, noises: list[Tensor]) -> Tensor:
    """Return a score for each translation of the noises in τ, x and y: how hard it would push the order parameter.

    The score is the force on the length of the mean field, to first order in E and up to a factor and an offset.
    """
    phi = complement.field.to(complement.model.dtype)
    # E is quadratic in the field, so the push is the overlap of φ with the gradient at the uniform field.
    response = complement.gradient_at_mean_field(noises)
    # A product of the modes gives that overlap for all translations at once.
    return from_modes((to_modes(response).conj() * to_modes(phi)).sum(0))


def quantile_of(complement: SchurComplement, noises: list[Tensor]) -> float:
    """Return the quantile of the noises' own push among those of all their translations, between 0 and 1."""
    scores = pushes(complement, noises).flatten()
    weaker = int(torch.count_nonzero(scores < scores[0]))
    return (weaker + 0.5) / len(scores)


def _translation_phases(shift: int, size: int, like: Tensor) -> Tensor:
    """Return the factors that move the waves of an axis of `size` sites by `shift`, in the precision of `like`."""
    turns = torch.arange(size, device=like.device) * shift % size  # reduced while whole, so that no digits are lost
    return torch.exp(-2j * math.pi / size * turns.to(like.dtype))


def translate_to_quantile(complement: SchurComplement, noises: list[Tensor], quantile: float) -> list[Tensor]:
    """Return the noises, all moved by the one translation whose push has this `quantile`, between 0 and 1."""
    scores = pushes(complement, noises)
    place = int(scores.flatten().kthvalue(1 + int(quantile * scores.numel())).indices)
    shifts = np.unravel_index(place, scores.shape)
    tau, x, y = (
        _translation_phases(int(shift), size, scores) for shift, size in zip(shifts, scores.shape, strict=True)
    )
    phases = complement.kernel.table(tau[:, None, None] * (x[:, None] * y))
    return [xi * phases for xi in noises]
