"""The samples on disk: one HDF5 file for each bin of a chain."""

import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torch_sfm.errors import DamagedFileError
from torch_sfm.io.files import FORMAT_VERSION, HEADER_SIZE, read_sealed, write_sealed


@dataclass(frozen=True)
class ArraySum:
    values: np.ndarray
    count: int
    axes: tuple[str, ...]
    shape: tuple[int, ...] = ()  # as stored; it is known even where the values were not read


@dataclass(frozen=True)
class Shard:
    first_sample: int
    samples: int
    scalars: dict[str, np.ndarray]  # nan where a sample was not measured
    trajectories: dict[str, np.ndarray]
    arrays: dict[str, ArraySum]
    identity: dict[str, Any] = field(default_factory=dict)  # of its chain; empty in the first release


def write_shard(path: Path, shard: Shard) -> None:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=HEADER_SIZE) as file:
        file.attrs.update(format_version=FORMAT_VERSION, first_sample=shard.first_sample, samples=shard.samples)
        file.attrs["identity"] = json.dumps(shard.identity)
        for name, columns in (("scalars", shard.scalars), ("trajectories", shard.trajectories)):
            file[name] = np.reshape(list(columns.values()), (len(columns), shard.samples)).T
            file[name].attrs["columns"] = json.dumps(list(columns))
        group = file.create_group("sums")
        for name, array in shard.arrays.items():
            group[name] = array.values
            group[name].attrs.update(count=array.count, axes=json.dumps(array.axes))
    write_sealed(path, "samples", buffer.getbuffer()[HEADER_SIZE:])


def _plain(group: h5py.Group, name: str) -> Any:
    """A member that is all within this file: links and filters would open other files, or load plugins."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing or a link")
    member = group[name]
    if isinstance(member, h5py.Dataset) and (
        member.chunks or member.external or member.is_virtual or member.nbytes > member.id.get_storage_size()
    ):
        raise ValueError(f"{name} is not a plain array")
    return member


def read_shard(path: Path, only: str | None = None) -> Shard:
    """With `only`, just that array is read; without, the arrays' values are left empty."""
    content = read_sealed(path, "samples")
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            scalars, trajectories = (
                dict(zip(json.loads(table.attrs["columns"]), table[()].T, strict=True))
                for table in (_plain(file, "scalars"), _plain(file, "trajectories"))
            )
            sums, arrays = _plain(file, "sums"), {}
            for name in sums:
                data = _plain(sums, name)
                values = data[()] if name == only else np.empty(0)
                axes = tuple(json.loads(data.attrs["axes"]))
                arrays[name] = ArraySum(values, int(data.attrs["count"]), axes, data.shape)
            first_sample, samples = int(file.attrs["first_sample"]), int(file.attrs["samples"])
            identity = dict(json.loads(file.attrs.get("identity", "{}")))
            return Shard(first_sample, samples, scalars, trajectories, arrays, identity)
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged: {error}") from error
