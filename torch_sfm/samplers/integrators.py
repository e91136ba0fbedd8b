"""Reversible, volume-preserving integrators, each a palindrome of coefficients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torch_sfm.samplers.quadrature import wave_quadrature

IntegratorName = Literal["quadrature", "leapfrog", "two_stage", "three_stage", "fourth_order"]
INTEGRATORS: tuple[IntegratorName, ...] = get_args(IntegratorName)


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

    A step of `quadrature` has three forces, as one of `three_stage` has. But it spaces all forces over the whole
    trajectory, so there may be any number of them, and `n_steps` may be any multiple of a third.
    """

    name: IntegratorName
    drift_first: bool
    harmonic: bool

    @property
    def forces_per_step(self) -> int:
        return 3 if self.name == "quadrature" else len(COEFFICIENTS[self.name]) // 2

    @property
    def step_fractions(self) -> int:
        """Into how many parts a step may be cut."""
        return self.forces_per_step if self.name == "quadrature" else 1

    def nearest_steps(self, n_steps: float) -> float:
        """The nearest number of steps that this integrator can take. It is 1 or more."""
        parts = max(round(n_steps * self.step_fractions), self.step_fractions)
        whole, rest = divmod(parts, self.step_fractions)
        return parts / self.step_fractions if rest else whole

    def coefficients(self, n_steps: float) -> list[float]:
        """The times of all drifts and kicks of a trajectory, in turn, in units of the step size."""
        if self.name == "quadrature":
            nodes, weights = wave_quadrature(round(n_steps * self.forces_per_step))
            times = np.empty(2 * len(nodes) + 1)
            times[0::2] = np.diff(nodes, prepend=0, append=1)
            times[1::2] = weights
            return list(map(float, n_steps * times))
        first, *middle, last = COEFFICIENTS[self.name]
        return [first, *([*middle, last + first] * (round(n_steps) - 1)), *middle, last]

    def integrate(
        self, q: Tensor, p: Tensor, gradient: Callable[[Tensor], Tensor], step_size: float, n_steps: float
    ) -> tuple[Tensor, Tensor]:
        for index, coefficient in enumerate(self.coefficients(n_steps)):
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
