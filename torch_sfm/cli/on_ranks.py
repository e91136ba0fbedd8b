"""Runs a command on each rank of a job, so that a stop or an error on one ends all of them with one message."""

import logging
from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING

from torch_sfm.cli.output import ERROR_EXIT, explain, is_for_the_user, print_error
from torch_sfm.launch.stopping import StopRequests

if TYPE_CHECKING:
    from torch_sfm.launch.ranks import Ranks

log = logging.getLogger(__name__)
_FAILED = "failed"  # the reason for leaving that a rank gives the others once it has printed an error


def run_on_ranks(work: Callable[["Ranks", StopRequests], None]) -> int:
    """Do this rank's share of the work, and return the exit code."""
    with closing(StopRequests()) as stops:  # before the slow import of torch
        from torch_sfm.launch.ranks import RankLeftError, Ranks

        ranks = None
        try:
            ranks = Ranks(cancelled=lambda: stops.reason)
            work(ranks, stops)
        except Exception as error:
            if not is_for_the_user(error):
                raise
            if not isinstance(error, RankLeftError):
                return _fail(ranks, explain(error))
            # Another rank has left. If it did not say why, it crashed.
            stops.reason = stops.reason or (ranks.announced_exit() if ranks else None)
            if stops.reason is None:
                return _fail(ranks, str(error))
            if stops.reason == _FAILED:
                return ERROR_EXIT
        finally:
            if ranks:
                if stops.reason:
                    ranks.announce_exit(stops.reason)
                ranks.close()
        if stops.reason and (ranks is None or ranks.index == 0):
            log.info("Stopped: %s. The same command resumes.", stops.reason)
        return 0


def _fail(ranks: "Ranks | None", message: str) -> int:
    """Print an error, from one rank only, and return the exit code."""
    if ranks is None:
        print_error(message)
    else:
        ranks.once(message, print_error)
        ranks.announce_exit(_FAILED)
    return ERROR_EXIT
