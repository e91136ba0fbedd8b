"""The No-U-Turn sampler: Hoffman and Gelman (2014), with Betancourt's multinomial choice (2017)."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_sfm.chain import Chain, ChainState
from torch_sfm.errors import NumericalError, require
from torch_sfm.fermions import FermionAction
from torch_sfm.samplers.hmc import DIVERGENCE, HMC, check_energy_change, is_careful
from torch_sfm.samplers.integrators import IntegratorName
from torch_sfm.samplers.potential import dot

# The tuners learn from the latest force. A point whose energy is off by more than this is too untypical for them.
_LARGEST_TYPICAL_CHANGE = 5


class _Point(NamedTuple):
    """A point of a trajectory: its coordinates, its momentum, and the field that the coordinates stand for."""

    q: Tensor
    p: Tensor
    phi: Tensor
    change: float = 0.0  # ΔH, measured from the start


class _Tree(NamedTuple):
    """A stretch of a trajectory, of which only the two ends and one candidate for the next state are kept."""

    ends: dict[int, _Point]  # the earliest point under the key −1, and the latest under 1
    chosen: _Point
    log_weight: float  # log Σ exp(−ΔH) over all of its points

    def turns_back(self) -> bool:
        """Return whether going on at either end would bring the two ends closer together."""
        span = self.ends[1].q - self.ends[-1].q
        return min(dot(span, end.p) for end in self.ends.values()) < 0


class NUTS(HMC):
    """The No-U-Turn sampler, a form of HMC that chooses the length of each trajectory by itself.

    It doubles the trajectory, forward or backward in time, until its ends begin to approach each other. It then picks
    one of the points, favouring those of low energy. So it needs no tuner for the length, but pays for an energy at
    every step. In its record, `delta_h` is the change of energy in the first step, and `acceptance` is the mean over
    all points of the chance that HMC would accept them.

    Args:
        action: How the fermions' determinant enters. None stands for `FilteredAction()`.
        integrator: The rule that spaces the forces within one step. The choices are those of HMC.
        drift_first: Whether a step begins and ends by moving the field rather than by applying the force.
        harmonic: Whether the field's motion between two forces follows the metric's oscillators exactly.
        max_depth: The most doublings, from 1 to 16. A trajectory has fewer than 2^max_depth steps.
        bias: Whether to learn a bias on the order in the warm-up, as in HMC.
    """

    tunes_own_length = True

    def __init__(
        self,
        action: FermionAction | None = None,
        integrator: IntegratorName = "three_stage",
        drift_first: bool = True,
        harmonic: bool = True,
        max_depth: int = 8,
        bias: bool = False,
    ) -> None:
        require(1 <= max_depth <= 16, f"max_depth is {max_depth}: it must be from 1 to 16")
        super().__init__(action, integrator, drift_first, harmonic, persistence=0, step_spread=0, bias=bias)
        self.max_depth = max_depth

    def step(self, chain: Chain) -> ChainState:
        phi = chain.state.phi
        counts = self._counts()
        q = self.metric.coordinates(phi)
        start = _Point(q, self._refresh_momentum(chain, q), phi)
        self._changes: list[float] = []  # ΔH of each new point, measured from the start
        tree = _Tree({-1: start, 1: start}, start, 0.0)
        failure = None

        try:
            self.potential.is_careful = is_careful(chain)
            self._start_energy = self.potential.refresh(q, phi, chain.generator(self)) + dot(start.p, start.p) / 2
            for depth in range(self.max_depth):
                direction = 1 if self._uniform(chain) < 0.5 else -1
                branch = self._grow(chain, tree.ends[direction], direction, depth)
                if branch is None:
                    break
                tree = self._join(chain, tree, branch, direction, favour_branch=True)
                if tree.turns_back():
                    break
        except NumericalError as error:  # the unfinished branch is dropped
            failure = str(error)
            self._changes.append(DIVERGENCE)

        jump = tree.chosen.q - q
        acceptance = float(np.exp(-np.maximum(self._changes, 0)).mean())
        record = self._settings(self.step_size, len(self._changes)) | self._outcome(counts)
        record |= {"delta_h": self._changes[0], "acceptance": acceptance, "accepted": tree.chosen is not start}
        record |= {"failed": failure is not None, "esjd": dot(jump, jump) / phi.numel()}
        if failure is None:
            record["hamiltonian"] = self._start_energy + tree.chosen.change
        is_typical = failure is None and abs(self._changes[-1]) < _LARGEST_TYPICAL_CHANGE
        details = self.potential.latest if is_typical else {}
        return ChainState(tree.chosen.phi, None, record, details, failure=failure)

    def _grow(self, chain: Chain, origin: _Point, direction: int, depth: int) -> _Tree | None:
        """Return the tree of the next 2^depth points beyond `origin`, or None if they turn back among themselves."""
        if depth == 0:
            step, move = direction * self.step_size, self.action.fourier.move
            q, p = self.integrator.integrate(origin.q, origin.p, self.potential.gradient, step, 1, move)
            phi = self.metric.field(q)
            change = check_energy_change(self.potential.energy(q, phi) + dot(p, p) / 2 - self._start_energy)
            point = _Point(q, p, phi, change)
            self._changes.append(change)
            return _Tree({-1: point, 1: point}, point, -change)
        near = self._grow(chain, origin, direction, depth - 1)
        if near is None:
            return None
        far = self._grow(chain, near.ends[direction], direction, depth - 1)
        if far is None:
            return None
        tree = self._join(chain, near, far, direction, favour_branch=False)
        return None if tree.turns_back() else tree

    def _join(self, chain: Chain, tree: _Tree, branch: _Tree, direction: int, favour_branch: bool) -> _Tree:
        """Return `tree` extended by `branch`, with the candidate of one of them.

        The branch's candidate is taken with the branch's share of the total weight. With `favour_branch`, the chance is
        its weight over that of the old tree alone, which moves the chain further and is exact for the outermost joins.
        """
        total = float(np.logaddexp(tree.log_weight, branch.log_weight))
        reference = tree.log_weight if favour_branch else total
        chance = math.exp(min(branch.log_weight - reference, 0))
        chosen = branch.chosen if self._uniform(chain) < chance else tree.chosen
        return _Tree(tree.ends | {direction: branch.ends[direction]}, chosen, total)
