"""The processes that torchrun started, or this one alone."""

import hashlib
import os
import secrets
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor

from torch_sfm.errors import SfmError

_TIMEOUT = timedelta(hours=6)  # a rank added during a warm-up has to catch up with the others
_MEETING_SECONDS = 900


class RankLeftError(SfmError):
    """Another rank has exited while this one needed it."""


class Ranks:
    def __init__(self, cancelled: Callable[[], object] = lambda: False) -> None:
        self.index, self.count = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        self.local_index = int(os.environ.get("LOCAL_RANK", 0))
        self.local_count = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        self._counters: Counter[str] = Counter()
        if self.count > 1:
            self._job_store, _, _ = next(dist.rendezvous("env://", timeout=timedelta(seconds=_MEETING_SECONDS)))
            self._store = dist.PrefixStore(self._agree_on_attempt(cancelled), self._job_store)

    def _agree_on_attempt(self, cancelled: Callable[[], object]) -> str:
        """A name for this attempt. torchrun's store outlives a restart, with the dead ranks' keys still in it."""
        store, token = self._job_store, secrets.token_hex(8)
        store.set(f"sfm/hello/{self.index}", token)
        waiting, deadline = set(range(1, self.count)), time.monotonic() + _MEETING_SECONDS
        while not cancelled() and time.monotonic() < deadline:
            if self.index == 0:
                for rank in waiting:
                    if store.check([f"sfm/hello/{rank}"]):
                        store.set(f"sfm/reply/{store.get(f'sfm/hello/{rank}').decode()}", token)
                waiting = {rank for rank in waiting if not store.check([f"sfm/{token}/{rank}"])}
                if not waiting:
                    return token
            elif store.check([f"sfm/reply/{token}"]):
                attempt = store.get(f"sfm/reply/{token}").decode()
                store.set(f"sfm/{attempt}/{self.index}", "here")
                return attempt
            time.sleep(0.02)
        raise RankLeftError("not all ranks started; see the other nodes' output")

    def count_up(self, name: str) -> int:
        """How many calls with this name came before, from any rank."""
        self._counters[name] += 1
        return (self._store.add(name, 1) if self.count > 1 else self._counters[name]) - 1

    def announce_exit(self, reason: str) -> None:
        """Let the others tell a planned stop, or an error already reported, from a crash."""
        if self.count > 1:
            with suppress(RuntimeError):  # the store dies with the launcher
                self._store.set("exit", reason)

    def announced_exit(self) -> str | None:
        with suppress(RuntimeError):
            if self.count > 1 and self._store.check(["exit"]):
                return self._store.get("exit").decode()
        return None

    def meet(self, name: str, cancelled: Callable[[], object]) -> None:
        """Wait until every rank is here."""
        self.count_up(name)
        deadline = time.monotonic() + _MEETING_SECONDS
        while self.count > 1 and self._store.add(name, 0) < self.count:
            if cancelled() or self.announced_exit() or time.monotonic() > deadline:
                raise RankLeftError("another rank left before the work began")
            time.sleep(0.02)

    def connect(self, device: torch.device) -> None:
        if self.count > 1:
            backend = "nccl" if device.type == "cuda" else "gloo"
            dist.init_process_group(
                backend, store=self._store, rank=self.index, world_size=self.count, timeout=_TIMEOUT
            )

    def mean(self, values: Tensor) -> Tensor:
        if self.count == 1:
            return values
        total = values.clone()
        try:
            dist.all_reduce(total)
        except RuntimeError as error:
            raise RankLeftError(
                "another rank died during the warm-up; the same command resumes from the checkpoints"
            ) from error
        return total / self.count

    def once(self, text: str, say: Callable[[str], None]) -> None:
        """Say a text from one rank only, and return only once it is said: the first exit ends all ranks."""
        key = f"sfm/said/{hashlib.sha256(text.encode()).hexdigest()}"
        with suppress(RuntimeError):
            if self.count > 1 and self._job_store.add(key, 1) > 1:
                self._job_store.wait([f"{key}/done"], timedelta(seconds=10))
                return
        say(text)
        if self.count > 1:
            with suppress(RuntimeError):
                self._job_store.set(f"{key}/done", "yes")

    def close(self) -> None:
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()
