"""Means over independent runs that all weigh the same, such as the realisations of disorder.

The error of such a mean comes from the spread between the runs, which holds their own noise too. With few runs that
spread can be small by chance, so the error is never taken to be less than that from the noise alone.
"""

import math
from collections.abc import Iterable

import numpy as np

from torch_sfm.statistics.jackknife import Blocks, jackknife

_NOISE_BLOCKS = 64  # so many give the noise to 9%, and their memory does not grow with the number of runs


def mean_of_each(means: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and its error, from each run's own real value and error along the first axis."""
    mean, from_spread = jackknife(np.asarray, Blocks(means, np.ones(len(means), int)))
    return mean, np.fmax(from_spread, np.linalg.norm(errors, axis=0) / len(errors))


def one_block_each(runs: Iterable[Blocks]) -> Blocks:
    """Return blocks that are the means of some runs. Their `noise` pools the deviations within each run."""
    means = []
    deviations = None
    weights = np.zeros(_NOISE_BLOCKS)
    dealt = 0
    for run in runs:
        means.append(run.mean)
        own = run.noise or run
        if deviations is None:
            deviations = np.zeros((_NOISE_BLOCKS, *means[0].shape), means[0].dtype)
        count = len(own.counts)
        places = (dealt + np.arange(count)) % _NOISE_BLOCKS  # the blocks are dealt out in turn, like cards
        dealt += count
        shares = own.weights / own.weights.sum()
        # Deviations from a run's own mean are smaller than those from the true one.
        enlarged = math.sqrt(count / max(count - 1, 1))
        np.add.at(deviations, places, enlarged * (own.sums / own.weights.sum() - np.multiply.outer(shares, own.mean)))
        np.add.at(weights, places, shares)
    sums = deviations + np.multiply.outer(weights, np.mean(means, axis=0))
    return Blocks(np.array(means), np.ones(len(means), int), noise=Blocks(sums, (weights > 0).astype(int), weights))
