"""What a chain holds between two trajectories."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import require


class Spectrum(NamedTuple):
    """An array that an observable measured, with a name for each axis.

    `Run` knows the frequencies and momenta along the axes `omega`, `fermion_omega`, `qx`, `qy`, `kx` and `ky`. If the
    array is symmetric along one of these, it may hold only the non-negative half, and `Run` restores the other.

    Attributes:
        values: The array. Frequencies and momenta are in the order of an FFT, which begins at zero.
        axes: The name of each of its axes.
    """

    values: Tensor
    axes: tuple[str, ...]


class Snapshot(Spectrum):
    """A small array that is stored for each sample, where any other is only summed."""


Measurements = dict[str, float | Tensor | Spectrum]
LOG_WEIGHT = "log_weight"  # in the record of a sampler that samples another distribution than the model's


def as_measurement(value: Any, what: str, device: torch.device) -> float | Tensor | Spectrum:
    """Convert an observable's result, such as a list, a complex number or a numpy array, into a measurement.

    An array is moved to the chain's `device`. `what` names the value in the message, if it cannot be converted.
    """
    if isinstance(value, Spectrum):
        return type(value)(torch.as_tensor(as_measurement(value.values, what, device)), tuple(value.axes))
    if isinstance(value, Tensor):
        return value.detach().to(device)
    if isinstance(value, float | int):
        return value
    array = np.array(value, order="C")
    is_numeric = array.dtype.kind in "biufc"  # boolean, integer, unsigned, float or complex
    require(is_numeric, f"the measurement {what} is a {type(value).__name__}: give a number or an array")
    return torch.as_tensor(array, device=device)


def is_finite(measurement: float | Tensor | Spectrum) -> bool:
    """Return whether a measurement is free of nan and infinity. Either would show in its sum."""
    values = measurement.values if isinstance(measurement, Spectrum) else measurement
    total = values.sum().item() if isinstance(values, Tensor) else values
    return math.isfinite(abs(total))


def _is_real_number(measurement: float | Tensor | Spectrum) -> TypeGuard[float | Tensor]:
    if isinstance(measurement, Tensor):
        return measurement.ndim == 0 and not measurement.is_complex()
    return not isinstance(measurement, Spectrum)


def scalars_of(measurements: Measurements) -> dict[str, float]:
    """Return the measurements that are real numbers. These are kept sample by sample, and the rest only as sums."""
    return {name: float(value) for name, value in measurements.items() if _is_real_number(value)}


@dataclass(frozen=True)
class ChainState:
    """The outcome of a trajectory. Its tensors are never changed in place.

    A checkpoint keeps `phi`, `momentum`, `carried` and `position`. The rest describes the trajectory that led here.

    Args:
        phi: The field, of shape (components, time slices, L, Ly). Its dtype is float64, whatever the model's is.
        momentum: The momentum of which the next trajectory may keep a share, if the sampler has one.
        record: The sampler's numbers about the trajectory, such as `acceptance` and `delta_h`. They are stored with
            the samples, and logged.
        details: Arrays from inside the trajectory, from which tuners learn. They are not stored.
        measurements: What the observables measured on `phi`, by name. It is empty during the warm-up.
        failure: Why the trajectory was abandoned, or None if it was not.
        carried: Numbers that the sampler hands on to its next trajectory. A move to another model drops them.
        position: The sampler's coordinates of `phi`, if it goes on from these.
    """

    phi: Tensor
    momentum: Tensor | None = None
    record: dict[str, float] = field(default_factory=dict)
    details: dict[str, Tensor] = field(default_factory=dict)
    measurements: Measurements = field(default_factory=dict)
    failure: str | None = None
    carried: dict[str, float] = field(default_factory=dict)
    position: Tensor | None = None

    @property
    def weight(self) -> float:
        """The weight that this sample has in every average. It is 1 unless the sampler has a bias."""
        return math.exp(self.record.get(LOG_WEIGHT, 0.0))
