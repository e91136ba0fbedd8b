"""One run's averages with their errors: summary.json and spectra.h5."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_sfm.analysis.estimates.checks import check_run
from torch_sfm.analysis.report.array_files import LabelledArray, write_groups
from torch_sfm.analysis.report.page import Table
from torch_sfm.errors import require
from torch_sfm.lattice.fourier import fold
from torch_sfm.observables import BUILT_IN, StochasticObservable
from torch_sfm.statistics import Blocks, Estimate, gamma_method, jackknife, r_hat
from torch_sfm.statistics.blocking import block_length
from torch_sfm.storage import Run
from torch_sfm.storage.files import write_json


def binder_cumulant(second: np.ndarray, fourth: np.ndarray, n_components: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return 1 - n_components / (n_components + 2) * fourth / second**2


@dataclass(frozen=True)
class Summary:
    """A run's averages, with errors that allow for autocorrelation. `summarize` makes one from a folder.

    Args:
        run: The samples.
        block_length: The samples in each block of a jackknife. None chooses it from τ_int.
    """

    run: Run
    block_length: float | None = None

    def __repr__(self) -> str:
        return self.table()

    @cached_property
    def observables(self) -> dict[str, Estimate]:
        """The estimate of each measured number, and of the Binder cumulant."""
        estimates = {name: gamma_method(self.run.series(name)) for name in self.run.scalar_names}
        if "chi" in estimates:
            estimates = {"chi": estimates["chi"], "binder": self._binder()} | estimates
        return estimates

    def _chi_and_its_square(self) -> list[np.ndarray]:
        return [np.stack([series, series**2], axis=1) for series in self.run.series("chi")]

    def chi_moments(self) -> Blocks:
        """Return blocks of χ(0,0) and of its square. Each sample of χ(0,0) is Φ² times a constant."""
        chi = gamma_method(self.run.series("chi"))
        length = self.block_length or block_length(chi.tau_int, chi.samples)
        return Blocks.from_series(self._chi_and_its_square(), length)

    def _binder(self) -> Estimate:
        blocks = self.chi_moments()
        n_components = self.run.model.n_components
        mean, error = jackknife(lambda moments: binder_cumulant(moments[0], moments[1], n_components), blocks)
        second, fourth = blocks.mean
        # Its τ_int is that of its change to first order in the two moments.
        linearised = gamma_method([moments @ [-2 * fourth, second] for moments in self._chi_and_its_square()])
        return replace(linearised, mean=float(mean), error=float(error))

    def number_blocks(self, *names: str) -> Blocks:
        """Return nearly independent blocks of some numbers, for a jackknife of a function of them.

        Args:
            *names: The numbers, which must be measured on the same samples. They form the last axis of the blocks.
        """
        estimates = [self.observables[name] for name in names]
        require(len({estimate.samples for estimate in estimates}) == 1, f"{names} are not measured equally often")
        chains = [np.stack(series, axis=1) for series in zip(*map(self.run.series, names), strict=True)]
        slowest = max(estimate.tau_int for estimate in estimates)
        return Blocks.from_series(chains, self.block_length or block_length(slowest, estimates[0].samples))

    @cached_property
    def r_hats(self) -> dict[str, float]:
        """R-hat of each number. It is near 1 if the chains, and their halves, agree."""
        return {name: r_hat(self.run.series(name)) for name in self.run.scalar_names}

    @cached_property
    def slowest_tau(self) -> float:
        """The largest τ_int of the boson's slow quantities, in trajectories."""
        return self.run.slowest_tau()

    def blocks(self, name: str) -> Blocks:
        """Return nearly independent blocks of an array, folded as it is stored. `Run.unfold` makes it whole.

        Args:
            name: The array.
        """
        return self.run.blocks(
            name, self.block_length or block_length(self.slowest_tau, self.run.samples, self.run.chains)
        )

    def quarter_blocks(self, name: str) -> Blocks:
        """Return blocks of an array at ω ≥ 0 and over a quarter of the zone, averaged over all reflections.

        Args:
            name: The array.
        """
        blocks = self.blocks(name)
        unfolded = tuple(
            position
            for position, (axis, values) in enumerate(self.run.axes(name).items(), start=1)
            if axis in ("omega", "qx", "qy", "kx", "ky")
            and values is not None
            and blocks.sums.shape[position] == len(values)
        )
        return Blocks(fold(torch.from_numpy(blocks.sums), unfolded).numpy(), blocks.counts)

    def spectrum(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return an array's mean and its error, whole and in FFT order.

        Args:
            name: The array.
        """
        mean, error = jackknife(lambda values: values, self.blocks(name))
        return self.run.unfold(name, mean), self.run.unfold(name, error, is_error=True)

    @cached_property
    def sampler(self) -> dict[str, float]:
        """The mean of each thing that the sampler recorded."""
        return {name: float(np.concatenate(self.run.series(name)).mean()) for name in self.run.trajectory_names}

    @cached_property
    def baselines(self) -> dict[str, float]:
        """What free fermions give on the same lattice. Only the difference from it is the interaction's."""
        values: dict[str, float] = {}
        for kind in BUILT_IN.values():
            if issubclass(kind, StochasticObservable) and kind.main_number in self.observables:
                values |= kind.free_values(self.run.model)
        return values

    @cached_property
    def _checked(self) -> tuple[dict[str, Estimate], list[str]]:
        return check_run(self.run, self.observables, self.r_hats)

    @property
    def checks(self) -> dict[str, Estimate]:
        """Averages that are exactly 1 for a correct chain."""
        return self._checked[0]

    @property
    def warnings(self) -> list[str]:
        """Sentences that say which results cannot be trusted, and what to do about it."""
        return self._checked[1]

    def as_dict(self) -> dict[str, Any]:
        """Return the averages as plain data, as in summary.json."""

        def entry(name: str, estimate: Estimate) -> dict[str, float]:
            fields = ("mean", "error", "tau_int", "tau_int_error", "effective_samples")
            return {field: getattr(estimate, field) for field in fields} | (
                {"r_hat": self.r_hats[name]} if name in self.r_hats else {}
            )

        return {
            "model": self.run.model.settings,
            "samples": self.run.samples,
            "chains": self.run.chains,
            "observables": {name: entry(name, estimate) for name, estimate in self.observables.items()},
            "checks": {name: entry(name, estimate) for name, estimate in self.checks.items()},
            "free_fermions": self.baselines,
            "discarded": self.run.discarded,
            "sampler": self.sampler,
            "warnings": self.warnings,
        }

    def save(
        self,
        folder: Path | None = None,
        more: dict[str, Any] | None = None,
        more_arrays: dict[str, LabelledArray] | None = None,
    ) -> Path:
        """Write summary.json and spectra.h5, and return their folder.

        Args:
            folder: Where to write. By default that is `analysis` in the run's folder.
            more: Further entries of summary.json.
            more_arrays: Further arrays of spectra.h5.
        """
        require(bool(folder) or self.run.is_stored, "this run is held in memory, so name a folder to write to")
        folder = Path(folder or self.run.folder / "analysis")
        arrays = {name: LabelledArray(*self.spectrum(name), self.run.axes(name)) for name in self.run.array_names}
        write_groups(folder / "spectra.h5", arrays | (more_arrays or {}))
        write_json(folder / "summary.json", self.as_dict() | (more or {}))
        return folder

    def cells(self) -> tuple[str, list[str], list[list[str]]]:
        """Return the title, the header and the rows of the table of averages."""
        rows = []
        for name, estimate in self.observables.items():
            quality = [f"{estimate.tau_int:.1f}", f"{estimate.effective_samples:.0f}"]
            quality.append(f"{self.r_hats.get(name, math.nan):.3f}")
            free = f"{self.baselines[name]:.5g}" if name in self.baselines else ""
            rows.append([name, str(estimate), *quality, free])
        chains = "1 chain" if self.run.chains == 1 else f"{self.run.chains} chains"
        title = f"{self.run.samples} samples in {chains}"
        if "acceptance" in self.sampler:
            title += f", acceptance {self.sampler['acceptance']:.2f}"
        return title, ["", "value", "tau_int", "effective", "R-hat", "free fermions" if self.baselines else ""], rows

    def table(self) -> str:
        """Return the table of averages as text, with the warnings below it."""
        return "\n".join([Table(*self.cells()).text(), *(f"warning: {warning}" for warning in self.warnings)])


def summarize(folder: str | Path, discard: int = 0, block_length: float | None = None) -> Summary:
    """Return the averages of a run on disk, which may be unfinished.

    Args:
        folder: The run's folder.
        discard: How many samples to drop from the start of each chain.
        block_length: The samples in each block of a jackknife. None chooses it from τ_int.
    """
    return Summary(Run(folder, discard), block_length)
