"""Where a run's files lie."""

import re
from dataclasses import dataclass
from pathlib import Path

MANIFEST = "run.json"
SCAN_MANIFEST = "scan.json"
SUPERSEDED = "superseded"  # the folder into which `critical` moves a run that it has tuned again
IN_MEMORY = Path("(in memory)")  # stands for the folder of a run that has none


@dataclass(frozen=True)
class ChainFolder:
    """The paths of one chain's files. `run` is the run's folder, and `index` the chain's number in it."""

    run: Path
    index: int

    @property
    def path(self) -> Path:
        return self.run / f"chain-{self.index:03d}"

    @property
    def status(self) -> Path:
        return self.path / "status.json"

    @property
    def tensorboard(self) -> Path:
        return self.run / "tensorboard" / self.path.name

    def bin(self, index: int) -> Path:
        return self.path / "samples" / f"bin-{index:04d}.h5"

    def checkpoint(self, step: int) -> Path:
        return self.path / "checkpoints" / f"step-{step:09d}.ckpt"

    def field(self, sample: int) -> Path:
        return self.path / "fields" / f"sample-{sample:09d}.field"

    def fields(self) -> dict[int, Path]:
        return _numbered(self.path / "fields", r"sample-(\d+)\.field")

    def bins(self) -> dict[int, Path]:
        return _numbered(self.path / "samples", r"bin-(\d+)\.h5")

    def checkpoints(self) -> dict[int, Path]:
        return _numbered(self.path / "checkpoints", r"step-(\d+)\.ckpt")


def _numbered(folder: Path, pattern: str) -> dict[int, Path]:
    """Return the paths in a folder whose names match a pattern, sorted by the number that the pattern captures."""
    found = []
    for path in folder.glob("*"):
        if match := re.fullmatch(pattern, path.name):
            found.append((int(match[1]), path))
    return dict(sorted(found))


def chain_folders(run: Path) -> list[ChainFolder]:
    return [ChainFolder(run, index) for index in _numbered(run, r"chain-(\d+)")]


def find_runs(folder: Path) -> list[Path]:
    """Return the folder itself if it is a run, or else the runs up to three levels below it that are not set aside."""
    if (folder / MANIFEST).is_file():
        return [folder]
    found = (path.parent for depth in (1, 2, 3) for path in folder.glob("*/" * depth + MANIFEST))
    return sorted(run for run in found if SUPERSEDED not in run.relative_to(folder).parts)
