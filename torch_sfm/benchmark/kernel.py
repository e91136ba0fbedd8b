"""The kernel against torch.fft and against the machine, and one large chain on several threads."""

import math
import multiprocessing
import resource
import sys
import tempfile
from functools import partial

import torch

from torch_sfm.benchmark.chains import Bench, Case
from torch_sfm.benchmark.timing import Measured, Timer, in_turns, seconds_per_force, with_ratio
from torch_sfm.fermions.solver import Solver
from torch_sfm.io import recorders
from torch_sfm.lattice.fourier import unitary_fft, unitary_ifft
from torch_sfm.model import SpinFermionModel
from torch_sfm.recipe import load_recipe

# What one application streams for each complex number of a spinor: the spinor twice in and once out, the work
# array four times each way, and half a site's share of four tables and of the field twice.
_BYTES_MOVED = 3 * 8 + 8 * 8 + (4 * 8 + 2 * 12) / 2

_TURNS_FOR_THREADS = 3  # times the usual length of a turn, since a run begins with a trial of fewer threads
_MATRIX_SIZE = 384  # of the product that shows the processor's peak speed; it is small enough to stay in the cache


def _machine_limits(bench: Bench) -> tuple[Measured, Measured]:
    """Return the operations per second of a matrix product, and the bytes per second of a sum beyond the cache."""
    matrix = torch.randn(_MATRIX_SIZE, _MATRIX_SIZE)
    stream = torch.ones(2, 10**6 if bench.quick else 3 * 10**7)
    product, add = bench.time_calls(lambda: matrix @ matrix, lambda: stream[0].add_(stream[1]))
    operations = 2 * _MATRIX_SIZE**3
    bytes_moved = 3 * stream[0].nbytes  # two arrays are read, and one is written
    return Measured(operations) / product, Measured(bytes_moved) / add


def _propagator_row(bench: Bench, model: SpinFermionModel) -> list[object]:
    """Time a propagator with torch.fft and with the kernel, and return the table's row."""
    spinor = torch.randn(2, *model.lattice_shape, dtype=torch.complex64)
    complement = Solver(model).on(torch.randn(model.field_shape))
    packed = complement.kernel.pack(spinor)
    table = spinor[0].clone()
    out = torch.empty_like(packed)
    plain, application = bench.time_calls(
        lambda: unitary_ifft(unitary_fft(spinor).mul_(table)),
        lambda: complement.kernel.apply(complement.deviation, packed, out),
    )
    count = spinor.numel()
    propagator = application / 2  # one application of the kernel holds two propagators
    # Each complex number passes four transforms (by the usual 5 n log₂ n), the vertex V twice, and four tables.
    operations = 4 * 5 * math.log2(count / 2) + 2 * 10 + 4 * 6
    rates = (Measured(amount * count / 1e9) / application for amount in (operations, _BYTES_MOVED))
    times = (time * 1e9 / count for time in (plain, propagator))
    return [f"L = {model.L}, β = {model.beta:g}", complement.kernel.name, *with_ratio(*times), *rates]


def kernel(bench: Bench) -> None:
    """Time one propagator: a transform, a product with a table, and the transform back.

    The kernel cannot apply a propagator alone, so its time includes that of the vertex V.
    """
    torch.set_num_threads(1)
    rows = [_propagator_row(bench, SpinFermionModel(size // 5 if bench.quick else size, 20)) for size in (20, 80)]
    rows.append(["this machine's limits", "", "", "", "", *(limit / 1e9 for limit in _machine_limits(bench))])
    header = ["lattice", "kernel", "torch.fft, ns", "kernel, ns", "ratio", "GFLOP/s", "GB/s"]
    bench.report("kernel", "One propagator, for each complex number", header, rows)


def _peak_memory(size: int, beta: float) -> float:
    """Return the peak bytes of this process, after it has warmed up, measured and written all that a run does."""
    recipe = load_recipe("critical_v5", [f"model.L={size}", f"model.beta={beta}", "run.warmup=9", "run.samples=5"])
    with tempfile.TemporaryDirectory() as folder:
        recipe.chain(*recorders(folder, progress=False)).run()
    unit = 1 if sys.platform == "darwin" else 1024  # macOS counts in bytes, and Linux in kilobytes
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def large(bench: Bench) -> None:
    """Memory at the paper's largest size."""
    case = Case("v5", 8, 2) if bench.quick else Case("v5", 80, 20)
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # a fresh process, whose peak is the run's alone
        memory = pool.apply(_peak_memory, (case.L, case.beta))
    bench.report("large", str(case), ["", "GB"], [["peak memory", Measured(memory / 1e9)]])


def threads(bench: Bench) -> None:
    """One chain on one thread and on all, in cases B and W."""
    most = torch.get_num_threads()

    def with_threads(count: int, timer: Timer) -> float:
        torch.set_num_threads(count)
        return timer()

    rows = []
    for name in ("B", "W"):
        chain = bench.thermalise(bench.case(name)).thermalised_chain()
        timer = partial(seconds_per_force, chain, _TURNS_FOR_THREADS * bench.timing_seconds)
        times = in_turns([partial(with_threads, count, timer) for count in (1, most)], bench.rounds)
        rows.append([name, *with_ratio(*times)])
    bench.report("threads", "Seconds per force", ["case", "one thread", "all threads", "ratio"], rows)
