"""Stops a run whose trajectories keep failing."""

from torch_sfm.chain import Callback, Chain
from torch_sfm.errors import NumericalError

_MEMORY = 40  # trajectories
_MAX_REJECTIONS_IN_A_ROW = 200


class Watchdog(Callback):
    """Raises if 10 of the last 40 samples failed, or 30 of 40 in warm-up, where tuners overshoot on purpose."""

    saved = ("recent", "rejections", "last_failure")

    def __init__(self) -> None:
        self.recent: list[bool] = []
        self.rejections = 0
        self.last_failure = ""

    def _watch(self, chain: Chain, limit: int) -> None:
        self.recent = [*self.recent[1 - _MEMORY :], chain.state.failure is not None]
        self.last_failure = chain.state.failure or self.last_failure
        if sum(self.recent) >= limit:
            cure = (
                "raise sampler.action.max_iterations, or use run.precision=double, or sampler.action=schur, "
                "whose solver has no limit of its own and gains from a larger sampler.action.restart"
                if "converge" in self.last_failure
                else "raise run.warmup, or tuners.step_size.target_acceptance"
            )
            raise NumericalError(
                f"{sum(self.recent)} of the last {len(self.recent)} trajectories failed, the latest because "
                f"{self.last_failure}. To mend it, {cure}"
            )

    def on_warmup_step(self, chain: Chain) -> None:
        self._watch(chain, limit=30)
        if not chain.warming_up:
            self.recent = []

    def on_sample(self, chain: Chain) -> None:
        self._watch(chain, limit=10)
        self.rejections = 0 if chain.state.record.get("accepted", 1) else self.rejections + 1
        if self.rejections >= _MAX_REJECTIONS_IN_A_ROW:
            raise NumericalError(
                f"{self.rejections} trajectories in a row were rejected, so the tuning no longer suits the "
                "field. Raise run.warmup"
            )
