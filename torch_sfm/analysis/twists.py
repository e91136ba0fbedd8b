"""G(iω,k) and n(k) on one finer grid of momenta, from runs that differ only in their twist."""

import numpy as np

from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.grouping import file_name, group
from torch_sfm.analysis.report import Section
from torch_sfm.analysis.summary import Summary

_DIGITS = 9  # two momenta that agree to these are the same


def _images(run: Summary) -> list[tuple[np.ndarray, np.ndarray]]:
    """The kx and ky at which a run's values hold. The flavors of the opposite twist have them at −k."""
    model = run.run.model
    signs = [(1, 1), (-1, -1)]
    is_uniform = model.g_map is None and model.r_map is None and "name" not in model.settings
    if is_uniform and all(band.is_mirror_symmetric for band in model.band_pair):
        signs += [(1, -1), (-1, 1)]  # these belong to the mirrored twist, which has the same averages

    def in_zone(k: np.ndarray) -> np.ndarray:
        return np.pi * np.round((np.round(k / np.pi, _DIGITS) + 1) % 2 - 1, _DIGITS)

    kx, ky = model.fermion_momenta()
    return [(in_zone(along_x * kx), in_zone(along_y * ky)) for along_x, along_y in signs]


def join_twists(runs: list[Summary], name: str) -> dict[str, np.ndarray]:
    """The `mean` and `error` of an array whose last axes are the momenta, over the rising `kx` and `ky` of all runs.

    A point of that grid which no twist reaches is nan.
    """
    kx, ky = (np.unique([image[axis] for run in runs for image in _images(run)]) for axis in (0, 1))
    total, variance, count = 0, 0, np.zeros((len(kx), len(ky)))
    for run in runs:
        # A complex array is taken as its real and imaginary parts, which have errors of their own.
        values = np.array([[part.real, part.imag] for part in run.spectrum(name)])
        placed, hits = np.zeros((*values.shape[:-2], len(kx), len(ky))), np.zeros_like(count)
        for image in _images(run):
            rows, columns = np.ix_(np.searchsorted(kx, image[0]), np.searchsorted(ky, image[1]))
            placed[..., rows, columns] += values
            hits[rows, columns] += 1
        mean, error = placed / np.maximum(hits, 1)  # a run's images of one point are not independent
        total, variance, count = total + mean, variance + error**2, count + (hits > 0)
    count[count == 0] = np.nan
    joined = {"mean": total / count, "error": np.sqrt(variance) / count}
    is_complex = "fermion_omega" in runs[0].run.axes(name)
    arrays = {key: real + 1j * imaginary if is_complex else real for key, (real, imaginary) in joined.items()}
    other_axes = {axis: values for axis, values in runs[0].run.axes(name).items() if values is not None}
    return arrays | other_axes | {"kx": kx, "ky": ky}


def _figure(label: str, occupation: dict[str, np.ndarray]) -> Exhibit:
    plot = Plot(2)
    for band, mean, error in zip("xy", occupation["mean"], occupation["error"], strict=True):
        plot.panel("$k_x$", "$k_y$", f"band {band}")
        mesh = plot.map(band, occupation["kx"], mean, error, y_axis=occupation["ky"], vmin=0, vmax=2, cmap="viridis")
        plot.figure.colorbar(mesh, label=r"$n(\mathbf{k})$", shrink=0.85)
    caption = f"The occupation from all twists at {label}. No twist reaches the white points."
    return plot.finish(f"twists_{file_name(label)}", caption)


def add_joined_twists(section: Section, summaries: list[Summary]) -> dict[str, dict[str, np.ndarray]]:
    """Join each model that has two twists or more, and add that to the report. Returns the arrays by their names."""
    results = {}
    for label, runs in group([run for run in summaries if "green" in run.run.array_names], "twist").items():
        twists = {tuple(run.run.model.twist) for run in runs}
        if len(twists) < 2:
            continue
        joined = {name: join_twists(runs, name) for name in ("occupation", "green")}
        results[label] = {f"{name}/{key}": array for name, parts in joined.items() for key, array in parts.items()}
        section.exhibits.append(_figure(label, joined["occupation"]))
        points = np.isfinite(joined["occupation"]["mean"][0]).sum()
        section.notes.append(f"{label}: {len(twists)} twists give G and n(k) at {points} momenta, in twists.h5")
    return results
