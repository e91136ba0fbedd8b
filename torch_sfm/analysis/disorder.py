"""Averages over the realisations of disorder, from runs that differ only in its seed."""

import math
from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis.grouping import group, shared_observables
from torch_sfm.analysis.report import Section, Table, with_error
from torch_sfm.analysis.summary import Summary

_FEWEST_REALISATIONS = 8  # with fewer, the error is itself uncertain by more than a quarter


@dataclass(frozen=True)
class DisorderAverage:
    mean: float
    error: float  # from the spread, which holds each run's own noise too
    spread: float  # the standard deviation between the realisations
    noise: float  # the root mean square of the runs' own errors
    realisations: int


def _realisations(runs: list[Summary]) -> list[list[Summary]]:
    """Runs with the same seed of disorder are one realisation, whatever their own seeds are."""
    by_seed: dict[int, list[Summary]] = {}
    for run in runs:
        if run.run.model.disorder:
            by_seed.setdefault(run.run.model.disorder["seed"], []).append(run)
    return list(by_seed.values())


def _average(realisations: list[list[Summary]], name: str) -> DisorderAverage:
    means = [np.mean([run.observables[name].mean for run in runs]) for runs in realisations]
    noise = math.sqrt(np.mean([run.observables[name].error ** 2 for runs in realisations for run in runs]))
    spread = float(np.std(means, ddof=1))
    return DisorderAverage(float(np.mean(means)), spread / math.sqrt(len(means)), spread, noise, len(means))


def _spectra(realisations: list[list[Summary]]) -> dict[str, np.ndarray]:
    """The mean and the error of every array, under the names that they get in an HDF5 file."""
    every_run = [run.run for runs in realisations for run in runs]
    arrays: dict[str, np.ndarray] = {}
    for name in every_run[0].array_names:
        if all(name in run.array_names for run in every_run):
            means = np.array([np.mean([run.run.mean(name) for run in runs], axis=0) for runs in realisations])
            spread = means.real.std(axis=0, ddof=1)
            if np.iscomplexobj(means):
                spread = spread + 1j * means.imag.std(axis=0, ddof=1)
            arrays |= {f"{name}/mean": means.mean(axis=0), f"{name}/error": spread / math.sqrt(len(means))}
    return arrays


def add_disorder_averages(
    section: Section, summaries: list[Summary]
) -> tuple[dict[str, dict[str, DisorderAverage]], dict[str, dict[str, np.ndarray]]]:
    """Average each model that has two realisations or more, and add that to the report. Returns numbers and arrays."""
    numbers, arrays = {}, {}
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
