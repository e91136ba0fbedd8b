"""G(iω,k) and n(k) on one finer grid of momenta, from runs that differ only in their twist."""

import numpy as np

from torch_sfm.analysis.estimates.grouping import file_name, group
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.summary import Summary

_DIGITS = 9  # two momenta that agree to so many decimals are the same


def _images(run: Summary) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each pair of axes kx and ky on which a run's values hold.

    The first is the run's own. Symmetry gives more: the flavors with the opposite twist have the same values at −k.
    """
    model = run.run.model
    signs = [(1, 1), (-1, -1)]
    is_uniform = model.g_map is None and model.r_map is None and "name" not in model.settings
    if is_uniform and all(band.is_mirror_symmetric for band in model.band_pair):
        signs += [(1, -1), (-1, 1)]  # these belong to the mirrored twist, which has the same averages

    def in_zone(k: np.ndarray) -> np.ndarray:
        """Move momenta into −π ≤ k < π, and round them, so that equal ones of different runs compare equal."""
        return np.pi * np.round((np.round(k / np.pi, _DIGITS) + 1) % 2 - 1, _DIGITS)

    kx, ky = model.fermion_momenta()
    return [(in_zone(along_x * kx), in_zone(along_y * ky)) for along_x, along_y in signs]


def _on_grid(run: Summary, name: str, kx: np.ndarray, ky: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Place one run's array on the joint grid. Return its mean, its error, and a mask of the points that it reaches.

    The mean and the error get a new first axis, for the real and the imaginary part, which have errors of their own.
    """
    values = np.array([[part.real, part.imag] for part in run.spectrum(name)])
    placed = np.zeros((*values.shape[:-2], len(kx), len(ky)))
    hits = np.zeros((len(kx), len(ky)))
    for image_kx, image_ky in _images(run):
        rows, columns = np.ix_(np.searchsorted(kx, image_kx), np.searchsorted(ky, image_ky))
        placed[..., rows, columns] += values
        hits[rows, columns] += 1
    # A run's images of one point are not independent, so averaging them does not shrink the error.
    mean, error = placed / np.maximum(hits, 1)
    return mean, error, hits > 0


def join_twists(runs: list[Summary], name: str) -> dict[str, np.ndarray]:
    """Join an array whose last axes are the momenta, from runs with different twists.

    Return its `mean` and `error`, over the rising `kx` and `ky` of all runs. A point that no twist reaches is nan.
    """
    images = [image for run in runs for image in _images(run)]
    kx = np.unique([image_kx for image_kx, _ in images])
    ky = np.unique([image_ky for _, image_ky in images])
    total: np.ndarray | int = 0
    variance: np.ndarray | int = 0
    count = np.zeros((len(kx), len(ky)))  # how many runs reach each point
    for run in runs:
        mean, error, is_reached = _on_grid(run, name, kx, ky)
        total = total + mean
        variance = variance + error**2
        count[is_reached] += 1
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
    """Join the runs of each model that has two twists or more, and add that to the report's section.

    Return the joined arrays, by the model's label and then by the names that they get in twists.h5.
    """
    results = {}
    with_green = [run for run in summaries if "green" in run.run.array_names]
    for label, runs in group(with_green, "twist").items():
        twists = {tuple(run.run.model.twist) for run in runs}
        if len(twists) < 2:
            continue
        joined = {name: join_twists(runs, name) for name in ("occupation", "green")}
        arrays: dict[str, np.ndarray] = {}
        for name, parts in joined.items():
            arrays |= {f"{name}/{key}": array for key, array in parts.items()}
        results[label] = arrays
        section.exhibits.append(_figure(label, joined["occupation"]))
        points = np.isfinite(joined["occupation"]["mean"][0]).sum()
        section.notes.append(f"{label}: {len(twists)} twists give G and n(k) at {points} momenta, in twists.h5")
    return results
