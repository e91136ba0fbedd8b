"""What a chain holds between two trajectories."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import require


class Spectrum(NamedTuple):
    """An array that an observable measured, with a name for each axis.

    The reader of a run knows the values along `omega`, `fermion_omega`, `qx`, `qy`, `kx` and `ky`, and
    unfolds those that hold only their non-negative half.
    """

    values: Tensor
    axes: tuple[str, ...]


Measurements = dict[str, float | Tensor | Spectrum]


def as_measurement(value: Any, what: str, device: torch.device) -> float | Tensor | Spectrum:
    """An observable may also give numpy's numbers and arrays, complex numbers and lists."""
    if isinstance(value, Spectrum):
        return Spectrum(torch.as_tensor(as_measurement(value.values, what, device)), tuple(value.axes))
    if isinstance(value, Tensor | float | int):
        return value
    array = np.array(value, order="C")
    require(
        array.dtype.kind in "biufc", f"the measurement {what} is a {type(value).__name__}: give a number or an array"
    )
    return torch.as_tensor(array, device=device)


def scalars_of(measurements: Measurements) -> dict[str, float]:
    """The real numbers, which are kept sample by sample. The rest are summed over bins."""
    return {
        name: float(value)
        for name, value in measurements.items()
        if not isinstance(value, Spectrum) and not (isinstance(value, Tensor) and (value.ndim or value.is_complex()))
    }


@dataclass(frozen=True)
class ChainState:
    """The outcome of a trajectory. Its tensors are never changed in place.

    A checkpoint keeps `phi`, `momentum` and `carried`; the rest describes the trajectory that led here.
    """

    phi: Tensor  # in double precision, whatever the model's
    momentum: Tensor | None = None
    record: dict[str, float] = field(default_factory=dict)  # acceptance, delta_h, …: stored and logged
    details: dict[str, Tensor] = field(default_factory=dict)  # for tuners
    measurements: Measurements = field(default_factory=dict)
    failure: str | None = None  # why the trajectory was abandoned
    carried: dict[str, float] = field(default_factory=dict)  # by the sampler, to its next trajectory
