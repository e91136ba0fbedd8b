"""Time for each force at low temperature, where the paper's algorithm is too slow to run a chain."""

from torch_sfm.benchmark.chains import Bench, Case, Measured, seconds_per_force
from torch_sfm.benchmark.comparison import count_paper, time_paper_force


def _row(bench: Bench, case: Case, tolerance: float, repeats: int) -> list[object]:
    """Time both algorithms in turns, on the same fields, and return the table's row."""
    ours = bench.thermalise(case)
    chain = ours.thermalised_chain()
    baseline = ours.thermalised_chain(case.recipe("paper", f"sampler.action.tolerance={tolerance}"))
    seconds_per_force(chain, bench.timing_seconds)  # the first turn only warms the caches
    our_seconds = [seconds_per_force(chain, bench.timing_seconds)]
    paper = []
    for _ in range(repeats):
        baseline.state = chain.state
        paper.append(time_paper_force(baseline))
        our_seconds.append(seconds_per_force(chain, bench.timing_seconds))
    paper_time = Measured.mean_of([force.seconds for force in paper])
    our_time = Measured.mean_of(our_seconds)
    bound = "" if all(force.converged for force in paper) else "over "  # a solve that gave up would have taken longer
    iterations = Measured.mean_of([force.iterations for force in paper]), ours.iterations_per_force
    return [case, f"{tolerance:g}", *iterations, f"{bound}{paper_time}", our_time, f"{bound}{paper_time / our_time}"]


def forces(bench: Bench) -> None:
    """Time the paper's solver, CG, on fields that the default algorithm has thermalised.

    The tolerance that CG needs here is not known, since it has no chain of its own. So it is timed at two: the loosest
    that case A allows, and the one in its recipe.
    """
    _, loosest = count_paper(bench, bench.case("A"))
    usual = bench.case("A").recipe("paper").settings["sampler"]["action"]["tolerance"]
    tolerances = [loosest] if loosest == usual else [loosest, usual]
    rows = []
    for name, repeats in (("B", bench.rounds), ("C", 2)):
        rows += [_row(bench, bench.case(name), tolerance, repeats) for tolerance in tolerances]
    header = ["", "CG's tolerance", "iterations, paper", "default", "seconds, paper", "default", "ratio"]
    bench.report("forces", "One force", header, rows)
