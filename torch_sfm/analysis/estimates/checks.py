"""Finds reasons not to trust a run: it is too short, it drifts or sticks, or it fails a self-check.

A self-check is an average that must be exactly 1 in a sound run, such as that of exp(−ΔH).
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.stats import chi2

from torch_sfm.analysis.estimates.ensemble import AsSampled, Ensemble, column, have_errors
from torch_sfm.analysis.estimates.grouping import momentum_text
from torch_sfm.analysis.estimates.target import DENSITY_TOLERANCE, measured_density
from torch_sfm.errors import CannotFitError
from torch_sfm.monitor.forecast import missed_target
from torch_sfm.observables import Identity
from torch_sfm.observables.order_parameter import UNIFORM_PHI
from torch_sfm.statistics import Estimate, gamma_method, jackknife, r_hat
from torch_sfm.storage import Run
from torch_sfm.theory.mean_field import uniform_action
from torch_sfm.theory.order_potential import extent

# A deviation of so many standard errors raises an alarm. It is large, since a sound run has many numbers that could
# stray by chance, and a scan has many runs.
ALARM = 4.0
POOR_FIT = 1e-3  # a fit whose χ² is as unlikely as this does not describe its data

_FEWEST_TAUS = 50  # a run that is shorter than so many τ_int is too short to know its own errors
_FEWEST_CHECKED = 16  # with fewer measurements, the error of a self-check is too rough for an alarm
_SOLVER_BIAS = 1e-4  # the solves' tolerances may leave this in a self-check; it shows only at weak coupling
_MARGIN = 1.5  # a factor on the length that is advised, since a short run underestimates its τ_int
_LARGEST_R_HAT = 1.05  # R-hat is 1 if the chains and their halves all agree
_R_HAT_CHANCE = 1e-3  # of a false alarm for one number; a run has about ten
_LOWEST_ACCEPTANCE = 0.2  # with less, the tuning has failed
_LARGEST_DELTA_H = 4.0  # the reverse of a trajectory with a larger ΔH is over 50 times as rare as itself
_FEWEST_FOR_DRIFT = 40  # a chain with fewer measurements is not searched for a drift
_EARLY_SHARES = (0.02, 0.1, 0.33)  # the starts of a chain that are compared with its second half
_FEWEST_EARLY = 4  # the fewest measurements in such a start
_DISCARD_SHARES = (0.05, 0.1, 0.2, 0.35, 0.5)  # of a drifting chain; the smallest that ends the drift is advised
_STREAK_CHANCE = 1e-6  # rejections cluster a little in any chain, so only a very unlikely streak is reported
_SHORTEST_STREAK = 20  # a shorter one cannot distort a run that is long enough to be analysed
_MOSTLY = 0.5  # a share of χ(0,0)
_CLEAR_PREFERENCE = 1.0  # a difference between the actions of φ and −φ that makes one sign e times as likely


def _threshold(estimate: Estimate) -> float:
    """Return the deviation that raises an alarm, in standard errors. It is larger if the error is itself uncertain."""
    return ALARM * (1 + 8 / np.fmin(estimate.effective_samples, estimate.samples))


def _bounded_weights(delta_h: np.ndarray) -> np.ndarray:
    """Return exp(−ΔH) without its long tail, in such a way that its mean is still exactly 1.

    The tail comes from the reverses of trajectories with a large ΔH. A run seldom meets them, so its plain mean would
    fall short. We cap their weight, and give what they lose to the trajectories that they reverse.
    """
    capped = np.exp(-np.maximum(delta_h, -_LARGEST_DELTA_H))
    returned = 1 - np.exp(np.minimum(_LARGEST_DELTA_H - delta_h, 0))
    return np.asarray(capped + returned)


def _mean_weight(chains: list[np.ndarray]) -> Estimate:
    """Return the mean of the `_bounded_weights` of each chain's ΔH.

    A run that has met too few of the large weights has both too low a mean and too small a scatter. But the variance
    also follows from the positive ΔH alone, since each has a reverse that is exp(−ΔH) times as frequent.
    """
    estimate = gamma_method([_bounded_weights(delta_h) for delta_h in chains])
    rises = np.maximum(np.concatenate(chains), 0)
    squares = (_bounded_weights(rises) - 1) ** 2 + np.exp(-rises) * (_bounded_weights(-rises) - 1) ** 2
    least_error = math.sqrt(squares.sum()) / max(len(rises), 1)
    return replace(estimate, error=least_error) if least_error > estimate.error else estimate


def _exact_averages(run: Run) -> dict[str, Estimate]:
    """Return the self-checks that this run has measured."""
    checks = {}
    if "delta_h" in run.trajectory_names:
        checks["exp_minus_delta_h"] = _mean_weight(run.series("delta_h"))
    for name in run.scalar_names:
        if name in Identity.gives:
            checks[name] = run.estimate(name)
    return checks


def _drifting(slow: dict[str, list[np.ndarray]], start: int = 0) -> list[str]:
    """Return the numbers whose early values differ from their later ones, after dropping `start` measurements.

    The errors come from the chains' second halves alone, since a drift would inflate the spread of the whole.
    """
    # χ has a long upper tail, which its cube root lacks.
    roots = {
        name: [np.cbrt(series[start:]) for series in measured if len(series) - start >= _FEWEST_FOR_DRIFT]
        for name, measured in slow.items()
    }
    late = {name: gamma_method([series[len(series) // 2 :] for series in chains]) for name, chains in roots.items()}
    # The slowest number pulls on the others, more gently than a short chain can show in their own τ_int. So if the
    # halves are too short for one number, all errors are too rough, and the run is called short instead.
    if any(estimate.effective_samples < _FEWEST_TAUS / 4 for estimate in late.values()):
        return []
    return [name for name in slow if late[name].error > 0 and _begins_elsewhere(roots[name], late[name])]


def _begins_elsewhere(chains: list[np.ndarray], late: Estimate) -> bool:
    """Return whether the chains' first values clearly differ from the mean of their second halves."""
    for share in _EARLY_SHARES:
        early = np.concatenate([series[: max(int(share * len(series)), _FEWEST_EARLY)] for series in chains])
        error = late.error * math.sqrt(1 + late.samples / len(early))
        if abs(early.mean() - late.mean) > _threshold(late) * error:
            return True
    return False


