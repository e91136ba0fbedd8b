"""Running averages of a chain, and the rule that ends it once they show enough effective samples."""

import logging
import math
import time
from typing import Any

import torch
from torch import Tensor

from torch_sfm.chain import Callback, Chain, Spectrum
from torch_sfm.chain.state import scalars_of
from torch_sfm.monitor.forecast import FEWEST_EFFECTIVE, Forecast, missed_target
from torch_sfm.observables.order_parameter import SLOWEST, unmeasured_slow_quantities
from torch_sfm.statistics.running import RunningSeries

log = logging.getLogger(__name__)

CHECK_EVERY = 32  # samples between two estimates of τ_int

_LISTS = ("blocks", "block_weights")  # of a RunningSeries; as tensors, they are saved far faster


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
        return self.monitor.effective_samples() >= max(self.effective_samples, FEWEST_EFFECTIVE)

    def on_sample(self, chain: Chain) -> None:
        if self.is_reached(chain):
            chain.samples = chain.samples_done

    on_start = on_sample

    def on_stop(self, chain: Chain) -> None:
        effective = self.monitor.effective_samples()
        if self.effective_samples and chain.finished and not effective >= self.effective_samples:
            log.warning("chain %d: %s", chain.index, missed_target(effective, self.effective_samples))
