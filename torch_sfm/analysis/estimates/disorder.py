"""Averages over the realisations of disorder, from runs that differ only in its seed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis.estimates.ensemble import Ensemble, column, shared_observables
from torch_sfm.analysis.estimates.grouping import by_value


@dataclass(frozen=True)
class DisorderAverage:
    """One number, averaged over the realisations of disorder.

    Args:
        mean: The mean over the realisations.
        error: Its standard error. This comes from `spread` alone, which already includes each run's own noise.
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
    count = len(by_value(runs, "disorder.seed"))
    averages = {}
    for name in shared_observables(runs):
        mean, error = observables[name].mean, observables[name].error
        noise = math.sqrt(np.mean(column(runs, name)[1] ** 2))
        averages[name] = DisorderAverage(mean, error, error * math.sqrt(count), noise, count)
    return averages
