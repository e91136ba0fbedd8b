"""What the couplings to the density cost: against that to the spin, and against the number of sites."""

from dataclasses import replace

from torch_sfm.benchmark.chains import ONLY_SLOWEST, Bench, Counts
from torch_sfm.recipe import Recipe, load_recipe

# Each coupling gets the bands of its recipe, and the paper's g, u and slices. So does the spin that it is set against.
_PAPERS = ("model.g=0.99", "model.u=0", "model.slicing=linear", "model.dtau=0.1")
_AT_TARGET = ("target.correlation_ratio=0.75", "target.start=theory")
_ORDERS = {"spin": "[1, 1]", "nematic": "[0, 0]", "charge": "[1, 1]"}  # the Q of each coupling
_WARMUPS = {"nematic": 60, "charge": 300}  # a phonon shifts the density, so one loop is a poor first guess of its r
_SAMPLES = 1600  # τ_int is then known to about 15%
_FEWEST_SAMPLES = 60  # on the large lattices


def _recipe(bench: Bench, name: str, coupling: str, size: int, *more: str) -> Recipe:
    lattice = f"model.L={size}", f"model.beta={1 if bench.quick else 10}", f"model.Q={_ORDERS[coupling]}"
    return load_recipe(name, [f"model.coupling={coupling}", *lattice, *_PAPERS, *ONLY_SLOWEST, *more])


def _at_target(bench: Bench, name: str, coupling: str, size: int) -> Counts:
    """Run a chain that is tuned to the target. The result's recipe has the tuned r in its place."""
    tuned = _recipe(bench, name, coupling, size, *_AT_TARGET, bench.warmup(_WARMUPS[name]))
    counts = bench.count(tuned, None, samples=_SAMPLES)
    fixed = _recipe(bench, name, coupling, size, f"model.r={counts.summary.run.model.r}", f"run.dir={tuned.dir}")
    return replace(counts, recipe=fixed)


def couplings(bench: Bench) -> None:
    """Compare the couplings at L = 20, β = 10 and one correlation ratio, and follow the nematic up to L = 64."""
    first, *larger = (4, 6, 8) if bench.quick else (20, 32, 64)
    cases = [(recipe, coupling, first) for recipe in ("charge", "nematic") for coupling in ("spin", recipe)]
    runs = [_at_target(bench, *case) for case in cases]
    # The larger lattices keep that r. With u = 0 there is also a deeply ordered state, in which they must not begin.
    same_model = f"model.r={runs[-1].summary.run.model.r}", "sampler.initial_order=0", bench.warmup(40)
    for size in larger:
        cases.append(("nematic", "nematic", size))
        runs.append(bench.count(_recipe(bench, *cases[-1], *same_model), None, samples=_FEWEST_SAMPLES))
    times = bench.time_trajectories(runs)
    costs = [run.tau_int * time for run, time in zip(runs, times, strict=True)]
    of_the_spin = {case[0]: cost for case, cost in zip(cases, costs, strict=True) if case[1] == "spin"}
    rows: list[list[object]] = []
    for (recipe, coupling, size), run, time, cost in zip(cases, runs, times, costs, strict=True):
        ratio = 1 - run.summary.run.mean("chi_q1") / run.summary.run.mean("chi")
        against = cost / of_the_spin[recipe] if coupling != "spin" and size == first else ""
        applications = run.summary.sampler["iterations"]
        each = time * 1e9 / (applications * run.recipe.lattice.volume)
        name = f"{coupling}, bands of {recipe}, L = {size}"
        rows.append([name, f"{ratio:.2f}", time, f"{applications:.0f}", each, run.tau_int, cost, against])
    header = ["", "R", "seconds per trajectory", "applications of E", "ns per application and site", "tau_int"]
    header += ["seconds per effective sample", "against the spin"]
    bench.report("couplings", "The couplings, tuned to the correlation ratio R = 0.75 at the first size", header, rows)
