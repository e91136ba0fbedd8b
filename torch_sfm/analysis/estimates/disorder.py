"""Averages over the realisations of disorder, from runs that differ only in its seed."""

import math
from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis.estimates.grouping import group, shared_observables
from torch_sfm.analysis.report.page import Section, Table, with_error
from torch_sfm.analysis.report.summary import Summary

_FEWEST_REALISATIONS = 8  # with fewer, the error is itself uncertain by more than a quarter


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


def _realisations(runs: list[Summary]) -> list[list[Summary]]:
    """Sort runs by their realisation. Those with one seed of disorder belong together, whatever their run.seed is."""
    by_seed: dict[int, list[Summary]] = {}
    for run in runs:
        if run.run.model.disorder:
            by_seed.setdefault(run.run.model.disorder["seed"], []).append(run)
    return list(by_seed.values())


def _average(realisations: list[list[Summary]], name: str) -> DisorderAverage:
    means = []
    variances = []
    for runs in realisations:
        means.append(np.mean([run.observables[name].mean for run in runs]))
        variances += [run.observables[name].error ** 2 for run in runs]
    noise = math.sqrt(np.mean(variances))
    spread = float(np.std(means, ddof=1))
    return DisorderAverage(float(np.mean(means)), spread / math.sqrt(len(means)), spread, noise, len(means))


def _mean_array(runs: list[Summary], name: str) -> np.ndarray:
    """Return the mean of an array over the runs of one realisation."""
    return np.asarray(np.mean([run.run.mean(name) for run in runs], axis=0))


def _spectra(realisations: list[list[Summary]]) -> dict[str, np.ndarray]:
    """Return the mean and the error of every array, under the names that they get in an HDF5 file."""
    every_run = [run.run for runs in realisations for run in runs]
    arrays: dict[str, np.ndarray] = {}
    for name in every_run[0].array_names:
        if all(name in run.array_names for run in every_run):
            means = np.array([_mean_array(runs, name) for runs in realisations])
            spread = means.real.std(axis=0, ddof=1)
            if np.iscomplexobj(means):
                spread = spread + 1j * means.imag.std(axis=0, ddof=1)
            arrays |= {f"{name}/mean": means.mean(axis=0), f"{name}/error": spread / math.sqrt(len(means))}
    return arrays


def add_disorder_averages(
    section: Section, summaries: list[Summary]
) -> tuple[dict[str, dict[str, DisorderAverage]], dict[str, dict[str, np.ndarray]]]:
    """Average each model that has two realisations or more, and add that to the report's section.

    Return the averaged numbers and the averaged arrays, both by the model's label and then by name.
    """
    numbers = {}
    arrays = {}
    for label, runs in group(summaries, "disorder.seed").items():
        realisations = _realisations(runs)
        if len(realisations) < 2:
            continue
        numbers[label] = {name: _average(realisations, name) for name in shared_observables(runs)}
        arrays[label] = _spectra(realisations)
        rows = [
            [name, with_error(average.mean, average.error), f"{average.spread:.2g}", f"{average.noise:.2g}"]
            for name, average in numbers[label].items()
        ]
        header = ["", "value", "spread between them", "error of one run"]
        section.tables.append(Table(f"Average over {len(realisations)} realisations at {label}", header, rows))
        if len(realisations) < _FEWEST_REALISATIONS:
            section.warnings.append(
                f"{label}: the errors of an average over {len(realisations)} realisations are rough. "
                f"Scan model.disorder.seed over {_FEWEST_REALISATIONS} values or more"
            )
    return numbers, arrays
