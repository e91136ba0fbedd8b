import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_sfm.errors import NumericalError
from torch_sfm.fermions.actions.hermitian_root import _REACHES
from torch_sfm.solvers.cg import conjugate_gradient
from torch_sfm.solvers.gmres import gmres as gmres_in_basis
from torch_sfm.solvers.multishift import BLOCK, MultishiftCG
from torch_sfm.solvers.rational import rational_power


def problem(size, radius):
    deviation = radius * torch.randn(size, size, dtype=torch.complex128) / size**0.5
    return deviation, torch.randn(size, dtype=torch.complex128)


def gmres(deviation, source, tolerance, restart, max_iterations):
    basis = source.new_empty(restart + 1, *source.shape)
    return gmres_in_basis(deviation, source, tolerance, max_iterations, basis)


@given(size=st.integers(20, 60), radius=st.floats(0, 0.7), restart=st.integers(3, 30))
def test_gmres_equals_a_direct_solve(size, radius, restart):
    deviation, source = problem(size, radius)
    solution, _ = gmres(lambda v, out: torch.mv(deviation, v, out=out), source, 1e-11, restart, 500)
    torch.testing.assert_close(solution, torch.linalg.solve(torch.eye(size) + deviation, source), atol=1e-9, rtol=0)


def test_gmres_goes_on_where_the_series_diverges():
    deviation, source = torch.linspace(0, 5, 50).to(torch.complex128), problem(50, 0)[1]
    solution, _ = gmres(lambda v, out: torch.mul(deviation, v, out=out), source, 1e-11, 5, 500)
    torch.testing.assert_close(solution, source / (1 + deviation))


def test_cg_equals_a_direct_solve_and_gains_from_a_preconditioner():
    deviation, source = problem(60, 0.3)
    scale = torch.logspace(0, 1.5, 60, dtype=torch.float64)
    root = scale[:, None] * (torch.eye(60) + deviation)
    matrix = root @ root.mH
    plain, slow = conjugate_gradient(matrix.mv, source, 1e-11, 1000)
    smoothed, fast = conjugate_gradient(matrix.mv, source, 1e-11, 1000, lambda r: r / scale**2)
    for solution in (plain, smoothed):
        torch.testing.assert_close(solution, torch.linalg.solve(matrix, source))
    assert fast < slow / 2


@pytest.mark.parametrize("poison", [1, torch.nan])
def test_solvers_raise_when_they_do_not_converge(poison):
    deviation, source = problem(40, 0.9)
    with pytest.raises(NumericalError, match="GMRES did not converge"):
        gmres(lambda v, out: torch.mv(poison * deviation, v, out=out), source, 1e-10, 2, 5)
    with pytest.raises(NumericalError, match="CG did not converge"):
        conjugate_gradient((poison * deviation @ deviation.mH).mv, source, 1e-10, 5)


@pytest.mark.parametrize(("radius", "blocks"), [(0.1, 0), (0.8, 2)])
def test_multishift_cg_equals_direct_solves_and_sees_the_spectrum(radius, blocks):
    deviation, source = problem(60, radius)
    matrix, shifts = (torch.eye(60) + deviation) @ (torch.eye(60) + deviation).mH, np.array([0.01, 0.5, 30])
    result = MultishiftCG(500).solve(matrix.mv, source, shifts, 1e-10)
    assert result.iterations // BLOCK == blocks
    for shift, solution, overlap in zip(shifts, result.solutions, result.overlaps, strict=True):
        torch.testing.assert_close(solution, torch.linalg.solve(matrix + shift * torch.eye(60).double(), source))
        assert overlap == pytest.approx(float(torch.vdot(source, solution).real), rel=1e-10)
    ends = torch.linalg.eigvalsh(matrix)[[0, -1]].tolist()
    assert ends[0] - 1e-9 < result.spectrum[0] < result.spectrum[1] < ends[1] + 1e-9
    assert not blocks or result.spectrum == pytest.approx(ends, rel=1e-3)
    with pytest.raises(NumericalError, match="multishift CG did not converge"):
        MultishiftCG(3).solve(matrix.mv, source, shifts, 1e-10)


@pytest.mark.parametrize("reach", _REACHES)
@pytest.mark.parametrize(("power", "tolerance"), [(0.25, 1e-7), (-0.5, 1e-7), (-0.5, 1e-5), (-0.5, 0.1)])
def test_a_rational_power_keeps_its_tolerance(power, reach, tolerance):
    x = reach ** np.random.default_rng(0).uniform(-1, 1, 5000)
    np.testing.assert_allclose(rational_power(power, reach, tolerance)(x), x**power, rtol=1.01 * tolerance)
