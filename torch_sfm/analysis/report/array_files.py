"""The HDF5 files that an analysis writes."""

import io
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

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


def write_groups(path: Path, groups: dict[str, LabelledArray] | dict[str, dict[str, np.ndarray]]) -> None:
    """Write one group for each entry, which is either a labelled array or some arrays by name."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, content in groups.items():
            group = file.create_group(name)
            if isinstance(content, LabelledArray):
                group.attrs["axes"] = list(content.axes)
                group.update(mean=content.mean, error=content.error)
                group.update({axis: values for axis, values in content.axes.items() if values is not None})
            else:
                group.update(content)
    write_result(path, buffer.getbuffer())
