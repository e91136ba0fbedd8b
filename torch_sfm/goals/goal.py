"""A goal for the error of one number, and the rule by which it counts as met.

An error is itself a noisy number. A run that stopped the first time that it dipped below the goal would stop when it
is too small by chance, as before the chain's first slow excursion. So the rule has three guards: it waits for enough
effective samples, it looks only a few times while the run doubles, and the first half of the samples must predict the
same error too.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch_sfm.arguments import as_python
from torch_sfm.errors import SettingError, require
from torch_sfm.statistics import Estimate

OPEN_ENDED = 1_000_000  # run.samples of a run with goals, unless it is given
FEWEST_EFFECTIVE = 100  # with fewer samples than so many τ_int, an error is too rough to stop on
FIRST_CHECK = 128  # samples of each chain
_CHECKS_PER_DOUBLING = 4


@dataclass(frozen=True)
class Goal:
    """The largest error that a number may have: `absolute`, or `percent` of its size, whichever is more."""

    absolute: float = 0.0
    percent: float = 0.0

    def __str__(self) -> str:
        return str(self.as_setting())

    def as_setting(self) -> float | str:
        return f"{self.percent:g}%" if self.percent else self.absolute

    def loosened(self, factor: float) -> "Goal":
        return Goal(factor * self.absolute, factor * self.percent)

    def excess(self, whole: Estimate, first_half: Estimate | None) -> float:
        """Return the factor by which the error exceeds the goal. It is met at 1 or less, and nan means not known."""
        allowed = max(self.absolute, self.percent / 100 * abs(whole.mean))
        predicted = first_half.error / math.sqrt(2) if first_half else math.nan
        if not math.isfinite(whole.error):
            return math.nan
        if math.isnan(predicted):  # the half is too short for an error, so the whole must be as good as a half
            predicted = whole.error * math.sqrt(2)
        error = max(whole.error, predicted)
        return error / allowed if allowed > 0 else math.inf if error > 0 else 0.0


def _read_goal(given: Any, key: str) -> Goal:
    value = as_python(given)
    percentage = (
        re.fullmatch(r"(\d+\.?\d*|\.\d+)(e-?\d+)? ?%", value.strip().lower()) if isinstance(value, str) else None
    )
    if percentage and 0 < float(percentage[0][:-1]) < math.inf:
        return Goal(percent=float(percentage[0][:-1]))
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf:
        return Goal(absolute=float(value))
    raise SettingError(f"{key} is {given!r}: give a positive error, as in 0.002, or a percentage, as in 2%")


def read_goals(given: Any) -> dict[str, Goal]:
    """Return the goals of the section run.until, by the names of their numbers."""
    require(
        not given or isinstance(given, Mapping),
        f"run.until is {given!r}: name the number too, as in run.until.chi=2% or run.until.delta=0.01",
    )
    return {name: _read_goal(value, f"run.until.{name}") for name, value in (given or {}).items() if value is not None}


def next_check(samples: float) -> int:
    """Return the first number of samples, from this one on, at which a chain's goals are checked."""
    wanted = max(math.ceil(samples), FIRST_CHECK)
    spacing = 2 ** (wanted.bit_length() - 1) // _CHECKS_PER_DOUBLING
    return math.ceil(wanted / spacing) * spacing
