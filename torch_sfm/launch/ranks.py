"""The processes that torchrun, srun or mpirun started, or this one alone."""

import hashlib
import logging
import os
import secrets
import shutil
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import TypeVar, cast

import torch.distributed as dist
from torch import Tensor

from torch_sfm.errors import SfmError, StorageError
from torch_sfm.launch.launchers import find_place
from torch_sfm.storage.files import writing

log = logging.getLogger(__name__)

_TIMEOUT = timedelta(hours=6)  # a rank added during a warm-up has to catch up with the others
_MEETING_SECONDS = 900  # the longest that a rank waits for the others to start
_TOKEN_BYTES = 8  # of the random name of an attempt
_SILENT_SECONDS = 5  # a rank that waits for longer says what it waits for
_SILENT_WARMUP_SECONDS = 60  # in the warm-up, ranks often wait a little for each other
_POLL = 0.02  # the seconds between two looks at the store
_DIED = "another rank died; the same command resumes from the checkpoints"

Shared = TypeVar("Shared")


@contextmanager
def _waiting_for(what: str, seconds: float = _SILENT_SECONDS) -> Iterator[None]:
    """Say what the `with` block waits for, if it takes long."""
    timer = threading.Timer(seconds, log.warning, ["waiting for %s", what])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class RankLeftError(SfmError):
    """Another rank has exited while this one needed it."""


