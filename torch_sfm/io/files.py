"""Atomic, versioned and checksummed files."""

import hashlib
import json
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torch_sfm.errors import DamagedFileError, StorageError, require

FORMAT_VERSION = 2
HEADER_SIZE = 512  # HDF5's smallest user block, so a sealed shard is still a plain HDF5 file
_HEADER = re.compile(rb"torch-sfm (\w+) format (\d+) sha256 ([0-9a-f]{64})\n\0*")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a message."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. Free some space or make the folder writable, then "
            "run the same command again; what was saved before is intact"
        ) from error


def write_atomically(path: Path, *parts: bytes | memoryview) -> None:
    """After a kill at any moment, the path holds either the old content or the new."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with temporary.open("wb") as file:
                file.writelines(parts)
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


def _check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format version {version}, and this torch-sfm reads up to {FORMAT_VERSION}: upgrade it"
        )


def write_sealed(path: Path, kind: str, body: bytes | memoryview) -> None:
    header = f"torch-sfm {kind} format {FORMAT_VERSION} sha256 {_digest(FORMAT_VERSION, body)}\n"
    write_atomically(path, header.encode().ljust(HEADER_SIZE, b"\0"), body)


def _digest(version: int, body: bytes | memoryview) -> str:
    """It covers the version, so that a flipped bit there reads as damage and not as a newer format."""
    digest = hashlib.sha256(b"%d\n" % version)
    digest.update(body)
    return digest.hexdigest()


def read_sealed(path: Path, kind: str) -> bytes:
    """The whole file, header included, once its checksum holds."""
    if not path.is_file():
        raise FileNotFoundError(path)
    content = path.read_bytes()
    header = _HEADER.fullmatch(content[:HEADER_SIZE])
    body = memoryview(content)[HEADER_SIZE:]
    if not header or header[1] != kind.encode() or header[3] != _digest(int(header[2]), body).encode():
        raise DamagedFileError(f"{path} is damaged: it is cut off or fails its checksum")
    _check_version(path, int(header[2]))
    return content


def _plain_number(value: Any) -> Any:
    require(hasattr(value, "tolist"), f"a {type(value).__name__} cannot be stored as JSON: give numbers, text or lists")
    return value.tolist()


def write_json(path: Path, content: dict[str, Any], versioned: bool = True) -> None:
    """Strict JSON, with null for what is not finite."""
    plain = json.loads(json.dumps(content, default=_plain_number), parse_constant=lambda constant: None)
    head = {"format_version": FORMAT_VERSION} if versioned else {}
    write_atomically(path, json.dumps(head | plain, indent=2).encode(), b"\n")


def read_json(path: Path, *required_keys: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        _check_version(path, content["format_version"])
        for key in required_keys:
            content[key]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise DamagedFileError(f"{path} is damaged ({error!r}): restore it from a copy") from error
    return dict(content)
