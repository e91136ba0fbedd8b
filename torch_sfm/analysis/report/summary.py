"""One run's averages with their errors: summary.json and spectra.h5."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.analysis.estimates.checks import check_run, displaced_field, peak_away_from_q, target_warnings
from torch_sfm.analysis.estimates.ensemble import AsSampled
from torch_sfm.analysis.estimates.two_states import state_warnings
from torch_sfm.analysis.report.array_files import LabelledArray, write_groups
from torch_sfm.analysis.report.tables import Table
from torch_sfm.errors import require
from torch_sfm.observables.order_parameter import UNMEASURED
from torch_sfm.statistics import Estimate, r_hat
from torch_sfm.storage import Run
from torch_sfm.storage.files import write_json


class Summary(AsSampled):
    """A run's averages, with errors that allow for autocorrelation. `summarize` makes one from a folder.

    It is the `Ensemble` of one run, together with the checks of its chains.

    Args:
        run: The samples.
        block_length: The samples in each block of a jackknife. None chooses it from τ_int.
    """

    def __repr__(self) -> str:
        return self.table()

    @cached_property
    def r_hats(self) -> dict[str, float]:
        """R-hat of each number. It is near 1 if the chains, and their halves, agree."""
        return {name: r_hat(self.run.series(name)) for name in self.run.scalar_names}

    @cached_property
    def sampler(self) -> dict[str, float]:
        """The mean of each thing that the sampler recorded."""
        names = [name for name in self.run.trajectory_names if not name.startswith(UNMEASURED)]
        return {name: float(np.concatenate(self.run.series(name)).mean()) for name in names}

    @cached_property
    def _checked(self) -> tuple[dict[str, Estimate], list[str]]:
        checks, warnings = check_run(self.run, self.observables, self.r_hats)
        of_the_order = peak_away_from_q(self) + displaced_field(self) + state_warnings(self)
        return checks, target_warnings(self) + warnings + of_the_order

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
            agreement = {"r_hat": self.r_hats[name]} if name in self.r_hats else {}
            return {field: getattr(estimate, field) for field in fields} | agreement

        return {
            "model": self.model.settings,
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
        write_groups(folder / "spectra.h5", (more_arrays or {}) | arrays)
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
