"""Today's defaults against those of an earlier release or commit."""

import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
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
    samples: tuple[int, int]  # 100 τ_int or more, but for the costly cases C and W
    turn: int  # the trajectories that are timed at a stretch; any 19 hold one with the adaptive force


_PLANS = {
    "A": Plan(warmups=(300, 100), samples=(2000, 1500), turn=19),
    "B": Plan(warmups=(300, 100), samples=(3200, 1600), turn=19),
    "C": Plan(warmups=(200, 60), samples=(1000, 250), turn=1),
    "D": Plan(warmups=(300, 100), samples=(1000, 1000), turn=19),
    "S": Plan(warmups=(300, 100), samples=(4000, 4000), turn=95),
    "W": Plan(warmups=(60, 40), samples=(6, 6), turn=2),
}
_FEWEST_SAMPLES = 20  # that give any τ_int
_QUICK_PLAN = Plan(warmups=(30, 30), samples=(200, 200), turn=4)

# The main job is case B with all of its observables. A turn of this length holds whole intervals of each of them.
_MAIN_JOB_TURN = 32


def _pythons(bench: Bench) -> dict[str, list[str]]:
    """Return the commands that start a Python with the baseline's package, and with today's."""
    if os.path.isdir(bench.baseline):
        path = os.pathsep.join(filter(None, [bench.baseline, os.environ.get("PYTHONPATH")]))
        return {"baseline": ["env", f"PYTHONPATH={path}", sys.executable], "today": [sys.executable]}
    return {"baseline": [bench.baseline, "-E"], "today": [sys.executable]}  # with -E, PYTHONPATH cannot lead to today's


def _sample(bench: Bench, name: str) -> list[Counts]:
    """Run both chains of a case, or what is left of them. Case B is the main job, with all of its observables."""
    plan = _QUICK_PLAN if bench.quick else _PLANS[name]
    settings = [*bench.case(name).overrides, *(() if name == "B" else ONLY_SLOWEST), *_QUIET]
    runs = []
    for label, python in _pythons(bench).items():
        is_tree = label == "today" or os.path.isdir(bench.baseline)
        lengths = f"run.warmup={plan.warmups[is_tree]}", f"run.samples={min(plan.samples[is_tree], bench.max_samples)}"
        folder = (bench.folder / label / name).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        run_main_recipe(python, folder, [*settings, *lengths])
        runs.append(Counts(load_recipe(folder / "recipe.yaml"), summarize(folder)))
    return runs


def _next_turn(worker: subprocess.Popen[str]) -> float:
    """Let a process that runs worker.py take a turn, and return its seconds per force."""
    assert worker.stdin is not None and worker.stdout is not None
    print(file=worker.stdin, flush=True)
    answer = worker.stdout.readline()
    require(bool(answer), "a process that was being timed stopped, for the reason above")
    return float(answer)


def _time_and_memory(
    bench: Bench, runs: list[Counts], overrides: Sequence[str], turn: int
) -> tuple[list[Measured], list[Measured]]:
    """Return the seconds per trajectory and the peak gigabytes of each run's program, in a process of its own.

    They take turns, of `turn` trajectories each.
    """
    script = Path(__file__).with_name("worker.py").read_text()
    with ExitStack() as stack:
        workers = []
        for python, folder in zip(_pythons(bench).values(), (run.summary.run.folder for run in runs), strict=True):
            command = [*python, "-c", script, str(folder), str(turn), *overrides]
            pipe = subprocess.PIPE
            workers.append(
                stack.enter_context(subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True))
            )
        times = in_turns((partial(_next_turn, worker) for worker in workers), bench.rounds)
        memories = [Measured(float(worker.communicate()[0]) / 1e9) for worker in workers]
    return [time * run.forces for run, time in zip(runs, times, strict=True)], memories


def _z_delta_variance(run: Counts) -> Measured:
    """Return the squared error of zΔ times the number of samples, which does not depend on the run's length."""
    error = PowerLaw(InverseChi(run.summary), "z_delta").exponent.error
    blocks = len(run.summary.blocks("identity_virial").counts)
    relative_error = (2 / (blocks - 1)) ** 0.5  # of a variance that is estimated from so many blocks
    return Measured(1, relative_error) * error**2 * run.summary.run.samples


def release(bench: Bench) -> None:
    """Seconds per effective sample and memory in each case, and the time to a given error of zΔ in the main job."""
    rows = []
    for name in bench.cases:
        runs = _sample(bench, name)
        times, memories = _time_and_memory(
            bench, runs, ONLY_SLOWEST, (_QUICK_PLAN if bench.quick else _PLANS[name]).turn
        )
        rows.append([f"{name}: samples", *(run.summary.run.samples for run in runs), ""])
        rows.append([f"{name}: peak memory, GB", *with_ratio(*memories)])
        rows.append([f"{name}: seconds per trajectory", *with_ratio(*times)])
        if runs[1].summary.run.samples >= _FEWEST_SAMPLES:
            taus = [run.tau_int for run in runs]
            rows.append([f"{name}: tau_int", *with_ratio(*taus)])
            rows.append([f"{name}: seconds per effective sample", *with_ratio(taus[0] * times[0], taus[1] * times[1])])
        if name != "B":
            continue
        times, _ = _time_and_memory(bench, runs, [], _MAIN_JOB_TURN)
        rows.append(["main job: seconds per sample", *with_ratio(*times)])
        if runs[1].summary.run.samples >= _PLANS[name].samples[1]:  # a shorter run is too little for a fit
            costs = [_z_delta_variance(run) * time / 0.01**2 for run, time in zip(runs, times, strict=True)]
            rows.append(["main job: seconds to zΔ ± 0.01", *with_ratio(*costs)])
    bench.report("release", f"Against {bench.baseline}, on one thread", ["", "baseline", "today", "ratio"], rows)
