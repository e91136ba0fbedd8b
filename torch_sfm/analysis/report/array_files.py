"""The HDF5 files that an analysis writes."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from torch_sfm.statistics.realisations import mean_of_each
from torch_sfm.storage.files import FORMAT_VERSION, write_result


class LabelledArray(NamedTuple):
    """An array with its errors.

    Attributes:
        mean: The values.
        error: Their errors. For complex values, it holds those of the real and of the imaginary part.
        axes: For each axis in turn, its name and the values along it, or None if it has none.
    """

    mean: np.ndarray
    error: np.ndarray
    axes: dict[str, np.ndarray | None]


def mean_of_arrays(realisations: Sequence[Mapping[str, LabelledArray]]) -> dict[str, LabelledArray]:
    """Return the mean over the realisations of disorder of each of their real arrays."""
    means = {}
    for name, first in realisations[0].items():
        values, errors, _ = zip(*(each[name] for each in realisations), strict=True)
        means[name] = LabelledArray(*mean_of_each(np.array(values), np.array(errors)), first.axes)
    return means


def _fill(group: h5py.Group, content: Mapping[str, Any]) -> None:
    for name, entry in content.items():
        if isinstance(entry, LabelledArray):
            axes = {axis: values for axis, values in entry.axes.items() if values is not None}
            _fill(group, {name: {"mean": entry.mean, "error": entry.error} | axes})
            group[name].attrs["axes"] = list(entry.axes)
        elif isinstance(entry, Mapping):
            _fill(group.create_group(name), entry)
        else:
            group[name] = entry


def write_groups(path: Path, groups: Mapping[str, Any]) -> None:
    """Write a file with a group for each labelled array and for each dictionary, which may hold more of them."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        _fill(file, groups)
    write_result(path, buffer.getbuffer())
