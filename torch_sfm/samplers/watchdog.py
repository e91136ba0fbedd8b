"""Stops a run whose trajectories keep failing."""

from torch_sfm.chain import Callback, Chain
from torch_sfm.errors import NumericalError

_MEMORY = 40  # failures are counted among this many of the latest trajectories
_FAILURE_LIMIT = 10
_WARMUP_FAILURE_LIMIT = 30  # higher, because the tuners try steps that are too long on purpose
_MAX_REJECTIONS_IN_A_ROW = 200  # at any useful acceptance, this many cannot be chance


class Watchdog(Callback):
    """Stops a chain that is getting nowhere, with an error that says what to change.

    A trajectory fails if it diverges or if one of its solves does not converge. The watchdog raises NumericalError
    once 10 of the last 40 samples have failed, or 30 of 40 trajectories in the warm-up, where the tuners overshoot on
    purpose. It does so too after 200 rejected samples in a row. It takes no arguments.
    """

    saved = ("recent", "rejections", "last_failure")

    def __init__(self) -> None:
        self.recent: list[bool] = []  # whether each of the latest trajectories failed
        self.rejections = 0  # in a row
        self.last_failure = ""

    def _watch(self, chain: Chain, limit: int) -> None:
        """Note whether the latest trajectory failed, and raise if `limit` of the recent ones did."""
        failed = chain.state.failure is not None
        self.recent = [*self.recent, failed][-_MEMORY:]
        self.last_failure = chain.state.failure or self.last_failure
        failures = self.recent.count(True)
        if failures >= limit:
            cure = (
                "raise sampler.action.max_iterations, or use run.precision=double, or sampler.action=schur, "
                "whose solver has no limit of its own and gains from a larger sampler.action.restart"
                if "converge" in self.last_failure
                else "raise run.warmup, or tuners.step_size.target_acceptance"
            )
            if chain.model.is_customised:
                cure = f"check that your model's action has a lower bound. If it has, {cure}"
            raise NumericalError(
                f"{failures} of the last {len(self.recent)} trajectories failed, the latest because "
                f"{self.last_failure}. To mend it, {cure}"
            )

    def on_warmup_step(self, chain: Chain) -> None:
        self._watch(chain, _WARMUP_FAILURE_LIMIT)
        if not chain.warming_up:  # the warm-up has just ended, and its failures must not count against the samples
            self.recent = []

    def on_sample(self, chain: Chain) -> None:
        self._watch(chain, _FAILURE_LIMIT)
        accepted = chain.state.record.get("accepted", True)
        self.rejections = 0 if accepted else self.rejections + 1
        if self.rejections >= _MAX_REJECTIONS_IN_A_ROW:
            raise NumericalError(
                f"{self.rejections} trajectories in a row were rejected, so the tuning no longer suits the "
                "field. Raise run.warmup"
            )
