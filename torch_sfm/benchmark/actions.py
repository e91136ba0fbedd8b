"""The cost of an effective sample with one flavor, and with the exact determinant."""

from dataclasses import replace

from torch_sfm.benchmark.chains import Bench, Case, Measured, seconds_per_force
from torch_sfm.chain import Chain


def _timed(bench: Bench, *chains: Chain) -> list[Measured]:
    """Seconds per force, in turns."""
    rounds = [
        [seconds_per_force(chain, bench.timing_seconds) for chain in chains] for _ in range(1 + bench.rounds // 2)
    ]
    return [Measured.mean_of(times) for times in zip(*rounds[1:], strict=True)]


def flavors(bench: Bench) -> None:
    case = bench.case("A")
    two = bench.count(case.recipe("default", *bench.warmup(300)), 10 * bench.effective_samples)
    one_flavor = replace(case, more=("model.n_flavors=1",))
    one = bench.count(one_flavor.recipe("default", *bench.warmup(300)), 2 * bench.effective_samples)
    counts, times = (
        [c.per_effective_sample("forces") for c in (one, two)],
        _timed(bench, one.thermalised_chain(), two.thermalised_chain()),
    )
    costs = [count * time for count, time in zip(counts, times, strict=True)]
    rows = {"forces per effective sample": counts, "seconds per force": times, "seconds per effective sample": costs}
    header = ["", "one flavor", "two flavors", "ratio"]
    bench.report("flavors", str(case), header, [[name, a, b, a / b] for name, (a, b) in rows.items()])


def exact(bench: Bench) -> None:
    """The exact determinant is granted the fewest forces there can be: one trajectory for each effective sample."""
    rows = []
    for size in (4,) if bench.quick else (4, 6, 8):
        case = Case("v2", size, 1 if bench.quick else 10)
        ours = bench.count(case.recipe("default", *bench.warmup(150)), bench.effective_samples)
        dense = ours.thermalised_chain(case.recipe("default", "sampler.action=exact"))
        theirs, time = _timed(bench, dense, ours.thermalised_chain())
        costs = theirs * Measured(3), time * ours.per_effective_sample("forces")
        rows.append([case, *costs, costs[0] / costs[1]])
    bench.report("exact", "Seconds per effective sample", ["", "exact, at least", "pseudofermions", "ratio"], rows)
