"""How often a chain passes between two states, with and without a bias."""

from dataclasses import replace

import numpy as np

from torch_sfm.analysis.estimates.two_states import States, passages_through
from torch_sfm.benchmark.chains import Bench, Case
from torch_sfm.benchmark.timing import Measured

_TWO_STATES = Case("v1", 8, 40, ("model.r=1.38",))  # on linear slices, with no twist
_STARTS = {"disordered": 0.0, "ordered": 0.25}  # the order of each state
_SAMPLES = 2000
_SECONDS_PER_HOUR = 3600


def passages(bench: Bench) -> None:
    """Passages per hour and the weight of the ordered state, from either start, on a lattice with two states."""
    case = replace(_TWO_STATES, L=4, beta=2) if bench.quick else _TWO_STATES
    samples = 20 if bench.quick else min(_SAMPLES, bench.max_samples)
    runs = {}
    for bias in ("on", "off"):
        for start, order in _STARTS.items():
            recipe = case.recipe("default", bench.warmup(300), f"sampler.bias={bias}", f"sampler.initial_order={order}")
            runs[bias, start] = bench.count(recipe, None, samples=samples)
    states = {key: States(run.summary) for key, run in runs.items()}
    well = next((each.well for each in states.values() if each.well), None)  # all are judged by the same two states
    rows = []
    for (key, each), seconds in zip(states.items(), bench.time_trajectories(list(runs.values())), strict=True):
        count = passages_through(each.orders, well) if well else 0
        rate = Measured(count, np.sqrt(max(count, 1))) / seconds * (_SECONDS_PER_HOUR / samples)
        rows.append([*key, count, seconds, rate, each.ordered_weight(well) if well else "one state"])
    header = ["bias", "start", "passages", "seconds per trajectory", "passages per hour", "weight of the ordered state"]
    bench.report("passages", f"{case}, {samples} samples each", header, rows)
