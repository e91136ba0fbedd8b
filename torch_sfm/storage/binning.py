"""Collects a chain's measurements in bins: every number is kept, and every array is summed over its bin."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sfm.chain import Callback, Chain, Spectrum
from torch_sfm.chain.state import Snapshot, scalars_of
from torch_sfm.errors import require
from torch_sfm.observables.names import check_names
from torch_sfm.observables.order_parameter import UNMEASURED, slope_in_r, unmeasured_slow_quantities
from torch_sfm.storage.bins import HIGHEST_MOMENT, ArraySum, Bin, moment_name, snapshot_names, write_bin
from torch_sfm.storage.checkpoints import Resume
from torch_sfm.storage.files import writing
from torch_sfm.storage.folder import ChainFolder
from torch_sfm.storage.reader import Run
from torch_sfm.tuners import ModelTuner

_FIRST_BIN_SIZE = 4  # samples
_BINS_PER_DOUBLING = 32  # the bins that are added while a long run doubles its length


def bin_size(first_sample: int) -> int:
    """Return how many samples go into the bin that begins at `first_sample`.

    Bins double in size as a run doubles in length, so their number grows only with its logarithm. The size does not
    depend on the planned length, so an extended run has the same bins as an unbroken one.
    """
    next_power_of_two = 2 ** first_sample.bit_length()
    return max(_FIRST_BIN_SIZE, next_power_of_two // (2 * _BINS_PER_DOUBLING))


def _columns(rows: list[dict[str, float]]) -> dict[str, np.ndarray]:
    """Turn one dictionary for each sample into one array for each name, with nan where a sample lacks that name."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows], dtype=float) for name in names}


class Binner(Callback, ABC):
    """Fills one bin of samples after another. A subclass says where they are kept.

    The bin that is being filled, the open one, is part of the checkpoint, and a resume rewrites all later ones. So no
    sample is lost or counted twice.
    """

    order = 1
    saved = ("bin", "first_sample", "scalars", "trajectories", "arrays")

    def __init__(self) -> None:
        self._open_bin(0, 0)

    @abstractmethod
    def store(self, chain: Chain) -> None:
        """Keep the open bin, which `contents` gives, in place of any earlier version of it."""

    def _open_bin(self, index: int, first_sample: int) -> None:
        self.bin = index
        self.first_sample = first_sample
        self.scalars: list[dict[str, float]] = []
        self.trajectories: list[dict[str, float]] = []
        self.arrays: dict[str, dict[str, Any]] = {}

    def on_sample(self, chain: Chain) -> None:
        if chain.samples_done == 1:  # a run that an earlier release began with such a name may go on
            check_names(chain)
        scalars = scalars_of(chain.state.measurements)
        self.scalars.append(scalars)
        factors = self._factors(chain)
        for name, value in chain.state.measurements.items():
            require(name.isidentifier(), f"the measurement {name!r} needs a name of letters, digits and _")
            if isinstance(value, Snapshot):
                self._stack(name, value, chain.state.weight)
            elif name not in scalars:
                array = value if isinstance(value, Spectrum) else Spectrum(torch.as_tensor(value), ())
                for power, factor in enumerate(factors):
                    self._add(moment_name(name, power), *array, factor)
        slow = {UNMEASURED + name: value for name, value in unmeasured_slow_quantities(chain).items()}
        self.trajectories.append({name: float(value) for name, value in chain.state.record.items()} | slow)
        if len(self.scalars) == bin_size(self.first_sample):
            self.store(chain)
            self._open_bin(self.bin + 1, chain.samples_done)

    def _factors(self, chain: Chain) -> list[float]:
        """Return the latest sample's weight in each moment of an array. Only a run with a tuned r has more than one."""
        weight = chain.state.weight
        if not any(isinstance(callback, ModelTuner) and callback.correlation_ratio for callback in chain.callbacks):
            return [weight]
        offset = slope_in_r(chain.model, self.scalars[-1]) - slope_in_r(chain.model, self.scalars[0])
        return [weight * offset**power for power in range(HIGHEST_MOMENT + 1)]

    def _add(self, name: str, values: Tensor, axes: tuple[str, ...], weight: float) -> None:
        """Add an array to its sum over the open bin. The sum is in double precision, so that rounding stays small."""
        if name not in self.arrays:
            self.arrays[name] = {
                "sum": torch.zeros_like(values, dtype=torch.promote_types(values.dtype, torch.float64)),
                "count": 0,
                "weight": 0.0,
                "axes": list(axes),
                "single": values.dtype in (torch.float32, torch.complex64),
            }
        self.arrays[name]["sum"].add_(values, alpha=weight)
        self.arrays[name]["weight"] += weight
        self.arrays[name]["count"] += 1

    def _stack(self, name: str, snapshot: Snapshot, weight: float) -> None:
        """Append an array, and its sample's weight, to those of the open bin."""
        parts = snapshot, Snapshot(snapshot.values.new_tensor(weight), ())
        for key, (values, axes) in zip(snapshot_names(name), parts, strict=True):
            earlier = [self.arrays[key]["sum"]] if key in self.arrays else []
            stack = torch.cat([*earlier, values[None]])
            count = len(stack)
            self.arrays[key] = {
                "sum": stack,
                "count": count,
                "weight": count,
                "axes": ["sample", *axes],
                "single": True,
            }

    def on_checkpoint(self, chain: Chain) -> None:
        if self.scalars:
            self.store(chain)

    def contents(self, marks: dict[str, Any]) -> Bin:
        """Return the open bin, with the chain's `marks`, and with its sums in the measured precision."""
        arrays = {}
        for name, array in self.arrays.items():
            values = array["sum"].cpu().numpy()
            single = np.complex64 if np.iscomplexobj(values) else np.float32
            values = values.astype(single if array["single"] else values.dtype)
            arrays[name] = ArraySum(values, array["count"], tuple(array["axes"]), values.shape, weight=array["weight"])
        scalars = _columns(self.scalars)
        trajectories = _columns(self.trajectories)
        return Bin(self.first_sample, len(self.scalars), scalars, trajectories, arrays, marks)


class SampleWriter(Binner):
    """Writes each bin as a file of the run's folder."""

    def __init__(self, run: Path, resume: Resume) -> None:
        super().__init__()
        self.run = run
        self._resume = resume

    def on_start(self, chain: Chain) -> None:
        """Remove the bins that a killed job wrote after its last checkpoint."""
        self._folder = ChainFolder(self.run, chain.index)
        first_unused = self.bin + 1 if self.scalars else self.bin
        for index, path in reversed(self._folder.bins().items()):
            if index >= first_unused:
                with writing(path):
                    path.unlink()

    def store(self, chain: Chain) -> None:
        write_bin(self._folder.bin(self.bin), self.contents(self._resume.marks))

    def run_so_far(self, chain: Chain) -> Run:
        """Write the open bin, and return the run as it then stands."""
        self.on_checkpoint(chain)
        return Run(self.run)
