"""What the couplings to the density cost: against that to the spin, and against the number of sites."""

from dataclasses import replace

import numpy as np

from torch_sfm.benchmark.chains import ONLY_SLOWEST, Bench, Counts
from torch_sfm.benchmark.scaling import power_of
from torch_sfm.recipe import load_recipe

# All couplings get the bands of the recipe `nematic`, and the paper's g, u and slices.
_PAPERS = ("model.g=0.99", "model.u=0", "model.slicing=linear", "model.dtau=0.1")
_AT_TARGET = ("target.correlation_ratio=0.75", "target.start=theory")
_ORDERS = {"spin": "[1, 1]", "nematic": "[0, 0]", "charge": "[1, 1]"}  # the Q of each coupling
_SAMPLES = 400  # about 200 τ_int
_FEWEST_SAMPLES = 60  # on the large lattices


def _count(bench: Bench, coupling: str, size: int, samples: int) -> Counts:
    """Run a chain that is tuned to the target. The result's recipe has the tuned r in its place."""
    lattice = f"model.L={size}", f"model.beta={1 if bench.quick else 10}", f"model.Q={_ORDERS[coupling]}"
    settings = [f"model.coupling={coupling}", *lattice, *_PAPERS, *ONLY_SLOWEST]
    tuned = load_recipe("nematic", [*settings, *_AT_TARGET, bench.warmup(60)])
    counts = bench.count(tuned, None, samples=samples)
    fixed = load_recipe("nematic", [*settings, f"model.r={counts.summary.run.model.r}", f"run.dir={tuned.dir}"])
    return replace(counts, recipe=fixed)


def couplings(bench: Bench) -> None:
    """Compare the couplings at L = 20, β = 10 and one correlation ratio, and follow the nematic up to L = 64."""
    first, *larger = (4, 6, 8) if bench.quick else (20, 32, 64)
    cases = [(coupling, first, _SAMPLES) for coupling in _ORDERS]
    cases += [("nematic", size, _FEWEST_SAMPLES) for size in larger]
    runs = [_count(bench, *case) for case in cases]
    times = bench.time_trajectories(runs)
    costs = [run.tau_int * time for run, time in zip(runs, times, strict=True)]
    rows: list[list[object]] = []
    for (coupling, size, _), run, time, cost in zip(cases, runs, times, costs, strict=True):
        ratio = 1 - run.summary.run.mean("chi_q1") / run.summary.run.mean("chi")
        rows.append([f"{coupling}, L = {size}", f"{ratio:.2f}", time, run.tau_int, cost, cost / costs[0]])
    nematic = [index for index, case in enumerate(cases) if case[0] == "nematic"]
    sites = np.square([first, *larger])
    powers = [power_of(sites, [column[index] for index in nematic])[0] for column in (times, costs)]
    rows.append(["nematic: the power of L²", "", powers[0], "", powers[1], ""])
    header = ["", "R", "seconds per trajectory", "tau_int", "seconds per effective sample", "against the spin"]
    bench.report("couplings", "The couplings, each tuned to the correlation ratio R = 0.75", header, rows)
