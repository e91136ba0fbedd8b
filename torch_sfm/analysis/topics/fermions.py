"""What G(iω,k) says: the self-energy, G(τ,k), the weight at low energy, and the spectral function."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from torch_sfm.analysis.estimates.checks import ALARM
from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.estimates.imaginary_time import free_green_in_time, green_in_time, low_energy_weight, times
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.figures.zone import band_y_momentum, both_bands, draw_fermi_surfaces, zone_map
from torch_sfm.analysis.fits.continuation import POOR_SPECTRUM, SpectralFunction, continue_green, misfit, reach_for
from torch_sfm.analysis.fits.self_energy import WINDOW_END, HotSpot, at_cold_spots, at_hot_spots, self_energy
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.errors import CannotFitError
from torch_sfm.lattice.fourier import folded_index
from torch_sfm.statistics import Blocks, jackknife

_LARGEST_OMEGA = 6  # in the figures; beyond it, G is close to 1/iω
_OF_A_SPOT = ("weight", "exponent", "scattering_rate")
_REACH_PER_BAND_EDGE = 3  # the boson shifts some spectral weight well beyond the free bands


class Fermions(Topic):
    needs = ("green",)
    order = 40
    takes_any_ensemble = True

    def __init__(self, summary: Ensemble, settings: FitSettings) -> None:
        super().__init__(summary, settings)
        blocks = summary.blocks("green")
        self.hot_spots = at_hot_spots(summary, blocks)
        self.cold_spots = at_cold_spots(summary, blocks)
        if self.model.traits.own_bands:
            self.notes.append("no hot spots and no Σ: the model's class replaces the bands. Give them as model.bands")
        elif not self.model.traits.has_hot_spots:
            self.notes.append(
                "no hot spots and no Σ: the model's class scatters by another wave vector than model.Q, or the run is "
                "too old to say. Start a new run, and choose the order's wave vector with model.Q"
            )
        elif self.hot_spots and not self.cold_spots:
            self.notes.append("the whole Fermi surface is hot, so it has no cold spot, and one point stands for it")
        self.spots = self.hot_spots + self.cold_spots
        if bent := [spot.name for spot in self.spots if spot.misfit > ALARM]:
            self.notes.append(f"−Im Σ is no pure power of ω, so α is only its mean slope, at: {'; '.join(bent)}")
        in_time = blocks.map_means(partial(green_in_time, self.model))
        self._free = free_green_in_time(self.model)
        self._at_spots = [self._at(in_time, spot) for spot in self.spots]
        self._in_time = jackknife(np.asarray, in_time)
        self._weight = in_time.map(lambda values: self._whole_zone(low_energy_weight(self.model, values)))
        self.spectral_functions: list[SpectralFunction] = self._continue() if settings.spectral_function else []

    @staticmethod
    def _at(in_time: Blocks, spot: HotSpot) -> Blocks:
        band, i, j = spot.place
        return in_time.map(lambda values: values[band, :, i, j])

    def _whole_zone(self, table: np.ndarray) -> np.ndarray:
        for axis in self.model.mirror_axes if table.shape[-1] < self.model.Ly else ():
            table = table.take(folded_index(self.model.lattice.sizes[axis]), axis)
        return table

    def _continue(self) -> list[SpectralFunction]:
        tau = times(self.model)
        of_the_bands = _REACH_PER_BAND_EDGE * float(self.model.band_energies().abs().max())
        reach = max([of_the_bands, *(reach_for(tau, blocks) for blocks in self._at_spots)])
        try:
            fits = [continue_green(tau, blocks, reach) for blocks in self._at_spots]
        except CannotFitError as error:
            self.notes.append(str(error))
            return []
        for spot, (found, miss), blocks in zip(self.spots, fits, self._at_spots, strict=True):
            subject = f"{spot.name}: the spectral function"
            if miss > POOR_SPECTRUM:
                self.notes.append(f"{subject} is a bad fit, which misses G(τ) by {miss:.0f} errors")
            elif (miss := misfit(found.omega, found.mean, tau, blocks)) > POOR_SPECTRUM:
                self.notes.append(
                    f"{subject} fits the data, but misses G(τ) by {miss:.0f} errors once it is smoothed over "
                    f"{found.resolution:.2g}. Its true peaks are narrower than those that are shown"
                )
        return [found for found, _ in fits]

    def _entry(self, spot: HotSpot) -> dict[str, Any]:
        mean, error = jackknife(lambda weight: weight[spot.place], self._weight)
        estimates = {name: getattr(spot, name) for name in _OF_A_SPOT} | {
            "low_energy_weight": (float(mean), float(error))
        }
        entry = {name: {"mean": mean, "error": error} for name, (mean, error) in estimates.items()}
        entry["low_energy_weight"]["free"] = low_energy_weight(self.model, self._free)[spot.place]
        return {"band": spot.band, "k": spot.k, "distance": spot.distance, **entry}

    def numbers(self) -> dict[str, Any]:
        entries = [self._entry(spot) for spot in self.spots]
        for entry, found in zip(entries, self.spectral_functions, strict=False):
            entry["spectral_resolution"] = found.resolution
        return {"hot_spots": entries[: len(self.hot_spots)], "cold_spots": entries[len(self.hot_spots) :]}

    def estimates(self) -> dict[str, tuple[float, float]]:
        """Each name ends with its spot, as in scattering_rate_hot_x1. The spots are counted as in the table."""
        found = {}
        counts: Counter[str] = Counter()
        for spot in self.spots:
            kind = f"{spot.kind}_{spot.band}"
            counts[kind] += 1
            entry = self._entry(spot)
            for name in (*_OF_A_SPOT, "low_energy_weight"):
                found[f"{name}_{kind}{counts[kind]}"] = entry[name]["mean"], entry[name]["error"]
        return found

    @property
    def _drawn(self) -> list[int]:
        """The indices of the spots in the figures: of each kind and band, the one that the lattice meets best."""
        furthest_first = sorted(enumerate(self.spots), key=lambda entry: -round(entry[1].distance, 6))
        return sorted({(spot.kind, spot.band): index for index, spot in furthest_first}.values())

    def arrays(self) -> dict[str, LabelledArray]:
        band, _, kx, ky = self.summary.run.axes("green").values()
        mean, error = map(self._whole_zone, self._in_time)
        arrays = {
            "green_tau": LabelledArray(mean, error, {"band": band, "tau": times(self.model), "kx": kx, "ky": ky}),
            "low_energy_weight": LabelledArray(
                *jackknife(np.asarray, self._weight), {"band": band, "kx": kx, "ky": ky}
            ),
        }
        if not self.model.traits.own_bands:
            found = self_energy(self.summary, self.summary.blocks("green"))
            arrays["self_energy"] = LabelledArray(*found, self.summary.run.axes("green"))
        if self.spectral_functions:
            omega, mean, error, _ = map(np.array, zip(*self.spectral_functions, strict=True))
            arrays["spectral_function"] = LabelledArray(mean, error, {"spot": None, "real_omega": omega[0]})
        return arrays

    def tables(self) -> Iterator[Table]:
        rows = []
        for spot in self.spots:
            low = self._entry(spot)["low_energy_weight"]
            numbers = with_error(*spot.weight), with_error(*spot.exponent), with_error(low["mean"], low["error"])
            rate = with_error(*spot.scattering_rate)
            rows.append([spot.name, f"{spot.distance:.2f}", *numbers, f"{low['free']:.3g}", rate])
        header = ["nearest momentum", "distance", "Z (free: 1)", f"α, from ω < {WINDOW_END:g}", "βG(β/2)", "free"]
        header.append("−Im Σ(iπT)")
        yield Table("Fermions at the hot and cold spots, where −Im Σ ∝ ω^α", header, rows, name="fermions")

    def figures(self) -> Iterator[Exhibit]:
        if self.spots:
            yield self._self_energy_figure()
            yield self._time_figure()
        yield self._weight_figure()
        if self.spectral_functions:
            yield self._spectral_figure()

    def _each_at(self, place: int) -> list[HotSpot]:
        """Return one of the spots in each realisation. With a target density, their Fermi surfaces may differ."""
        return [spot for own in self.realisations for spot in own.spots if spot.name == self.spots[place].name]

    def _self_energy_figure(self) -> Exhibit:
        plot = Plot(3, width=4.2)
        omega = self.spots[0].omega
        shown = slice(max(np.count_nonzero(omega < _LARGEST_OMEGA), 3))
        for field, symbol in (("green", "G"), ("self_energy", r"\Sigma")):
            plot.panel(r"$\omega$", rf"${symbol}(i\omega, \mathbf{{k}})$", "imaginary part filled, real part open")
            for index, place in enumerate(self._drawn):
                spot = self.spots[place]
                plot.faint(omega[shown], [getattr(own, field)[shown].imag for own in self._each_at(place)], index)
                mean = getattr(spot, field)[shown]
                error = getattr(spot, f"{field}_error")[shown]
                plot.points(spot.name, omega[shown], mean.imag, error.imag, index)
                plot.points(f"_Re, {spot.name}", omega[shown], mean.real, error.real, index, fillstyle="none")
            plot.axes.set_xlim(left=0)
        plot.panel(r"$\omega$", r"$-\mathrm{Im}\,\Sigma(i\omega, \mathbf{k})$", plot.sizes(self.model), log=True)
        for index, place in enumerate(self._drawn):
            spot = self.spots[place]
            plot.faint(omega[shown], [-own.self_energy[shown].imag for own in self._each_at(place)], index)
            label = f"α = {with_error(*spot.exponent)}" if math.isfinite(spot.exponent[0]) else f"_{spot.name}"
            plot.points(label, omega[shown], -spot.self_energy.imag[shown], spot.self_energy_error.imag[shown], index)
        plot.shade_window(omega[omega < WINDOW_END])
        caption = (
            "G and Σ at the lattice momenta nearest to a hot and a cold spot of each band; the table has all spots. "
            "Free fermions have Σ = 0, and a Fermi liquid has α = 1 at low frequency."
        )
        return plot.finish("self_energy", caption)

    def _time_figure(self) -> Exhibit:
        plot = Plot(width=5.5)
        plot.panel(r"$\tau$", r"$G(\tau, \mathbf{k})$", plot.sizes(self.model))
        for index, spot in enumerate(self.spots[place] for place in self._drawn):
            band, i, j = spot.place
            plot.faint(times(self.model), [own._in_time[0][band, :, i, j] for own in self.realisations], index)
            mean, error = (values[band, :, i, j] for values in self._in_time)
            plot.line(spot.name, times(self.model), mean, error, index, linestyle="-")
            label = "free fermions" if index == 0 else f"_free, {spot.name}"
            plot.line(label, times(self.model), self._free[band, :, i, j], style=index, linestyle=":")
        return plot.finish("green_tau", "G(τ,k) = ⟨c(τ) c†(0)⟩ at the same momenta, with that of free fermions dotted.")

    def _weight_figure(self) -> Exhibit:
        free = both_bands(self.model, low_energy_weight(self.model, self._free))
        panels = {
            "free fermions": (free, np.nan * free),
            f"HMC, {Plot.sizes(self.model)}": jackknife(partial(both_bands, self.model), self._weight),
        }
        spots = self.model.hot_spots()
        plot = Plot(2)
        for title, (mean, error) in panels.items():
            plot.panel("$k_x$", "$k_y$", title)
            quantity = rf"$\beta G_x(\beta/2, \mathbf{{k}}) + \beta G_y(\beta/2, {band_y_momentum(self.model)})$"
            zone_map(plot, title, mean, error, self.model.twist, quantity, vmin=0, vmax=free.max(), cmap="Blues")
            draw_fermi_surfaces(plot, self.model, spots)
        caption = "The spectral weight within about πT of the Fermi energy. A gap shows as a loss of it."
        return plot.finish("low_energy_weight", caption)

    def _spectral_figure(self) -> Exhibit:
        plot = Plot(width=5.5)
        plot.panel(r"$\omega$", r"$A(\mathbf{k}, \omega)$", plot.sizes(self.model))
        energies = self.model.band_energies()
        for index, place in enumerate(self._drawn):
            spot, found = self.spots[place], self.spectral_functions[place]
            shown = abs(found.omega) < max(
                _LARGEST_OMEGA / 2, abs(found.omega[found.mean > found.mean.max() / 10]).max()
            )
            name = f"{spot.name}; smoothed over {found.resolution:.2g}" if found.resolution else spot.name
            plot.line(name, found.omega[shown], found.mean[shown], found.error[shown], index, linestyle="-")
            label = "ε(k) of a free fermion" if index == 0 else f"_ε(k), {spot.name}"
            plot.points(label, float(energies[spot.place]), 0, style=index, fmt="^", markersize=7)
        caption = (
            "The spectral function, by Gaussian-process regression. Its band shows what the data leave open. "
            "A free fermion has a sharp peak at the triangle."
        )
        return plot.finish("spectral_function", caption)
