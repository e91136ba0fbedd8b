"""The cost of an effective sample with one flavor, and with the exact determinant."""

from dataclasses import replace

from torch_sfm.benchmark.chains import Bench, Case, Measured, chains_in_turns
from torch_sfm.chain import Chain

# The exact determinant is granted the best that it could do: one trajectory of one step for each effective sample.
_FEWEST_FORCES = 3


def _timed(bench: Bench, *chains: Chain) -> list[Measured]:
    """Return each chain's seconds per force."""
    return chains_in_turns(chains, bench.rounds // 2, bench.timing_seconds)


def flavors(bench: Bench) -> None:
    """Compare the cost of an effective sample with one flavor and with two, in case A."""
    case = bench.case("A")
    two = bench.count(case.recipe("default", *bench.warmup(300)), 10 * bench.effective_samples)
    one_flavor = replace(case, more=("model.n_flavors=1",))
    one = bench.count(one_flavor.recipe("default", *bench.warmup(300)), 2 * bench.effective_samples)
    counts = [one.per_effective_sample("forces"), two.per_effective_sample("forces")]
    times = _timed(bench, one.thermalised_chain(), two.thermalised_chain())
    costs = [count * time for count, time in zip(counts, times, strict=True)]
    rows = {"forces per effective sample": counts, "seconds per force": times, "seconds per effective sample": costs}
    header = ["", "one flavor", "two flavors", "ratio"]
    bench.report("flavors", str(case), header, [[name, a, b, a / b] for name, (a, b) in rows.items()])


def exact(bench: Bench) -> None:
    """Compare pseudofermions with a lower bound on the cost of the exact determinant, on small lattices."""
    rows = []
    for size in (4,) if bench.quick else (4, 6, 8):
        case = Case("v2", size, 1 if bench.quick else 10)
        ours = bench.count(case.recipe("default", *bench.warmup(150)), bench.effective_samples)
        dense = ours.thermalised_chain(case.recipe("default", "sampler.action=exact"))
        exact_seconds, our_seconds = _timed(bench, dense, ours.thermalised_chain())
        exact_cost = exact_seconds * Measured(_FEWEST_FORCES)
        our_cost = our_seconds * ours.per_effective_sample("forces")
        rows.append([case, exact_cost, our_cost, exact_cost / our_cost])
    bench.report("exact", "Seconds per effective sample", ["", "exact, at least", "pseudofermions", "ratio"], rows)
