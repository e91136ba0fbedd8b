"""What a chain holds between two trajectories."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor


class Spectrum(NamedTuple):
    """An array that an observable measured, with a name for each axis.

    The reader of a run knows the values along `omega`, `fermion_omega`, `qx`, `qy`, `kx` and `ky`, and
    unfolds those that hold only their non-negative half.
    """

    values: Tensor
    axes: tuple[str, ...]


Measurements = dict[str, float | Tensor | Spectrum]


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
