"""Where a run's files lie."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MANIFEST = "run.json"
SCAN_MANIFEST = "scan.json"


@dataclass(frozen=True)
class ChainFolder:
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

    def shard(self, index: int) -> Path:
        return self.path / "samples" / f"bin-{index:04d}.h5"

    def checkpoint(self, step: int) -> Path:
        return self.path / "checkpoints" / f"step-{step:09d}.ckpt"

    def field(self, sample: int) -> Path:
        return self.path / "fields" / f"sample-{sample:09d}.field"

    def fields(self) -> dict[int, Path]:
        return _numbered(self.path / "fields", r"sample-(\d+)\.field")

    def shards(self) -> dict[int, Path]:
        return _numbered(self.path / "samples", r"bin-(\d+)\.h5")

    def checkpoints(self) -> dict[int, Path]:
        return _numbered(self.path / "checkpoints", r"step-(\d+)\.ckpt")


def _numbered(folder: Path, pattern: str) -> dict[int, Path]:
    matches = ((re.fullmatch(pattern, path.name), path) for path in folder.glob("*"))
    return dict(sorted((int(match[1]), path) for match, path in matches if match))


def chain_folders(run: Path) -> list[ChainFolder]:
    return [ChainFolder(run, index) for index in _numbered(run, r"chain-(\d+)")]


def find_runs(folder: Path) -> list[Path]:
    """The folder itself if it is a run, or else the runs up to three levels below it."""
    if (folder / MANIFEST).is_file():
        return [folder]
    return sorted(path.parent for depth in (1, 2, 3) for path in folder.glob("*/" * depth + MANIFEST))


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
