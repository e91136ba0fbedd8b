"""Rank-normalised split R-hat: Vehtari et al., Bayesian Analysis 16, 667 (2021)."""

import math
from collections.abc import Sequence

import numpy as np

_SHORTEST_CHAIN = 8  # the halves of a shorter one have no useful variance
_NO_VARIANCE = 1e-20  # a variance below this is only rounding


def _variance_ratio(halves: np.ndarray) -> float:
    """Return √(variance of all rows together / variance within a row), for rows that are halves of chains."""
    from scipy import stats  # slow to import, and a run seldom needs it

    # Each value is replaced by the normal number of the same rank, so that long tails cannot hide a difference.
    ranks = stats.rankdata(halves).reshape(halves.shape)
    normal = stats.norm.ppf((ranks - 3 / 8) / (ranks.size + 1 / 4))  # 3/8 and 1/4 are Blom's offsets
    length = halves.shape[1]
    within = normal.var(axis=1, ddof=1).mean()
    between = normal.mean(axis=1).var(ddof=1)
    if within < _NO_VARIANCE:
        return math.inf if between > _NO_VARIANCE else 1.0
    return math.sqrt((length - 1) / length + between / within)


def r_hat(chains: Sequence[np.ndarray]) -> float:
    """Return R-hat, which is near 1 if the chains have all reached the same distribution, and larger if not.

    Each chain is cut in half, so that a drift within one chain shows too. The halves are compared both in where
    they lie and in how widely they spread, and the worse result is returned.

    Args:
        chains: One series of the same quantity for each chain. Longer series are thinned to the length of the
            shortest. Series of fewer than eight samples are left out, and the result is nan if none remains.
    """
    chains = [chain for chain in chains if len(chain) >= _SHORTEST_CHAIN]
    if not chains:
        return math.nan
    half_length = min(map(len, chains)) // 2
    thinned = []
    for chain in chains:
        evenly_spaced = np.linspace(0, len(chain) - 1, 2 * half_length).round().astype(int)
        thinned.append(chain[evenly_spaced])
    halves = np.reshape(thinned, (-1, half_length))
    in_location = _variance_ratio(halves)
    in_spread = _variance_ratio(np.abs(halves - np.median(halves)))
    return max(in_location, in_spread)
