"""Where the time of a trajectory goes."""

from functools import partial
from itertools import cycle

import torch

from torch_sfm.benchmark.chains import Bench, Counts
from torch_sfm.benchmark.timing import Measured, advance, in_turns, seconds

_CASES = ("S", "A", "W")
_PARTS = ("heat bath", "forces", "last energy", "all else", "of all these, applications of E")


def _shares(bench: Bench, run: Counts) -> list[Measured]:
    """Return a trajectory's milliseconds, and the percentage of each of the `_PARTS`. Each is timed by itself."""
    chain = advance(run.thermalised_chain(), 1)
    potential, phi, generator = chain.sampler.potential, chain.state.phi, torch.Generator()  # type: ignore[attr-defined]
    q = potential.metric.coordinates(phi)
    complement = chain.solver.on(phi)
    spinor = complement.kernel.noise(generator)
    out = torch.empty_like(spinor)
    # An energy leaves its field's parts for the next call on that field, so each must get another field than the last.
    new_fields = cycle([phi.nextafter(2 * phi), phi])

    def usual_force() -> None:
        potential.is_careful = False  # the trajectory that was timed last may have left it set
        potential.gradient(q)

    works = (
        lambda: potential.refresh(q, phi, generator),
        usual_force,
        lambda: potential.energy(q, next(new_fields)),
        lambda: complement.kernel.apply(complement.deviation, spinor, out),
    )
    timers = [partial(seconds, work, bench.timing_seconds / 4) for work in works]
    heat_bath, force, energy, application, whole = in_turns([*timers, bench.force_timer(chain)], bench.rounds)
    whole *= run.forces
    shares = [time / whole * 100 for time in (heat_bath, force * run.forces, energy)]
    rest = Measured(100 - sum(share.value for share in shares), sum(share.error for share in shares))
    return [whole * 1e3, *shares, rest, application * run.summary.sampler["iterations"] / whole * 100]


def parts(bench: Bench) -> None:
    """The parts of a trajectory on a small lattice, on the paper's benchmark, and on a wide lattice."""
    columns = [_shares(bench, bench.thermalise(bench.case(name))) for name in _CASES]
    rows = list(zip(["a trajectory, ms", *(f"{part}, %" for part in _PARTS)], *columns, strict=True))
    bench.report("parts", "The time of a trajectory", ["", *_CASES], rows)
