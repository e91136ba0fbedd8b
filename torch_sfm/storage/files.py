"""Files that survive a kill, and that show when they are damaged.

A "sealed" file begins with a header that holds its kind, the version of its format and a checksum of its body.
"""

import hashlib
import io
import json
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torch_sfm.errors import DamagedFileError, StorageError, require

FORMAT_VERSION = 3
HEADER_SIZE = 512  # HDF5's smallest user block, so a sealed bin is still a plain HDF5 file
_HEADER = re.compile(rb"torch-sfm (?P<kind>\w+) format (?P<version>\d+) sha256 (?P<sum>[0-9a-f]{64})\n\0*")

# What each kind of result holds, by which it is told from a file of the user's. Every release has written these.
_SIGNATURES = {
    ".json": rb'"format_version": ?\d|^{}\n$',
    ".h5": rb"format_version",
    ".html": rb"<title>torch-sfm report",
    ".csv": rb"^panel,series,x,y,error,value\r?\n",
    ".tex": rb"^% Written by torch-sfm",
    ".md": rb"^.*\. Threads: \d+\.\n",
}
_SIGNED_BYTES = 2**20  # a signature lies within so many bytes of the start


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn any failure to write inside this `with` block into a StorageError that names the path and the cure."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. Free some space or make the folder writable, then "
            "run the same command again; what was saved before is intact"
        ) from error


def is_ours(path: Path) -> bool:
    """Return whether this program wrote a file of results.

    A picture is known by the CSV file that lies beside it, and a table's CSV file by its LaTeX.
    """
    path = path.with_suffix(".csv") if path.suffix in (".png", ".pdf") else path
    if path.suffix == ".csv" and is_ours(path.with_suffix(".tex")):
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.search(_SIGNATURES[path.suffix], file.read(_SIGNED_BYTES)))


def require_free(path: Path) -> None:
    """Refuse to replace a file that this program did not write."""
    with writing(path):
        if path.exists() and path.stat().st_size > 0 and not is_ours(path):
            raise StorageError(
                f"{path} was not written by torch-sfm, and is left alone: move it, or choose another folder"
            )


def write_result(path: Path, *parts: bytes | memoryview) -> None:
    """Write a file into a folder that may hold the user's own too."""
    require_free(path)
    write_atomically(path, *parts)


def write_atomically(path: Path, *parts: bytes | memoryview) -> None:
    """Write the parts to a file, as `replacing` does."""
    with replacing(path) as file:
        file.writelines(parts)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file for writing, such that after a kill at any moment it holds either the old content or the new."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with temporary.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
        finally:
            with suppress(OSError):
                temporary.unlink()
        with suppress(OSError):  # some network file systems cannot sync a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format version {version}, and this torch-sfm reads up to {FORMAT_VERSION}: upgrade it"
        )


def write_sealed(path: Path, kind: str, body: bytes | memoryview) -> None:
    """Write a body behind a header with its checksum. `kind` is one word that says what the file is."""
    header = f"torch-sfm {kind} format {FORMAT_VERSION} sha256 {_digest(FORMAT_VERSION, body)}\n"
    write_atomically(path, header.encode().ljust(HEADER_SIZE, b"\0"), body)


def _digest(version: int, body: bytes | memoryview) -> str:
    """Return the checksum. It covers the version too, so that a flipped bit there is not taken for a newer format."""
    digest = hashlib.sha256(b"%d\n" % version)
    digest.update(body)
    return digest.hexdigest()


def read_sealed(path: Path, kind: str) -> bytes:
    """Return the whole file, header included, after checking its kind, its checksum and its version."""
    if not path.is_file():
        raise FileNotFoundError(path)
    content = path.read_bytes()
    header = _HEADER.fullmatch(content[:HEADER_SIZE])
    body = memoryview(content)[HEADER_SIZE:]
    if not header or header["kind"] != kind.encode() or header["sum"] != _digest(int(header["version"]), body).encode():
        raise DamagedFileError(f"{path} is damaged: it is cut off or fails its checksum")
    check_version(path, int(header["version"]))
    return content


def npy_bytes(array: Any) -> memoryview:
    """Return the content of a .npy file that holds an array."""
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getbuffer()


def csv_text(text: str) -> str:
    """Return a text as a cell of a CSV file, with an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _plain_number(value: Any) -> Any:
    """Convert a number or an array of numpy or torch, which `json` cannot write by itself."""
    require(hasattr(value, "tolist"), f"a {type(value).__name__} cannot be stored as JSON: give numbers, text or lists")
    return value.tolist()


def json_bytes(content: dict[str, Any], versioned: bool = True) -> bytes:
    """Return strict JSON, which any program can read: nan and infinity become null."""
    plain = json.loads(json.dumps(content, default=_plain_number), parse_constant=lambda constant: None)
    head = {"format_version": FORMAT_VERSION} if versioned else {}
    return json.dumps(head | plain, indent=2).encode() + b"\n"


def write_json(path: Path, content: dict[str, Any], versioned: bool = True) -> None:
    """Write a result, or a manifest, as JSON."""
    write_result(path, json_bytes(content, versioned))


def read_json(path: Path, *required_keys: str) -> dict[str, Any]:
    """Read a file that `write_json` wrote with its version. It counts as damaged if it lacks a required key."""
    try:
        content = json.loads(path.read_bytes())
        check_version(path, content["format_version"])
        for key in required_keys:
            content[key]  # this raises a KeyError if the key is missing
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise DamagedFileError(f"{path} is damaged ({error!r}): restore it from a copy") from error
    return dict(content)
