"""The rule that ends a chain once it has enough effective samples."""

from torch_sfm.chain import Callback, Chain
from torch_sfm.monitor.averages import CHECK_EVERY, Monitor

_FEWEST_EFFECTIVE = 25  # with fewer, τ_int is too rough to stop on
_USUAL_TAU = 3  # a guess of τ_int, until the first estimate; it is about that of the recipe critical_v5


class SampleTarget(Callback):
    """Ends the chain once it is worth `effective_samples` independent samples. With None it never does."""

    order = 1

    def __init__(self, monitor: Monitor, effective_samples: float | None) -> None:
        self.monitor = monitor
        self.effective_samples = None if effective_samples is None else float(effective_samples)

    def is_reached(self, chain: Chain) -> bool:
        if self.effective_samples is None or chain.samples_done % CHECK_EVERY != 0:
            return False
        return self.monitor.effective_samples() >= max(self.effective_samples, _FEWEST_EFFECTIVE)

    def on_sample(self, chain: Chain) -> None:
        if self.is_reached(chain):
            chain.samples = chain.samples_done

    on_start = on_sample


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
    return min(most, max(round(tau * max(target, _FEWEST_EFFECTIVE)), done))