class Ranks:
    """Lets the processes of one job, its ranks, wait for each other, share out work and take averages.

    They meet in a store of keys and values: torchrun's, or else a file in the job's folder. torchrun's store ends with
    node 0, so once the work has begun they count through files and need it no more. Each time that the launcher starts
    or restarts the ranks is one "attempt".

    Args:
        cancelled: A function that says whether the job has been asked to stop, so that no rank waits in vain.
    """

    def __init__(self, cancelled: Callable[[], object] = lambda: False) -> None:
        self.place = find_place()
        self.index = self.place.index
        self.count = self.place.count
        self._cancelled = cancelled
        self._counters: Counter[str] = Counter()
        self._store: dist.Store | None = None  # the part of the store that belongs to this attempt
        self._said: dist.Store | None = None  # the store that notes which messages have been printed
        if self.count > 1 and self.place.has_master:
            try:
                with _waiting_for(f"the other ranks at {os.environ['MASTER_ADDR']}, port {os.environ['MASTER_PORT']}"):
                    store, _, _ = next(dist.rendezvous("env://", timeout=timedelta(seconds=_MEETING_SECONDS)))
            except (RuntimeError, ValueError) as error:
                raise SfmError(f"the ranks cannot meet at MASTER_ADDR and MASTER_PORT: {error}") from None
            self._begin_attempt(store)
            self._said = store  # so that a restart does not repeat a message

    def gather_in(self, folder: Path) -> None:
        """Say which folder the job works in. Every rank calls this once, before `meet` and `count_up`."""
        self._counter_folders = folder / "locks"
        if self.count > 1 and self._store is None:
            with writing(folder):
                (folder / "locks").mkdir(parents=True, exist_ok=True)
            try:
                self._begin_attempt(dist.FileStore(str(folder / "locks/ranks"), -1))
            except RuntimeError as error:
                raise StorageError(
                    f"the ranks cannot meet in {folder} ({error}): start them with torchrun, which needs no file locks"
                ) from None
            self._said = self._store

    def _begin_attempt(self, store: dist.Store) -> None:
        with _waiting_for(
            f"the other ranks to start, since the launcher's variables make this rank {self.index} of {self.count}. "
            "If it was meant to run alone, start it with srun -n 1 or mpirun -n 1"
        ):
            self._attempt = self._agree_on_attempt(store)
        self._store = dist.PrefixStore(self._attempt, store)

    def _agree_on_attempt(self, store: dist.Store) -> str:
        """Return a name for this attempt, which is the same on all ranks.

        A store outlives a restart, with the dead ranks' keys still in it. So each rank says hello with a fresh random
        token. Rank 0 replies to each hello with its own token, which becomes the name, and waits until all confirm it.
        """
        token = secrets.token_hex(_TOKEN_BYTES)
        store.set(f"sfm/hello/{self.index}", token)
        waiting = set(range(1, self.count))
        deadline = time.monotonic() + _MEETING_SECONDS
        answered: set[str] = set()
        while not self._cancelled() and time.monotonic() < deadline:
            if self.index == 0:
                keys = [f"sfm/hello/{rank}" for rank in waiting]
                hellos = {store.get(key).decode() for key in keys if store.check([key])}
                for hello in hellos - answered:
                    store.set(f"sfm/reply/{hello}", token)
                answered |= hellos
                waiting = {rank for rank in waiting if not store.check([f"sfm/{token}/{rank}"])}
                if not waiting:
                    return token
            elif store.check([f"sfm/reply/{token}"]):
                attempt = store.get(f"sfm/reply/{token}").decode()
                store.set(f"sfm/{attempt}/{self.index}", "here")
                return attempt
            time.sleep(_POLL)
        raise RankLeftError("not all ranks started; see the other nodes' output")

    def count_up(self, name: str) -> int:
        """Return how many calls with this name came before, from any rank. No two calls get the same number."""
        while True:
            number = self._counters[name]
            self._counters[name] += 1
            if self.count == 1:
                return number
            folder = self._counter_folders / self._attempt
            with writing(folder), suppress(FileExistsError):
                (folder / f"{name}-{number}").mkdir(parents=True)  # only one rank can make it
                return number

    def forget_counts(self) -> None:
        """Remove the files of `count_up`, including those of killed attempts. The last rank to finish calls this."""
        for folder in self._counter_folders.glob("[0-9a-f]" * 2 * _TOKEN_BYTES):
            shutil.rmtree(folder, ignore_errors=True)

    def announce_exit(self, reason: str) -> None:
        """Say why this rank leaves, so that the others can tell a planned stop or a reported error from a crash."""
        if self._store is not None:
            with suppress(RuntimeError):  # the store dies with the launcher
                self._store.set("exit", reason)

    def announced_exit(self) -> str | None:
        """Return the reason that a rank gave for leaving, or None if none has given one."""
        with suppress(RuntimeError):
            if self._store is not None and self._store.check(["exit"]):
                return self._store.get("exit").decode()
        return None

    def meet(self, name: str) -> None:
        """Wait until every rank is here."""
        if self._store is None:
            return
        deadline = time.monotonic() + _MEETING_SECONDS
        with suppress(RuntimeError), _waiting_for("the other ranks to check the recipe and the folder"):
            self._store.add(name, 1)
            while self._store.add(name, 0) < self.count:  # adding 0 reads the count
                if self._cancelled() or self.announced_exit() or time.monotonic() > deadline:
                    break
                time.sleep(_POLL)
            else:
                return
        raise RankLeftError("another rank left before the work began")

    def connect(self) -> None:
        """Open the connections that `mean` needs.

        They always use torch's backend gloo. NCCL would hang when a rank leaves, and refuses two ranks on one GPU.
        """
        if self._store is None:
            return
        interface = f"GLOO_SOCKET_IFNAME, which is {os.environ.get('GLOO_SOCKET_IFNAME', 'not set')}"
        try:
            with _waiting_for(f"connections to the other ranks. If none comes, check {interface}"):
                dist.init_process_group(
                    "gloo", store=self._store, rank=self.index, world_size=self.count, timeout=_TIMEOUT
                )
        except RuntimeError as error:
            raise SfmError(
                f"the ranks cannot connect ({str(error).splitlines()[0]}). Set {interface}, to a network interface "
                "that all nodes share; `ip link` lists them"
            ) from None

    def mean(self, values: Tensor) -> Tensor:
        """Return the mean of a tensor over all ranks. It waits until each of them has called this."""
        if self.count == 1:
            return values
        total = values.to("cpu", copy=True)
        try:
            with _waiting_for("the other ranks to reach this point of the warm-up", _SILENT_WARMUP_SECONDS):
                dist.all_reduce(total)
        except RuntimeError as error:
            raise RankLeftError(
                "another rank died during the warm-up; the same command resumes from the checkpoints"
            ) from error
        return (total / self.count).to(values.device)

    def from_first(self, decide: Callable[[], Shared]) -> Shared:
        """Wait for all ranks, let rank 0 `decide` something, and return its result on each of them."""
        if self.count == 1:
            return decide()
        try:
            dist.barrier()
        except RuntimeError as error:
            raise RankLeftError(_DIED) from error
        results = [decide() if self.index == 0 else None]
        try:
            dist.broadcast_object_list(results)
        except RuntimeError as error:
            raise RankLeftError(_DIED) from error
        return cast(Shared, results[0])

    def once(self, text: str, say: Callable[[str], None]) -> None:
        """Print a text with `say` on one rank only. The others wait for that, since the first exit ends all ranks."""
        if self._said is None:  # the ranks have not met, so this is a mistake in the recipe that they all read
            if self.index == 0:
                say(text)
            return
        key = f"sfm/said/{hashlib.sha256(text.encode()).hexdigest()}"
        with suppress(RuntimeError):
            if self._said.add(key, 1) > 1:
                self._said.wait([f"{key}/done"], timedelta(seconds=10))
                return
        say(text)
        with suppress(RuntimeError):
            self._said.set(f"{key}/done", "yes")

    def close(self) -> None:
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()
