"""Values with errors, and timers that take turns, so that a busy machine slows all of them alike."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from torch_sfm.chain import Chain

Timer = Callable[[], float]  # It does some work, and returns what that took.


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

    def __mul__(self, other: "Measured | float") -> "Measured":
        factor = other if isinstance(other, Measured) else Measured(other)
        return Measured(self.value * factor.value, math.hypot(self.error * factor.value, self.value * factor.error))

    def __pow__(self, power: float) -> "Measured":
        return Measured(self.value**power, abs(power * self.value ** (power - 1)) * self.error)

    def __truediv__(self, other: "Measured | float") -> "Measured":
        return self * other**-1

    def __str__(self) -> str:
        def short(number: float, digits: int) -> str:
            return np.format_float_positional(number, digits, fractional=False, trim="-")

        return short(self.value, 3) + (f" ± {short(self.error, 2)}" if self.error > 0 else "")


def with_ratio(first: Measured, second: Measured) -> list[Measured]:
    """Return three cells of a table: both values, and the first divided by the second."""
    return [first, second, first / second]


def in_turns(timers: Iterable[Timer], rounds: int, uncounted: int = 1) -> list[Measured]:
    """Return the mean of each timer over some rounds. The `uncounted` rounds before those only warm the caches."""
    timers = list(timers)
    results = [[timer() for timer in timers] for _ in range(uncounted + rounds)]
    return [Measured.mean_of(column) for column in zip(*results[uncounted:], strict=True)]


def seconds(work: Callable[[], object], at_least: float) -> float:
    """Return the mean seconds of a call. It is called once, and then again until `at_least` seconds have passed."""
    calls = 0
    start = time.perf_counter()
    with torch.no_grad():
        while calls == 0 or time.perf_counter() - start < at_least:
            work()
            calls += 1
    return (time.perf_counter() - start) / calls


def advance(chain: Chain, samples: int) -> Chain:
    """Let a chain take so many more samples."""
    chain.samples += samples
    return chain.run()


def seconds_per_force(chain: Chain, at_least: float) -> float:
    """Return the whole time of a trajectory, with its heat bath, energies and measurements, divided by its forces.

    It takes enough trajectories for `at_least` seconds in one run, since starting a run takes time too.
    """
    potential = chain.sampler.potential  # type: ignore[attr-defined]
    samples = 1
    while True:
        forces_before = potential.forces
        taken = seconds(partial(advance, chain, samples), at_least=0)
        if taken > at_least / 2:
            return float(taken / (potential.forces - forces_before))
        samples = math.ceil(samples * at_least / taken)
