"""Averages over the realisations of disorder, from runs that differ only in its seed."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from torch_sfm.analysis.estimates.ensemble import Ensemble, OverDisorder, column, shared_observables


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


def disorder_averages(average: OverDisorder) -> dict[str, DisorderAverage]:
    """Return each number of an average, beside the two things that its error comes from."""
    averages = {}
    for name in shared_observables(average.parts):
        found = average.observables[name]
        means, errors = column(average.parts, name)
        spread, noise = float(means.std(ddof=1)), math.sqrt(np.mean(errors**2))
        averages[name] = DisorderAverage(found.mean, found.error, spread, noise, len(means))
    return averages


def without_seed(ensemble: Ensemble) -> Ensemble:
    """Return one realisation under the label of the average, so that it is grouped with all the others."""
    anonymous = copy.copy(ensemble)
    anonymous.specification = replace(ensemble.specification, is_averaged=True)
    return anonymous
