"""status.json, which tells other programs how far a chain has come."""

import time
from pathlib import Path

from torch_sfm.chain import Callback, Chain
from torch_sfm.monitor.averages import Monitor, SampleTarget
from torch_sfm.storage.files import json_bytes, write_atomically
from torch_sfm.storage.folder import ChainFolder


class StatusWriter(Callback):
    """Writes the chain's status.json with each checkpoint."""

    order = 1

    def __init__(self, run: Path, monitor: Monitor, target: SampleTarget) -> None:
        self.run = run
        self.monitor = monitor
        self.target = target

    def on_start(self, chain: Chain) -> None:
        self._time_from(chain)

    def on_warmup_step(self, chain: Chain) -> None:
        if not chain.warming_up:  # samples have another pace, since they are measured
            self._time_from(chain)

    def _time_from(self, chain: Chain) -> None:
        self._first_step = chain.step
        self._first_time = time.monotonic()

    def _pace(self, chain: Chain) -> float | None:
        """Return the seconds that a trajectory takes.

        They are timed since this job or its sampling began. Until one has run, the chain's whole life is used.
        """
        if chain.step > self._first_step:
            return (time.monotonic() - self._first_time) / (chain.step - self._first_step)
        return self.monitor.seconds / chain.step if chain.step else None

    def on_checkpoint(self, chain: Chain) -> None:
        status = {
            "step": chain.step,
            "samples": chain.samples_done,
            "acceptance": self.monitor.acceptance(chain),
            "failures": self.monitor.failures,
            "effective_samples": self.monitor.effective_samples(),
            "reached_target": self.target.effective_samples if self.target.is_reached(chain) else None,
            "until": self.target.forecast and self.target.forecast._asdict(),
            "seconds": self.monitor.seconds,
            "seconds_per_step": self._pace(chain),
            "written_at": time.time(),
        }
        write_atomically(ChainFolder(self.run, chain.index).status, json_bytes(status))
