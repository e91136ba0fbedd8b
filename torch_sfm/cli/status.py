"""Show the progress of runs and scans.

Exits with 0 if all is finished, 1 if work is left, and 2 on an error.
"""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

from torch_sfm.cli.output import duration


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="a run, a scan, or a folder of them")


def print_status(folders: list[Path]) -> bool:
    """Print a table with a row for each run in or below the folders, and return whether all are finished."""
    from torch_sfm.monitor.status import folder_status

    rows = [status for folder in folders for status in folder_status(folder.expanduser())]
    times = f"{'time left':>11}{'checkpoint':>14}"
    print(f"{'state':<12}{'chains':>7}{'samples':>16}{'acceptance':>12}{'effective':>11}{times}  run")
    for row in rows:
        numbers = f"{row.acceptance:>12.2f}{row.effective_samples:>11.0f}".replace("nan", "  -")
        age = "-" if math.isnan(row.checkpoint_age) else f"{duration(row.checkpoint_age)} ago"
        left = "-" if row.state == "finished" else duration(row.seconds_left)
        samples = f"{row.samples}/{row.planned}"
        print(f"{row.state:<12}{row.chains:>7}{samples:>16}{numbers}{left:>11}{age:>14}  {row.folder}")
    for row in rows:
        if row.warning:
            print(f"warning: {row.folder}: {row.warning}")
    return all(row.state == "finished" for row in rows)


def run(options: Namespace) -> int:
    return 0 if print_status(options.folders) else 1
