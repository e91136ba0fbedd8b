"""Today's defaults against those of an earlier release or commit."""

import math
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from torch_sfm.analysis import InverseChi, summarize
from torch_sfm.analysis.fits.exponents import PowerLaw
from torch_sfm.benchmark.chains import ONLY_SLOWEST, Bench, Counts, run_main_recipe
from torch_sfm.benchmark.timing import Measured, in_turns, with_ratio
from torch_sfm.errors import require
from torch_sfm.recipe import load_recipe

_QUIET = ("run.threads=1", "run.tensorboard=false", "run.progress=false")


@dataclass(frozen=True)
class Plan:
    """The chains of one case. Each pair holds the value for an installed release, then that for a source tree."""

    warmups: tuple[int, int]
    samples: tuple[int, ...]  # 100 τ_int or more, but for the costly cases C and W
    turn: int  # the trajectories that are timed at a stretch; any 19 hold one with the adaptive force
    seeds: int = 1  # each tunes itself anew; close to order, the estimates of τ_int scatter by a third between them


_PLANS = {
    "A": Plan(warmups=(300, 100), samples=(2000, 1500), turn=19, seeds=6),
    "B": Plan(warmups=(300, 100), samples=(3200, 1500), turn=19, seeds=6),
    "C": Plan(warmups=(200, 60), samples=(1000, 250), turn=1),
    "D": Plan(warmups=(300, 100), samples=(1500, 1500), turn=19, seeds=12),
    "S": Plan(warmups=(300, 100), samples=(4000, 4000), turn=95, seeds=4),
    "W": Plan(warmups=(60, 40), samples=(6, 6), turn=2),
}
# The main job is case B with all of its observables. Its turn holds whole intervals of each of them.
_MAIN_JOB = Plan(warmups=(300, 100), samples=(3200, 1600), turn=32, seeds=4)
_QUICK_PLAN = Plan(warmups=(30, 30), samples=(200, 200), turn=4)
_FEWEST_SAMPLES = 20  # that give any τ_int


def _as_asked(bench: Bench, plan: Plan) -> Plan:
    """Return the plan with chains that are no longer than the command line allows."""
    plan = _QUICK_PLAN if bench.quick else plan
    return replace(plan, samples=tuple(min(samples, bench.max_samples) for samples in plan.samples))


def _pythons(bench: Bench) -> dict[str, list[str]]:
    """Return the commands that start a Python with the baseline's package, and with today's."""
    if os.path.isdir(bench.baseline):
        path = os.pathsep.join(filter(None, [bench.baseline, os.environ.get("PYTHONPATH")]))
        return {"baseline": ["env", f"PYTHONPATH={path}", sys.executable], "today": [sys.executable]}
    return {"baseline": [bench.baseline, "-E"], "today": [sys.executable]}  # with -E, PYTHONPATH cannot lead to today's


def _sample(bench: Bench, name: str, plan: Plan, overrides: Sequence[str]) -> list[list[Counts]]:
    """Run a plan's chains, or what is left of them. Return those of the baseline, and then today's."""
    programs = []
    for label, python in _pythons(bench).items():
        is_tree = label == "today" or os.path.isdir(bench.baseline)
        lengths = f"run.warmup={plan.warmups[is_tree]}", f"run.samples={plan.samples[is_tree]}"
        runs = []
        for seed in range(1, plan.seeds + 1):
            folder = (bench.folder / label / f"{name}-{seed}").resolve()
            folder.mkdir(parents=True, exist_ok=True)
            run_main_recipe(python, folder, [*overrides, *_QUIET, *lengths, f"run.seed={seed}"])
            runs.append(Counts(load_recipe(folder / "recipe.yaml"), summarize(folder)))
        programs.append(runs)
    return programs


def _over_seeds(values: Sequence[Measured]) -> Measured:
    """Return the mean of the chains' values. Its error is from their own errors, or their scatter if that is more."""
    mean = Measured.mean_of([each.value for each in values])
    own_error = math.hypot(*(each.error for each in values)) / len(values)
    return Measured(mean.value, max(own_error, mean.error) if len(values) > 1 else own_error)


