"""The torch-sfm command. Each subcommand is a file here, and imports torch only once it runs."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence

from torch_sfm.cli import analyze, bands, benchmark, critical, one_loop, pack, sample, status
from torch_sfm.cli.output import ERROR_EXIT, MessageHandler, explain, is_for_the_user, print_error
from torch_sfm.version import __version__

__all__ = ["main"]

# A shell reports a program that a signal has ended as 128 plus the signal's number. These follow that custom.
_INTERRUPTED_EXIT = 130
_CLOSED_PIPE_EXIT = 141
COMMANDS = {
    "critical": critical,
    "sample": sample,
    "status": status,
    "analyze": analyze,
    "pack": pack,
    "one-loop": one_loop,
    "bands": bands,
    "benchmark": benchmark,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a `torch-sfm` command line, and return its exit code.

    A mistake that the user can mend is printed as a message, and gives the code 2.

    Args:
        arguments: The words after `torch-sfm`, such as ["sample", "quick", "model.L=6"]. None takes the process's own.
    """
    parser = argparse.ArgumentParser(prog="torch-sfm", description="Hybrid Monte Carlo for quantum critical metals.")
    parser.add_argument("--version", action="version", version=f"torch-sfm {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        summary = (command.__doc__ or "").splitlines()[0]
        command.add_arguments(subparsers.add_parser(name, help=summary, description=command.__doc__))
    options, rest = parser.parse_known_args(arguments)
    if rest and (not hasattr(options, "overrides") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)} (a recipe's keys are set as key=value, with no --)")
    if rest:  # argparse loses the overrides that follow a flag
        options.overrides += rest
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # Greek letters, where the locale has none
    log = logging.getLogger("torch_sfm")
    handler = MessageHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        code = int(COMMANDS[options.command].run(options))
        sys.stdout.flush()  # a closed pipe shows only now
        return code
    except BrokenPipeError:
        # Python flushes its output once more at the exit. That must go nowhere, or it would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE_EXIT
    except Exception as error:
        if not is_for_the_user(error):
            raise
        print_error(explain(error))
        return ERROR_EXIT
    except KeyboardInterrupt:
        return _INTERRUPTED_EXIT
    finally:
        log.removeHandler(handler)
