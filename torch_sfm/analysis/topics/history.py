"""The Monte Carlo history of the slow quantities."""

from collections.abc import Iterator

import numpy as np

from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.topic import Topic

_LABELS = {"chi": r"$\chi(0,0)$", "chi_q1": r"$\chi(0,q_1)$", "phi2": r"$\varphi^2$"}
_MOST_POINTS = 1000  # of a chain; a longer one is averaged over stretches, so that the page stays small
_MOST_CHAINS = 7  # as many as there are colours


class History(Topic):
    needs = ("chi",)
    order = 0

    def figures(self) -> Iterator[Exhibit]:
        run = self.summary.run
        names = [name for name in _LABELS if name in run.scalar_names]
        plot = Plot(len(names), width=4.0)
        for name in names:
            estimate = self.summary.observables[name]
            plot.panel(
                "measurement",
                _LABELS[name],
                rf"{plot.sizes(self.model)}, $\tau_\mathrm{{int}}$ = {estimate.tau_int:.1f}",
            )
            for index, series in enumerate(run.series(name)[:_MOST_CHAINS]):
                starts = np.arange(0, len(series), len(series) // _MOST_POINTS + 1)
                means = np.add.reduceat(series, starts) / np.diff(starts, append=len(series))
                plot.line(f"chain {index}", starts, means, style=index + 1, linestyle="-", linewidth=0.6)
            plot.axes.axhline(estimate.mean, color="black", linewidth=1, label="mean")
        caption = "The history of the slowest quantities after the warm-up. It should show neither a trend nor a step."
        if run.chains > _MOST_CHAINS:
            caption += f" Only the first {_MOST_CHAINS} chains are shown."
        if run.discarded:
            caption += f" It begins after the {run.discarded} samples that were discarded."
        yield plot.finish("history", caption)
