"""The static susceptibility between two sites, χ(x,x′) = ∫dτ ⟨φ(τ,x) · φ(0,x′)⟩, and its softest modes.

The modes with the largest eigenvalues of χ have the lowest mass, and so order first. Disorder binds them to the regions
that are nearest to order.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from torch_sfm.observables.susceptibility import STATIC_FIELD
from torch_sfm.statistics import Blocks, jackknife
from torch_sfm.storage import Run

MOST_SITES = 1600  # the matrix has their number squared; beyond L = 40 its analysis would take over 1 GB
LEAST_OVERLAP = 0.5  # of a mode between two halves of the samples; below it, noise mixes the mode with its neighbours

_MODES = 8
_BLOCKS = 12  # each costs one diagonalisation


def site_blocks(run: Run) -> Blocks:
    """Return blocks of χ(x,x′), as a matrix over the sites."""
    _, samples = run.snapshot_counts(STATIC_FIELD)  # a run that an earlier release began has them only from its resume
    sites = run.model.lattice.n_sites
    sums = np.zeros((_BLOCKS, sites, sites), np.float32)
    counts, totals = np.zeros(_BLOCKS, int), np.zeros(_BLOCKS)
    pieces = run.snapshots(STATIC_FIELD, samples / _BLOCKS)
    for index, (fields, weights) in enumerate(pieces):
        rows = (fields * np.sqrt(run.model.beta * weights)[:, None, None, None]).reshape(-1, sites)
        block = index % _BLOCKS  # each chain has a piece at least, so there may be more of them
        sums[block] += rows.T @ rows
        counts[block] += len(weights)
        totals[block] += weights.sum()
    return Blocks(sums, counts, totals)


def _softest(chi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenvalues, in falling order, and their eigenvectors as rows."""
    values, vectors = eigh(chi, subset_by_index=[len(chi) - _MODES, len(chi) - 1])
    return values[::-1], vectors.T[::-1]


def participation_ratio(density: np.ndarray) -> np.ndarray:
    """Return the share of the sites that a mode covers, from its square over (x, y). A uniform mode has 1."""
    return np.asarray(1 / (density[0].size * (density**2).sum(axis=(1, 2))))


def localisation_length(density: np.ndarray) -> np.ndarray:
    """Return a mode's rms distance from its centre, which is the site that makes that least."""
    squares = 0
    for along in (density.sum(axis=2), density.sum(axis=1)):
        size = along.shape[1]
        steps = abs(np.subtract.outer(np.arange(size), np.arange(size)))
        squares = squares + (along @ np.minimum(steps, size - steps) ** 2).min(axis=1)
    return np.sqrt(squares)


@dataclass(frozen=True)
class StaticModes:
    """The softest modes, in the order of falling eigenvalues.

    Args:
        means: Three rows: their eigenvalues, their participation ratios and their localisation lengths.
        errors: The errors of these.
        shapes: Each mode over (x, y), with the norm 1.
        overlaps: The squared overlap of each mode between the first and the second half of the samples.
    """

    means: np.ndarray
    errors: np.ndarray
    shapes: np.ndarray
    overlaps: np.ndarray


def static_modes(blocks: Blocks, sizes: tuple[int, int]) -> StaticModes:
    """Return the softest modes of the `site_blocks` of a lattice with these sizes.

    Noise pushes eigenvalues apart, so the largest come out too large, and it spreads a mode over the lattice. The
    jackknife removes that bias to first order in 1/samples. Where eigenvalues lie within their noise of each other,
    about as much bias remains as was removed. So the correction is added to the error too.
    """

    def properties(chi: np.ndarray) -> np.ndarray:
        values, vectors = _softest(chi)
        density = vectors.reshape(-1, *sizes) ** 2
        return np.array([values, participation_ratio(density), localisation_length(density)])

    means, errors = jackknife(properties, blocks, unbiased=True)
    plain = properties(blocks.mean)
    errors = np.hypot(errors, means - plain)
    _, vectors = _softest(blocks.mean)
    peaks = vectors[np.arange(_MODES), abs(vectors).argmax(axis=1)]
    vectors = vectors * np.sign(peaks)[:, None]  # an eigenvector's sign is free, so its peak is made positive
    middle = np.count_nonzero(blocks.counts) // 2
    first, second = (_softest(half.sum(axis=0))[1] for half in np.split(blocks.sums, [middle]))
    overlaps = (first * second).sum(axis=1) ** 2
    means[1:] = np.where(overlaps > LEAST_OVERLAP, means[1:], plain[1:])  # a mixed shape is far beyond first order
    return StaticModes(means, errors, vectors.reshape(-1, *sizes), overlaps)
