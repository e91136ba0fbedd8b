"""The pairing susceptibilities, and the share of them that is due to the interaction within a pair."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch

from torch_sfm.analysis.estimates.grouping import group, size_text
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.analysis.report.topic import Topic, draw_realisations, temperature_scans
from torch_sfm.observables.green import displaced_green
from torch_sfm.observables.pairing import uncorrelated_pairing
from torch_sfm.statistics import jackknife

_DERIVED = ("pairing_uncorrelated", "pairing_d_share", "pairing_s_share")
_COLUMNS = {
    "pairing_d": "d-wave",
    "pairing_s": "s-wave",
    "pairing_uncorrelated": "from the averaged G",
    "pairing_free": "free",
    "pairing_d_share": "interaction's share of d",
    "pairing_s_share": "of s",
}


class Pairs(Topic):
    needs = ("pairing_d", "pairing_channels", "pairing_green")
    gives = _DERIVED
    order = 60
    takes_any_ensemble = True

    def _uncorrelated_and_shares(self, channels: np.ndarray, green: np.ndarray) -> np.ndarray:
        whole = torch.from_numpy(self.summary.run.unfold("pairing_green", green))
        uncorrelated = uncorrelated_pairing(self.model, displaced_green(self.model, whole))
        return np.array([uncorrelated, *(1 - uncorrelated / channels)])

    @cached_property
    def values(self) -> dict[str, tuple[float, float]]:
        """Each column's mean and error."""
        blocks = self.summary.blocks("pairing_channels"), self.summary.blocks("pairing_green")
        means, errors = jackknife(self._uncorrelated_and_shares, *blocks, unbiased=True)  # noise would add to |G|²
        values = {name: (mean, error) for name, mean, error in zip(_DERIVED, means, errors, strict=True)}
        for name in ("pairing_d", "pairing_s"):
            values[name] = self.summary.observables[name].mean, self.summary.observables[name].error
        return values | {"pairing_free": (self.summary.baselines["pairing_d"], np.nan)}

    def numbers(self) -> dict[str, Any]:
        return {name: {"mean": self.values[name][0], "error": self.values[name][1]} for name in _DERIVED}

    def tables(self) -> Iterator[Table]:
        yield _table("Pairing", [self])

    def figures(self) -> Iterator[Exhibit]:
        yield _against_temperature({size_text(self.model): [self]})

    @classmethod
    def across_runs(cls, each: Sequence[Self], section: Section) -> None:
        section.tables += [_table(f"Pairing at {label}", scan) for label, scan in group(each, "beta").items()]
        section.exhibits.append(_against_temperature(temperature_scans(each, section)))


def _table(title: str, scan: Sequence[Pairs]) -> Table:
    rows = [[f"{1 / run.model.beta:.4g}", *(with_error(*run.values[name]) for name in _COLUMNS)] for run in scan]
    return Table(title, ["T", *_COLUMNS.values()], rows)


def _mean(name: str, topic: Pairs) -> float:
    return topic.values[name][0]


def _against_temperature(scans: Mapping[str, Sequence[Pairs]]) -> Exhibit:
    plot = Plot(2)
    panels = {
        "pairing susceptibility": ("pairing_d", "pairing_s", "pairing_uncorrelated", "pairing_free"),
        "the interaction's share": ("pairing_d_share", "pairing_s_share"),
    }
    for quantity, names in panels.items():
        plot.panel("$T$", quantity, next(iter(scans)) if len(scans) == 1 else "")
        for colour, (label, scan) in enumerate(scans.items()):
            draw_realisations(plot, scan, partial(_mean, names[0]), colour)
            for name, marker, legend in zip(names, "os^x", _COLUMNS.values(), strict=False):
                mean, error = np.array([run.values[name] for run in scan]).T
                style = names.index(name) if len(scans) == 1 else colour
                legend = legend if len(scans) == 1 else f"{legend}, {label}"
                plot.points(legend, [1 / run.model.beta for run in scan], mean, error, style, fmt=f"{marker}:")
        plot.axes.set_xlim(left=0)
    plot.axes.axhline(0, color="0.6", linewidth=0.8)
    caption = (
        "The pairing susceptibilities, beside those of two fermions that do not feel each other. The interaction's "
        "share is 1 less the ratio of the two. It is positive for attraction, and reaches 1 at a pairing instability."
    )
    return plot.finish("pairing", caption)
