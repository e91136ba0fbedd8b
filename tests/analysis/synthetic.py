"""Correlated chains with known answers, and runs on disk made of them."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr

from torch_sfm import SpinFermionModel
from torch_sfm.analysis.estimates.histograms import Series
from torch_sfm.analysis.fits.binder import binder_curve, grid_of
from torch_sfm.storage.bins import ArraySum, Bin, write_bin
from torch_sfm.storage.files import write_json
from torch_sfm.storage.folder import ChainFolder


def ar1(rng, tau, *shape):
    """Unit variance and τ_int = tau, along the last axis."""
    a = (tau - 1) / (tau + 1)
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - a**2)
    return lfilter([1], [1, -a], noise)


def planted_spectra(rng, model, delta, z_delta, samples, noise=0.3, c4=True):
    """Samples of a folded χ whose inverse is 0.01 + |ω|^Δ + |q_a|^zΔ + |q_b|^zΔ, or the same with |q|^zΔ."""
    omega = 2 * np.pi / model.beta * np.arange(model.n_slices // 2 + 1)[:, None, None]
    a, b = np.meshgrid(*(2 * np.pi / size * np.arange(size // 2 + 1) for size in (model.L, model.Ly)), indexing="ij")
    if model.Q == [1, 1]:
        a, b = (a + b) / np.sqrt(2), abs(a - b) / np.sqrt(2)
    chi = 1 / (0.01 + omega**delta + (a**z_delta + b**z_delta if c4 else np.hypot(a, b) ** z_delta))
    return np.moveaxis(chi[..., None] * (1 + noise * ar1(rng, 4, *chi.shape, samples)), -1, 0)


def landau_series(rng, size, r, critical_r, samples):
    """x = Φ² of three components has the weight exp(−x² − L(r − r_c)x), so all sizes share their B at r_c.

    ∂S/∂r also gets Gaussian noise, as from the other modes, with the mean that reweighting demands.
    """
    x = np.linspace(0, 6, 4000)
    cumulative = np.cumsum(np.sqrt(x) * np.exp(-(x**2) - size * (r - critical_r) * x))
    chi = np.interp(ndtr(ar1(rng, 5, samples)), cumulative / cumulative[-1], x)
    return Series(r, [chi], [size * chi + 6 * ar1(rng, 3, samples) - 36 * r + 100], 5.0)


def write_run(folder, settings, scalars, spectra=None, bins=1):
    model = SpinFermionModel(**settings)
    write_json(folder / "run.json", {"recipe": {"model": model.settings}, "chains": 1, "launches": []})
    for index, part in enumerate(np.array_split(np.arange(len(next(iter(scalars.values())))), bins)):
        arrays = {}
        if spectra is not None:
            arrays["susceptibility"] = ArraySum(spectra[part].sum(0), len(part), ("omega", "qx", "qy"))
        columns = {name: values[part] for name, values in scalars.items()}
        write_bin(ChainFolder(folder, 0).bin(index), Bin(part[0], len(part), columns, {}, arrays))
    return folder


def write_landau_run(folder, rng, beta, size, r, critical_r, bands="v2", samples=20_000, **more):
    series = landau_series(rng, size, r, critical_r, samples)
    scalars = {"chi": series.chi[0], "phi2": series.slope[0] / (beta * size * more.get("Ly", size) / 2)}
    settings = {"bands": bands, "L": size, "beta": beta, "r": r, **more}
    return write_run(folder / f"{beta}-{size}-{r}", settings, scalars)


def write_power_laws(folder, rng, delta, z_delta, c4=True, noise=0.01, bins=24, **settings):
    spectra = planted_spectra(rng, SpinFermionModel(**settings), delta, z_delta, 480, noise, c4)
    return write_run(folder, settings, {"chi": spectra[:, 0, 0, 0], "phi2": spectra[:, 1, 0, 0]}, spectra, bins)


def landau_averages(size, distance):
    """The exact χ and Binder cumulant of `landau_series`, at this distance r − r_c."""
    x = np.linspace(0, 6, 4000)
    weights = np.sqrt(x) * np.exp(-(x**2) - size * distance * x)
    chi, square = (np.average(x**power, weights=weights) for power in (1, 2))
    return {"chi": chi, "binder": 1 - 0.6 * square / chi**2}


def binder_curves(by_size, n_components):
    grid = grid_of([series.r for runs in by_size.values() for series in runs])
    return {size: binder_curve(runs, grid, n_components, seed=size) for size, runs in sorted(by_size.items())}
