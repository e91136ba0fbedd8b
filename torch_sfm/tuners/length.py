"""Tuners for the trajectory's length."""

import math

import numpy as np

from torch_sfm.chain import Chain
from torch_sfm.errors import require
from torch_sfm.tuners.schedule import Tuner, window_ends

MAX_STEPS = 256  # a trajectory that needs more has a metric that does not suit it

# A quarter period, π/2, renews a free mode completely. A longer trajectory with as many forces only loses acceptance.
_BEST_LENGTH = 1.55
_LONGEST = 1.65
TRAJECTORIES_PER_STEP = 10  # at first, a trajectory gains a step only after this many

# PaperLength smooths the measured jumps over the length with a Gaussian, and looks for the peak.
_SMOOTHING_WIDTH = 0.15  # as a share of the longest length that was tried
_FURTHEST_GUESS = 1.05  # the peak may lie only this factor beyond that length
_LEAST_WEIGHT = 1e-3  # a floor on the sum of weights, so that a length far from all measurements cannot win
# Until the warm-up ends, it aims beyond the peak by these factors, so that the next window sees both sides of it.
_EARLY_REACH = 2  # in the first fifth of the warm-up
_LATE_REACH = 1.4


class JumpLength(Tuner):
    """Sets the number of steps so that a trajectory has about the length at which the field jumps furthest.

    The length is the step size times the number of steps. The metric gives nearly every mode the frequency 1, so the
    best length is the same for every model: about a quarter period, from 1.55 to 1.65. Early in the warm-up,
    trajectories are kept shorter. The step size is lowered if the trajectory would otherwise be too long.

    List this tuner after the step size's, so that it sees each new step size at once. It takes no arguments.
    """

    def on_warmup_step(self, chain: Chain) -> None:
        super().on_warmup_step(chain)  # a subclass may observe and retune too
        sampler = self.sampler
        if sampler.tunes_own_length:
            return
        sampler.tuned_persistence = 0.0  # after a quarter period, a kept momentum would only lead back
        parts = sampler.integrator.step_fractions
        if chain.step not in window_ends(chain.warmup):
            most_that_fit = math.floor(_LONGEST / sampler.step_size * parts) / parts
            wanted = min(_BEST_LENGTH / sampler.step_size, most_that_fit)
        else:
            # Other tuners now fit their settings to the length, so it must be one that could be final. Rounding up
            # costs a force, but shortens the step and so raises the acceptance.
            wanted = math.ceil(_BEST_LENGTH / sampler.step_size * parts) / parts
        # Far from equilibrium, the field gains more from new pseudofermions than from long trajectories.
        affordable = max(1 + chain.step / TRAJECTORIES_PER_STEP, sampler.n_steps)
        sampler.n_steps = sampler.integrator.nearest_steps(min(wanted, affordable, MAX_STEPS))
        sampler.step_size = min(sampler.step_size, _LONGEST / sampler.n_steps)


class PaperLength(Tuner):
    """Sets the number of steps by the paper's rule, to that at which the field is expected to jump furthest.

    The measure is the expected squared jump distance, ESJD = ⟨α · (φ′−φ)ᵀM(φ′−φ)⟩, where φ′ is the end of a trajectory,
    α the chance of accepting it, and M the mass matrix. The sampler must have `jitter`, so that it tries every number
    of steps up to the one that is set. This tuner takes no arguments.
    """

    saved = ("lengths", "jumps")

    # The candidates are lengths and not numbers of steps, so that the history outlives a change of step size.
    _GRID = np.geomspace(0.01, 8, 200)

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
        recent = slice(len(self.lengths) // 3, None)  # the first third is too far from equilibrium
        lengths = np.array(self.lengths[recent])
        longest = lengths.max()
        distances = (self._GRID[:, None] - lengths) / (_SMOOTHING_WIDTH * longest)
        weights = np.exp(-(distances**2))
        weights[_FURTHEST_GUESS * longest < self._GRID] = 0
        sums, totals = self.pool_numbers(chain, np.array([weights @ self.jumps[recent], weights.sum(axis=1)]))
        mean_jumps = sums / np.maximum(totals, _LEAST_WEIGHT)
        best = self._GRID[np.argmax(mean_jumps)]

        if chain.step < chain.warmup / 5:
            reach: float = _EARLY_REACH
        elif chain.warming_up:
            reach = _LATE_REACH
        else:
            reach = 1
        if sums.max() > 0:  # otherwise no trajectory had any chance of acceptance
            self.sampler.n_steps = min(math.ceil(reach * best / self.sampler.step_size), MAX_STEPS)