def _cure_for_drift(run: Run, drifting: dict[str, list[np.ndarray]]) -> str:
    """Return the advice for numbers that drift: how many samples to discard, if discarding some is enough."""
    lengths = [len(series) for series in next(iter(drifting.values()))]
    stride = run.samples / sum(lengths)  # samples between two measurements
    for share in _DISCARD_SHARES:
        start = math.ceil(share * min(lengths))
        if not _drifting(drifting, start):
            return f"analyse it with --discard {run.discarded + math.ceil(start * stride)}"
    return "raise run.samples, and then analyse it with --discard for all the samples that it has now"


def longest_streak(accepted: np.ndarray) -> int:
    """Return the most rejections in a row. `accepted` holds 1 or 0 for each trajectory."""
    acceptances = np.flatnonzero(np.concatenate([[1], accepted, [1]]))
    return int(np.diff(acceptances).max()) - 1


def _sticking(run: Run) -> Iterator[str]:
    """Yield a warning for each chain with a streak of rejections that is too long to be chance."""
    for index, accepted in enumerate(run.series("accepted")):
        streak = longest_streak(accepted)
        # The rate comes from the rest of the chain, with one of each outcome added so that it is never 0 or 1.
        rejection_rate = (np.sum(accepted == 0) - streak + 1) / (len(accepted) - streak + 2)
        if streak >= _SHORTEST_STREAK and len(accepted) * rejection_rate**streak < _STREAK_CHANCE:
            yield (
                f"chain {index} stuck: it rejected {streak} trajectories in a row, so the errors may be too small. "
                "Start a run with a larger tuners.step_size.target_acceptance or sampler.step_spread"
            )


def _r_hat_limit(chains: int, estimate: Estimate) -> float:
    """Return the R-hat above which chains disagree. In a short run, chance alone often passes the usual limit.

    R-hat² − 1 is about the variance of the halves' means, in units of that of the samples. So it follows a χ² law.
    """
    halves = 2 * chains
    by_chance = chi2.isf(_R_HAT_CHANCE, halves - 1) / (halves - 1) * halves / estimate.effective_samples
    return max(_LARGEST_R_HAT, math.sqrt(1 + by_chance))


