"""Turn runs into numbers."""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")


def run(options: Namespace) -> int:
    from torch_sfm.analysis.summary import summarize

    summary = summarize(options.folder)
    print(summary.table())
    print(summary.save())
    return 0
