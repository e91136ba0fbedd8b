"""Running averages of a chain, and the rule that ends it once they show enough effective samples."""

import logging
import math
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sfm.chain import Callback, Chain, Spectrum
from torch_sfm.chain.state import scalars_of
from torch_sfm.observables.order_parameter import SLOWEST, unmeasured_slow_quantities
from torch_sfm.statistics.running import RunningSeries

log = logging.getLogger(__name__)

CHECK_EVERY = 32  # samples between two estimates of τ_int

_LISTS = ("blocks", "block_weights")  # of a RunningSeries; as tensors, they are saved far faster
_FEWEST_EFFECTIVE = 25  # with fewer, τ_int is too rough to stop on
_USUAL_TAU = 3  # a guess of τ_int, until the first estimate; it is about that of the recipe critical_v5


class Monitor(Callback):
    """Keeps the acceptance, the mean of χ, each number's τ_int and the time spent, in memory that does not grow."""

    order = 1
    saved = ("acceptance_sum", "failures", "chi_sum", "chi_count", "seconds", "taus")

    def __init__(self) -> None:
        self.series: dict[str, RunningSeries] = {}
        self.taus: dict[str, float] = {}
        self.acceptance_sum = 0.0
        self.failures = 0
        self.chi_sum: Tensor | None = None
        self.chi_count = 0.0  # each sample counts by its weight
        self.seconds = 0.0

    def acceptance(self, chain: Chain) -> float:
        """Return the mean acceptance of the samples so far."""
        return self.acceptance_sum / chain.samples_done if chain.samples_done else math.nan

    def effective_samples(self) -> float:
        """Return how many independent samples the chain is worth so far, or nan before τ_int is first estimated.

        That is judged by the slowest bosonic quantity.
        """
        return min(
            (self.series[name].count / self.taus[name] for name in SLOWEST if name in self.taus), default=math.nan
        )

    def on_start(self, chain: Chain) -> None:
        self._clock = time.monotonic()

    def on_sample(self, chain: Chain) -> None:
        self.acceptance_sum += chain.state.record.get("acceptance", math.nan)
        if chain.state.failure is not None:
            self.failures += 1
        for name, value in (unmeasured_slow_quantities(chain) | scalars_of(chain.state.measurements)).items():
            self.series.setdefault(name, RunningSeries()).add(value, chain.state.weight)
        chi = chain.state.measurements.get("susceptibility")
        if isinstance(chi, Spectrum):
            self.chi_sum = chain.state.weight * chi.values.double() + (0 if self.chi_sum is None else self.chi_sum)
            self.chi_count += chain.state.weight
        if chain.samples_done % CHECK_EVERY == 0:
            taus = {name: series.tau_int() for name, series in self.series.items()}
            self.taus = {name: tau for name, tau in taus.items() if math.isfinite(tau)}

    def on_checkpoint(self, chain: Chain) -> None:
        now = time.monotonic()
        self.seconds += now - self._clock
        self._clock = now

    def state_dict(self) -> dict[str, Any]:
        series = {}
        for name, running in self.series.items():
            tensors = {key: torch.tensor(getattr(running, key), dtype=torch.float64) for key in _LISTS}
            series[name] = vars(running) | tensors
        return {**super().state_dict(), "series": series}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = dict(state)
        self.series = {}
        for name, fields in state.pop("series").items():
            lists = {key: torch.as_tensor(fields[key], dtype=torch.float64).tolist() for key in _LISTS}
            self.series[name] = RunningSeries(**(fields | lists))
        super().load_state_dict(state)


class Forecast(NamedTuple):
    """How a chain stands with the goals of run.until, as of their latest check.

    Attributes:
        goals: The section run.until.
        samples: The samples with which the chain is expected to end, or None if that is not known yet.
        is_over: Whether it has ended for these goals: they are met, or cannot be.
        missed: A sentence on the goals that are not met, or nothing.
    """

    goals: dict[str, float | str]
    samples: int | None = None
    is_over: bool = False
    missed: str = ""


class SampleTarget(Callback):
    """Ends the chain once it is worth `effective_samples` independent samples. With None it never does.

    It also holds the `forecast` of run.until, for the progress bar and the status.
    """

    order = 1

    def __init__(self, monitor: Monitor, effective_samples: float | None) -> None:
        self.monitor = monitor
        self.effective_samples = None if effective_samples is None else float(effective_samples)
        self.forecast: Forecast | None = None

    def is_reached(self, chain: Chain) -> bool:
        if self.effective_samples is None or chain.samples_done % CHECK_EVERY != 0:
            return False
        return self.monitor.effective_samples() >= max(self.effective_samples, _FEWEST_EFFECTIVE)

    def on_sample(self, chain: Chain) -> None:
        if self.is_reached(chain):
            chain.samples = chain.samples_done

    on_start = on_sample

    def on_stop(self, chain: Chain) -> None:
        effective = self.monitor.effective_samples()
        if self.effective_samples and chain.finished and not effective >= self.effective_samples:
            log.warning("chain %d: %s", chain.index, missed_target(effective, self.effective_samples))


def missed_target(effective: float, target: float) -> str:
    """Return the warning for a run that has used up run.samples before it reached run.effective_samples."""
    reached = f"about {effective:.0f}" if math.isfinite(effective) else "an unknown share"
    return f"run.samples is used up with {reached} of the {target:g} run.effective_samples: raise run.samples"


def expected_samples(most: int, target: float | None, done: int = 0, effective: float | None = None) -> int:
    """Estimate how many samples a chain will have when it ends.

    Args:
        most: The number of samples at which it ends in any case.
        target: The number of effective samples at which it ends sooner, if there is one.
        done: The samples so far.
        effective: How many independent samples those are worth, if that is known yet.
    """
    if not target:
        return most
    tau = done / effective if effective and effective > 0 else _USUAL_TAU
    return min(most, max(round(tau * max(target, _FEWEST_EFFECTIVE)), done))
