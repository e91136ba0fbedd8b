"""Corrections of measurements that an earlier release stored wrongly."""

import numpy as np

from torch_sfm.lattice import Lattice
from torch_sfm.lattice.fourier import folded_index

Columns = dict[str, np.ndarray]


def samples_with_plain_pairing(scalars: Columns) -> np.ndarray:
    """Return the places in a bin at which version 0.2 measured pairing, without half weights at the ends in τ."""
    return np.flatnonzero(
        np.isfinite(scalars.get("pairing_d", np.nan)) & np.isnan(scalars.get("pairing_density", np.nan))
    )


def missing_pairing(scalars: Columns, green_sum: np.ndarray, lattice: Lattice, dtau: float) -> float:
    """Return what each of those samples lacks with exponential slices: Δτ (n − 2)/2, for their mean density n.

    Args:
        scalars: The bin's numbers. A resumed run may have later samples in the same bin, whose density is known.
        green_sum: The bin's sum of `pairing_green`, which may be folded.
        lattice: The run's lattice.
        dtau: Its time step.
    """
    frequencies = np.arange(lattice.n_slices)
    mirrored = [np.minimum(frequencies, frequencies[::-1]), *map(folded_index, lattice.sizes)]
    whole = green_sum.real.astype(float)
    for axis, index in enumerate(mirrored, start=1):
        whole = whole if whole.shape[axis] == len(index) else whole.take(index, axis)
    of_all_samples = 2 * whole.mean()  # this is Δτ (n − 2)/2, summed over the bin
    of_later_samples = np.nansum(dtau * (scalars.get("pairing_density", np.nan) - 2) / 2)
    return float(of_all_samples - of_later_samples) / len(samples_with_plain_pairing(scalars))
