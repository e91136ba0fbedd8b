"""The figures that TensorBoard shows during a run."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from torch_sfm.lattice.fourier import folded_index
from torch_sfm.model import SpinFermionModel

# The plot against ω shows the frequencies below this, where the physics is, but no fewer than a few.
_HIGHEST_FREQUENCY = 5
_FEWEST_FREQUENCIES = 4


def _figure() -> Figure:
    figure = Figure(figsize=(4.4, 3.3), dpi=110)
    figure.subplots_adjust(left=0.17, bottom=0.15, right=0.95, top=0.9)
    return figure


def cuts(table: np.ndarray, model: SpinFermionModel, symbol: str, title: str) -> dict[str, Figure]:
    """Draw a table over ω, qx and qy, which may be folded: against ω, against q, and as a map at ω = 0."""
    lattice = model.lattice
    table = table[tuple(slice(size // 2 + 1) for size in lattice.shape)]
    omega = 2 * np.pi / model.beta * np.arange(len(table))
    qx, qy = (np.linspace(0, np.pi, count) for count in table.shape[1:])
    figures = {name: _figure() for name in ("against_omega", "against_q", "map")}
    frequency, momentum, plane = (figure.subplots() for figure in figures.values())
    shown = max(np.count_nonzero(omega < _HIGHEST_FREQUENCY), _FEWEST_FREQUENCIES)
    frequency.plot(omega[:shown], table[:shown, 0, 0], "o-", markersize=3)
    frequency.set(xlabel="ω", ylabel=f"{symbol}(ω, q = 0)", title=title)
    momentum.plot(qx, table[0, :, 0], "o-", markersize=3, label="along (1, 0)")
    if lattice.has_swap:
        momentum.plot(qx * np.sqrt(2), table[0].diagonal(), "s--", markersize=3, label="along (1, 1)")
    else:
        momentum.plot(qy, table[0, 0], "s--", markersize=3, label="along (0, 1)")
    momentum.set(xlabel="|q|", ylabel=f"{symbol}(ω = 0, q)", title=title)
    momentum.legend()
    whole = np.fft.fftshift(table[0][np.ix_(*map(folded_index, lattice.sizes))])
    mesh = plane.pcolormesh(*map(np.fft.fftshift, lattice.momenta()), whole.T, norm=LogNorm())
    plane.set(xlabel="$q_x$", ylabel="$q_y$", title=title, aspect="equal")
    figures["map"].subplots_adjust(left=0.05, right=0.85)
    figures["map"].colorbar(mesh, label=f"{symbol}(ω = 0, q)", fraction=0.1, pad=0.03, format="%g")
    return figures