def _next_turn(worker: subprocess.Popen[str]) -> float:
    """Let a process that runs worker.py take a turn, and return its seconds per force."""
    assert worker.stdin is not None and worker.stdout is not None
    print(file=worker.stdin, flush=True)
    answer = worker.stdout.readline()
    require(bool(answer), "a process that was being timed stopped, for the reason above")
    return float(answer)


def _time_and_memory(bench: Bench, programs: list[list[Counts]], turn: int) -> tuple[list[Measured], list[Measured]]:
    """Return the seconds per trajectory and the peak gigabytes of each program, in a process of its own.

    They take turns, of `turn` trajectories each. The first chain is timed, and all chains give the number of forces.
    """
    script = Path(__file__).with_name("worker.py").read_text()
    with ExitStack() as stack:
        workers = []
        for python, runs in zip(_pythons(bench).values(), programs, strict=True):
            folder = runs[0].summary.run.folder
            command = [*python, "-c", script, str(folder), str(turn)]
            pipe = subprocess.PIPE
            workers.append(
                stack.enter_context(subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True))
            )
        times = in_turns((partial(_next_turn, worker) for worker in workers), bench.rounds)
        memories = [Measured(float(worker.communicate()[0]) / 1e9) for worker in workers]
    forces = [_over_seeds([Measured(run.forces) for run in runs]) for runs in programs]
    return [time * count for time, count in zip(times, forces, strict=True)], memories


def _z_delta_variance(run: Counts) -> Measured:
    """Return the squared error of zΔ times the number of samples, which does not depend on the run's length."""
    error = PowerLaw(InverseChi(run.summary), "z_delta").exponent.error
    blocks = len(run.summary.blocks("identity_virial").counts)
    relative_error = (2 / (blocks - 1)) ** 0.5  # of a variance that is estimated from so many blocks
    return Measured(1, relative_error) * error**2 * run.summary.run.samples


def _case_rows(bench: Bench, name: str) -> list[list[object]]:
    """Return the table's rows for one case, in which only the slowest quantities are measured."""
    plan = _as_asked(bench, _PLANS[name])
    programs = _sample(bench, name, plan, [*bench.case(name).overrides, *ONLY_SLOWEST])
    times, memories = _time_and_memory(bench, programs, plan.turn)
    rows: list[list[object]] = [
        [f"{name}: samples", *(sum(run.summary.run.samples for run in runs) for runs in programs), ""],
        [f"{name}: peak memory, GB", *with_ratio(*memories)],
        [f"{name}: seconds per trajectory", *with_ratio(*times)],
    ]
    if min(plan.samples) >= _FEWEST_SAMPLES:
        taus = [_over_seeds([run.tau_int for run in runs]) for runs in programs]
        rows.append([f"{name}: tau_int", *with_ratio(*taus)])
        rows.append([f"{name}: seconds per effective sample", *with_ratio(taus[0] * times[0], taus[1] * times[1])])
    return rows


def _main_job_rows(bench: Bench) -> list[list[object]]:
    """Return the table's rows for the main job."""
    plan = _as_asked(bench, _MAIN_JOB)
    programs = _sample(bench, "main", plan, bench.case("B").overrides)
    times, _ = _time_and_memory(bench, programs, _MAIN_JOB.turn)
    rows: list[list[object]] = [["main job: seconds per sample", *with_ratio(*times)]]
    if min(plan.samples) >= min(_MAIN_JOB.samples):  # a shorter run is too little for a fit
        variances = [_over_seeds([_z_delta_variance(run) for run in runs]) for runs in programs]
        costs = [variance * time / 0.01**2 for variance, time in zip(variances, times, strict=True)]
        rows.append(["main job: seconds to zΔ ± 0.01", *with_ratio(*costs)])
    return rows


def release(bench: Bench) -> None:
    """Seconds per effective sample and memory in each case, and the time to a given error of zΔ in the main job."""
    rows = [row for name in bench.cases for row in _case_rows(bench, name)]
    if "B" in bench.cases:
        rows += _main_job_rows(bench)
    bench.report("release", f"Against {bench.baseline}, on one thread", ["", "baseline", "today", "ratio"], rows)
