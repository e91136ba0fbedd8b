"""What the paper's preconditioner gains, and how our solves grow with β."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from torch_sfm.analysis.figures.plot import Plot
from torch_sfm.benchmark.chains import Bench, Case
from torch_sfm.benchmark.comparison import PaperTimer
from torch_sfm.benchmark.timing import Measured, advance
from torch_sfm.fermions.actions.paper import FourierMatrix
from torch_sfm.fermions.matrices.schur import shifted_kinetic
from torch_sfm.kernel.twin import complex_noise
from torch_sfm.model import SpinFermionModel
from torch_sfm.solvers.vectors import flat

_EIGENVALUE_TOLERANCE = 0.02  # relative
_LANCZOS_VECTORS = 60  # With fewer, the method restarts so often that the smallest eigenvalue converges slowly.


def condition_number(operator: Callable[[Tensor], Tensor], start: Tensor) -> float:
    """Return the ratio of a positive operator's largest eigenvalue to its smallest, by Lanczos from a start vector."""

    def on_real_vector(vector: np.ndarray) -> np.ndarray:
        return flat(operator(torch.from_numpy(vector).view(start.dtype).view(start.shape))).numpy()

    first = flat(start).numpy()
    matrix = LinearOperator((len(first), len(first)), on_real_vector, dtype=float)
    ends, _ = eigsh(matrix, k=2, which="BE", v0=first, ncv=_LANCZOS_VECTORS, tol=_EIGENVALUE_TOLERANCE)  # both ends
    return float(ends.max() / ends.min())


def condition_numbers(model: SpinFermionModel, phi: Tensor) -> tuple[float, float]:
    """Return the condition number of DD† on a field, without and with the paper's preconditioner."""
    kinetic = shifted_kinetic(model)[:, None]
    matrix = FourierMatrix(model, kinetic, phi)
    scale = 1 / kinetic.abs()
    start = complex_noise(model, torch.Generator(), 2, 2).to(torch.complex128)
    return condition_number(matrix.normal, start), condition_number(lambda v: scale * matrix.normal(scale * v), start)


def _preconditioner_row(bench: Bench, case: Case) -> list[Measured]:
    """Return the preconditioner's gains in iterations and in seconds, and then both condition numbers."""
    ours = bench.thermalise(case)
    chain = ours.thermalised_chain()
    plain, preconditioned = (PaperTimer(ours, case, f"sampler.action.preconditioner={on}") for on in (False, True))
    rows = []
    for _ in range(2 if bench.quick else 3):
        advance(chain, 10)  # enough trajectories for a new field
        gain_in_seconds = plain(chain) / preconditioned(chain)
        gain_in_iterations = plain.iterations[-1] / preconditioned.iterations[-1]
        rows.append([gain_in_iterations, gain_in_seconds, *condition_numbers(chain.model, chain.state.phi)])
    return [Measured.mean_of(column) for column in zip(*rows, strict=True)]


def preconditioner(bench: Bench) -> None:
    """Measure what the paper's preconditioner gains. As there, the number of slices is fixed, and L and Δτ vary."""
    sizes = (4, 6) if bench.quick else (8, 12, 16)
    slices = 10 if bench.quick else 50
    steps = (0.05, 0.1, 0.2)
    results = {}
    for dtau in steps:
        for size in sizes:
            case = Case("v2", size, slices * dtau, (f"model.dtau={dtau}",))
            results[dtau, size] = _preconditioner_row(bench, case)
    header = ["gain in iterations", "gain in seconds", "condition number", "with the preconditioner"]
    plot = Plot(3, width=3.8)

    def draw(column: int, prefix: str = "", fill: str = "full") -> None:
        """Draw one column of the table against L, with a curve for each time step."""
        for style, dtau in enumerate(steps):
            values = np.array([results[dtau, size][column].value for size in sizes])
            errors = np.array([results[dtau, size][column].error for size in sizes])
            plot.points(f"{prefix}Δτ = {dtau}", sizes, values, errors, style, fillstyle=fill, linestyle=":")

    for column in (0, 1):
        plot.panel("L", header[column], "")
        plot.axes.set_yscale("linear")
        draw(column)
    plot.panel("L", header[2], "open: with the preconditioner")
    plot.axes.set_yscale("log")
    draw(2)
    draw(3, prefix="_preconditioned, ", fill="none")
    plot.finish("preconditioner", "").save(bench.folder)
    rows = [[f"Δτ = {dtau}, L = {size}", *row] for (dtau, size), row in results.items()]
    bench.report("preconditioner", f"The paper's preconditioner; v2, N = {slices}", ["", *header], rows)


def solves(bench: Bench) -> None:
    """Iterations for each force against β. At twice the coupling, r is four times as large, to stay near r_c."""
    size = 4 if bench.quick else 20
    betas = (1, 2) if bench.quick else (10, 20, 80)
    strong = (f"model.g={1.4 * math.sqrt(2)!r}", "model.r=5.04")
    models = {"v2": ("v2", ()), "v5": ("v5", ()), "v5, twice g": ("v5", strong)}
    rows = []
    for name, (bands, more) in models.items():
        iterations = [bench.thermalise(Case(bands, size, beta, more)).iterations_per_force for beta in betas]
        rows.append([name, *iterations])
    bench.report("solves", f"Iterations for each force, L = {size}", ["", *(f"β = {beta}" for beta in betas)], rows)
