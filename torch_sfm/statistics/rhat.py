"""Rank-normalised split R-hat: Vehtari et al., Bayesian Analysis 16, 667 (2021)."""

import math
from collections.abc import Sequence

import numpy as np

from torch_sfm.statistics.autocorrelation import real_chains

_SHORTEST_CHAIN = 8  # the halves of a shorter one have no useful variance
_NO_VARIANCE = 1e-20  # a variance below this is only rounding


def _variance_ratio(values: np.ndarray, lengths: np.ndarray) -> float:
    """Return √(variance of all / variance within a half), for halves of chains of these lengths, laid end to end."""
    from scipy import stats  # slow to import, and a run seldom needs it

    # Each value is replaced by the normal number of the same rank, so that long tails cannot hide a difference.
    normal = stats.norm.ppf((stats.rankdata(values) - 3 / 8) / (len(values) + 1 / 4))  # with Blom's offsets
    halves = np.split(normal, np.cumsum(lengths)[:-1])
    # Each half counts by its length, so that the noisy mean of a short chain raises no alarm.
    length = lengths.mean()
    within = np.average([half.var(ddof=1) for half in halves], weights=lengths)
    between = lengths @ (np.array([half.mean() for half in halves]) - normal.mean()) ** 2 / length / (len(halves) - 1)
    if within < _NO_VARIANCE:
        return math.inf if between > _NO_VARIANCE else 1.0
    return math.sqrt((length - 1) / length + between / within)


def r_hat(chains: Sequence[np.ndarray]) -> float:
    """Return R-hat, which is near 1 if the chains have all reached the same distribution, and larger if not.

    Each chain is cut in half, so that a drift within one chain shows too. The halves are compared both in where
    they lie and in how widely they spread, and the worse result is returned.

    Args:
        chains: One series of the same quantity for each chain, of any lengths. Series of fewer than eight samples
            are left out, and the result is nan if none remains.
    """
    long_enough = [chain for chain in real_chains(chains) if len(chain) >= _SHORTEST_CHAIN]
    if not long_enough:
        return math.nan
    values = np.concatenate(long_enough)
    lengths = np.array([len(half) for chain in long_enough for half in np.array_split(chain, 2)])
    in_location = _variance_ratio(values, lengths)
    in_spread = _variance_ratio(np.abs(values - np.median(values)), lengths)
    return max(in_location, in_spread)
