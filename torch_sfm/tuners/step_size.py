"""Tuners for the step size."""

import math

from torch_sfm.chain import Chain
from torch_sfm.errors import require
from torch_sfm.tuners.schedule import Tuner

# Where the drift is exact, nothing else would bound the step. A quarter period renews a mode completely.
LONGEST_STEP = math.pi / 2
_LONGEST_SINGLE_STEP = 1.8  # one step may be a whole trajectory, whose best length is a little more than that

# The constants of PaperStepSize.
_ACCEPTANCE_MEMORY = 20  # the acceptance of a half step is averaged over about this many trajectories
_LEAST_SQUARED_ACCEPTANCE = 0.5  # acts only at far too long a step, where both sides of the rule vanish
# After the n-th trajectory, log ε moves by the rule's margin times _GAIN / (n + _GAIN_DELAY), and so settles down.
_GAIN = 2
_GAIN_DELAY = 6


class DualAveraging(Tuner):
    """Sets the step size ε so that a given share of the trajectories is accepted.

    After each trajectory it lowers log ε if the acceptance so far has fallen short of the target, and raises it if not.
    At the end of a window it takes an average of the values that it tried, and begins anew from there. This is
    Nesterov's dual averaging, as Hoffman and Gelman (2014) apply it to HMC.

    Args:
        target_acceptance: The mean chance of acceptance to aim for, between 0 and 1. A higher one gives shorter steps,
            and so costs more forces for each trajectory.
    """

    saved = ("count", "centre", "shortfall", "average")

    # How firmly log ε is held near its starting value. Hoffman and Gelman's 0.05 suits windows of hundreds of
    # trajectories; in our short ones it swings so widely that the average misses the target.
    _SHRINKAGE = 0.5
    _DELAY = 10  # their t₀, which damps the first few updates
    _FORGETTING = 0.75  # their κ, which sets how fast the average forgets its early terms
    # A trajectory that diverges shows a step far too long, which the averaging alone would be slow to undo.
    _AFTER_FAILURE = 0.7

    def __init__(self, target_acceptance: float = 0.8) -> None:
        require(0 < target_acceptance < 1, f"target_acceptance is {target_acceptance:g}: it must lie between 0 and 1")
        self.target_acceptance = float(target_acceptance)
        self.count = 0  # the trajectories of this window so far
        self.centre = 0.0  # the log ε from which this window started, lowered at each failure
        self.shortfall = 0.0  # the sum of target − acceptance over this window
        self.average = 0.0  # the running average of log ε

    def observe(self, chain: Chain) -> None:
        if self.count == 0:
            self.centre = math.log(self.sampler.step_size)
            self.shortfall = 0.0
        if chain.state.record.get("failed"):
            self.centre += math.log(self._AFTER_FAILURE)
        self.count += 1
        gain = math.sqrt(self.count) / (self._SHRINKAGE * (self.count + self._DELAY))
        self.shortfall += self.target_acceptance - chain.state.record["acceptance"]
        # Bounding the shortfall, and not the step, leaves no surplus to work off after a spell at the ceiling.
        shortfall_at_ceiling = (self.centre - math.log(self._ceiling())) / gain
        self.shortfall = max(self.shortfall, shortfall_at_ceiling)
        log_step = self.centre - gain * self.shortfall
        self.average += (log_step - self.average) * self.count**-self._FORGETTING
        self.sampler.step_size = math.exp(log_step)

    def _ceiling(self) -> float:
        return LONGEST_STEP if self.sampler.jitter else _LONGEST_SINGLE_STEP

    def retune(self, chain: Chain) -> None:
        self.sampler.step_size = math.exp(self.pool_numbers(chain, [self.average])[0])
        self.count = 0


class PaperStepSize(Tuner):
    """Sets the step size ε by the paper's rule, which weighs one step against two steps of half the size.

    With α(ε) for the mean acceptance of a single step, the rule asks for an ε that meets α(ε/2)² ≤ 2 α(ε) while 2ε
    does not. Each trajectory is followed by two trial steps, which track the ε at which both sides are equal. The rule
    allows any step between half of that and all of it, and the geometric middle is taken: at equality itself, long
    trajectories are seldom accepted. This tuner takes no arguments.
    """

    saved = ("half_acceptance",)

    def __init__(self) -> None:
        self.half_acceptance = 1.0

    def observe(self, chain: Chain) -> None:
        step_at_equality = math.sqrt(2) * self.sampler.step_size
        whole = self.sampler.trajectory(chain, step_at_equality, 1).record["acceptance"]
        half = self.sampler.trajectory(chain, step_at_equality / 2, 1).record["acceptance"]
        self.half_acceptance += (half - self.half_acceptance) / min(chain.step, _ACCEPTANCE_MEMORY)
        margin = 2 * whole - max(self.half_acceptance**2, _LEAST_SQUARED_ACCEPTANCE)  # positive if the step may grow
        growth = math.exp(margin * _GAIN / (chain.step + _GAIN_DELAY))
        self.sampler.step_size = min(self.sampler.step_size * growth, LONGEST_STEP)

    def retune(self, chain: Chain) -> None:
        self.sampler.step_size = math.exp(self.pool_numbers(chain, [math.log(self.sampler.step_size)])[0])
