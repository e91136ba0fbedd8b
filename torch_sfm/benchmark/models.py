"""What other models and actions cost: exponential slices, a twist, disorder, one flavor and the exact determinant."""

from dataclasses import replace

from torch_sfm.analysis import one_loop
from torch_sfm.analysis.estimates.one_loop import shell_effect
from torch_sfm.benchmark.chains import ONLY_SLOWEST, Bench, Case, Counts, cost_rows
from torch_sfm.benchmark.timing import Measured, in_turns, with_ratio
from torch_sfm.recipe import load_recipe

_EXPONENTIAL = "model.slicing=exponential"
_TWIST = "model.twist=[0.5, 0.25]"
_DISORDER = "model.disorder={g: 0.2, r: 0.1}"
_ABOVE_CRITICAL = 0.126  # as far above the one-loop r_c as the paper's r = 1.26 is, for v1 at β = 10
_TINY_STEP = 0.01  # with exponential slices, it stands for Δτ → 0
# The exact determinant is granted the best that it could do: one trajectory of one step for each effective sample.
_FEWEST_FORCES = 3


def _at_equal_distance(case: Case) -> Case:
    """Set r to a fixed distance above the model's own one-loop r_c, since the cost depends on that distance."""
    r = one_loop(case.recipe("default").model()).uniform_r + _ABOVE_CRITICAL
    return replace(case, more=(*case.more, f"model.r={r:.3f}"))


def _count(bench: Bench, case: Case) -> Counts:
    return bench.count(case.recipe("default", bench.warmup(60)), None, samples=30 if bench.quick else 250)


def models(bench: Bench) -> None:
    """Compare the cost of each wider model with that of the paper's model, in case A."""
    changes = {"paper's": (), "exponential": (_EXPONENTIAL,), "twist": (_TWIST,), "disorder": (_DISORDER,)}
    cases = [replace(bench.case("A"), more=more) for more in changes.values()]
    counts = [_count(bench, _at_equal_distance(case)) for case in cases]
    times = bench.time_trajectories(counts)
    rows = [
        [name, Measured(count.summary.sampler["iterations"]), time, time / times[0], count.tau_int]
        for name, count, time in zip(changes, counts, times, strict=True)
    ]
    header = ["model", "iterations", "seconds per trajectory", "ratio", "tau_int"]
    bench.report("models", f"{bench.case('A')}, each {_ABOVE_CRITICAL} above its one-loop r_c", header, rows)


def time_step(bench: Bench) -> None:
    """Compare linear with exponential slices, at about the same error of the one-loop r_c."""
    large = 6 if bench.quick else 20
    small = 4 if bench.quick else 16
    beta = 1 if bench.quick else 10
    cases = [
        Case("v1", large, beta),
        Case("v1", large, beta, ("model.dtau=0.0125",)),
        Case("v1", small, beta, ("model.dtau=0.2", _EXPONENTIAL, _TWIST)),
    ]
    limit = Case("v1", 4, beta, (f"model.dtau={_TINY_STEP}", _EXPONENTIAL)).recipe("default").model()
    true_r = one_loop(limit).uniform_r - shell_effect(limit).shift  # at Δτ → 0 and L → ∞
    counts = [_count(bench, _at_equal_distance(case)) for case in cases]
    rows = [
        [case, f"{one_loop(count.summary.run.model).uniform_r - true_r:+.3f}", count.tau_int, time * count.tau_int]
        for case, count, time in zip(cases, counts, bench.time_trajectories(counts), strict=True)
    ]
    header = ["", "error of the one-loop r_c", "tau_int", "seconds per effective sample"]
    bench.report("time_step", f"Each {_ABOVE_CRITICAL} above its one-loop r_c", header, rows)


def determinant(bench: Bench) -> None:
    """Time the model for which a determinant code's times are known: bauer_o3 with exponential slices."""
    sizes = (4,) if bench.quick else (6, 8, 12)
    settings = [_EXPONENTIAL, *ONLY_SLOWEST, bench.warmup(60)]
    counts = [bench.count(load_recipe("bauer_o3", [f"model.L={size}", *settings]), None, samples=300) for size in sizes]
    times = bench.time_trajectories(counts)
    rows = [[size, count.tau_int, time * count.tau_int] for size, count, time in zip(sizes, counts, times, strict=True)]
    bench.report("determinant", "bauer_o3, exponential", ["L", "tau_int", "seconds per effective sample"], rows)


def flavors(bench: Bench) -> None:
    """Compare the cost of an effective sample with one flavor and with two, in case A."""
    case = bench.case("A")
    one = bench.count(case.recipe("default", "model.n_flavors=1", bench.warmup(300)), 2 * bench.effective_samples)
    two = bench.count(case.recipe("default", bench.warmup(300)), 10 * bench.effective_samples)
    rows = cost_rows([one, two], bench.time_forces(one, two))
    bench.report("flavors", str(case), ["", "one flavor", "two flavors", "ratio"], rows)


def exact(bench: Bench) -> None:
    """Compare pseudofermions with a lower bound on the cost of the exact determinant, on small lattices."""
    rows = []
    for size in (4,) if bench.quick else (4, 6, 8):
        case = Case("v2", size, 1 if bench.quick else 10)
        ours = bench.count(case.recipe("default", bench.warmup(150)), bench.effective_samples)
        chains = ours.thermalised_chain(case.recipe("default", "sampler.action=exact")), ours.thermalised_chain()
        exact_time, our_time = in_turns(map(bench.force_timer, chains), bench.rounds // 2)
        rows.append([case, *with_ratio(exact_time * _FEWEST_FORCES, our_time * ours.tau_int * ours.forces)])
    bench.report("exact", "Seconds per effective sample", ["", "exact, at least", "pseudofermions", "ratio"], rows)
