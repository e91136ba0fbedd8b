"""G(iω,k) and n(k) on one finer grid of momenta, from runs that differ only in their twist."""

from collections.abc import Sequence

import numpy as np

from torch_sfm.analysis.estimates.ensemble import Ensemble

_DIGITS = 9  # two momenta that agree to so many decimals are the same


def _images(run: Ensemble) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each pair of axes kx and ky on which a run's values hold.

    The first is the run's own. Symmetry gives more: the flavors with the opposite twist have the same values at −k.
    """
    model = run.model
    signs = [(1, 1), (-1, -1)]
    is_uniform = model.g_map is None and model.r_map is None and not model.is_customised
    if is_uniform and all(band.is_mirror_symmetric for band in model.band_pair):
        signs += [(1, -1), (-1, 1)]  # these belong to the mirrored twist, which has the same averages

    def in_zone(k: np.ndarray) -> np.ndarray:
        """Move momenta into −π ≤ k < π, and round them, so that equal ones of different runs compare equal."""
        return np.pi * np.round((np.round(k / np.pi, _DIGITS) + 1) % 2 - 1, _DIGITS)

    kx, ky = model.fermion_momenta()
    return [(in_zone(along_x * kx), in_zone(along_y * ky)) for along_x, along_y in signs]


def _on_grid(run: Ensemble, name: str, kx: np.ndarray, ky: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


def join_twists(runs: Sequence[Ensemble], name: str) -> dict[str, np.ndarray]:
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
    axes = runs[0].runs[0].axes(name)
    is_complex = "fermion_omega" in axes
    arrays = {key: real + 1j * imaginary if is_complex else real for key, (real, imaginary) in joined.items()}
    other_axes = {axis: values for axis, values in axes.items() if values is not None}
    return arrays | other_axes | {"kx": kx, "ky": ky}
