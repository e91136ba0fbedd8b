"""Figures of one run's fermions."""

import numpy as np

from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.self_energy import HotSpot
from torch_sfm.analysis.summary import Summary
from torch_sfm.model.bands import hot_spots
from torch_sfm.observables.green import occupation
from torch_sfm.statistics import jackknife

_LARGEST_OMEGA = 6


def _both_bands(filled: np.ndarray) -> np.ndarray:
    """n(k) of band x, plus that of band y at k + Q."""
    half = filled.shape[-1] // 2
    return np.asarray(filled[0] + np.roll(filled[1], (half, half), (0, 1)))


def occupation_map(summary: Summary) -> Exhibit:
    model, plot = summary.run.model, Plot(2)
    fine = np.linspace(-np.pi, np.pi, 201)
    steps = np.arange(-model.L // 2, model.L // 2 + 1)  # from one edge of the zone to the other
    kx, ky = (2 * np.pi / model.L * (steps + twist / 2 - round(twist / 2)) for twist in model.twist)
    places = np.ix_(*((steps - round(twist / 2)) % model.L for twist in model.twist))
    free = _both_bands(occupation(model, model.free_propagator()).numpy())
    measured = jackknife(lambda n: _both_bands(summary.run.unfold("occupation", n)), summary.blocks("occupation"))
    for title, (mean, error) in {"no coupling": (free, np.nan * free), "HMC": measured}.items():
        plot.panel("$k_x$", "$k_y$", title)
        mesh = plot.map(title, kx, mean[places], error[places], y_axis=ky, vmin=0, vmax=4, cmap="Blues")
        plot.figure.colorbar(mesh, label=r"$n_x(\mathbf{k}) + n_y(\mathbf{k} + \mathbf{Q})$", shrink=0.85)
        for band, shift, dash in zip(model.band_pair, (0, np.pi), ("solid", "dashed"), strict=True):
            energy = band.energy(fine + shift, fine[:, None] + shift)
            if energy.min() < 0 < energy.max():
                plot.axes.contour(fine, fine, energy, [0], colors="black", linestyles=dash, linewidths=0.8)
        spots = hot_spots(model.band_pair)
        plot.points("_hot spots", spots[:, 0], spots[:, 1], color="#d55e00", markeredgecolor="white", markersize=6)
        plot.axes.set(xlim=(-np.pi, np.pi), ylim=(-np.pi, np.pi))
    caption = "The occupation of one flavor, with the free Fermi surfaces of band x (solid) and of band y shifted by Q"
    return plot.finish("occupation", caption + " (dashed). Dots mark the hot spots.")


def self_energy(spots: list[HotSpot]) -> Exhibit:
    plot = Plot(2)
    shown = slice(max(np.count_nonzero(spots[0].omega < _LARGEST_OMEGA), 3))
    for field, symbol in (("green", "G"), ("self_energy", r"\Sigma")):
        plot.panel(r"$\omega$", rf"${symbol}(i\omega, \mathbf{{k}})$")
        for index, spot in enumerate(spots):
            omega, mean, error = (getattr(spot, name)[shown] for name in ("omega", field, f"{field}_error"))
            where = f"band {spot.band}, k = ({spot.k[0]:.2f}, {spot.k[1]:.2f})"
            plot.points(f"Im, {where}", omega, mean.imag, error.imag, index)
            plot.points(f"Re, {where}", omega, mean.real, error.real, index, fillstyle="none")
        plot.axes.set_xlim(left=0)
    return plot.finish("self_energy", "G and Σ at the lattice momenta nearest to the hot spots.")
