"""The samples on disk: one HDF5 file for each bin of a chain."""

import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from torch_sfm.chain import Callback, Chain, Spectrum
from torch_sfm.chain.state import scalars_of
from torch_sfm.errors import DamagedFileError, require
from torch_sfm.io.checkpoints import Resume
from torch_sfm.io.files import FORMAT_VERSION, HEADER_SIZE, read_sealed, write_sealed, writing
from torch_sfm.io.folder import ChainFolder

_FIRST_BIN_SIZE = 4
_BINS_PER_DOUBLING = 32


def bin_size(first_sample: int) -> int:
    """Bins double in size as a run doubles in length, so their number grows with its logarithm.

    The size does not depend on the planned length, so an extended run has the bins of an unbroken one.
    """
    return max(_FIRST_BIN_SIZE, (1 << first_sample.bit_length()) // (2 * _BINS_PER_DOUBLING))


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


def _columns(rows: list[dict[str, float]]) -> dict[str, np.ndarray]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows], dtype=float) for name in names}


class SampleWriter(Callback):
    """Keeps every number, and the sum of every array over each bin.

    The open bin is part of the checkpoint, and a resume rewrites the later ones. So no sample is lost or doubled.
    """

    order = 1
    saved = ("bin", "first_sample", "scalars", "trajectories", "arrays")

    def __init__(self, run: Path, resume: Resume) -> None:
        self.run, self._resume = run, resume
        self._open_bin(0, 0)

    def _open_bin(self, index: int, first_sample: int) -> None:
        self.bin, self.first_sample = index, first_sample
        self.scalars: list[dict[str, float]] = []
        self.trajectories: list[dict[str, float]] = []
        self.arrays: dict[str, dict[str, Any]] = {}

    def on_start(self, chain: Chain) -> None:
        self._folder = ChainFolder(self.run, chain.index)
        for index, path in reversed(self._folder.shards().items()):
            if index >= self.bin + bool(self.scalars):
                with writing(path):
                    path.unlink()

    def on_sample(self, chain: Chain) -> None:
        scalars = scalars_of(chain.state.measurements)
        for name, value in chain.state.measurements.items():
            require(name.isidentifier(), f"the measurement {name!r} needs a name of letters, digits and _")
            if isinstance(value, Spectrum):
                self._add(name, *value)
            elif name not in scalars:
                self._add(name, torch.as_tensor(value), ())
        self.scalars.append(scalars)
        self.trajectories.append({name: float(value) for name, value in chain.state.record.items()})
        if len(self.scalars) == bin_size(self.first_sample):
            self.on_checkpoint(chain)
            self._open_bin(self.bin + 1, chain.samples_done)

    def _add(self, name: str, values: Tensor, axes: tuple[str, ...]) -> None:
        wide = torch.promote_types(values.dtype, torch.float64)
        if name not in self.arrays:
            self.arrays[name] = {"sum": torch.zeros_like(values, dtype=wide), "count": 0, "axes": list(axes)}
            self.arrays[name]["single"] = values.dtype in (torch.float32, torch.complex64)
        self.arrays[name]["sum"] += values
        self.arrays[name]["count"] += 1

    def on_checkpoint(self, chain: Chain) -> None:
        if not self.scalars:
            return
        arrays = {}
        for name, array in self.arrays.items():
            values = array["sum"].cpu().numpy()
            if array["single"]:
                values = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)
            arrays[name] = ArraySum(values, array["count"], tuple(array["axes"]))
        columns = _columns(self.scalars), _columns(self.trajectories)
        shard = Shard(self.first_sample, len(self.scalars), *columns, arrays, self._resume.identity)
        write_shard(self._folder.shard(self.bin), shard)
