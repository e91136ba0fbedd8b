"""The softest modes of the static susceptibility, and how far disorder has localised them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.estimates.static_modes import LEAST_OVERLAP, MOST_SITES, StaticModes, site_blocks, static_modes
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.array_files import LabelledArray, mean_of_arrays
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.observables.susceptibility import STATIC_FIELD
from torch_sfm.statistics import jackknife

_PROPERTIES = {
    "mode_eigenvalue": "eigenvalue",
    "mode_participation": "participation ratio",
    "mode_length": "localisation length",
}
_SHOWN_MAPS = 3
_FEWEST_SAMPLES = 16


class Modes(Topic):
    order = 21
    takes_any_ensemble = True

    @classmethod
    def applies(cls, summary: Ensemble, settings: FitSettings) -> bool:
        return all(run.snapshot_counts(STATIC_FIELD)[0] >= _FEWEST_SAMPLES for run in summary.runs)

    def __init__(self, summary: Ensemble, settings: FitSettings) -> None:
        super().__init__(summary, settings)
        self._is_too_large = self.model.lattice.n_sites > MOST_SITES
        if self._is_too_large:
            self.notes.append(f"no χ(x,x′): it is limited to {MOST_SITES} sites. Run.snapshots has the static fields")

    @cached_property
    def _modes(self) -> StaticModes:
        return static_modes(site_blocks(self.summary.run), self.model.lattice.sizes)

    @cached_property
    def _properties(self) -> dict[str, LabelledArray]:
        """An average over disorder is taken mode by mode, in the order of each realisation's own eigenvalues."""
        if self._is_too_large:
            return {}
        if self.realisations:
            return mean_of_arrays([each._properties for each in self.realisations])
        axes: dict[str, np.ndarray | None] = {"mode": np.arange(1, len(self._modes.shapes) + 1)}
        found = zip(_PROPERTIES, self._modes.means, self._modes.errors, strict=True)
        return {name: LabelledArray(mean, error, axes) for name, mean, error in found}

    @property
    def _is_resolved(self) -> np.ndarray:
        """For each mode, whether noise has left it its own shape. It has a row for each realisation."""
        return np.array([each._modes.overlaps > LEAST_OVERLAP for each in self.each_run])

    def arrays(self) -> dict[str, LabelledArray]:
        if self.realisations or self._is_too_large:
            return self._properties
        sizes = self.model.lattice.sizes
        mean, error = (part.astype(np.float32) for part in jackknife(np.asarray, site_blocks(self.summary.run)))
        x, y = map(np.arange, sizes)
        shapes, overlaps = self._modes.shapes, self._modes.overlaps
        modes = self._properties["mode_eigenvalue"].axes
        return self._properties | {
            "site_susceptibility": LabelledArray(
                mean.reshape(sizes * 2), error.reshape(sizes * 2), {"x": x, "y": y, "x2": x, "y2": y}
            ),
            "mode_shape": LabelledArray(shapes, np.nan * shapes, modes | {"x": x, "y": y}),
            "mode_overlap": LabelledArray(overlaps, np.nan * overlaps, modes),
        }

    def tables(self) -> Iterator[Table]:
        if self._is_too_large:
            return
        rows = []
        for index, resolved in enumerate(self._is_resolved.T):
            values = [with_error(array.mean[index], array.error[index]) for array in self._properties.values()]
            verdict = f"in {resolved.sum()} of {len(resolved)}" if self.realisations else "yes" if resolved[0] else "no"
            rows.append([str(index + 1), *values, verdict])
        title = "The softest modes of χ(x,x′). Where noise mixes one with its neighbours, trust only its eigenvalue"
        yield Table(title, ["mode", *_PROPERTIES.values(), "its shape is resolved"], rows, name="modes")

    def figures(self) -> Iterator[Exhibit]:
        if self._is_too_large:
            return
        yield self._localisation()
        if not self.realisations:
            yield self._maps()

    def _localisation(self) -> Exhibit:
        plot = Plot(2)
        eigenvalues = self._properties["mode_eigenvalue"]
        is_resolved = self._is_resolved.mean(axis=0) > 0.5
        for name in ("mode_participation", "mode_length"):
            plot.panel(r"eigenvalue of $\chi(x, x')$", _PROPERTIES[name], plot.sizes(self.model))
            own_x, own_y = (
                [each._properties[key].mean for each in self.realisations] for key in ("mode_eigenvalue", name)
            )
            plot.faint(own_x, own_y, linestyle="", marker=".")
            mean, error, _ = self._properties[name]
            for label, chosen, fill in (("resolved", is_resolved, "full"), ("mixed by noise", ~is_resolved, "none")):
                if chosen.any():
                    x, x_error = eigenvalues.mean[chosen], eigenvalues.error[chosen]
                    plot.points(label, x, mean[chosen], error[chosen], style=1, xerr=x_error, fillstyle=fill)
            plot.axes.set_ylim(bottom=0)
        caption = (
            "The softest modes of χ(x,x′): the share of the sites that each covers, and its rms radius. A uniform "
            "mode has 1 and 0.41 L, and a standing wave 2/3 and up to as much."
        )
        return plot.finish("localisation", caption)

    def _maps(self) -> Exhibit:
        plot = Plot(_SHOWN_MAPS, width=4.2)
        eigenvalues = self._properties["mode_eigenvalue"]
        for index, shape in enumerate(self._modes.shapes[:_SHOWN_MAPS]):
            title = f"mode {index + 1}, eigenvalue {with_error(eigenvalues.mean[index], eigenvalues.error[index])}"
            plot.panel("$x$", "$y$", title + ("" if self._is_resolved[0, index] else ", mixed by noise"))
            colours = {"cmap": "RdBu_r", "vmin": -shape.max(), "vmax": shape.max()}
            mesh = plot.map(title, np.arange(self.model.L), shape, np.nan, np.arange(self.model.Ly), **colours)
            plot.figure.colorbar(mesh, shrink=0.85)
        return plot.finish("modes", "The eigenvectors of χ(x,x′) with the largest eigenvalues, which order first.")
