"""What the paper's preconditioner gains, and how our solves grow with β."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor

from torch_sfm.analysis.figures.plot import Plot
from torch_sfm.benchmark.chains import Bench, Case, Measured
from torch_sfm.benchmark.comparison import time_paper_force
from torch_sfm.fermions.complement import shifted_kinetic
from torch_sfm.fermions.paper import FourierMatrix
from torch_sfm.kernel.twin import complex_noise
from torch_sfm.model import SpinFermionModel
from torch_sfm.solvers.vectors import real_dot

_LANCZOS_CHECK = 100  # steps between two looks at the extreme eigenvalues


def condition_number(operator: Callable[[Tensor], Tensor], vector: Tensor) -> float:
    """Of a positive operator, by Lanczos, once it moves by under 1%."""
    vector, previous, diagonal, beside, last = vector / vector.norm(), torch.zeros_like(vector), [], [0.0], 0.0
    while True:
        for _ in range(_LANCZOS_CHECK):
            image = operator(vector).sub_(previous, alpha=beside[-1])
            diagonal.append(real_dot(vector, image))
            beside.append(float(image.sub_(vector, alpha=diagonal[-1]).norm()))
            previous, vector = vector, image / beside[-1]
        values = eigvalsh_tridiagonal(diagonal, beside[1:-1])
        if not values[-1] / values[0] > 1.01 * last:
            return float(values[-1] / values[0])
        last = values[-1] / values[0]


def condition_numbers(model: SpinFermionModel, phi: Tensor) -> tuple[float, float]:
    """Of DD†, without and with the paper's preconditioner."""
    kinetic = shifted_kinetic(model)[:, None]
    matrix, scale = FourierMatrix(model, kinetic, phi), 1 / kinetic.abs()
    start = complex_noise(model, torch.Generator(), 2, 2).to(torch.complex128)
    return condition_number(matrix.normal, start), condition_number(lambda v: scale * matrix.normal(scale * v), start)


def _preconditioner_row(bench: Bench, case: Case) -> list[Measured]:
    """The gains in iterations and in seconds, then both condition numbers."""
    ours, rows = bench.thermalise(case), []
    chain = ours.thermalised_chain()
    plain, smoothed = (
        ours.thermalised_chain(case.recipe("paper", f"sampler.action.preconditioner={on}")) for on in (False, True)
    )
    for _ in range(2 if bench.quick else 3):
        chain.samples += 10
        plain.state = smoothed.state = chain.run().state
        slow, fast = time_paper_force(plain), time_paper_force(smoothed)
        gains = slow.iterations / fast.iterations, slow.seconds / fast.seconds
        rows.append([*gains, *condition_numbers(chain.model, chain.state.phi)])
    return [Measured.mean_of(column) for column in zip(*rows, strict=True)]


def preconditioner(bench: Bench) -> None:
    """As in the paper: N is fixed, and L and Δτ vary."""
    sizes, slices = ((4, 6), 10) if bench.quick else ((8, 12, 16), 50)
    steps, plot = (0.05, 0.1, 0.2), Plot(3, width=3.8)
    cases = {(dtau, size): Case("v2", size, slices * dtau, (f"model.dtau={dtau}",)) for dtau in steps for size in sizes}
    results = {key: _preconditioner_row(bench, case) for key, case in cases.items()}
    header = ["gain in iterations", "gain in seconds", "condition number", "with the preconditioner"]
    for columns in ((0,), (1,), (2, 3)):
        plot.panel("L", header[columns[0]], "open: with the preconditioner" * (len(columns) > 1))
        plot.axes.set_yscale("log" if len(columns) > 1 else "linear")
        for column in columns:
            for style, dtau in enumerate(steps):
                values, errors = np.array([list(vars(results[dtau, size][column]).values()) for size in sizes]).T
                label, fill = (f"_preconditioned, Δτ = {dtau}", "none") if column == 3 else (f"Δτ = {dtau}", "full")
                plot.points(label, sizes, values, errors, style, fillstyle=fill, linestyle=":")
    plot.finish("preconditioner", "").save(bench.folder)
    rows = [[f"Δτ = {dtau}, L = {size}", *row] for (dtau, size), row in results.items()]
    bench.report("preconditioner", f"The paper's preconditioner; v2, N = {slices}", ["", *header], rows)


def solves(bench: Bench) -> None:
    """Iterations for each force against β. At twice the coupling, r is four times as large, to stay near r_c."""
    size, betas = (4, (1, 2)) if bench.quick else (20, (10, 20, 80))
    strong = (f"model.g={1.4 * math.sqrt(2)!r}", "model.r=5.04")
    models = {"v2": ("v2", ()), "v5": ("v5", ()), "v5, twice g": ("v5", strong)}
    rows = [
        [name, *(bench.thermalise(Case(bands, size, beta, more)).iterations_per_force for beta in betas)]
        for name, (bands, more) in models.items()
    ]
    bench.report("solves", f"Iterations for each force, L = {size}", ["", *(f"β = {beta}" for beta in betas)], rows)