def _warnings(run: Run, estimates: dict[str, Estimate], r_hats: dict[str, float]) -> Iterator[str]:
    """Yield every warning about how well the chains have sampled."""
    if run.samples == 0:
        yield "there are no samples yet: the run is still warming up, or run.samples is 0"
        return
    slow = {name: [series[~np.isnan(series)] for series in chains] for name, chains in run.slow_series().items()}
    if not slow:
        yield (
            "the run did not record the order parameter, so its length and any drift cannot be checked. Arrays get "
            "their errors from the longest blocks. Start a run with observables.order_parameter"
        )
    unmeasured = [name for name in slow if name not in estimates]
    estimates = estimates | {name: gamma_method(slow[name]) for name in unmeasured}
    r_hats = r_hats | {name: r_hat(slow[name]) for name in unmeasured}
    # A number may be exactly constant, as a density is at g = 0. But the field never is.
    constant = [name for name, estimate in estimates.items() if estimate.error == 0]
    if any(name in slow for name in constant):
        yield "the field never changed, so there is no effective sample and no error holds: start a run with a warm-up"
    # The comparison is negated so that a number whose τ_int is nan counts as short too.
    short = {
        name: each
        for name, each in estimates.items()
        if not (name in constant or each.effective_samples >= _FEWEST_TAUS)
    }
    if short:
        worst = min(estimate.effective_samples if math.isfinite(estimate.tau_int) else 1 for estimate in short.values())
        has_target = run.recipe.get("run", {}).get("effective_samples")
        keys = "run.samples and run.effective_samples" if has_target else "run.samples"  # the run stops at either
        is_rare = any(estimate.samples < run.samples for estimate in short.values())
        more_often = ", or start a run with a lower `every` for those that are seldom measured" if is_rare else ""
        yield (
            f"the run is too short for its tau_int: {', '.join(short)} have fewer than {_FEWEST_TAUS} effective "
            f"samples, so their errors may be too small. "
            f"Raise {keys} about {math.ceil(_MARGIN * _FEWEST_TAUS / worst)}-fold{more_often}"
        )
    if drifting := _drifting(slow):
        cure = _cure_for_drift(run, {name: slow[name] for name in drifting})
        yield f"{', '.join(drifting)} drift at the start, so the warm-up was too short: {cure}"
    limits = {name: _r_hat_limit(run.chains, estimates[name]) for name in r_hats if name not in (*short, *constant)}
    if apart := [name for name, limit in limits.items() if r_hats[name] > limit]:
        yield (
            f"R-hat exceeds {_LARGEST_R_HAT} for {', '.join(apart)}: the chains, or their halves, disagree. "
            "Raise run.samples, and drop their start with --discard"
        )
    if "failed" in run.trajectory_names and (failed := int(np.concatenate(run.series("failed")).sum())):
        yield (
            f"{failed} of {run.samples} trajectories diverged or had a solve fail, and were rejected. "
            "A new run with a larger tuners.step_size.target_acceptance has fewer"
        )
    if "accepted" in run.trajectory_names:
        rate = min(map(np.mean, run.series("accepted")))
        if rate < _LOWEST_ACCEPTANCE:
            yield f"a chain accepted only {rate:.0%} of its trajectories: start a new run with a larger run.warmup"
        yield from _sticking(run)


def _other_warnings(run: Run) -> Iterator[str]:
    """Yield the warnings of a missed target, and of names that an earlier release let two things share."""
    plan = run.recipe.get("run", {})
    target = plan.get("effective_samples")
    if target and run.samples > 0 and run.samples / run.chains + run.discarded >= plan["samples"]:
        effective = run.samples / run.slowest_tau()
        if not effective >= target:
            yield missed_target(effective, target)
    if shared := [name for name in run.scalar_names if name in ("binder", *run.trajectory_names)]:
        yield (
            f"your observable's {', '.join(shared)} hides the built-in quantity of that name, so what the report says "
            "of either may be wrong: rename it, and start a new run"
        )


