"""A run or a campaign as one file, to publish with a paper.

A pack is a plain ZIP archive of the samples and their description, with an index that holds each member's checksum.
To read one, it is checked and unpacked into a temporary folder. Nothing in it is executed.
"""

import atexit
import functools
import hashlib
import json
import re
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path

from torch_sfm.errors import DamagedFileError, SfmError, require
from torch_sfm.storage.files import check_version, json_bytes, replacing, writing
from torch_sfm.storage.folder import SCAN_MANIFEST, find_runs
from torch_sfm.version import __version__

_INDEX = "torch-sfm-pack.json"
# Checkpoints are left out: a pack is for reading, and they are the only files that hold a pickle.
_OF_A_RUN = (
    "run.json",
    "recipe.yaml",
    "?_map.npy",
    "model_source.txt",
    "chain-*/samples/*.h5",
    "chain-*/fields/*.field",
)
_LARGEST_INDEX = 2**28  # bytes; that is about two million members
_LEAVES_ITS_FOLDER = re.compile(r"^/|(^|/)\.\.(/|$)|\0")
# All that `zipfile` and `json` raise on a file that is cut off or altered.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    KeyError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
)


def _is_pack(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return _INDEX in archive.namelist()
    except _DAMAGE:
        return False


def pack(folder: str | Path, file: str | Path) -> Path:
    """Write the samples of a run, or of all runs in a folder, into one file, and return its path.

    `analyze`, `Run` and `Result` take that file in place of the folder. It holds no checkpoints, so it cannot resume.

    Args:
        folder: A run, a scan, a search, or a folder that holds several of them.
        file: The file to write, such as "study.zip". Only an earlier pack is replaced.
    """
    top, path = Path(folder).expanduser(), Path(file).expanduser()
    runs = find_runs(top)
    require(bool(runs), f"there is no run in {top}: name a run's folder, or one that holds runs, and then the file")
    require(not path.exists() or _is_pack(path), f"{path} exists and is not a pack, so it is left alone: name another")
    members = [member for run in runs for pattern in _OF_A_RUN for member in sorted(run.glob(pattern))]
    members += filter(Path.is_file, {run.parent / SCAN_MANIFEST for run in runs if run != top})
    checksums = {}
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for member in sorted(members):
            name, content = member.relative_to(top).as_posix(), member.read_bytes()
            checksums[name] = hashlib.sha256(content).hexdigest()
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)  # with no date, so packs repeat
        archive.writestr(zipfile.ZipInfo(_INDEX), json_bytes({"version": __version__, "sha256": checksums}))
    return path


def _checksums(path: Path, archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the index of a pack, after making sure that its members can be unpacked safely."""
    if archive.getinfo(_INDEX).file_size > _LARGEST_INDEX:
        raise ValueError("its index is too large")
    index = json.loads(archive.read(_INDEX))
    check_version(path, index["format_version"])
    for name in filter(_LEAVES_ITS_FOLDER.search, index["sha256"]):
        raise ValueError(f"{name} lies outside it")
    size = sum(archive.getinfo(name).file_size for name in index["sha256"])
    require(
        size < shutil.disk_usage(tempfile.gettempdir()).free,
        f"{path} holds {size / 1e9:.1f} GB, and {tempfile.gettempdir()} has less room: set TMPDIR to another folder",
    )
    return dict(index["sha256"])


@functools.cache
def _temporary_folder() -> Path:
    """Return the folder into which this process unpacks. It lasts until Python exits."""
    folder = tempfile.mkdtemp(prefix="torch-sfm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@functools.cache
def _unpacked(path: Path, *signs_of_change: int) -> Path:
    """Return a folder with the members of a pack. It has the pack's name, unless another has taken that."""
    folder = _temporary_folder() / path.name
    while folder.exists():
        folder = folder.with_name(f"{folder.name}+")
    with path.open("rb") as stream:  # outside the `try`, since a file that may not be read is not damaged
        try:
            archive = zipfile.ZipFile(stream)
            for name, checksum in _checksums(path, archive).items():
                content = archive.read(name)
                if hashlib.sha256(content).hexdigest() != checksum:
                    raise ValueError(f"{name} fails its checksum")
                with writing(folder / name):
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (folder / name).write_bytes(content)
        except SfmError:
            raise
        except _DAMAGE as error:
            raise DamagedFileError(
                f"{path} is damaged, or is not a file of `torch-sfm pack` ({error}): "
                "copy it again, or name a run's folder"
            ) from error
    return folder


def as_folder(given: str | Path) -> Path:
    """Return a folder as it is, and for a pack, one that holds its runs."""
    path = Path(given).expanduser()
    if not path.is_file():
        return path
    return _unpacked(path.resolve(), path.stat().st_mtime_ns, path.stat().st_size)
