"""Time for each force at low temperature, where the paper's algorithm is too slow to run a chain."""

from torch_sfm.benchmark.chains import Bench, Case, Measured, seconds_per_force
from torch_sfm.benchmark.comparison import count_paper, time_paper_force


def _row(bench: Bench, case: Case, tolerance: float, repeats: int) -> list[object]:
    ours, paper = bench.thermalise(case), []
    chain = ours.thermalised_chain()
    baseline = ours.thermalised_chain(case.recipe("paper", f"sampler.action.tolerance={tolerance}"))
    our_seconds = [seconds_per_force(chain, bench.timing_seconds) for _ in range(2)][1:]
    for _ in range(repeats):
        baseline.state = chain.state
        paper.append(time_paper_force(baseline))
        our_seconds.append(seconds_per_force(chain, bench.timing_seconds))
    theirs, time = Measured.mean_of([force.seconds for force in paper]), Measured.mean_of(our_seconds)
    bound = "" if all(force.converged for force in paper) else "over "
    iterations = Measured.mean_of([force.iterations for force in paper]), ours.iterations_per_force
    return [case, f"{tolerance:g}", *iterations, f"{bound}{theirs}", time, f"{bound}{theirs / time}"]


def forces(bench: Bench) -> None:
    """The paper's CG runs on our thermalised fields.

    With no chain of its own, the tolerance that it needs is not known. So it is timed at that which case A
    allows it, and at its recipe's.
    """
    _, loosest = count_paper(bench, bench.case("A"))
    usual = bench.case("A").recipe("paper").settings["sampler"]["action"]["tolerance"]
    rows = [
        _row(bench, bench.case(name), tolerance, repeats)
        for name, repeats in (("B", bench.rounds), ("C", 2))
        for tolerance in dict.fromkeys((loosest, usual))
    ]
    header = ["", "CG's tolerance", "iterations, paper", "default", "seconds, paper", "default", "ratio"]
    bench.report("forces", "One force", header, rows)
