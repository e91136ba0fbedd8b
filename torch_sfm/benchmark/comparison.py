"""The default algorithm against the paper's."""

import time
from statistics import fmean

import torch

from torch_sfm.benchmark.chains import Bench, Case, Counts, cost_rows
from torch_sfm.benchmark.timing import Measured, in_turns, with_ratio
from torch_sfm.chain import Chain
from torch_sfm.errors import NumericalError
from torch_sfm.fermions import PaperAction
from torch_sfm.samplers import HMC
from torch_sfm.storage.files import read_json, write_json

_TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)  # those that are tried for the paper's solver, loosest first
_REFERENCE_TOLERANCE = 1e-5  # it is so tight that it costs no acceptance
_NEGLIGIBLE_LOSS = 0.03  # a tolerance is harmless if it lowers the acceptance by less than this
_FORCES_PER_TURN = 4  # how many of the paper's forces are timed at a stretch


def paper_sampler(chain: Chain) -> tuple[HMC, PaperAction]:
    assert isinstance(chain.sampler, HMC) and isinstance(chain.sampler.action, PaperAction)
    return chain.sampler, chain.sampler.action


def loosest_tolerance(counts: Counts, case: Case, trajectories: int) -> float:
    """Return the loosest tolerance of the paper's force solves that costs no acceptance.

    Each tolerance is tried on trajectories with the same random numbers. The answer is kept in the run's folder.
    """
    path = counts.recipe.dir / "tolerance.json"
    if not path.exists():
        chain = counts.thermalised_chain(case.recipe("paper"))
        sampler, action = paper_sampler(chain)
        start = chain.state_dict()

        def acceptance(tolerance: float) -> float:
            chain.load_state_dict(start)
            action.tolerance = tolerance
            return fmean(sampler.step(chain).record["acceptance"] for _ in range(trajectories))

        best = acceptance(_REFERENCE_TOLERANCE)
        harmless = (tolerance for tolerance in _TOLERANCES if acceptance(tolerance) > best - _NEGLIGIBLE_LOSS)
        write_json(path, {"tolerance": next(harmless, _REFERENCE_TOLERANCE)})
    return float(read_json(path, "tolerance")["tolerance"])


class PaperTimer:
    """Times forces of the paper's algorithm. It is not charged for its heat bath or its energies.

    Attributes:
        iterations: Those of each force so far.
        converged: Whether all of their solves did.
    """

    def __init__(self, run: Counts, case: Case, override: str) -> None:
        self.chain = run.thermalised_chain(case.recipe("paper", override))
        self.iterations: list[int] = []
        self.converged = True

    def __call__(self, source: Chain | None = None) -> float:
        """Return the seconds of one force, on the run's last field or on the present one of `source`."""
        sampler, action = paper_sampler(self.chain)
        phi = (source or self.chain).state.phi
        q = sampler.metric.coordinates(phi)
        sampler.potential.refresh(q, phi, self.chain.generator(sampler))
        before = action.iterations
        start = time.perf_counter()
        try:
            with torch.no_grad():
                sampler.potential.gradient(q)
            self.iterations.append(action.iterations - before)
        except NumericalError:
            self.iterations.append(action.max_iterations)
            self.converged = False
        return time.perf_counter() - start


def count_paper(bench: Bench, case: Case) -> tuple[Counts, float]:
    """Return the counts of the paper's algorithm, and the tolerance that its solver, CG, needs.

    The number of forces does not depend on the solver, so the long chain runs with the faster GMRES.
    """
    counts = bench.count(case.recipe("paper", "sampler.action.solver=gmres"), bench.effective_samples)
    return counts, loosest_tolerance(counts, case, trajectories=4 if bench.quick else 16)


def compare(bench: Bench) -> None:
    """Seconds per effective sample on case A, against the paper's algorithm."""
    case = bench.case("A")
    paper, tolerance = count_paper(bench, case)
    ours = bench.count(case.recipe("default", bench.warmup(300)), 10 * bench.effective_samples)
    paper_timer = PaperTimer(paper, case, f"sampler.action.tolerance={tolerance}")
    our_timer = bench.force_timer(ours.thermalised_chain())
    times = in_turns([lambda: fmean(paper_timer() for _ in range(_FORCES_PER_TURN)), our_timer], bench.rounds)
    rows = [
        ["acceptance", *(Measured(run.summary.sampler["acceptance"]) for run in (paper, ours)), ""],
        ["tau_int", paper.tau_int, ours.tau_int, ""],
        ["iterations per force", *with_ratio(Measured.mean_of(paper_timer.iterations), ours.iterations_per_force)],
        *cost_rows([paper, ours], times),
    ]
    title = f"{case}; the paper's CG at tolerance {tolerance:g}"
    bench.report("compare", title, ["", "paper", "default", "ratio"], rows)


def _force_row(bench: Bench, case: Case, tolerance: float, rounds: int) -> list[object]:
    """Time both algorithms in turns, on the same fields, and return the table's row."""
    ours = bench.thermalise(case)
    chain = ours.thermalised_chain()
    paper = PaperTimer(ours, case, f"sampler.action.tolerance={tolerance}")
    our_timer = bench.force_timer(chain)
    our_timer()  # This warms the caches. The paper's forces are too slow to need that.
    paper_time, our_time = in_turns([lambda: paper(chain), our_timer], rounds, uncounted=0)
    bound = "" if paper.converged else "over "  # a solve that gave up would have taken longer
    iterations = Measured.mean_of(paper.iterations), ours.iterations_per_force
    return [case, f"{tolerance:g}", *iterations, f"{bound}{paper_time}", our_time, f"{bound}{paper_time / our_time}"]


def forces(bench: Bench) -> None:
    """Time the paper's solver, CG, at low temperature, on fields that the default algorithm has thermalised.

    The tolerance that CG needs here is not known, since it has no chain of its own. So it is timed at two: the loosest
    that case A allows, and the one in its recipe.
    """
    _, loosest = count_paper(bench, bench.case("A"))
    usual = bench.case("A").recipe("paper").settings["sampler"]["action"]["tolerance"]
    rows = []
    for name, rounds in (("B", bench.rounds), ("C", 2)):
        rows += [_force_row(bench, bench.case(name), tolerance, rounds) for tolerance in sorted({loosest, usual})]
    header = ["", "CG's tolerance", "iterations, paper", "default", "seconds, paper", "default", "ratio"]
    bench.report("forces", "One force", header, rows)
