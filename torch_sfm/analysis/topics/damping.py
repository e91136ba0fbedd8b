"""Landau damping, which is the term γ(q) |ω| that the fermions add to the inverse susceptibility of one component.

With hot spots, γ hardly depends on q. An order at Q = 0 has γ ∝ 1/q instead, as long as ω is below v_F q. The fit of Δ
at q = 0 cannot see that, so such an order gets this topic.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.estimates.inverse_chi import InverseChi, frequencies, momenta_along
from torch_sfm.analysis.estimates.one_loop import one_loop
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.statistics import jackknife


def _along_x(table: np.ndarray) -> np.ndarray:
    """Keep of a table over (ω, qx, qy) the two lowest frequencies, at qx > 0 and qy = 0."""
    return table[:2, 1:, 0].astype(float)


class Damping(Topic):
    """γ(q) along x, from the rise of χ⁻¹ between ω = 0 and the first frequency, less that of the free boson."""

    needs = ("susceptibility",)
    order = 12
    takes_any_ensemble = True

    @classmethod
    def applies(cls, summary: Ensemble, settings: FitSettings) -> bool:
        return not any(summary.model.Q) and super().applies(summary, settings)

    @property
    def q(self) -> np.ndarray:
        return momenta_along(self.model.lattice, (1, 0))[1:]

    def _rate(self, inverse_chi: np.ndarray) -> np.ndarray:
        model = self.model
        free = model.boson_eigenvalues()[:2, 0, 0].numpy() / model.dtau
        rise = model.n_components * (inverse_chi[1] - inverse_chi[0])
        return np.asarray((rise - (free[1] - free[0])) / frequencies(model)[1])

    @cached_property
    def measured(self) -> tuple[np.ndarray, np.ndarray]:
        """γ at each of `q`, and its error."""
        ensemble = self.summary.reported
        if InverseChi(ensemble, self.settings.estimator).estimator == "plain":
            return jackknife(lambda chi: self._rate(1 / chi), ensemble.quarter_blocks("susceptibility").map(_along_x))
        blocks = [ensemble.quarter_blocks(f"identity_{name}").map(_along_x) for name in ("virial", "susceptibility")]
        return jackknife(lambda virial, chi: self._rate(virial / chi), *blocks)

    @cached_property
    def one_loop(self) -> np.ndarray:
        """The same at one loop."""
        return self._rate(_along_x(one_loop(self.model).inverse_chi))

    def arrays(self) -> dict[str, LabelledArray]:
        return {"damping": LabelledArray(*self.measured, {"qx": self.q})}

    def figures(self) -> Iterator[Exhibit]:
        plot = Plot()
        plot.panel("$q$ along $x$", r"damping $\gamma(q)$", Plot.sizes(self.model))
        plot.points(self.data_name, self.q, *self.measured)
        plot.line("one loop", self.q, self.one_loop, linestyle=":")
        plot.line("$1/q$", self.q, self.one_loop[0] * self.q[0] / self.q, style=1)
        yield plot.finish("damping", "The factor γ(q) of |ω| in χ⁻¹ of one component, at the first frequency.")
