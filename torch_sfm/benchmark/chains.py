"""Chains whose counts are kept on disk, and whose seconds are timed afresh."""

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
from torch_sfm.io.checkpoints import adopt_field_and_tuning
from torch_sfm.io.files import write_atomically
from torch_sfm.observables.order_parameter import SLOWEST
from torch_sfm.recipe import Recipe, load_recipe

# Overrides that leave only the four slowest quantities to be measured.
ONLY_SLOWEST = tuple(
    f"observables.{name}=off" for name in ("susceptibility", "identity", "green", "superfluid_density")
)

# A force's gradient costs as much as this many applications of E: one and a half for each of two terms, one for Tr E.
_APPLICATIONS_PER_GRADIENT = 4


@dataclass(frozen=True)
class Measured:
    value: float
    error: float = 0.0

    @classmethod
    def mean_of(cls, values: Sequence[float]) -> "Measured":
        return cls(
            float(np.mean(values)),
            float(np.std(values, ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.nan,
        )

    def _joined(self, value: float, other: "Measured") -> "Measured":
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
        """Only the four slowest quantities are measured, by either algorithm."""
        name = "paper_algorithm" if algorithm == "paper" else "critical_v5"
        return load_recipe(name, [*self.overrides, *ONLY_SLOWEST, *overrides])


CASES = {"A": Case("v2", 20, 10), "B": Case("v5", 20, 20), "C": Case("v5", 20, 80)}


def slowest_tau(summary: Summary) -> Measured:
    slowest = max((summary.observables[name] for name in SLOWEST), key=lambda e: e.tau_int)
    return Measured(slowest.tau_int, slowest.tau_int_error)


@dataclass(frozen=True)
class Counts:
    """What a chain spends. It is the same on every machine."""

    recipe: Recipe
    summary: Summary

    @property
    def tau_int(self) -> Measured:
        return slowest_tau(self.summary)

    def per_effective_sample(self, name: str) -> Measured:
        return self.tau_int * Measured(self.summary.sampler[name])

    @property
    def iterations_per_force(self) -> Measured:
        """With a share of those that the energy takes."""
        return Measured(self.summary.sampler["iterations"] / self.summary.sampler["forces"])

    @property
    def applications_per_effective_sample(self) -> Measured:
        """Of E: the iterations, the gradients, and one for the two traces at a trajectory's ends."""
        sampler = self.summary.sampler
        return self.tau_int * Measured(sampler["iterations"] + 1 + _APPLICATIONS_PER_GRADIENT * sampler["forces"])

    def thermalised_chain(self, recipe: Recipe | None = None) -> Chain:
        """One that writes nothing, with this run's last field and its tuning."""
        chain = (recipe or self.recipe).chain(warmup=0, samples=0)
        adopt_field_and_tuning(chain, self.recipe.dir)
        return chain


@dataclass(frozen=True)
class Bench:
    """What all studies share. `quick` shrinks them to show that they run; its figures mean little."""

    folder: Path
    quick: bool
    max_samples: int = 10**6  # for each chain of the scaling studies
    baseline: str | None = None  # a Python in which the first release is installed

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
        return [f"run.warmup={30 if self.quick else trajectories}"]

    def thermalise(self, case: Case) -> Counts:
        """A chain that is long enough for its fields and its tuning, but not for its τ_int."""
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
    """The mean time of a call, over one call or `at_least` seconds of them."""
    start, calls = time.perf_counter(), 0
    with torch.no_grad():
        while calls == 0 or time.perf_counter() - start < at_least:
            work()
            calls += 1
    return (time.perf_counter() - start) / calls


def in_turns(bench: Bench, *works: Callable[[], object]) -> list[Measured]:
    """The seconds that each takes. They take turns, so that a busy machine slows all alike."""
    rounds = [[seconds(work, bench.timing_seconds / 4) for work in works] for _ in range(1 + bench.rounds)]
    return [Measured.mean_of(times) for times in zip(*rounds[1:], strict=True)]


def seconds_per_force(chain: Chain, at_least: float) -> float:
    """All that a trajectory costs, the heat bath, the energies and the measurements too, over its forces."""
    forces = []

    def trajectory() -> None:
        chain.samples += 1
        forces.append(chain.run().state.record["forces"])

    return seconds(trajectory, at_least) / float(np.mean(forces))
