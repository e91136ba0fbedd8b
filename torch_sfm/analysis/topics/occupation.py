"""The fermions' occupation over the Brillouin zone."""

from collections.abc import Iterator

import numpy as np

from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.figures.zone import band_y_momentum, both_bands, draw_fermi_surfaces, zone_map
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.observables.green import occupation
from torch_sfm.statistics import jackknife


class Occupation(Topic):
    needs = ("occupation",)
    order = 30
    takes_any_ensemble = True

    def figures(self) -> Iterator[Exhibit]:
        model = self.model
        run = self.summary.run
        free = both_bands(model, occupation(model, model.free_propagator()).numpy())
        blocks = self.summary.blocks("occupation")
        measured = jackknife(lambda n: both_bands(model, run.unfold("occupation", n)), blocks)
        spots = model.hot_spots()
        quantity = rf"$n_x(\mathbf{{k}}) + n_y({band_y_momentum(model)})$"
        plot = Plot(2)
        for title, (mean, error) in {"free fermions": (free, np.nan * free), "HMC": measured}.items():
            plot.panel("$k_x$", "$k_y$", f"{title}, {plot.sizes(model)}")
            zone_map(plot, title, mean, error, model.twist, quantity, vmin=0, vmax=4, cmap="Blues")
            draw_fermi_surfaces(plot, model, spots)
        caption = (
            "The occupation of one flavor, with the free Fermi surfaces of band x (solid) and of band y (dashed), "
            "at the momenta that the colour bar names. Dots mark the hot spots."
        )
        yield plot.finish("occupation", caption)
