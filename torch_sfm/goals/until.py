"""Judges a run by its goals, and stops a chain when they are met."""

import logging
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from torch_sfm.chain import Callback, Chain
from torch_sfm.goals.goal import FEWEST_EFFECTIVE, Goal, next_check, read_goals
from torch_sfm.goals.names import check_goal_names
from torch_sfm.monitor.averages import SampleTarget
from torch_sfm.monitor.forecast import Forecast
from torch_sfm.statistics import Estimate
from torch_sfm.storage import Run

log = logging.getLogger(__name__)

_HOPELESS = 1000  # a number that has no error with so many effective samples is taken never to get one
_LARGEST_GROWTH = 1e6  # of a forecast, so that it stays a finite number


def _estimates(run: Run, names: Collection[str]) -> dict[str, Estimate]:
    """Return at least these numbers, as far as the run gives them. Only the fits that they need are done."""
    # The analysis takes a second to import, which a run without goals can spare.
    from torch_sfm.analysis import FitSettings, InverseChi, Summary
    from torch_sfm.analysis.fits.exponents import FITTED, SYMBOLS, all_exponents, power_laws
    from torch_sfm.analysis.report.topic import built_in_topics

    summary, settings = Summary(run), FitSettings()
    found = dict(summary.observables)
    if SYMBOLS.keys() & names and "susceptibility" in summary.array_names:
        exponents = all_exponents(power_laws(InverseChi(summary.reported), dict.fromkeys(FITTED))[0])
        found |= {name: Estimate(each.mean, each.error) for name, each in exponents.items()}
    for topic in built_in_topics():
        if set(topic.gives) & set(names) and topic.applies(summary, settings):
            numbers = topic(summary, settings).numbers().items()
            found |= {name: Estimate(each["mean"], each["error"]) for name, each in numbers if name in topic.gives}
    return found


@dataclass(frozen=True)
class Standing:
    """How a run stands with its goals.

    Args:
        growth: The factor by which the run must grow. All goals are met at 1 or less. It is nan if it is not known.
        is_hopeless: Whether some number has no error, although the run is long.
        missed: A sentence on the goals that are not met, or nothing.
    """

    growth: float
    is_hopeless: bool
    missed: str

    @classmethod
    def of(cls, run: Run, goals: dict[str, Goal]) -> "Standing":
        whole, half = (_estimates(part, goals) for part in (run, run.first_half()))
        effective = run.samples / run.slowest_tau() if run.samples else math.nan
        growths = {}
        for name, goal in goals.items():
            estimate = whole.get(name, Estimate(math.nan, math.nan))
            # A number that is seldom measured has fewer effective samples than the run.
            too_short = FEWEST_EFFECTIVE / min(effective, estimate.effective_samples)
            growths[name] = max(goal.excess(estimate, half.get(name)) ** 2, too_short)
        unknown = [name for name, growth in growths.items() if math.isnan(growth)]
        missed = [f"{name} has no error" for name in unknown]
        missed += [f"{name} is {whole[name]}, with a goal of {goals[name]}" for name in goals if growths[name] > 1]
        growth = math.nan if unknown else min(max(growths.values()), _LARGEST_GROWTH)
        return cls(growth, bool(unknown) and effective > _HOPELESS, "; ".join(missed))


class Until(Callback):
    """Ends the chain once the errors of its run meet some goals. With no goals it never does.

    It keeps no state: each check reads the samples anew. So a resumed chain stops where an unbroken one does.

    Args:
        goals: The section run.until.
        samples_so_far: A function that returns the run of a chain as it stands, with the other chains of that run.
        target: The chain's `SampleTarget`, which is given the forecast.
    """

    order = 1

    def __init__(
        self, goals: Mapping[str, float | str] | None, samples_so_far: Callable[[Chain], Run], target: SampleTarget
    ) -> None:
        self.goals = read_goals(goals)
        self.samples_so_far = samples_so_far
        self.target = target

    def setup(self, chain: Chain) -> None:
        if self.goals:
            check_goal_names(self.goals, chain.model, chain.callbacks)

    def on_start(self, chain: Chain) -> None:
        if self.goals:
            self.target.forecast = Forecast({name: goal.as_setting() for name, goal in self.goals.items()})
            if chain.samples_done > 0:
                self._check(chain)

    def on_sample(self, chain: Chain) -> None:
        if self.goals and (chain.finished or chain.samples_done == next_check(chain.samples_done)):
            self._check(chain)

    def _check(self, chain: Chain) -> None:
        assert self.target.forecast is not None
        done = chain.samples_done
        standing = Standing.of(self.samples_so_far(chain), self.goals)
        is_over = done == next_check(done) and (standing.growth <= 1 or standing.is_hopeless)
        samples = next_check(max(done * standing.growth, done + 1)) if math.isfinite(standing.growth) else None
        cure = "the run's notes and warnings say why" if standing.is_hopeless else "raise run.samples"
        missed = standing.missed and f"run.until is not met ({standing.missed}): {cure}"
        self.target.forecast = Forecast(self.target.forecast.goals, done if is_over else samples, is_over, missed)
        if is_over:
            chain.samples = done

    def on_stop(self, chain: Chain) -> None:
        if chain.finished and chain.index == 0 and self.target.forecast and self.target.forecast.missed:
            log.warning("%s", self.target.forecast.missed)
