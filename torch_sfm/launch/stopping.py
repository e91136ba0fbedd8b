"""Turns signals, the time limit and the death of the launcher into a clean stop. Imports no torch."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from torch_sfm.chain import Chain

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGALRM)
_POLL = 0.1  # seconds


class StopRequests:
    """From its making on, a request to stop is noted, and passed to the chain being watched."""

    def __init__(self) -> None:
        self.reason: str | None = None
        self._chain: Chain | None = None
        self._deadline = float("inf")
        self._launcher = os.getppid() if "TORCHELASTIC_RUN_ID" in os.environ else None
        self._closed = threading.Event()
        hangup = () if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else (signal.SIGHUP,)  # respect nohup
        self._previous = {number: signal.signal(number, self._handle) for number in (*_SIGNALS, *hangup)}
        self._thread = threading.Thread(target=self._keep_watch, daemon=True)
        self._thread.start()

    def limit_time(self, seconds: float) -> None:
        """Counted from the start of the job, less a margin for the last checkpoint."""
        start = psutil.Process().create_time()
        with suppress(psutil.Error):  # torchrun outlives the ranks that it restarts
            start = psutil.Process(self._launcher).create_time()
        self._deadline = start + seconds - min(0.1 * seconds, 30)

    def _keep_watch(self) -> None:
        while not self._closed.wait(_POLL):
            if time.time() >= self._deadline:
                self.reason = self.reason or "run.max_time is used up"
            elif self._launcher not in (None, os.getppid()):
                self.reason = self.reason or "torchrun is gone"
            else:
                continue
            os.kill(os.getpid(), signal.SIGALRM)  # only the main thread can drop the trajectory
            return

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.reason = self.reason or f"received {signal.Signals(number).name}"
        if self._chain is not None:
            self._chain.stop(self.reason, drop_trajectory=True)

    @contextmanager
    def watching(self, chain: "Chain") -> Iterator[None]:
        self._chain = chain
        if self.reason:
            chain.stop(self.reason)
        try:
            yield
        finally:
            self._chain = None

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        for number, handler in self._previous.items():
            signal.signal(number, handler)
