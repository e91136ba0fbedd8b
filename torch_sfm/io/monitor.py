"""Running averages, for the progress bar, TensorBoard and the status command."""

import math
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_sfm.chain import Callback, Chain, Spectrum
from torch_sfm.chain.state import scalars_of
from torch_sfm.io.files import write_json
from torch_sfm.io.folder import ChainFolder
from torch_sfm.observables.order_parameter import SLOWEST
from torch_sfm.statistics.running import RunningSeries

CHECK_EVERY = 32  # samples between two estimates of τ_int
_FEWEST_EFFECTIVE = 25  # with fewer, τ_int is too rough to stop on


class Monitor(Callback):
    """Writes status.json, and stops the chain once it has `effective_samples`."""

    order = 1
    saved = ("acceptance_sum", "failures", "chi_sum", "chi_count", "seconds", "taus")

    def __init__(self, run: Path, effective_samples: float | None) -> None:
        self.run, self.target = run, effective_samples
        self.series: dict[str, RunningSeries] = {}
        self.taus: dict[str, float] = {}
        self.acceptance_sum, self.failures, self.chi_count, self.seconds = 0.0, 0, 0, 0.0
        self.chi_sum: Tensor | None = None

    def acceptance(self, chain: Chain) -> float:
        return self.acceptance_sum / chain.samples_done if chain.samples_done else math.nan

    def effective_samples(self) -> float:
        """Those of the slowest bosonic quantity, or of the slowest of all if none of these is measured."""
        names = [name for name in SLOWEST if name in self.taus] or list(self.taus)
        return min((self.series[name].count / self.taus[name] for name in names), default=math.nan)

    def _has_enough(self, chain: Chain) -> bool:
        if self.target is None or chain.samples_done % CHECK_EVERY:
            return False
        return self.effective_samples() >= max(self.target, _FEWEST_EFFECTIVE)

    def _update_taus(self) -> None:
        self.taus = {name: tau for name, series in self.series.items() if math.isfinite(tau := series.tau_int())}

    def on_start(self, chain: Chain) -> None:
        self._clock = time.monotonic()
        self._stop_if_enough(chain)

    def _stop_if_enough(self, chain: Chain) -> None:
        if self._has_enough(chain):
            chain.samples = chain.samples_done

    def on_sample(self, chain: Chain) -> None:
        self.acceptance_sum += chain.state.record.get("acceptance", math.nan)
        self.failures += chain.state.failure is not None
        for name, value in scalars_of(chain.state.measurements).items():
            self.series.setdefault(name, RunningSeries()).add(value)
        if isinstance(chi := chain.state.measurements.get("susceptibility"), Spectrum):
            self.chi_sum = chi.values.double() + (0 if self.chi_sum is None else self.chi_sum)
            self.chi_count += 1
        if chain.samples_done % CHECK_EVERY == 0:
            self._update_taus()
            self._stop_if_enough(chain)

    def on_checkpoint(self, chain: Chain) -> None:
        now = time.monotonic()
        self.seconds, self._clock = self.seconds + now - self._clock, now
        status = {
            "step": chain.step,
            "samples": chain.samples_done,
            "acceptance": self.acceptance(chain),
            "failures": self.failures,
            "effective_samples": self.effective_samples(),
            "reached_target": self.target if self._has_enough(chain) else None,
            "seconds": self.seconds,
        }
        write_json(ChainFolder(self.run, chain.index).status, status)

    def state_dict(self) -> dict[str, Any]:
        series = {  # a tensor is saved far faster than a list
            name: vars(series) | {"blocks": torch.tensor(series.blocks, dtype=torch.float64)}
            for name, series in self.series.items()
        }
        return {**super().state_dict(), "series": series}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = dict(state)
        self.series = {
            name: RunningSeries(**fields | {"blocks": torch.as_tensor(fields["blocks"], dtype=torch.float64).tolist()})
            for name, fields in state.pop("series").items()
        }
        super().load_state_dict(state)
