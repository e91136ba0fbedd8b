"""Time for each force at low temperature, where the paper's algorithm is too slow to run a chain."""

from torch_sfm.benchmark.chains import Bench, Measured, seconds_per_force
from torch_sfm.benchmark.comparison import count_paper, time_paper_force


def forces(bench: Bench) -> None:
    """The paper's CG runs on our thermalised fields, at the tolerance that case A allows it."""
    _, tolerance = count_paper(bench, bench.case("A"))
    rows = []
    for name in "BC":
        case = bench.case(name)
        ours = bench.thermalise(case)
        chain, paper = ours.thermalised_chain(), []
        baseline = ours.thermalised_chain(case.recipe("paper", f"sampler.action.tolerance={tolerance}"))
        our_seconds = [seconds_per_force(chain, bench.timing_seconds) for _ in range(2)][1:]
        for _ in range(2 if name == "C" else bench.rounds):
            baseline.state = chain.state
            paper.append(time_paper_force(baseline))
            our_seconds.append(seconds_per_force(chain, bench.timing_seconds))
        theirs, time = Measured.mean_of([force.seconds for force in paper]), Measured.mean_of(our_seconds)
        bound = "" if all(force.converged for force in paper) else "over "
        iterations = Measured.mean_of([force.iterations for force in paper]), ours.iterations_per_force
        rows.append([f"{name}: {case}", *iterations, f"{bound}{theirs}", time, f"{bound}{theirs / time}"])
    header = ["case", "iterations, paper", "iterations, default", "seconds, paper", "seconds, default", "ratio"]
    bench.report("forces", "One force", header, rows)
