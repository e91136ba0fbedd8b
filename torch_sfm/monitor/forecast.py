"""When a chain is expected to end. This needs no torch, so that `status` answers at once."""

import math
from typing import NamedTuple

FEWEST_EFFECTIVE = 25  # with fewer, τ_int is too rough to stop on
_USUAL_TAU = 3  # a guess of τ_int, until the first estimate; it is about that of the recipe critical_v5


class Forecast(NamedTuple):
    """How a chain stands with the goals of run.until, as of their latest check.

    Attributes:
        goals: The section run.until.
        samples: The samples with which the chain is expected to end, or None if that is not known yet.
        is_over: Whether it has ended for these goals: they are met, or cannot be.
        missed: A sentence on the goals that are not met, or nothing.
    """

    goals: dict[str, float | str]
    samples: int | None = None
    is_over: bool = False
    missed: str = ""


def missed_target(effective: float, target: float) -> str:
    """Return the warning for a run that has used up run.samples before it reached run.effective_samples."""
    reached = f"about {effective:.0f}" if math.isfinite(effective) else "an unknown share"
    return f"run.samples is used up with {reached} of the {target:g} run.effective_samples: raise run.samples"


def expected_samples(most: int, target: float | None, done: int = 0, effective: float | None = None) -> int:
    """Estimate how many samples a chain will have when it ends.

    Args:
        most: The number of samples at which it ends in any case.
        target: The number of effective samples at which it ends sooner, if there is one.
        done: The samples so far.
        effective: How many independent samples those are worth, if that is known yet.
    """
    if not target:
        return most
    tau = done / effective if effective and effective > 0 else _USUAL_TAU
    return min(most, max(round(tau * max(target, FEWEST_EFFECTIVE)), done))
