"""Reasons not to trust a run."""

import math
from collections.abc import Iterator

import numpy as np

from torch_sfm.io import Run
from torch_sfm.observables.order_parameter import SLOWEST
from torch_sfm.statistics import Estimate, gamma_method

ALARM = 4.0  # standard errors; a sound run has many numbers, and a scan many runs
_FEWEST_TAUS = 50
_FEWEST_CHECKED = 16  # with fewer measurements, the error of a self-check is too rough for an alarm
_SOLVER_BIAS = 1e-4  # the solves' tolerances may leave this in a self-check; it shows only at weak coupling
_MARGIN = 1.5  # on the length that is advised, since a short run underestimates its tau_int
_LARGEST_R_HAT = 1.05
_DISCARD_SHARES = (0.05, 0.1, 0.2, 0.35, 0.5)  # of a drifting chain; the smallest that ends the drift is advised
_STREAK_CHANCE = 1e-6  # rejections cluster a little in any chain, so only a very unlikely streak is reported
_SHORTEST_STREAK = 20  # a shorter one cannot distort a run that is long enough to be analysed


def _threshold(estimate: Estimate) -> float:
    """The deviation that raises an alarm, in standard errors. It is larger where the error is itself uncertain."""
    return ALARM * (1 + 8 / estimate.effective_samples)


def _exact_averages(run: Run) -> dict[str, Estimate]:
    checks = {}
    if "delta_h" in run.trajectory_names:
        checks["exp_minus_delta_h"] = gamma_method([np.exp(-np.maximum(dh, -50)) for dh in run.series("delta_h")])
    return checks | {name: gamma_method(run.series(name)) for name in run.scalar_names if name.startswith("identity")}


def _drifts(run: Run, name: str, start: int = 0) -> bool:
    """Whether the start of the chains is off their second half, whose spread a drift has not yet inflated."""
    # χ has a long upper tail, which its cube root lacks.
    chains = [np.cbrt(series[start:]) for series in run.series(name) if len(series) - start >= 40]
    late = gamma_method([series[len(series) // 2 :] for series in chains])
    if not late.effective_samples >= _FEWEST_TAUS / 4:  # its error is then too rough, and the run is called short
        return False
    for share in (0.02, 0.1, 0.33):
        early = np.concatenate([series[: max(int(share * len(series)), 4)] for series in chains])
        error = late.error * math.sqrt(1 + late.samples / len(early))
        if abs(early.mean() - late.mean) > _threshold(late) * error > 0:
            return True
    return False


def _cure_for_drift(run: Run, names: list[str]) -> str:
    length = min(len(series) for series in run.series(names[0]))
    stride = run.samples / sum(map(len, run.series(names[0])))  # samples between two measurements
    for share in _DISCARD_SHARES:
        start = math.ceil(share * length)
        if not any(_drifts(run, name, start) for name in names):
            return f"analyse it with --discard {run.discarded + math.ceil(start * stride)}"
    return "raise run.samples, and then analyse it with --discard for all the samples that it has now"


def longest_streak(accepted: np.ndarray) -> int:
    """The most rejections in a row."""
    acceptances = np.flatnonzero(np.concatenate([[1], accepted, [1]]))
    return int(np.diff(acceptances).max()) - 1


def _sticking(run: Run) -> Iterator[str]:
    for index, accepted in enumerate(run.series("accepted")):
        streak = longest_streak(accepted)
        # The rate comes from the rest of the chain, with one of each outcome added so that it is never 0 or 1.
        rejection_rate = (np.sum(accepted == 0) - streak + 1) / (len(accepted) - streak + 2)
        if streak >= _SHORTEST_STREAK and len(accepted) * rejection_rate**streak < _STREAK_CHANCE:
            yield (
                f"chain {index} stuck: it rejected {streak} trajectories in a row, so the errors may be too small. "
                "Start a run with a larger tuners.step_size.target_acceptance or sampler.step_spread"
            )


def _warnings(run: Run, estimates: dict[str, Estimate], r_hats: dict[str, float]) -> Iterator[str]:
    if run.samples == 0:
        yield "there are no samples yet: the run is still warming up, or run.samples is 0"
        return
    short = {name: e for name, e in estimates.items() if not e.effective_samples >= _FEWEST_TAUS}
    if short:
        worst = min(e.effective_samples if math.isfinite(e.tau_int) else 1 for e in short.values())
        has_target = run.recipe.get("run", {}).get("effective_samples")
        keys = "run.samples and run.effective_samples" if has_target else "run.samples"  # the run stops at either
        yield (
            f"the run is too short for its tau_int: {', '.join(short)} have fewer than {_FEWEST_TAUS} effective "
            f"samples, so their errors may be too small. "
            f"Raise {keys} about {math.ceil(_MARGIN * _FEWEST_TAUS / worst)}-fold"
        )
    if drifting := [name for name in SLOWEST if name in estimates and _drifts(run, name)]:
        cure = _cure_for_drift(run, drifting)
        yield f"{', '.join(drifting)} drift at the start, so the warm-up was too short: {cure}"
    if apart := [name for name, value in r_hats.items() if value > _LARGEST_R_HAT and name not in short]:
        yield (
            f"R-hat exceeds {_LARGEST_R_HAT} for {', '.join(apart)}: the chains, or their halves, disagree. "
            "Raise run.samples, and drop their start with --discard"
        )
    if "failed" in run.trajectory_names and (failed := int(np.concatenate(run.series("failed")).sum())):
        yield (
            f"{failed} of {run.samples} trajectories diverged or had a solve fail, and were rejected. "
            "A new run with a larger tuners.step_size.target_acceptance has fewer"
        )
    if "accepted" in run.trajectory_names and (rate := min(map(np.mean, run.series("accepted")))) < 0.2:
        yield f"a chain accepted only {rate:.0%} of its trajectories: start a new run with a larger run.warmup"
    if "accepted" in run.trajectory_names:
        yield from _sticking(run)


def fails_check(estimate: Estimate) -> bool:
    """Whether an average that must be 1 is clearly not."""
    allowed = _threshold(estimate) * estimate.error + _SOLVER_BIAS if estimate.samples >= _FEWEST_CHECKED else math.inf
    return abs(estimate.mean - 1) > allowed


def check_run(
    run: Run, estimates: dict[str, Estimate], r_hats: dict[str, float]
) -> tuple[dict[str, Estimate], list[str]]:
    """Return the averages that must be 1, and all warnings."""
    checks = _exact_averages(run)
    failures = [
        f"self-check failed: {name} is {estimate}, and must be 1. Try analyze --discard; if it persists, start a run "
        "with a larger run.warmup, a tighter sampler.action.tolerance, or run.precision=double"
        for name, estimate in checks.items()
        if fails_check(estimate)
    ]
    return checks, [*run.problems, *failures, *_warnings(run, estimates, r_hats)]
