"""Who may write a run's folder. The system frees a lock when its holder dies, however it dies."""

import errno
import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torch_sfm.errors import StorageError
from torch_sfm.storage.files import writing

log = logging.getLogger(__name__)

_WAIT = 3.0  # seconds; the workers of a killed launcher need a moment to leave
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as from Lustre mounted with noflock, and some NFS
_NO_LOCKS_WARNING = "the file system of %s has no locks (flock): take care that only one job runs there"
_warned: set[Path] = set()


def _is_held(path: Path) -> bool | None:
    """Return whether some process holds the lock on this file, or None if the file system has no locks."""
    file = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return None
    finally:
        os.close(file)
    return False


@contextmanager
def claim(folder: Path, index: int) -> Iterator[None]:
    """Hold the lock of chain `index` in a folder within a `with` block, so that no second job can write that chain."""
    locks = folder / "locks"
    with ExitStack() as held:
        with writing(folder):
            locks.mkdir(parents=True, exist_ok=True)
            (locks / "probe").touch()  # nobody holds this file, so it only shows whether locks work here
            if _is_held(locks / "probe") is not None:
                try:
                    held.enter_context(FileLock(locks / f"{index:03d}.lock", is_singleton=True).acquire(_WAIT))
                except Timeout:
                    raise StorageError(
                        f"another job is running in {folder}: wait for it or stop it, or choose another run.dir"
                    ) from None
            # A marker file would not do in place of a lock: it would outlive a killed job, and block its resume.
            elif index == 0 and folder not in _warned:
                _warned.add(folder)
                log.warning(_NO_LOCKS_WARNING, folder)
        yield


def may_be_running(folder: Path) -> bool:
    """Return whether a job may be working in the folder. Where there are no locks, that can never be ruled out."""
    for path in (folder / "locks/probe", *folder.glob("locks/*.lock")):
        try:
            if _is_held(path) is not False:
                return True
        except FileNotFoundError:
            continue
    return False
