"""Tuners for the trajectory's length."""

import math

import numpy as np

from torch_sfm.chain import Chain
from torch_sfm.errors import require
from torch_sfm.tuners.schedule import Tuner

MAX_STEPS = 256  # a trajectory that needs more has a metric that does not suit it

# A quarter period, π/2, renews a free mode completely. Modes with a noisy force gain from a little more.
_BEST_LENGTH = 1.65
_LONGEST = 1.9  # beyond it, the free modes swing so far back that φ² becomes the slowest quantity
_TRAJECTORIES_PER_STEP = 10  # at first, a trajectory gains a step only after this many


class JumpLength(Tuner):
    """Keeps the trajectory near the length at which the field jumps furthest, whatever the step size is.

    The metric gives nearly every mode the frequency 1, so that length is the same for every model.
    This tuner belongs after that of the step size, so that it sees each new step size at once.
    """

    once_had_state = True

    def on_warmup_step(self, chain: Chain) -> None:
        sampler = self.sampler
        if sampler.tunes_own_length:
            return
        sampler.tuned_persistence = 0.0  # after a quarter period, a kept momentum would only lead back
        parts = sampler.integrator.step_fractions
        fitting = math.floor(_LONGEST / sampler.step_size * parts) / parts
        # Far from equilibrium, the field gains more from new pseudofermions than from long trajectories.
        affordable = max(1 + chain.step / _TRAJECTORIES_PER_STEP, sampler.n_steps)
        wanted = min(_BEST_LENGTH / sampler.step_size, fitting)
        if not chain.warming_up:  # rounding up costs a force, but shortens the step and so raises the acceptance
            wanted = math.ceil(_BEST_LENGTH / sampler.step_size * parts) / parts
        sampler.n_steps = sampler.integrator.nearest_steps(min(wanted, affordable, MAX_STEPS))
        sampler.step_size = min(sampler.step_size, _LONGEST / sampler.n_steps)


class PaperLength(Tuner):
    """n_max maximises ESJD(n) = ⟨α · (φ′−φ)ᵀM(φ′−φ)⟩. The sampler must have `jitter`, which tries every n."""

    saved = ("lengths", "jumps")

    _GRID = np.geomspace(0.01, 8, 200)  # in length, so that the history outlives a change of step size

    def __init__(self) -> None:
        self.lengths: list[float] = []
        self.jumps: list[float] = []

    def setup(self, chain: Chain) -> None:
        super().setup(chain)
        require(self.sampler.jitter, "the paper's length tuner needs sampler.jitter=true")

    def observe(self, chain: Chain) -> None:
        self.lengths.append(chain.state.record["length"])
        self.jumps.append(chain.state.record["esjd"])

    def retune(self, chain: Chain) -> None:
        recent = slice(len(self.lengths) // 3, None)
        lengths = np.array(self.lengths[recent])
        weights = np.exp(-(((self._GRID[:, None] - lengths) / (0.15 * lengths.max())) ** 2))
        weights[1.05 * lengths.max() < self._GRID] = 0
        sums, totals = self.pool_numbers(chain, np.array([weights @ self.jumps[recent], weights.sum(axis=1)]))
        best = self._GRID[np.argmax(sums / np.maximum(totals, 1e-3))]
        reach = 2 if chain.step < chain.warmup / 5 else 1.4 if chain.warming_up else 1  # look past the peak
        if sums.max() > 0:
            self.sampler.n_steps = min(math.ceil(reach * best / self.sampler.step_size), MAX_STEPS)
