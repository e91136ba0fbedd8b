"""The default algorithm against the paper's."""

import time
from dataclasses import dataclass

import numpy as np
import torch

from torch_sfm.benchmark.chains import Bench, Case, Counts, Measured, seconds_per_force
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
            return float(np.mean([sampler.step(chain).record["acceptance"] for _ in range(trajectories)]))

        best = acceptance(_REFERENCE_TOLERANCE)
        harmless = (tolerance for tolerance in _TOLERANCES if acceptance(tolerance) > best - _NEGLIGIBLE_LOSS)
        write_json(path, {"tolerance": next(harmless, _REFERENCE_TOLERANCE)})
    return float(read_json(path, "tolerance")["tolerance"])


@dataclass(frozen=True)
class PaperForce:
    seconds: float
    iterations: int
    converged: bool


def time_paper_force(chain: Chain) -> PaperForce:
    """Time one force of the paper's algorithm. It is not charged for its heat bath or its energies."""
    sampler, action = paper_sampler(chain)
    q = sampler.metric.coordinates(chain.state.phi)
    sampler.potential.refresh(q, chain.state.phi, chain.generator(sampler))
    before = action.iterations
    start = time.perf_counter()
    try:
        with torch.no_grad():
            sampler.potential.gradient(q)
    except NumericalError:
        return PaperForce(time.perf_counter() - start, action.max_iterations, converged=False)
    return PaperForce(time.perf_counter() - start, action.iterations - before, converged=True)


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
    ours = bench.count(case.recipe("default", *bench.warmup(300)), 10 * bench.effective_samples)
    baseline = paper.thermalised_chain(case.recipe("paper", f"sampler.action.tolerance={tolerance}"))
    chain = ours.thermalised_chain()
    forces = []
    our_seconds = []
    for _ in range(1 + bench.rounds):  # in turns, so that a busy machine slows both alike
        forces += [time_paper_force(baseline) for _ in range(_FORCES_PER_TURN)]
        our_seconds.append(seconds_per_force(chain, bench.timing_seconds))
    # Each pair below holds the paper's value, and then the default's. The first turn's seconds are not counted.
    paper_seconds = [force.seconds for force in forces[_FORCES_PER_TURN:]]
    times = Measured.mean_of(paper_seconds), Measured.mean_of(our_seconds[1:])
    counts = paper.per_effective_sample("forces"), ours.per_effective_sample("forces")
    costs = times[0] * counts[0], times[1] * counts[1]
    iterations = (Measured.mean_of([force.iterations for force in forces]), ours.iterations_per_force)
    bench.report(
        "compare",
        f"{case}; the paper's CG at tolerance {tolerance:g}",
        ["", "paper", "default", "ratio"],
        [
            ["acceptance", *(Measured(run.summary.sampler["acceptance"]) for run in (paper, ours)), ""],
            ["tau_int", paper.tau_int, ours.tau_int, ""],
            ["forces per effective sample", *counts, counts[0] / counts[1]],
            ["iterations per force", *iterations, iterations[0] / iterations[1]],
            ["seconds per force", *times, times[0] / times[1]],
            ["seconds per effective sample", *costs, costs[0] / costs[1]],
        ],
    )
