"""The susceptibility of each site: its map, its distribution, and its dependence on the frequency."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from torch_sfm.analysis.estimates.inverse_chi import frequencies
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.statistics import jackknife
from torch_sfm.statistics.realisations import mean_of_each

_MEANINGS = {
    "local_mean": "mean over the sites",
    "local_typical": "typical value: the geometric mean",
    "local_variance": "variance over the sites, less the noise",
}
_MOST_BARS = 30  # of the histogram
_LARGEST_OMEGA = 8  # in the figure


def _statistics(chi: np.ndarray) -> np.ndarray:
    return np.array([chi.mean(), np.exp(np.log(chi).mean()), chi.var()])


class Local(Topic):
    """Two realisations have their soft spots in different places, so sites are pooled, and never averaged."""

    needs = ("local_susceptibility",)
    gives = tuple(_MEANINGS)
    order = 20
    takes_any_ensemble = True

    @cached_property
    def _map(self) -> tuple[np.ndarray, np.ndarray]:
        return self.summary.spectrum("local_susceptibility")

    @cached_property
    def _numbers(self) -> tuple[np.ndarray, np.ndarray]:
        if self.realisations:
            return mean_of_each(*np.swapaxes([each._numbers for each in self.realisations], 0, 1))
        return jackknife(_statistics, self.summary.blocks("local_susceptibility"), unbiased=True)

    @cached_property
    def _histograms(self) -> tuple[LabelledArray, np.ndarray]:
        """The probability density of log χ over all sites, and that of each realisation alone."""
        logs = np.log([each._map[0].ravel() for each in self.each_run])
        edges = np.histogram_bin_edges(logs, min(math.isqrt(logs.size), _MOST_BARS))
        counts = np.array([np.histogram(row, edges)[0] for row in logs])
        scale = 1 / (logs.shape[1] * np.diff(edges))
        mean, error = mean_of_each(scale * counts, scale * np.sqrt(counts))
        return LabelledArray(mean, error, {"local_value": np.exp((edges[1:] + edges[:-1]) / 2)}), scale * counts

    @cached_property
    def _dynamic(self) -> LabelledArray | None:
        """χ_loc(ω) at ω ≥ 0. It is the mean of χ(ω,q) over q, and so that of each site's own over the sites."""
        if "susceptibility" not in self.summary.array_names:
            return None
        omega, unfold = frequencies(self.model), self.summary.run.unfold
        blocks = self.summary.blocks("susceptibility").map(lambda chi: unfold("susceptibility", chi).mean(axis=(1, 2)))
        return LabelledArray(*jackknife(lambda chi: chi[: len(omega)], blocks), {"non_negative_omega": omega})

    def numbers(self) -> dict[str, Any]:
        return {
            name: {"mean": mean, "error": error} for name, mean, error in zip(_MEANINGS, *self._numbers, strict=True)
        }

    def arrays(self) -> dict[str, LabelledArray]:
        dynamic = {"local_dynamic_susceptibility": self._dynamic} if self._dynamic else {}
        return {"local_distribution": self._histograms[0], **dynamic}

    def tables(self) -> Iterator[Table]:
        rows = [[text, with_error(*value)] for text, *value in zip(_MEANINGS.values(), *self._numbers, strict=True)]
        yield Table("The local susceptibility", ["", "value"], rows)

    def figures(self) -> Iterator[Exhibit]:
        if not self.realisations:
            yield self._maps()
        yield self._distribution()

    def _maps(self) -> Exhibit:
        model = self.model
        panels = {"local susceptibility": self._map}
        for name, uniform, varying in (("g", model.g, model.g_map), ("r", model.r, model.r_map)):
            if varying is not None:
                panels[name] = uniform + varying, np.nan * varying
        plot = Plot(len(panels), width=4.2)
        for title, (values, errors) in panels.items():
            plot.panel("$x$", "$y$", title)
            mesh = plot.map(title, np.arange(model.L), values, errors, y_axis=np.arange(model.Ly), cmap="viridis")
            plot.figure.colorbar(mesh, shrink=0.85)
        return plot.finish("local_susceptibility", "The static susceptibility of each site, ∫dτ ⟨φ(τ)·φ(0)⟩.")

    def _distribution(self) -> Exhibit:
        plot = Plot(2 if self._dynamic else 1)
        (mean, error, axes), each = self._histograms
        (values,) = axes.values()
        assert values is not None
        plot.panel(r"$\chi_\mathrm{loc}$ of a site", r"density of $\log \chi_\mathrm{loc}$", plot.sizes(self.model))
        plot.axes.set_xscale("log")
        plot.faint(values, each if self.realisations else [])
        plot.points(self.data_name, values, mean, error, linestyle="-")
        plot.axes.set_ylim(bottom=0)
        if self._dynamic:
            omega = frequencies(self.model)
            shown = slice(max(np.count_nonzero(omega < _LARGEST_OMEGA), 4))
            plot.panel(r"$\omega$", r"$\chi_\mathrm{loc}(\omega)$", plot.sizes(self.model))
            plot.axes.set_yscale("log")
            plot.faint(omega[shown], [own._dynamic.mean[shown] for own in self.realisations if own._dynamic])
            plot.points(self.data_name, omega[shown], self._dynamic.mean[shown], self._dynamic.error[shown])
        noise = np.mean([own._map[1] / own._map[0] for own in self.each_run])
        caption = (
            f"The distribution of the static susceptibility over the sites, which their noise of {noise:.0%} broadens, "
            "and its mean against the Matsubara frequency."
        )
        return plot.finish("local_distribution", caption)
