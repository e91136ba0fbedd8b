"""The susceptibility of each site, beside the couplings that vary from site to site."""

from collections.abc import Iterator

import numpy as np

from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.topic import Topic


class LocalMap(Topic):
    needs = ("local_susceptibility",)
    order = 20

    def figures(self) -> Iterator[Exhibit]:
        model = self.model
        panels = {"local susceptibility": self.summary.spectrum("local_susceptibility")}
        for name, uniform, varying in (("g", model.g, model.g_map), ("r", model.r, model.r_map)):
            if varying is not None:
                panels[name] = uniform + varying, np.nan * varying
        plot = Plot(len(panels), width=4.2)
        for title, (values, errors) in panels.items():
            plot.panel("$x$", "$y$", title)
            mesh = plot.map(title, np.arange(model.L), values, errors, y_axis=np.arange(model.Ly), cmap="viridis")
            plot.figure.colorbar(mesh, shrink=0.85)
        yield plot.finish("local_susceptibility", "The static susceptibility of each site, ∫dτ ⟨φ(τ)·φ(0)⟩.")
