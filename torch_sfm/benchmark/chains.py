"""What all studies share: the models to run, chains that are kept on disk, and tables.

The cost of an effective sample is a count of forces, times the seconds per force. The count needs a long chain, but
is the same on every machine, so that chain is stored and reused. The seconds are timed afresh, on a few trajectories.
"""

import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch

from torch_sfm.analysis import Summary, summarize
from torch_sfm.benchmark.timing import Measured, Timer, in_turns, seconds, seconds_per_force, with_ratio
from torch_sfm.chain import Chain
from torch_sfm.errors import require
from torch_sfm.io import recorders
from torch_sfm.observables.order_parameter import SLOWEST
from torch_sfm.recipe import Recipe, load_recipe
from torch_sfm.storage.checkpoints import adopt_field_and_tuning
from torch_sfm.storage.files import write_result

# Overrides that leave only the four slowest quantities to be measured.
ONLY_SLOWEST = tuple(
    f"observables.{name}=off" for name in ("susceptibility", "identity", "green", "superfluid_density")
)


@dataclass(frozen=True)
class Case:
    """A model to time: its bands, its size, its β, and any `more` overrides of the recipe."""

    bands: str
    L: int
    beta: float
    more: tuple[str, ...] = ()

    def __str__(self) -> str:
        return ", ".join([self.bands, f"L = {self.L}", f"β = {self.beta:g}", *self.more])

    @property
    def overrides(self) -> list[str]:
        return [f"model.bands={self.bands}", f"model.L={self.L}", f"model.beta={self.beta}", "model.r=1.26", *self.more]

    def recipe(self, algorithm: str, *overrides: str) -> Recipe:
        """Return the recipe for the "paper" or the "default" algorithm. Either measures only the slowest quantities."""
        name = "paper_algorithm" if algorithm == "paper" else "critical_v5"
        return load_recipe(name, [*self.overrides, *ONLY_SLOWEST, *overrides])


_TWISTED = ("model.r=1.42", "model.slicing=exponential", "model.dtau=0.2", "model.twist=[0.5,0.25]")
CASES = {
    "A": Case("v2", 20, 10),  # the paper's benchmark
    "B": Case("v5", 20, 20),  # the main job
    "C": Case("v5", 20, 80),  # the paper's lowest temperature
    "D": Case("v1", 16, 40, _TWISTED),  # cold, and close to order
    "S": Case("v1", 8, 4, _TWISTED),  # small, as in a search for the critical point
    "W": Case("v1", 80, 20),  # wide
}


def run_main_recipe(launcher: Sequence[str], folder: Path, overrides: Sequence[str]) -> None:
    """Sample critical_v5 into a folder, in another process. `launcher` is a Python, or torchrun with its flags."""
    command = [*launcher, "-m", "torch_sfm", "sample", "critical_v5", *overrides, f"run.dir={folder}"]
    # In the run's own folder, Python cannot import a checkout in place of the installed package.
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    require(done.returncode == 0, f"{' '.join(command)} failed:\n{done.stderr}")


@dataclass(frozen=True)
class Counts:
    """The work that a stored run has spent, in forces and iterations. Unlike seconds, it is the same on any machine."""

    recipe: Recipe
    summary: Summary

    @property
    def tau_int(self) -> Measured:
        """The largest τ_int among the run's four slowest quantities."""
        slowest = max((self.summary.observables[name] for name in SLOWEST), key=lambda estimate: estimate.tau_int)
        return Measured(slowest.tau_int, slowest.tau_int_error)

    @property
    def forces(self) -> float:
        """The mean number of forces in a trajectory."""
        return float(self.summary.sampler["forces"])

    @property
    def iterations_per_force(self) -> Measured:
        """The solver's iterations for each force, including a share of those that the energies take."""
        return Measured(self.summary.sampler["iterations"] / self.forces)

    def thermalised_chain(self, recipe: Recipe | None = None) -> Chain:
        """Return a chain with this run's last field and its tuning. It writes nothing, and may have another recipe."""
        chain = (recipe or self.recipe).chain(warmup=0, samples=0)
        adopt_field_and_tuning(chain, self.recipe.dir)
        return chain


