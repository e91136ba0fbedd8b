"""Make one file of a run or a campaign, to publish or to send.

It holds the samples and all settings, but no checkpoints. `torch-sfm analyze` takes it in place of the folder.
"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

log = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run, a scan, a search, or a folder of them")
    parser.add_argument("file", type=Path, metavar="FILE", help="the file to write, such as study.zip")


def run(options: Namespace) -> int:
    from torch_sfm.storage import Run
    from torch_sfm.storage.folder import find_runs
    from torch_sfm.storage.packs import pack

    runs = [Run(folder) for folder in find_runs(options.folder.expanduser())]
    for problem in (problem for each in runs for problem in each.problems):
        log.warning("%s", problem)
    path = pack(options.folder, options.file)
    count = "1 run" if len(runs) == 1 else f"{len(runs)} runs"
    print(f"{path}: {count}, {sum(each.samples for each in runs)} samples, {path.stat().st_size / 1e6:.1f} MB")
    return 0
