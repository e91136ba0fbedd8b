"""Today's defaults against those of an earlier release, which is installed beside this one."""

import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from torch_sfm.analysis import InverseChi, Summary, summarize
from torch_sfm.analysis.fits.exponents import PowerLaw
from torch_sfm.benchmark.chains import ONLY_SLOWEST, Bench, run_main_recipe, slowest_tau
from torch_sfm.benchmark.timing import Measured, in_turns, with_ratio
from torch_sfm.errors import require

_QUIET = ("run.threads=1", "run.tensorboard=false", "run.progress=false")


@dataclass(frozen=True)
class Plan:
    """The chains of one case. Each pair holds the baseline's value, then today's."""

    warmups: tuple[int, int]
    samples: tuple[int, int]  # 100 τ_int or more, except in case C, whose order parameter neither chain equilibrates
    turn: int  # the trajectories that are timed at a stretch


_PLANS = {
    "A": Plan(warmups=(300, 100), samples=(2000, 1500), turn=16),
    "B": Plan(warmups=(300, 100), samples=(3200, 1600), turn=8),
    "C": Plan(warmups=(200, 60), samples=(1000, 250), turn=1),
}
_QUICK_PLAN = Plan(warmups=(30, 30), samples=(200, 200), turn=4)

# The main job is case B with all of its observables. A turn of this length holds whole intervals of each of them.
_MAIN_JOB_TURN = 32


@dataclass(frozen=True)
class Side:
    """A stored run, and the Python that made it."""

    python: str
    folder: Path
    summary: Summary


def _sample(bench: Bench, name: str) -> list[Side]:
    """Run both chains of a case, or what is left of them. Case B is the main job, with all of its observables."""
    assert bench.baseline is not None
    plan = _QUICK_PLAN if bench.quick else _PLANS[name]
    observables = () if name == "B" else ONLY_SLOWEST
    sides = []
    pythons = {"baseline": bench.baseline, "today": sys.executable}
    for (label, python), warmup, samples in zip(pythons.items(), plan.warmups, plan.samples, strict=True):
        folder = (bench.folder / label / name).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        settings = [*bench.case(name).overrides, *observables, *_QUIET]
        run_main_recipe([python], folder, [*settings, f"run.warmup={warmup}", f"run.samples={samples}"])
        sides.append(Side(python, folder, summarize(folder)))
    return sides


def _next_turn(worker: subprocess.Popen[str]) -> float:
    """Let a process that runs worker.py take a turn, and return its seconds per force."""
    assert worker.stdin is not None and worker.stdout is not None
    print(file=worker.stdin, flush=True)
    answer = worker.stdout.readline()
    require(bool(answer), "a process that was being timed stopped, for the reason above")
    return float(answer)


def _seconds_per_trajectory(bench: Bench, sides: list[Side], overrides: Sequence[str], turn: int) -> list[Measured]:
    """Time each side in a process of its own, for `turn` trajectories at a stretch."""
    script = Path(__file__).with_name("worker.py").read_text()
    with ExitStack() as stack:
        timers = []
        for side in sides:
            command = [side.python, "-c", script, str(side.folder), str(turn), *overrides]
            pipe = subprocess.PIPE
            worker = stack.enter_context(subprocess.Popen(command, cwd=side.folder, stdin=pipe, stdout=pipe, text=True))
            timers.append(partial(_next_turn, worker))
        times = in_turns(timers, bench.rounds)
    return [time * side.summary.sampler["forces"] for side, time in zip(sides, times, strict=True)]


def _z_delta_variance(side: Side) -> Measured:
    """Return the squared error of zΔ times the number of samples, which does not depend on the run's length."""
    error = PowerLaw(InverseChi(side.summary), "z_delta").exponent.error
    blocks = len(side.summary.blocks("identity_virial").counts)
    relative_error = (2 / (blocks - 1)) ** 0.5  # of a variance that is estimated from so many blocks
    return Measured(1, relative_error) * error**2 * side.summary.run.samples


def _row(name: str, pair: Sequence[Measured]) -> list[object]:
    return [name, *with_ratio(*pair)]


def release(bench: Bench) -> None:
    """Seconds per effective sample in cases A, B and C, and the time to a given error of zΔ in the main job."""
    rows = []
    for name, plan in _PLANS.items():
        sides = _sample(bench, name)
        times = _seconds_per_trajectory(bench, sides, ONLY_SLOWEST, plan.turn)
        taus = [slowest_tau(side.summary) for side in sides]
        rows.append([f"{name}: samples", *(side.summary.run.samples for side in sides), ""])
        rows.append(_row(f"{name}: tau_int", taus))
        rows.append(_row(f"{name}: seconds per trajectory", times))
        rows.append(_row(f"{name}: seconds per effective sample", [a * b for a, b in zip(taus, times, strict=True)]))
        if name == "B" and not bench.quick:  # a tiny lattice has too few momenta for a fit
            times = _seconds_per_trajectory(bench, sides, [], _MAIN_JOB_TURN)
            costs = [_z_delta_variance(side) * time for side, time in zip(sides, times, strict=True)]
            rows.append(_row("main job: seconds per sample", times))
            rows.append(_row("main job: seconds to zΔ ± 0.01", [cost / 0.01**2 for cost in costs]))
    bench.report("release", "Against an earlier release, on one thread", ["", "baseline", "today", "ratio"], rows)