def cost_rows(runs: Sequence[Counts], times: Sequence[Measured]) -> list[list[object]]:
    """Return the rows of a table that compares two runs, given the seconds per force of each."""
    counts = [run.tau_int * run.forces for run in runs]
    return [
        ["forces per effective sample", *with_ratio(*counts)],
        ["seconds per force", *with_ratio(*times)],
        ["seconds per effective sample", *with_ratio(counts[0] * times[0], counts[1] * times[1])],
    ]


class Bench:
    """The options that all studies share.

    Args:
        folder: Where the chains and the tables are kept.
        quick: Whether to shrink each study, just to show that it runs. Its figures then mean little.
        max_samples: The most samples for each chain of the studies `volume`, `beta`, `release` and `passages`.
        baseline: For `release`, a Python in which an earlier release is installed, or an earlier source tree.
        cases: The names of the cases that `release` compares.
        device: The torch device that `gpu` compares with the CPU.
    """

    def __init__(
        self, folder: Path, quick: bool, max_samples: int, baseline: str, cases: Sequence[str], device: str = "cuda"
    ) -> None:
        self.folder = folder
        self.quick = quick
        self.max_samples = max_samples
        self.baseline = baseline
        self.cases = cases
        self.device = device
        self.effective_samples = 25 if quick else 100
        self.rounds = 2 if quick else 8
        self.timing_seconds = 0.05 if quick else 1.0

    def case(self, name: str) -> Case:
        case = CASES[name]
        return replace(case, L=4, beta=case.beta / 10) if self.quick else case

    def count(self, recipe: Recipe, effective_samples: float | None, chains: int = 1, samples: int = 10**6) -> Counts:
        """Run the chains, or what is left of them, until they have the effective samples together."""
        recipe.move_to(self.folder / "chains" / recipe.dir.name)
        recipe.settings["run"] |= {"samples": samples, "effective_samples": effective_samples}
        for index in range(chains):
            writers = recorders(
                recipe.dir,
                tensorboard=False,
                progress=not self.quick,
                effective_samples=effective_samples,
                recipe=recipe.settings,
                chains=chains,
            )
            recipe.chain(*writers, index=index, samples=samples).run()
        return Counts(recipe, summarize(recipe.dir))

    def warmup(self, trajectories: int) -> str:
        """Return the override that sets the length of the warm-up."""
        return f"run.warmup={30 if self.quick else trajectories}"

    def thermalise(self, case: Case) -> Counts:
        """Run a chain that is long enough to give a typical field and its tuning, but too short to give τ_int."""
        return self.count(case.recipe("default", self.warmup(60), "run.seed=1"), None, samples=8)

    def time_calls(self, *works: Callable[[], object]) -> list[Measured]:
        """Return the seconds that each function takes."""
        return in_turns((partial(seconds, work, self.timing_seconds / 4) for work in works), self.rounds)

    def force_timer(self, chain: Chain) -> Timer:
        """Return a timer of a chain's seconds per force."""
        return partial(seconds_per_force, chain, self.timing_seconds)

    def time_forces(self, *runs: Counts) -> list[Measured]:
        """Return each run's seconds per force."""
        return in_turns((self.force_timer(run.thermalised_chain()) for run in runs), max(self.rounds // 2, 2))

    def time_trajectories(self, runs: Sequence[Counts]) -> list[Measured]:
        """Return each run's seconds per trajectory."""
        return [time * run.forces for run, time in zip(runs, self.time_forces(*runs), strict=True)]

    def report(self, name: str, title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Print a table in Markdown, and keep it in the folder."""
        cells = [[str(cell) for cell in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
        text = "\n".join([f"{title}. Threads: {torch.get_num_threads()}.", "", *lines, ""])
        write_result(self.folder / f"{name}.md", text.encode())
        print(f"\n{text}", flush=True)
