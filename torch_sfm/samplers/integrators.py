"""Reversible, volume-preserving integrators, each a palindrome of coefficients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

IntegratorName = Literal["leapfrog", "two_stage", "three_stage", "fourth_order"]


def _palindrome(*start: float) -> tuple[float, ...]:
    """Complete the first coefficients so that the kicks, and the drifts, each sum to 1."""
    half = (*start, 0.5 - sum(start[-2::-2]))
    return (*half, 1 - 2 * sum(half[-2::-2]), *reversed(half))


COEFFICIENTS: dict[str, tuple[float, ...]] = {
    "leapfrog": _palindrome(),
    # Blanes, Casas and Sanz-Serna, SIAM J. Sci. Comput. 36, A1556 (2014)
    "two_stage": _palindrome(0.211781),
    "three_stage": _palindrome(0.11888010966548, 0.29619504261126),
    # Omelyan, Mryglod and Folk, Comput. Phys. Commun. 151, 272 (2003)
    "fourth_order": _palindrome(0.08398315262876693, 0.2539785108410595, 0.6822365335719091, -0.03230286765269967),
}


@dataclass(frozen=True)
class Integrator:
    """Alternates drifts and kicks for H = ½|p|² + S(q).

    A harmonic drift follows ½|p|² + ½|q|² exactly, and leaves the rest of S to the kicks.
    """

    name: IntegratorName
    drift_first: bool
    harmonic: bool

    @property
    def forces_per_step(self) -> int:
        return len(COEFFICIENTS[self.name]) // 2

    def integrate(
        self, q: Tensor, p: Tensor, gradient: Callable[[Tensor], Tensor], step_size: float, n_steps: int
    ) -> tuple[Tensor, Tensor]:
        first, *middle, last = COEFFICIENTS[self.name]
        coefficients = [first, *([*middle, last + first] * (n_steps - 1)), *middle, last]
        for index, coefficient in enumerate(coefficients):
            time = coefficient * step_size
            if (index % 2 == 0) == self.drift_first:
                q, p = self._drift(q, p, time)
            else:
                p = torch.add(p, gradient(q), alpha=-time)
                if self.harmonic:
                    p.add_(q, alpha=time)
        return q, p

    def _drift(self, q: Tensor, p: Tensor, time: float) -> tuple[Tensor, Tensor]:
        if not self.harmonic:
            return torch.add(q, p, alpha=time), p
        cos, sin = math.cos(time), math.sin(time)
        return (cos * q).add_(p, alpha=sin), (cos * p).sub_(q, alpha=sin)
