"""Show the progress of runs and scans.

Exits with 0 if all is finished, 1 if work is left, and 2 on an error.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="a run, a scan, or a folder of them")


def print_status(folders: list[Path]) -> bool:
    """Returns whether all is finished."""
    from torch_sfm.io.status import folder_status

    rows = [status for folder in folders for status in folder_status(folder.expanduser())]
    print(f"{'state':<12}{'chains':>7}{'samples':>16}{'acceptance':>12}{'effective':>11}  run")
    for row in rows:
        numbers = f"{row.acceptance:>12.2f}{row.effective_samples:>11.0f}".replace("nan", "  -")
        print(f"{row.state:<12}{row.chains:>7}{f'{row.samples}/{row.planned}':>16}{numbers}  {row.folder}")
    return all(row.state == "finished" for row in rows)


def run(options: Namespace) -> int:
    return 0 if print_status(options.folders) else 1