def peak_away_from_q(ensemble: Ensemble) -> list[str]:
    """Return a warning if the static χ is clearly larger at some momentum than at q = 0, which stands for Q."""
    if "susceptibility" not in ensemble.array_names or "qy" not in ensemble.runs[0].axes("susceptibility"):
        return []
    static = ensemble.blocks("susceptibility").map(lambda chi: chi[0])
    excess, error = jackknife(lambda chi: chi - chi[0, 0], static)
    if driven := ensemble.model.vertex.driven_mode:  # what the mean density pushes on is no order
        excess[driven] = 0
    peak = np.unravel_index(excess.argmax(), excess.shape)
    if not excess[peak] > _threshold(Estimate(excess[peak], error[peak], samples=len(static.counts))) * error[peak]:
        return []
    q = momentum_text([momenta[index] for momenta, index in zip(ensemble.model.lattice.momenta(), peak, strict=True)])
    return [
        f"χ peaks at q = {q} from Q, and not at q = 0. The order parameter, the Binder cumulant and the exponents all "
        "assume order at Q: choose another model.Q, or other bands"
    ]


def displaced_field(ensemble: Ensemble) -> list[str]:
    """Return a warning if χ(0,0) is mostly the square of ⟨φ⟩, and so is no fluctuation."""
    observables, model = ensemble.observables, ensemble.model
    if UNIFORM_PHI not in observables:
        return []
    mean = observables[UNIFORM_PHI].mean
    share = extent(model) * mean**2 / observables["chi"].mean
    if not share > _MOSTLY:
        return []
    action = uniform_action(model)
    cause = "The field is ordered, and has seldom changed its sign"
    if abs(action(mean) - action(-mean)) > _CLEAR_PREFERENCE:
        cause = (
            "No symmetry relates φ to −φ here, so the Binder cumulant, the correlation ratio and r_at_target mark no "
            "transition. A nematic needs two bands that a quarter turn swaps, with one μ, on a square lattice with "
            "the same twist along x and y. A charge coupling at Q = [0, 0] needs half filling"
        )
    return [f"{share:.0%} of χ(0,0) is the square of ⟨φ⟩ = {observables[UNIFORM_PHI]}. {cause}"]


def missed_density(ensemble: AsSampled) -> str | None:
    """Return a warning if the density clearly misses its target. With a target ratio, it is judged at that."""
    run = ensemble.run
    found = measured_density(run) if ensemble.reported is ensemble else ensemble.to_target.densities
    wanted = np.atleast_1d(run.specification.target_density or [])
    if not any(
        abs(each.mean - goal) > DENSITY_TOLERANCE + each.error for each, goal in zip(found, wanted, strict=False)
    ):
        return None
    return (
        f"the density is {', '.join(map(str, found))}, and misses target.density = {run.specification.target_density} "
        f"by more than {DENSITY_TOLERANCE}. Start a run with a larger run.warmup, or let `torch-sfm critical` do so"
    )


def target_warnings(ensemble: AsSampled) -> list[str]:
    """Return a warning for each target that the run has missed."""
    warnings = [missed_density(ensemble)]
    try:
        if ensemble.specification.target_ratio and ensemble.run.samples:
            _ = ensemble.to_target
    except CannotFitError as error:
        warnings.append(str(error))
    return list(filter(None, warnings))


def fails_check(estimate: Estimate) -> bool:
    """Return whether an average that must be 1 clearly is not."""
    if estimate.samples < _FEWEST_CHECKED:
        return False
    return abs(estimate.mean - 1) > _threshold(estimate) * estimate.error + _SOLVER_BIAS


def disagree(first: Ensemble, second: Ensemble, name: str) -> bool:
    """Return whether both have measured a number, and clearly differ in it."""
    if not (have_errors(first, name) and have_errors(second, name)):
        return False
    means, errors = column([first, second], name)
    return bool(np.ptp(means) > ALARM * np.hypot(*errors))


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
    # An ordered field keeps its sign for long, which harms no other number. `displaced_field` speaks of that.
    estimates = {name: estimate for name, estimate in estimates.items() if name != UNIFORM_PHI}
    r_hats = {name: value for name, value in r_hats.items() if name != UNIFORM_PHI}
    return checks, [*run.problems, *failures, *_warnings(run, estimates, r_hats), *_other_warnings(run)]
