"""Integrators of Hamilton's equations.

Each alternates drifts and kicks, which preserve volume in phase space. Their times read the same forwards and
backwards, which makes a trajectory reversible. The accept step of HMC is exact only with both properties.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from torch import Tensor

from torch_sfm.kernel.twin import move_in_torch
from torch_sfm.samplers.quadrature import wave_quadrature

IntegratorName = Literal["quadrature", "leapfrog", "two_stage", "three_stage", "fourth_order"]
INTEGRATORS: tuple[IntegratorName, ...] = get_args(IntegratorName)

_QUADRATURE_FORCES = 3  # this many count as one step, so that its step sizes compare with those of `three_stage`


def _palindrome(*start: float) -> tuple[float, ...]:
    """Return the times of all drifts and kicks of one step, given the first few.

    The two that come next are fixed by the need for the kicks, and for the drifts, to add up to 1. The second of
    them is the centre, and the rest mirrors the first half.
    """
    # Drifts and kicks alternate, so [-2::-2] picks the earlier times of the same kind as the next one.
    half = (*start, 0.5 - sum(start[-2::-2]))
    centre = 1 - 2 * sum(half[-2::-2])
    return (*half, centre, *reversed(half))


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
    """Alternates drifts, which move q, and kicks, which change p by the force, for the energy H = ½|p|² + S(q).

    A step of `quadrature` has three forces, as one of `three_stage` has. But it spaces all forces over the whole
    trajectory, so there may be any number of them, and `n_steps` may be any multiple of a third.

    Args:
        name: The rule that gives the times of the drifts and kicks.
        drift_first: Whether a trajectory begins and ends with a drift rather than a kick.
        harmonic: Whether a drift follows ½|p|² + ½|q|² exactly, and leaves only the rest of S to the kicks.
    """

    name: IntegratorName
    drift_first: bool
    harmonic: bool

    @property
    def forces_per_step(self) -> int:
        """The number of times that one step computes the force, which is its cost."""
        return _QUADRATURE_FORCES if self.name == "quadrature" else len(COEFFICIENTS[self.name]) // 2

    @property
    def step_fractions(self) -> int:
        """The number of parts into which a step may be cut: 3 for `quadrature`, and otherwise 1."""
        return self.forces_per_step if self.name == "quadrature" else 1

    def nearest_steps(self, n_steps: float) -> float:
        """Return the number of steps nearest to `n_steps` that this integrator can take. It is 1 or more."""
        parts = max(round(n_steps * self.step_fractions), self.step_fractions)
        whole, rest = divmod(parts, self.step_fractions)
        return parts / self.step_fractions if rest else whole

    @functools.lru_cache(maxsize=4)  # noqa: B019 (NUTS repeats two steps, but each trajectory of HMC has a new one)
    def coefficients(self, n_steps: float) -> list[float]:
        """Return the times of all drifts and kicks of a trajectory, in turn, in units of the step size."""
        if self.name == "quadrature":
            nodes, weights = wave_quadrature(round(n_steps * self.forces_per_step))
            times = np.empty(2 * len(nodes) + 1)
            times[0::2] = np.diff(nodes, prepend=0, append=1)  # the gaps between the nodes
            times[1::2] = weights
            return list(map(float, n_steps * times))
        first, *middle, last = COEFFICIENTS[self.name]
        # The last move of one step and the first of the next are of the same kind, so they are made as one.
        joined_steps = [*middle, last + first] * (round(n_steps) - 1)
        return [first, *joined_steps, *middle, last]

    def _moves(self, step_size: float, n_steps: float) -> list[np.ndarray]:
        """Return each kick with the drift after it, as the matrix that makes the new q and p of q, p and ∂S/∂q.

        A trajectory that drifts first begins with a kick of no strength, and one that kicks last ends with no drift.
        """
        times = [coefficient * step_size for coefficient in self.coefficients(n_steps)]
        times = [0.0, *times] if self.drift_first else [*times, 0.0]
        moves = []
        for kick, drift in zip(times[::2], times[1::2], strict=True):
            # A harmonic drift rotates (q, p) by an angle equal to the time. It takes the force −q from the kick.
            cos, sin = (math.cos(drift), math.sin(drift)) if self.harmonic else (1.0, drift)
            back, pull = (-sin, kick) if self.harmonic else (0.0, 0.0)
            moves.append(np.array([[cos + sin * pull, sin, -sin * kick], [back + cos * pull, cos, -cos * kick]]))
        return moves

    def integrate(
        self,
        q: Tensor,
        p: Tensor,
        gradient: Callable[[Tensor], Tensor],
        step_size: float,
        n_steps: float,
        move: Callable[[Tensor, Tensor, Tensor, np.ndarray, bool], tuple[Tensor, Tensor]] = move_in_torch,
    ) -> tuple[Tensor, Tensor]:
        """Return q and p after `n_steps` steps, where `gradient(q)` gives ∂S/∂q. The given tensors are not changed.

        `move` is a kernel's method of that name.
        """
        for index, matrix in enumerate(self._moves(step_size, n_steps)):
            has_kick = index > 0 or not self.drift_first
            q, p = move(q, p, gradient(q) if has_kick else q, matrix, index > 0)
        return q, p
