"""The static susceptibilities of the total and of the nematic density."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.figures.zone import zone_map
from torch_sfm.analysis.report.array_files import LabelledArray, mean_of_arrays
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.lattice.fourier import fold, folded_index
from torch_sfm.observables.charge import density_modes, free_charge_susceptibility
from torch_sfm.statistics import jackknife

_CHANNELS = ("n_x + n_y", "n_x − n_y")


class Charges(Topic):
    needs = ("charge_connected", "charge_power", "charge_density")
    gives = ("compressibility", "nematic_susceptibility")
    order = 70
    takes_any_ensemble = True

    def _parts(self, connected: np.ndarray, power: np.ndarray, density: np.ndarray) -> np.ndarray:
        """The whole susceptibility and its disconnected part, averaged over the model's reflections."""
        disconnected = power - density_modes(self.model, torch.from_numpy(density)).abs().square().numpy()
        parts = fold(torch.from_numpy(np.array([connected + disconnected, disconnected])), self.model.mirror_axes)
        for axis in self.model.mirror_axes:
            parts = parts.index_select(axis, torch.from_numpy(folded_index(self.model.lattice.sizes[axis])))
        return parts.numpy()

    @cached_property
    def _arrays(self) -> dict[str, LabelledArray]:
        if self.realisations:  # the mean density that is subtracted must be each realisation's own
            return mean_of_arrays([each._arrays for each in self.realisations])
        means, errors = jackknife(self._parts, *map(self.summary.blocks, self.needs), unbiased=True)
        axes = self.summary.run.axes("charge_connected")
        free = np.array([free_charge_susceptibility(self.model).numpy()] * 2)
        return {
            "charge_susceptibility": LabelledArray(means[0], errors[0], axes),
            "charge_disconnected": LabelledArray(means[1], errors[1], axes),
            "charge_free": LabelledArray(free, 0 * free, axes),
        }

    def arrays(self) -> dict[str, LabelledArray]:
        return self._arrays

    def numbers(self) -> dict[str, Any]:
        whole, _, free = self._arrays.values()
        return {
            name: {"mean": whole.mean[index, 0, 0], "error": whole.error[index, 0, 0], "free": free.mean[index, 0, 0]}
            for index, name in enumerate(self.gives)
        }

    def tables(self) -> Iterator[Table]:
        whole = self._arrays["charge_susceptibility"]
        lattice = self.model.lattice
        qx, qy = lattice.momenta()
        fixed = {"0": (0, 0)}
        if any(lattice.Q):
            x, y = ("π" if part else "0" for part in lattice.Q)
            fixed[f"({x}, {y})"] = lattice.Q[0] * lattice.Lx // 2, lattice.Q[1] * lattice.Ly // 2
        rows = []
        for channel, name in enumerate(_CHANNELS):
            i, j = np.unravel_index(whole.mean[channel].argmax(), whole.mean[channel].shape)
            places = fixed | {f"({qx[i]:.2f}, {qy[j]:.2f}), the largest": (int(i), int(j))}
            for where, place in places.items():
                at = (channel, *place)
                rows.append([name, where, *(with_error(a.mean[at], a.error[at]) for a in self._arrays.values())])
        yield Table("Static charge susceptibilities", ["", "q", "value", "disconnected part", "free"], rows)

    def figures(self) -> Iterator[Exhibit]:
        whole, _, free = self._arrays.values()
        panels = {"free fermions": (free.mean[0], np.nan * free.mean[0])}
        panels |= {"$n_x + n_y$": (whole.mean[0], whole.error[0]), "$n_x - n_y$": (whole.mean[1], whole.error[1])}
        plot = Plot(3, width=4.2)
        for title, (mean, error) in panels.items():
            plot.panel("$q_x$", "$q_y$", f"{title}, {plot.sizes(self.model)}")
            zone_map(plot, title, mean, error, [0, 0], "susceptibility", cmap="viridis")
        caption = "The static susceptibilities of the total and the nematic density, with their disconnected parts."
        yield plot.finish("charge", caption)
