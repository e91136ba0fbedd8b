"""Tuners for the step size."""

import math

from torch_sfm.chain import Chain
from torch_sfm.errors import require
from torch_sfm.tuners.schedule import Tuner

# Where the drift is exact, nothing else would bound the step. A quarter period renews a mode completely.
LONGEST_STEP = math.pi / 2
_LONGEST_SINGLE_STEP = 1.8  # one step may be a whole trajectory, whose best length is a little more than that


class DualAveraging(Tuner):
    """Nesterov's dual averaging of log ε, as in Hoffman and Gelman (2014), begun anew in each window."""

    saved = ("count", "centre", "shortfall", "average")

    # Their 0.05 suits windows of hundreds; in ours it swings so widely that the average misses the target.
    # The delay and the forgetting are theirs.
    _SHRINKAGE, _DELAY, _FORGETTING = 0.5, 10, 0.75
    # A trajectory that diverges shows a step far too long, which the averaging alone would be slow to undo.
    _AFTER_FAILURE = 0.7

    def __init__(self, target_acceptance: float = 0.8) -> None:
        require(0 < target_acceptance < 1, f"target_acceptance is {target_acceptance:g}: it must lie between 0 and 1")
        self.target_acceptance = target_acceptance
        self.count, self.centre, self.shortfall, self.average = 0, 0.0, 0.0, 0.0

    def observe(self, chain: Chain) -> None:
        if self.count == 0:
            self.centre, self.shortfall = math.log(self.sampler.step_size), 0.0
        if chain.state.record.get("failed"):
            self.centre += math.log(self._AFTER_FAILURE)
        self.count += 1
        gain = math.sqrt(self.count) / (self._SHRINKAGE * (self.count + self._DELAY))
        self.shortfall += self.target_acceptance - chain.state.record["acceptance"]
        self.shortfall = max(self.shortfall, (self.centre - math.log(self._ceiling())) / gain)
        log_step = self.centre - gain * self.shortfall
        self.average += (log_step - self.average) * self.count**-self._FORGETTING
        self.sampler.step_size = math.exp(log_step)

    def _ceiling(self) -> float:
        return LONGEST_STEP if self.sampler.jitter else _LONGEST_SINGLE_STEP

    def retune(self, chain: Chain) -> None:
        self.sampler.step_size = math.exp(self.pool_numbers(chain, [self.average])[0])
        self.count = 0


class PaperStepSize(Tuner):
    """An ε that meets α(ε/2)² ≤ 2 α(ε) while 2ε does not, α being the mean acceptance of a single step.

    Each trajectory is followed by two probes of one step, which track the ε of equality. Such steps lie between
    half of that and all of it, and the middle is taken: at equality itself, long trajectories are seldom accepted.
    """

    saved = ("half_acceptance",)

    def __init__(self) -> None:
        self.half_acceptance = 1.0

    def observe(self, chain: Chain) -> None:
        limit = math.sqrt(2) * self.sampler.step_size
        whole, half = (self.sampler.trajectory(chain, size, 1).record["acceptance"] for size in (limit, limit / 2))
        self.half_acceptance += (half - self.half_acceptance) / min(chain.step, 20)
        # The floor acts only far beyond the solution, where both sides vanish and the rule says nothing.
        margin = 2 * whole - max(self.half_acceptance**2, 0.5)
        self.sampler.step_size = min(self.sampler.step_size * math.exp(margin * 2 / (chain.step + 6)), LONGEST_STEP)

    def retune(self, chain: Chain) -> None:
        self.sampler.step_size = math.exp(self.pool_numbers(chain, [math.log(self.sampler.step_size)])[0])
