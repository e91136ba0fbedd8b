"""The No-U-Turn sampler: Hoffman and Gelman (2014), with Betancourt's multinomial choice (2017)."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_sfm.chain import Chain, ChainState
from torch_sfm.errors import NumericalError, require
from torch_sfm.fermions import FermionAction
from torch_sfm.samplers.hmc import DIVERGENCE, HMC, check_energy_change
from torch_sfm.samplers.integrators import IntegratorName
from torch_sfm.samplers.potential import dot


class _Point(NamedTuple):
    q: Tensor
    p: Tensor
    phi: Tensor


class _Tree(NamedTuple):
    ends: dict[int, _Point]  # by direction, −1 and 1
    chosen: _Point
    log_weight: float

    def turns_back(self) -> bool:
        span = self.ends[1].q - self.ends[-1].q
        return min(dot(span, end.p) for end in self.ends.values()) < 0


class NUTS(HMC):
    """Doubles the trajectory, forward or backward, until it turns back, and picks a point by its weight.

    It needs no length tuner, but an energy at every step. `delta_h` is that of the first step, and
    `acceptance` the mean of HMC's over all steps.
    """

    tunes_own_length = True

    def __init__(
        self,
        action: FermionAction | None = None,
        integrator: IntegratorName = "three_stage",
        drift_first: bool = True,
        harmonic: bool = True,
        max_depth: int = 8,
    ) -> None:
        require(1 <= max_depth <= 16, f"max_depth is {max_depth}: it must be from 1 to 16")
        super().__init__(action, integrator, drift_first, harmonic, persistence=0, step_spread=0)
        self.max_depth = max_depth

    def step(self, chain: Chain) -> ChainState:
        phi, counts, failure = chain.state.phi, self._counts(), None
        q = self.metric.coordinates(phi)
        start = _Point(q, self._refresh_momentum(chain, q), phi)
        self._changes: list[float] = []
        tree = _Tree({-1: start, 1: start}, start, 0.0)
        try:
            self._start_energy = self.potential.refresh(q, phi, chain.generator(self)) + dot(start.p, start.p) / 2
            for depth in range(self.max_depth):
                direction = 1 if self._uniform(chain) < 0.5 else -1
                if (branch := self._grow(chain, tree.ends[direction], direction, depth)) is None:
                    break
                tree = self._join(chain, tree, branch, direction, favour_branch=True)
                if tree.turns_back():
                    break
        except NumericalError as error:  # the unfinished branch is dropped
            failure = str(error)
            self._changes.append(DIVERGENCE)
        jump, acceptance = tree.chosen.q - q, float(np.exp(-np.maximum(self._changes, 0)).mean())
        record = self._settings(self.step_size, len(self._changes)) | self._outcome(counts)
        record |= {"delta_h": self._changes[0], "acceptance": acceptance, "accepted": tree.chosen is not start}
        record |= {"failed": failure is not None, "esjd": dot(jump, jump) / phi.numel()}
        details = self.potential.latest if failure is None and abs(self._changes[-1]) < 5 else {}
        return ChainState(tree.chosen.phi, None, record, details, failure=failure)

    def _grow(self, chain: Chain, origin: _Point, direction: int, depth: int) -> _Tree | None:
        """The next 2^depth points beyond `origin`, or None if they turn back among themselves."""
        if depth == 0:
            q, p = self.integrator.integrate(origin.q, origin.p, self.potential.gradient, direction * self.step_size, 1)
            point = _Point(q, p, self.metric.field(q))
            change = check_energy_change(self.potential.energy(q, point.phi) + dot(p, p) / 2 - self._start_energy)
            self._changes.append(change)
            return _Tree({-1: point, 1: point}, point, -change)
        near = self._grow(chain, origin, direction, depth - 1)
        far = near and self._grow(chain, near.ends[direction], direction, depth - 1)
        if near is None or far is None:
            return None
        tree = self._join(chain, near, far, direction, favour_branch=False)
        return None if tree.turns_back() else tree

    def _join(self, chain: Chain, tree: _Tree, branch: _Tree, direction: int, favour_branch: bool) -> _Tree:
        total = float(np.logaddexp(tree.log_weight, branch.log_weight))
        chance = math.exp(min(branch.log_weight - (tree.log_weight if favour_branch else total), 0))
        chosen = branch.chosen if self._uniform(chain) < chance else tree.chosen
        return _Tree(tree.ends | {direction: branch.ends[direction]}, chosen, total)
