"""How the commands print their messages, errors and times."""

import logging
import math
import os
import sys
from contextlib import suppress

from tqdm import tqdm

from torch_sfm.errors import SfmError, is_out_of_memory

ERROR_EXIT = 2  # the exit code 1 is taken: with it, the status command says that work is left


class MessageHandler(logging.Handler):
    """Prints log messages above the progress bar, without breaking it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # a lost terminal must not cost the checkpoint
            tqdm.write(prefix + record.getMessage(), file=sys.stderr)


def duration(seconds: float) -> str:
    """Write a time in the unit that suits it."""
    if math.isnan(seconds):
        return "-"
    for unit, size, decimals in (("d", 86400, 1), ("h", 3600, 1), ("min", 60, 0)):
        if seconds >= 2 * size:
            return f"{seconds / size:.{decimals}f} {unit}"
    return f"{seconds:.0f} s"


def is_for_the_user(error: Exception) -> bool:
    """Return whether an error gets a plain message. Any other is a fault of the program, and keeps its traceback."""
    if isinstance(error, BrokenPipeError):  # nobody is left to read a message
        return False
    return isinstance(error, SfmError | OSError) or is_out_of_memory(error)


def explain(error: BaseException) -> str:
    """Return the message for an error that the user can mend."""
    if is_out_of_memory(error):
        return "out of memory: give the job more, or use a smaller lattice or fewer ranks on each node. Nothing is lost"
    if isinstance(error, OSError):
        cure = "check the path, its permissions and the disk"
        return f"cannot use {error.filename or 'a file'}: {error.strerror or error}; {cure}"
    return str(error)


def print_error(message: str) -> None:
    line = f"torch-sfm: error: {message}"
    if "TORCHELASTIC_RUN_ID" in os.environ:  # torchrun follows with a long report of its own
        line = f"\n{'#' * 100}\n{line}\n{'#' * 100}\n"
    print(line, file=sys.stderr, flush=True)
