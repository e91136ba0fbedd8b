"""An estimate of how long a run will take on this machine, from a short trial."""

import copy
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch

from torch_sfm.chain import Observable
from torch_sfm.launch.start import Launch
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.monitor.forecast import expected_samples
from torch_sfm.recipe.scan import VOLUME_POWER
from torch_sfm.recipe.schema import NAMING_DEFAULTS, Recipe
from torch_sfm.storage.folder import IN_MEMORY

_LARGEST_TRIAL = 12  # sites along each axis; on fewer, Python's overhead would be timed and scaled up
_TRIAL_WARMUP = 20  # trajectories; they bring the field, and with it the solves, near equilibrium
_TIMED_TRAJECTORIES = 4
_GUESSED_SAMPLES = 1000  # of a run with run.until, whose length only its samples can tell

METHOD = f"""\
After a warm-up of {_TRIAL_WARMUP}, {_TIMED_TRAJECTORIES} trajectories and each observable were timed here, and scaled
to each lattice. The trial has at most {_LARGEST_TRIAL} sites along each axis, unless the model has code of your own.
This is rough: at strong coupling a full warm-up finds longer trajectories, which can take several
times as long, and a large lattice may gain more from threads. `torch-sfm status` gives the true pace.
A run with run.until is counted with {_GUESSED_SAMPLES} samples."""


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _trial_of(recipe: Recipe) -> Recipe:
    """Return the recipe with a short warm-up, no samples and no folder, on a lattice that is small enough."""
    trial = copy.deepcopy(recipe)
    trial.run = replace(trial.run, warmup=_TRIAL_WARMUP, samples=0)
    trial.move_to(IN_MEMORY)
    model = trial.settings["model"]
    if "name" not in model and not model["terms"]:  # a user's own code may be tied to its size
        model["L"], model["Ly"] = (min(size, _LARGEST_TRIAL) for size in recipe.lattice.sizes)
        for name in filter(model.get, MAP_KEYS):
            model[name] = [row[:_LARGEST_TRIAL] for row in model[name][:_LARGEST_TRIAL]]
    return trial


@contextmanager
def _without_news() -> Iterator[None]:
    """Log only warnings. What a trial tells, such as its tuned r, would be taken for a result of the real lattice."""
    log = logging.getLogger("torch_sfm")
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


def _time_trial(launch: Launch) -> tuple[float, float]:
    """Return the seconds of one trajectory, and the mean seconds of one sample's measurements."""
    with _without_news(), launch.chain() as chain, torch.no_grad():
        chain.run()
        steps = sum(_seconds(partial(chain.sampler.step, chain)) for _ in range(_TIMED_TRAJECTORIES))
        observables = [callback for callback in chain.callbacks if isinstance(callback, Observable)]
        measurements = sum(_seconds(partial(each.measure, chain, chain.state.phi)) / each.every for each in observables)
    return steps / _TIMED_TRAJECTORIES, measurements


def estimate_seconds(launches: list[Launch], chains: int) -> list[float]:
    """Return for each launch the time of one of its `chains`. Those that differ only in r or disorder share a trial."""
    trials: dict[str, tuple[float, float]] = {}
    times = []
    for launch in launches:
        run, trial = launch.recipe.run, _trial_of(launch.recipe)
        key = trial.specification.short_hash(NAMING_DEFAULTS, skip=("model.r", "model.disorder", "run.seed"))
        if key not in trials:
            trials[key] = _time_trial(Launch(trial, launch.place))
        trajectory, measurements = trials[key]
        growth = launch.recipe.lattice.volume / trial.lattice.volume
        samples = expected_samples(
            min(run.samples, _GUESSED_SAMPLES) if run.until else run.samples,
            run.effective_samples and run.effective_samples / chains,
        )
        times.append((run.warmup + samples) * trajectory * growth**VOLUME_POWER + samples * measurements * growth)
    return times


def shared_out(seconds: list[float], ranks: int) -> float:
    """The time of a scan whose ranks each take the next point, costliest first."""
    busy = [0.0] * ranks
    for point in sorted(seconds, reverse=True):
        busy[busy.index(min(busy))] += point
    return max(busy)
