"""Rank-normalised split R-hat: Vehtari et al., Bayesian Analysis 16, 667 (2021)."""

import math
from collections.abc import Sequence

import numpy as np


def _variance_ratio(halves: np.ndarray) -> float:
    from scipy import stats  # slow to import, and a run seldom needs it

    ranks = stats.rankdata(halves).reshape(halves.shape)
    normal = stats.norm.ppf((ranks - 3 / 8) / (ranks.size + 1 / 4))
    length = halves.shape[1]
    within, between = normal.var(axis=1, ddof=1).mean(), normal.mean(axis=1).var(ddof=1)
    if within < 1e-20:
        return math.inf if between > 1e-20 else 1.0
    return math.sqrt((length - 1) / length + between / within)


def r_hat(chains: Sequence[np.ndarray]) -> float:
    """Near 1 if the chains agree in both location and spread. Longer chains are thinned to the shortest."""
    chains = [chain for chain in chains if len(chain) >= 8]
    if not chains:
        return math.nan
    length = min(map(len, chains)) // 2 * 2
    thinned = [chain[np.linspace(0, len(chain) - 1, length).round().astype(int)] for chain in chains]
    halves = np.reshape(thinned, (-1, length // 2))
    return max(_variance_ratio(halves), _variance_ratio(np.abs(halves - np.median(halves))))
