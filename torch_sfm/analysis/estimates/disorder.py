"""Averages over the realisations of disorder, from runs that differ only in its seed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis.estimates.ensemble import EachAlike, Ensemble, column, shared_observables
from torch_sfm.analysis.estimates.grouping import by_value


@dataclass(frozen=True)
class DisorderAverage:
    """One number, averaged over the realisations of disorder.

    Args:
        mean: The mean over the realisations.
        error: Its standard error. This comes from `spread`, which includes each run's own noise, or from `noise` if
            that is larger.
        spread: The standard deviation between the realisations.
        noise: The root mean square of the runs' own errors.
        realisations: How many there are.
    """

    mean: float
    error: float
    spread: float
    noise: float
    realisations: int


def disorder_averages(runs: Sequence[Ensemble]) -> dict[str, DisorderAverage]:
    """Return each number of `Ensemble.over_disorder`, beside the two things that its error comes from."""
    observables = Ensemble.over_disorder(runs).observables
    realisations = list(map(EachAlike, by_value(runs, "disorder.seed").values()))
    averages = {}
    for name in shared_observables(runs):
        means, errors = column(realisations, name)
        spread, noise = float(means.std(ddof=1)), math.sqrt(np.mean(errors**2))
        averages[name] = DisorderAverage(observables[name].mean, observables[name].error, spread, noise, len(means))
    return averages
