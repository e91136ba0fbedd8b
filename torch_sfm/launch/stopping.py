"""Turns signals, the time limit and the death of the launcher into a clean stop. Imports no torch."""

import os
import signal
import threading
import time
from contextlib import suppress
from types import FrameType
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from torch_sfm.chain import Chain

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGALRM)
TIME_IS_UP = "run.max_time is used up"
_POLL = 0.1  # the seconds between two looks at the clock and at the launcher

# A job stops this much before its time limit, so that its last checkpoint is written in time.
_MARGIN_SHARE = 0.1
_LONGEST_MARGIN = 30  # seconds


class StopRequests:
    """Catches all requests to stop until it is closed, and passes them on to the chain that it is running."""

    def __init__(self) -> None:
        self.reason: str | None = None
        self._chain: Chain | None = None
        self._deadline = float("inf")
        self._launcher = os.getppid() if "TORCHELASTIC_RUN_ID" in os.environ else None
        self._closed = threading.Event()
        signals = list(_SIGNALS)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # under nohup, a hang-up must stay ignored
            signals.append(signal.SIGHUP)
        self._previous = {number: signal.signal(number, self._handle) for number in signals}
        self._thread = threading.Thread(target=self._keep_watch, daemon=True)
        self._thread.start()

    def _job_start(self) -> float:
        with suppress(psutil.Error):  # torchrun outlives the ranks that it restarts
            return float(psutil.Process(self._launcher).create_time())
        return float(psutil.Process().create_time())

    def limit_time(self, seconds: float, from_now: bool = False) -> None:
        """Ask for a stop shortly before so many seconds have passed since the start of the job, or `from_now`."""
        start = time.time() if from_now else self._job_start()
        self._deadline = start + seconds - min(_MARGIN_SHARE * seconds, _LONGEST_MARGIN)

    def _keep_watch(self) -> None:
        """Wait, in a thread of its own, until the time is used up or torchrun has died, and then ask for a stop."""
        while not self._closed.wait(_POLL):
            if time.time() >= self._deadline:
                self.reason = self.reason or TIME_IS_UP
            elif self._launcher is not None and os.getppid() != self._launcher:
                self.reason = self.reason or "torchrun is gone"
            else:
                continue
            os.kill(os.getpid(), signal.SIGALRM)  # only the main thread can drop the trajectory
            return

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.reason = self.reason or f"received {signal.Signals(number).name}"
        if self._chain is not None:
            self._chain.stop(self.reason, drop_trajectory=True)

    def run(self, chain: "Chain") -> None:
        """Run a chain, and pass all requests on to it, including one that came before."""
        self._chain = chain
        if self.reason:
            chain.stop(self.reason)
        try:
            chain.run()
        finally:
            self._chain = None

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        for number, handler in self._previous.items():
            signal.signal(number, handler)
