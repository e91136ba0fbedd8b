"""Figures of one run's fermions."""

import numpy as np

from torch_sfm.analysis.figures.boson import whole_zone
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.self_energy import HotSpot
from torch_sfm.analysis.summary import Summary
from torch_sfm.model.bands import hot_spots
from torch_sfm.model.lattice import fold
from torch_sfm.observables.green import occupation
from torch_sfm.statistics import jackknife

_LARGEST_OMEGA = 6


def _both_bands(filled: np.ndarray) -> np.ndarray:
    """On a folded zone, a shift by Q is a reversal."""
    return filled[0] + filled[1, ::-1, ::-1]


def occupation_map(summary: Summary) -> Exhibit:
    model, plot = summary.run.model, Plot(2)
    k, fine = 2 * np.pi / model.L * np.arange(model.L // 2 + 1), np.linspace(-np.pi, np.pi, 201)
    free = _both_bands(fold(occupation(model, 1 / model.kinetic_eigenvalues()), (1, 2)).numpy())
    panels = {"no coupling": (free, np.nan * free), "HMC": jackknife(_both_bands, summary.quarter_blocks("occupation"))}
    for title, (mean, error) in panels.items():
        plot.panel("$k_x$", "$k_y$", title)
        mesh = plot.map(title, *whole_zone(k, mean), whole_zone(k, error)[1], vmin=0, vmax=4, cmap="Blues")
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
