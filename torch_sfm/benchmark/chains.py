"""What all studies share: the models to run, chains that are kept on disk, and timers.

The cost of an effective sample is a count of forces, times the seconds per force. The count needs a long chain, but
is the same on every machine, so that chain is stored and reused. The seconds are timed afresh, on a few trajectories.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torch_sfm.analysis import Summary, summarize
from torch_sfm.chain import Chain
from torch_sfm.io import recorders
from torch_sfm.observables.order_parameter import SLOWEST
from torch_sfm.recipe import Recipe, load_recipe
from torch_sfm.storage.checkpoints import adopt_field_and_tuning
from torch_sfm.storage.files import write_atomically

# Overrides that leave only the four slowest quantities to be measured.
ONLY_SLOWEST = tuple(
    f"observables.{name}=off" for name in ("susceptibility", "identity", "green", "superfluid_density")
)

# E is the operator that each iteration of a solve applies: see SchurComplement. A force's gradient costs as much as
# this many applications of it: one and a half for each of its two terms, and one for Tr E.
_APPLICATIONS_PER_GRADIENT = 4


@dataclass(frozen=True)
class Measured:
    """A value with its standard error. Products and quotients take the two errors to be independent."""

    value: float
    error: float = 0.0

    @classmethod
    def mean_of(cls, values: Sequence[float]) -> "Measured":
        """Return the mean of independent values. With only one, its error is nan."""
        mean = float(np.mean(values))
        error = float(np.std(values, ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.nan
        return cls(mean, error)

    def _joined(self, value: float, other: "Measured") -> "Measured":
        """Give a product or a quotient its error: the relative errors of both sides add in quadrature."""
        return Measured(value, abs(value) * math.hypot(self.error / self.value, other.error / other.value))

    def __mul__(self, other: "Measured") -> "Measured":
        return self._joined(self.value * other.value, other)

    def __truediv__(self, other: "Measured") -> "Measured":
        return self._joined(self.value / other.value, other)

    def __str__(self) -> str:
        def short(number: float, digits: int) -> str:
            return np.format_float_positional(number, digits, fractional=False, trim="-")

        return short(self.value, 3) + (f" ± {short(self.error, 2)}" if self.error > 0 else "")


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


CASES = {"A": Case("v2", 20, 10), "B": Case("v5", 20, 20), "C": Case("v5", 20, 80)}


def slowest_tau(summary: Summary) -> Measured:
    """Return the largest τ_int among the four slowest quantities of a run."""
    slowest = max((summary.observables[name] for name in SLOWEST), key=lambda estimate: estimate.tau_int)
    return Measured(slowest.tau_int, slowest.tau_int_error)


@dataclass(frozen=True)
class Counts:
    """The work that a stored run has spent, in forces and iterations. Unlike seconds, it is the same on any machine."""

    recipe: Recipe
    summary: Summary

    @property
    def tau_int(self) -> Measured:
        return slowest_tau(self.summary)

    def per_effective_sample(self, name: str) -> Measured:
        """Return the "forces" or the "iterations" that one effective sample takes."""
        return self.tau_int * Measured(self.summary.sampler[name])

    @property
    def iterations_per_force(self) -> Measured:
        """The solver's iterations for each force, including a share of those that the energies take."""
        return Measured(self.summary.sampler["iterations"] / self.summary.sampler["forces"])

    @property
    def applications_per_effective_sample(self) -> Measured:
        """The applications of E: those of the iterations and the gradients, and one for the traces at the two ends."""
        sampler = self.summary.sampler
        return self.tau_int * Measured(sampler["iterations"] + 1 + _APPLICATIONS_PER_GRADIENT * sampler["forces"])

    def thermalised_chain(self, recipe: Recipe | None = None) -> Chain:
        """Return a chain with this run's last field and its tuning. It writes nothing, and may have another recipe."""
        chain = (recipe or self.recipe).chain(warmup=0, samples=0)
        adopt_field_and_tuning(chain, self.recipe.dir)
        return chain


@dataclass(frozen=True)
class Bench:
    """The options that all studies share.

    Args:
        folder: Where the chains and the tables are kept.
        quick: Whether to shrink each study, just to show that it runs. Its figures then mean little.
        max_samples: The most samples for each chain of the scaling studies.
        baseline: The path of a Python in which the first release is installed.
    """

    folder: Path
    quick: bool
    max_samples: int = 10**6
    baseline: str | None = None

    @property
    def effective_samples(self) -> int:
        return 25 if self.quick else 100

    @property
    def rounds(self) -> int:
        return 2 if self.quick else 8

    @property
    def timing_seconds(self) -> float:
        return 0.05 if self.quick else 1.0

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

    def warmup(self, trajectories: int) -> list[str]:
        """Return the override that sets the length of the warm-up."""
        return [f"run.warmup={30 if self.quick else trajectories}"]

    def thermalise(self, case: Case) -> Counts:
        """Run a chain that is long enough to give a typical field and its tuning, but too short to give τ_int."""
        return self.count(case.recipe("default", *self.warmup(60), "run.seed=1"), None, samples=8)

    def report(self, name: str, title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Print a table in Markdown, and keep it in the folder."""
        cells = [[str(cell) for cell in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
        text = "\n".join([f"{title}. Threads: {torch.get_num_threads()}.", "", *lines, ""])
        write_atomically(self.folder / f"{name}.md", text.encode())
        print(f"\n{text}", flush=True)


def seconds(work: Callable[[], object], at_least: float) -> float:
    """Return the mean seconds of a call. It is called once, and then again until `at_least` seconds have passed."""
    calls = 0
    start = time.perf_counter()
    with torch.no_grad():
        while calls == 0 or time.perf_counter() - start < at_least:
            work()
            calls += 1
    return (time.perf_counter() - start) / calls


def _means_of_rounds(rounds: list[list[float]]) -> list[Measured]:
    """Average each contender's times over the rounds. The first round only warms the caches, and does not count."""
    return [Measured.mean_of(times) for times in zip(*rounds[1:], strict=True)]


def in_turns(bench: Bench, *works: Callable[[], object]) -> list[Measured]:
    """Return the seconds that each function takes. They take turns, so that a busy machine slows all alike."""
    rounds = []
    for _ in range(1 + bench.rounds):
        rounds.append([seconds(work, bench.timing_seconds / 4) for work in works])
    return _means_of_rounds(rounds)


def chains_in_turns(chains: Sequence[Chain], rounds: int, at_least: float) -> list[Measured]:
    """Return each chain's seconds per force. They take turns of `at_least` seconds, as in `in_turns`."""
    times = []
    for _ in range(1 + rounds):
        times.append([seconds_per_force(chain, at_least) for chain in chains])
    return _means_of_rounds(times)


def seconds_per_force(chain: Chain, at_least: float) -> float:
    """Return the whole time of a trajectory, with its heat bath, energies and measurements, divided by its forces."""
    forces = []

    def trajectory() -> None:
        chain.samples += 1
        forces.append(chain.run().state.record["forces"])

    return seconds(trajectory, at_least) / float(np.mean(forces))
