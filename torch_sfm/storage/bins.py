"""The samples on disk. Each bin of a chain is one HDF5 file."""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torch_sfm.compat.runs import upgrade_bin_attributes
from torch_sfm.errors import DamagedFileError
from torch_sfm.storage.files import FORMAT_VERSION, HEADER_SIZE, read_sealed, write_sealed

HIGHEST_MOMENT = 2  # an array is then reweighted exactly, as far as it is a parabola in ∂S/∂r

_TEXT = h5py.string_dtype()
_WITHOUT_TIMES = h5py.h5p.create(h5py.h5p.DATASET_CREATE)  # so that equal bins are equal files
_WITHOUT_TIMES.set_obj_track_times(False)


@dataclass(frozen=True)
class ArraySum:
    """One measured array, summed over a bin.

    Args:
        values: The sum, in which each sample has its weight. It is empty in what `read_bin` returns.
        count: The number of measurements in the sum.
        axes: The names of the array's axes, if it has any.
        shape: The shape in which it is stored, which is known even if the values were not read.
        correction: What must be added to the stored sum, if an earlier release measured it wrongly.
        weight: The sum of the samples' weights. By default each has the weight 1.
    """

    values: np.ndarray
    count: int
    axes: tuple[str, ...]
    shape: tuple[int, ...] = ()
    correction: float = 0.0
    weight: float = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", float(self.count if self.weight is None else self.weight))


def moment_name(array: str, power: int) -> str:
    """Return the name of the sum of an array times (U − U₀)^power, with which it can be reweighted in r.

    U is ∂S/∂r, and U₀ its value on the bin's first sample. No measurement's name has a dot, so none is the same.
    """
    return f"{array}.{power}" if power else array


def snapshot_names(array: str) -> tuple[str, str]:
    """Return the names under which a bin stacks a `Snapshot` of each sample, and those samples' weights."""
    return f"{array}.each", f"{array}.weights"


@dataclass(frozen=True)
class Bin:
    """One bin of a chain's samples.

    Args:
        first_sample: The place of its first sample in the chain, counted from 0.
        samples: The number of samples in it.
        scalars: Each measured number, sample by sample. It is nan where a sample was not measured.
        trajectories: Each number of the sampler's record, sample by sample.
        arrays: Each measured array, summed over the bin.
        marks: The digests that say which chain it comes from, as `RunSpecification.marks` gives them.
    """

    first_sample: int
    samples: int
    scalars: dict[str, np.ndarray]
    trajectories: dict[str, np.ndarray]
    arrays: dict[str, ArraySum]
    marks: dict[str, Any] = field(default_factory=dict)


# These two use h5py's low-level functions, which take half the time. On a small lattice, that time shows.


def _add_attributes(owner: h5py.h5g.GroupID | h5py.h5d.DatasetID, **attributes: str | float) -> None:
    for name, value in attributes.items():
        array = np.array(value, _TEXT if isinstance(value, str) else None)
        kind = h5py.h5t.py_create(array.dtype, logical=True)
        h5py.h5a.create(owner, name.encode(), kind, h5py.h5s.create(h5py.h5s.SCALAR)).write(array)


def _add_array(group: h5py.h5g.GroupID, name: str, values: np.ndarray, **attributes: str | float) -> None:
    kind = h5py.h5t.py_create(values.dtype, logical=True)
    dataset = h5py.h5d.create(group, name.encode(), kind, h5py.h5s.create_simple(values.shape), _WITHOUT_TIMES)
    dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.asarray(values, order="C"))
    _add_attributes(dataset, **attributes)


def write_bin(path: Path, bin: Bin) -> None:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=HEADER_SIZE) as file:
        _add_attributes(file.id, format_version=FORMAT_VERSION, first_sample=bin.first_sample, samples=bin.samples)
        _add_attributes(file.id, identity=json.dumps(bin.marks))
        for name, columns in (("scalars", bin.scalars), ("trajectories", bin.trajectories)):
            table = np.reshape(list(columns.values()), (len(columns), bin.samples)).T
            _add_array(file.id, name, table, columns=json.dumps(list(columns)))
        sums = file.create_group("sums").id
        for name, array in bin.arrays.items():
            _add_array(sums, name, array.values, count=array.count, axes=json.dumps(array.axes), weight=array.weight)
    write_sealed(path, "samples", buffer.getbuffer()[HEADER_SIZE:])


def _plain(group: h5py.Group, name: str) -> Any:
    """Return a member of an HDF5 group, if all of it lies plainly within this file.

    HDF5's links and filters are refused, since they would open other files or load plugins.
    """
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing or a link")
    member = group[name]
    if isinstance(member, h5py.Dataset) and (
        member.chunks or member.external or member.is_virtual or member.nbytes > member.id.get_storage_size()
    ):
        raise ValueError(f"{name} is not a plain array")
    return member


def _columns(table: h5py.Dataset) -> dict[str, np.ndarray]:
    """Return the columns of a stored table, by name."""
    names = json.loads(table.attrs["columns"])
    return dict(zip(names, table[()].T, strict=True))


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    content = read_sealed(path, "samples")
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            yield file
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged: {error}") from error


def read_sums(path: Path, names: Sequence[str]) -> list[np.ndarray]:
    """Read the values of some of a bin's arrays."""
    with _opened(path) as file:
        sums = _plain(file, "sums")
        return [_plain(sums, name)[()] for name in names]


def read_bin(path: Path) -> Bin:
    """Read a bin. Arrays can be large, so their values are left empty, for `read_sums` to fetch."""
    with _opened(path) as file:
        scalars = _columns(_plain(file, "scalars"))
        trajectories = _columns(_plain(file, "trajectories"))
        sums = _plain(file, "sums")
        arrays = {}
        for name in sums:
            data = _plain(sums, name)
            count, axes = int(data.attrs["count"]), tuple(json.loads(data.attrs["axes"]))
            arrays[name] = ArraySum(np.empty(0), count, axes, data.shape, weight=data.attrs.get("weight"))
        attributes = upgrade_bin_attributes(dict(file.attrs))
        marks = dict(json.loads(attributes["identity"]))
        return Bin(int(attributes["first_sample"]), int(attributes["samples"]), scalars, trajectories, arrays, marks)
