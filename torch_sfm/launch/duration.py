"""An estimate of how long a run will take on this machine, from a short trial."""

import copy
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_sfm.chain import Chain, Observable
from torch_sfm.lattice.fourier import SPACETIME
from torch_sfm.launch.resources import threads_for
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.monitor.target import expected_samples
from torch_sfm.recipe import Recipe
from torch_sfm.samplers import HMC
from torch_sfm.theory.mean_field import mean_field
from torch_sfm.theory.one_loop import critical_precision
from torch_sfm.tuners.length import TRAJECTORIES_PER_STEP

METHOD = """\
A heat bath, a force, an energy and each observable were timed here, on a one-loop field with L up to 20, and scaled to
each lattice. The forces in a trajectory were guessed from the solver's iterations. Expect the time to be right within a
factor of two with the default sampler, and less well with others."""

_LARGEST_TRIAL = 20  # L; a trial then takes about a second at β = 20
_CACHE_POWER = 0.4  # of L: the kernel is 1.8 times slower for each site at L = 80 than at 20
_THREAD_POWER = 0.65  # two threads are 1.57 times as fast as one

# The forces in a trajectory, fitted to tuned chains from β = 10 to 80, up to twice the paper's g and up to L = 80.
_FEWEST_FORCES = 3
_EASY_ITERATIONS = 15  # of a force; up to these, the fewest forces are enough
_ITERATION_POWER = 1.4  # what makes the solves harder also makes the action stiffer
_USUAL_SITES = 80_000
_VOLUME_POWER = 0.12
_FORCES_OF_ACTIONS = {"schur": 5.0, "paper": 14.0}  # on the usual lattice; their iterations say little of it
_NUTS_FACTOR = 2.5  # it builds longer trajectories, and takes an energy at every step
_SECONDS_OF_BOOKKEEPING = 0.003  # for each trajectory: random numbers, averages and files


@dataclass(frozen=True)
class _Trial:
    """The seconds that each part took, on a lattice of `sites` sites."""

    ends: float  # the heat bath and the energy
    force: float
    iterations: int  # of that force
    measurements: float  # for each sample
    sites: int
    size: int
    threads: int


def _typical_field(model: SpinFermionModel) -> Tensor:
    """Draw a field from the one-loop Gaussian around the mean field. The solves are then as hard as in equilibrium."""
    generator = torch.Generator(model.device).manual_seed(0)
    noise = torch.randn(model.field_shape, generator=generator, dtype=torch.float64, device=model.device)
    modes = torch.fft.fftn(noise, dim=SPACETIME) / critical_precision(model).sqrt()
    modes[:, 0, 0, 0] = 0
    phi = torch.fft.ifftn(modes, dim=SPACETIME).real.contiguous()
    phi[0] += mean_field(model)
    return phi


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _time_parts(chain: Chain) -> _Trial | None:
    sampler = chain.sampler
    if not isinstance(sampler, HMC):
        return None
    phi = _typical_field(chain.model)
    potential = sampler.potential
    q = sampler.metric.coordinates(phi)
    potential.refresh(q, phi, chain.generator(sampler))  # the first calls also make tables, and are not timed
    potential.gradient(q)
    ends = _seconds(lambda: (potential.refresh(q, phi, chain.generator(sampler)), potential.energy(q, phi)))
    before = sampler.action.iterations
    force = _seconds(lambda: potential.gradient(q))
    iterations = sampler.action.iterations - before
    observables = [callback for callback in chain.callbacks if isinstance(callback, Observable)]
    measurements = sum(_seconds(lambda each=each: each.measure(chain, phi)) / each.every for each in observables)  # type: ignore[misc]
    sites = math.prod(chain.model.lattice_shape)
    return _Trial(ends, force, iterations, measurements, sites, chain.model.L, torch.get_num_threads())


class Estimator:
    """Estimates the seconds of runs. Points of a scan that differ only in r, L or a seed share one trial.

    Args:
        local_ranks: How many ranks share this machine's cores.
    """

    def __init__(self, local_ranks: int) -> None:
        self._local_ranks = local_ranks
        self._trials: dict[str, _Trial | None] = {}

    def _trial(self, recipe: Recipe, device: torch.device) -> _Trial | None:
        small = copy.deepcopy(recipe)
        model = small.settings["model"]
        if model["L"] > _LARGEST_TRIAL and "name" not in model:  # a user's own class may be tied to its size
            model["L"] = _LARGEST_TRIAL
            for name in filter(model.get, MAP_KEYS):
                model[name] = [row[:_LARGEST_TRIAL] for row in model[name][:_LARGEST_TRIAL]]
        shared = {key: value for key, value in model.items() if key not in ("r", "disorder")}
        key = json.dumps([shared, small.settings["sampler"], small.settings["observables"], small.run.precision])
        if key not in self._trials:
            torch.set_num_threads(threads_for(small, self._local_ranks))
            with torch.no_grad():
                self._trials[key] = _time_parts(small.chain(device=device))
        return self._trials[key]

    def seconds(self, recipe: Recipe, device: torch.device, chains: int) -> float:
        """Return the time of one of the run's `chains` from its start, or nan for a sampler that is not HMC."""
        trial = self._trial(recipe, device)
        if trial is None:
            return math.nan
        size = recipe.settings["model"]["L"]
        sites = trial.sites * (size / trial.size) ** 2
        scale = (size / trial.size) ** (2 + _CACHE_POWER)
        scale /= (threads_for(recipe, self._local_ranks) / trial.threads) ** _THREAD_POWER

        sampler = recipe.settings["sampler"]
        action = sampler.get("action", {}).get("name")
        hardness = trial.iterations / _EASY_ITERATIONS if action == "filtered" else 1
        forces = _FORCES_OF_ACTIONS.get(action, _FEWEST_FORCES * hardness**_ITERATION_POWER)
        forces = max(forces * (sites / _USUAL_SITES) ** _VOLUME_POWER, _FEWEST_FORCES)
        if sampler["name"] == "nuts":
            forces *= _NUTS_FACTOR

        def trajectory(step: int) -> float:
            """The length tuner lets a trajectory grow only slowly, which limits the forces of a hard model."""
            affordable = _FEWEST_FORCES * (1 + step / TRAJECTORIES_PER_STEP) if action == "filtered" else math.inf
            return scale * (trial.ends + min(forces, affordable) * trial.force) + _SECONDS_OF_BOOKKEEPING

        run = recipe.run
        samples = expected_samples(run.samples, run.effective_samples and run.effective_samples / chains)
        warmup = run.warmup * trajectory(run.warmup // 2)
        return warmup + samples * (trajectory(run.warmup) + scale * trial.measurements)


def shared_out(seconds: list[float], ranks: int) -> float:
    """The time of a scan whose ranks each take the next point, costliest first."""
    busy = [0.0] * ranks
    for point in sorted(seconds, reverse=True):
        busy[busy.index(min(busy))] += point
    return max(busy)
