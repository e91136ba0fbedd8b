"""One run's averages with their errors: summary.json and spectra.h5."""

import io
import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from torch_sfm.analysis.checks import check_run
from torch_sfm.analysis.report import Table
from torch_sfm.io import Run
from torch_sfm.io.files import FORMAT_VERSION, write_atomically, write_json
from torch_sfm.model.lattice import fold
from torch_sfm.observables.order_parameter import SLOWEST
from torch_sfm.observables.superfluid import free_superfluid_density
from torch_sfm.statistics import Blocks, Estimate, gamma_method, jackknife, r_hat

_BLOCK_TAUS = 10  # blocks this many τ_int long understate an error by under 3%
_FEWEST_BLOCKS = 12


def binder_cumulant(second: np.ndarray, fourth: np.ndarray, n_components: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return 1 - n_components / (n_components + 2) * fourth / second**2


def block_length(tau_int: float, samples: int) -> float:
    """As long as the autocorrelation asks, if that leaves enough blocks to estimate an error from."""
    wanted = _BLOCK_TAUS * tau_int if math.isfinite(tau_int) else 1
    return max(min(wanted, samples / _FEWEST_BLOCKS), samples / 200, 1)


@dataclass(frozen=True)
class Summary:
    """A run's estimates. `warnings` says which cannot be trusted.

    `block_length` is the number of samples in each block of a jackknife. None chooses it from τ_int.
    """

    run: Run
    block_length: float | None = None

    @cached_property
    def observables(self) -> dict[str, Estimate]:
        estimates = {name: gamma_method(self.run.series(name)) for name in self.run.scalar_names}
        if "chi" in estimates:
            estimates = {"chi": estimates["chi"], "binder": self._binder(estimates["chi"])} | estimates
        return estimates

    def _binder(self, chi: Estimate) -> Estimate:
        """Each sample of χ(0,0) is Φ² times a constant, which cancels."""
        moments = [np.stack([series, series**2], axis=1) for series in self.run.series("chi")]
        blocks = Blocks.from_series(moments, self.block_length or block_length(chi.tau_int, chi.samples))
        mean, error = jackknife(lambda m: binder_cumulant(m[0], m[1], self.run.model.n_components), blocks)
        second, fourth = blocks.mean
        linearised = gamma_method([m @ [-2 * fourth, second] for m in moments])
        return replace(linearised, mean=float(mean), error=float(error))

    @cached_property
    def r_hats(self) -> dict[str, float]:
        return {name: r_hat(self.run.series(name)) for name in self.run.scalar_names}

    @cached_property
    def slowest_tau(self) -> float:
        """In trajectories, also for what is not measured on each."""
        names = [name for name in SLOWEST if name in self.observables] or list(self.observables)
        taus = [self.run.samples / self.observables[name].effective_samples for name in names]
        return max((tau for tau in taus if math.isfinite(tau)), default=math.nan)

    def blocks(self, name: str) -> Blocks:
        """An array in nearly independent blocks, folded as stored."""
        return self.run.blocks(name, self.block_length or block_length(self.slowest_tau, self.run.samples))

    def quarter_blocks(self, name: str) -> Blocks:
        """The same at ω ≥ 0 and over a quarter of the zone: averaged over any reflections that the model lacks."""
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
        """An array's mean and error, whole and in FFT order."""
        mean, error = jackknife(lambda values: values, self.blocks(name))
        return self.run.unfold(name, mean), self.run.unfold(name, error, is_error=True)

    @cached_property
    def sampler(self) -> dict[str, float]:
        """The mean of each thing that the sampler recorded."""
        return {name: float(np.concatenate(self.run.series(name)).mean()) for name in self.run.trajectory_names}

    @cached_property
    def baselines(self) -> dict[str, float]:
        """What free fermions give on the same lattice. Only the difference from it is the interaction's."""
        return free_superfluid_density(self.run.model) if "superfluid_density" in self.observables else {}

    @cached_property
    def _checked(self) -> tuple[dict[str, Estimate], list[str]]:
        return check_run(self.run, self.observables, self.r_hats)

    @property
    def checks(self) -> dict[str, Estimate]:
        """Averages that are exactly 1 for a correct chain."""
        return self._checked[0]

    @property
    def warnings(self) -> list[str]:
        return self._checked[1]

    def as_dict(self) -> dict[str, Any]:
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

    def save(self, folder: Path | None = None, more: dict[str, Any] | None = None) -> Path:
        """Write summary.json and spectra.h5, by default in the run's `analysis` folder, and return the folder."""
        folder = folder or self.run.folder / "analysis"
        buffer = io.BytesIO()
        with h5py.File(buffer, "w") as file:
            file.attrs["format_version"] = FORMAT_VERSION
            for name in self.run.array_names:
                group = file.create_group(name)
                group["mean"], group["error"] = self.spectrum(name)
                group.attrs["axes"] = list(self.run.axes(name))
                group.update({axis: values for axis, values in self.run.axes(name).items() if values is not None})
        write_atomically(folder / "spectra.h5", buffer.getbuffer())
        write_json(folder / "summary.json", self.as_dict() | (more or {}))
        return folder

    def cells(self) -> tuple[str, list[str], list[list[str]]]:
        """The title, header and rows of the table of averages."""
        run, rows = self.run, []
        for name, e in self.observables.items():
            numbers = [f"{e.mean:.6g}", f"{e.error:.2g}", f"{e.tau_int:.1f}", f"{e.effective_samples:.0f}"]
            numbers.append(f"{self.r_hats.get(name, math.nan):.3f}")
            rows.append([name, *(number.replace("nan", "-") for number in numbers)])
            if name in self.baselines:
                rows.append(["  of free fermions", f"{self.baselines[name]:.6g}", "", "", "", ""])
        title = f"{run.samples} samples in {run.chains} chain{'s' * (run.chains != 1)}"
        title += f", acceptance {self.sampler['acceptance']:.2f}" if "acceptance" in self.sampler else ""
        return title, ["", "mean", "error", "tau_int", "effective", "R-hat"], rows

    def table(self) -> str:
        return "\n".join([Table(*self.cells()).text(), *(f"warning: {warning}" for warning in self.warnings)])


def summarize(folder: str | Path, discard: int = 0, block_length: float | None = None) -> Summary:
    """The averages of a run, which may be unfinished.

    Args:
        folder: The run's folder.
        discard: How many samples to drop from the start of each chain.
        block_length: The samples in each block of a jackknife. None chooses it from τ_int.
    """
    return Summary(Run(folder, discard), block_length)
