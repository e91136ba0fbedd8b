"""Maps over the Brillouin zone."""

from typing import Any

import numpy as np
import torch

from torch_sfm.analysis.figures.plot import Plot
from torch_sfm.analysis.fits.self_energy import cold_spot
from torch_sfm.model import SpinFermionModel

_FINE = np.linspace(-np.pi, np.pi, 201)
_HOT = "#d55e00"


def zone_map(
    plot: Plot, label: str, mean: np.ndarray, error: np.ndarray, twist: list[float], quantity: str, **more: Any
) -> None:
    """Draw an array over momenta in FFT order on the open panel, with a colour bar that names the `quantity`."""
    momenta, places = [], []
    for size, part in zip(mean.shape, twist, strict=True):
        steps = np.arange(-size // 2, size // 2 + 1) - round(part / 2)  # from one edge of the zone to the other
        momenta.append(2 * np.pi / size * (steps + part / 2))
        places.append(steps % size)
    mesh = plot.map(label, momenta[0], mean[np.ix_(*places)], error[np.ix_(*places)], y_axis=momenta[1], **more)
    plot.figure.colorbar(mesh, label=quantity, shrink=0.85)
    plot.axes.set(xlim=(-np.pi, np.pi), ylim=(-np.pi, np.pi))


def draw_fermi_surfaces(plot: Plot, model: SpinFermionModel, spots: np.ndarray) -> None:
    """Draw that of band x as a solid line, that of band y as a dashed one, and dots on the hot spots.

    Band y is shifted as in `both_bands`. If all of the Fermi surface is hot, it is drawn in the colour of the dots.
    """
    colour = _HOT if len(spots) and cold_spot(model, 0) is None else "black"
    shifts = np.zeros(2), model.lattice.ordering_vector * model.vertex.joins_bands
    for band, (Qx, Qy), dash in zip(model.band_pair, shifts, ("solid", "dashed"), strict=True):
        energy = band.energy(_FINE + Qx, _FINE[:, None] + Qy)
        if energy.min() < 0 < energy.max():
            plot.axes.contour(_FINE, _FINE, energy, [0], colors=colour, linestyles=dash, linewidths=0.6)
    plot.points("_hot spots", spots[:, 0], spots[:, 1], color=_HOT, markeredgecolor="white", markersize=5)


def both_bands(model: SpinFermionModel, table: np.ndarray) -> np.ndarray:
    """The value of band x at k, plus that of band y. That is taken at k + Q if the vertex joins the two."""
    band_y = model.lattice.shift_by_q(torch.from_numpy(table[1])).numpy() if model.vertex.joins_bands else table[1]
    return np.asarray(table[0] + band_y)


def band_y_momentum(model: SpinFermionModel) -> str:
    """The momentum at which `both_bands` takes band y, for a label."""
    return r"\mathbf{k} + \mathbf{Q}" if model.vertex.joins_bands else r"\mathbf{k}"
