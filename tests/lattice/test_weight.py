"""The weight and the force of each action on rectangles with each Q, against dense products of slices."""

from itertools import product

import numpy as np
import pytest
import torch

from tests import dense
from tests.helpers import assert_agrees, bound, constant_and_dense_t, random_field
from tests.lattice.cases import CASES, KERNELS, SPIN_CASES, costly_cases, every_case, rectangle
from tests.lattice.test_observables import independent
from tests.observables.test_correlators import measurements
from tests.reference import RECTANGLE, RECTANGLE_MODEL, fixed_field
from torch_sfm import SpinFermionModel
from torch_sfm.fermions import ExactAction, FilteredAction, PaperAction, SchurAction
from torch_sfm.fermions.actions import flavors, paper
from torch_sfm.fermions.matrices.schur import shift_band_y
from torch_sfm.observables import Green

STEP = 1e-4  # of a finite difference


@pytest.fixture
def exact_energies(monkeypatch):
    for module in (flavors, paper):
        monkeypatch.setattr(module, "ENERGY_ERROR", 1e-11)


def slope(function, phi, direction):
    return (function(phi + STEP * direction) - function(phi - STEP * direction)) / (2 * STEP)


@pytest.mark.parametrize(("changes", "expected"), RECTANGLE)
def test_the_fixed_field_has_the_reference_weight_and_densities(changes, expected):
    model = SpinFermionModel(**RECTANGLE_MODEL | changes).double()
    phi = fixed_field(model.field_shape)
    exact = bound(ExactAction(), model)
    assert float(exact.log_det(phi)) == pytest.approx(expected["log_abs_det"], abs=1e-8)
    assert float(model.boson_action(phi)) + exact.energy(phi, []) == pytest.approx(expected["action"], abs=1e-8)
    assert dense.log_det_of_product(model, phi) == pytest.approx(expected["log_abs_det"], abs=1e-8)
    found = measurements(Green(), model.float(), phi, 40)
    for name in ("density_x", "density_y"):
        assert_agrees(independent(found[name]), expected[name], max_error=0.0015)


@every_case
def test_the_exact_action_and_its_force_are_those_of_the_product_of_slices(case):
    model = rectangle(case).double()
    action = bound(ExactAction(), model)
    phi, direction = random_field(model), random_field(model)
    assert action.energy(phi, []) == pytest.approx(-2 * dense.log_det_of_product(model, phi), abs=1e-9)
    expected = -2 * slope(lambda field: dense.log_det_of_product(model, field), phi, direction)
    assert float((action.gradient(phi, []) * direction).sum()) == pytest.approx(expected, abs=1e-6)


@costly_cases
@pytest.mark.parametrize("kind", [FilteredAction, SchurAction])
def test_a_fast_action_integrates_to_the_product_of_slices(case, kind):
    model = rectangle(case, beta=0.4).double()
    action = bound(kind(), model)
    differences = []
    for mean in (0, 1):
        phi = random_field(model, mean)
        constant, t = constant_and_dense_t(action, phi)
        log_det = float(torch.linalg.slogdet(t)[1])
        e = t - torch.eye(len(t))
        spins = 1 if case in SPIN_CASES else 2  # with a coupling to the density, T is the matrix of one spin
        if kind is FilteredAction:  # its pseudofermions lack the first order of log det T, or the first two
            log_det -= float((e if case in SPIN_CASES else e - e @ e / 2).trace().real)
        differences.append(2 * spins * log_det - constant - 2 * dense.log_det_of_product(model, phi))
    assert np.ptp(differences) < 1e-9


@pytest.mark.parametrize("case", SPIN_CASES)
def test_the_papers_action_is_the_dense_form_of_linear_slices(case, exact_energies):
    model = rectangle(case, slicing="linear").double()
    phi, source = random_field(model), torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex128)
    xi = np.linalg.solve(dense.matrix(model, phi), dense.waves(model) @ source.flatten().numpy())
    energy = bound(PaperAction(), model).energy(phi, [shift_band_y(model.lattice, source)])
    assert energy == pytest.approx(np.vdot(xi, xi).real, rel=1e-10)


@pytest.mark.parametrize(
    ("case", "kind"), [*product(CASES, [FilteredAction, SchurAction]), *product(SPIN_CASES, [PaperAction])]
)
def test_the_force_is_the_gradient_of_the_action(case, kind, exact_energies):
    model = rectangle(case).double()
    action, phi = bound(kind(tolerance=1e-11), model), random_field(model, 0.5)
    pseudofermions, _ = action.heat_bath(phi, torch.Generator())
    direction = random_field(model, 1)
    expected = slope(lambda field: action.energy(field, pseudofermions), phi, direction)
    assert float((action.gradient(phi, pseudofermions) * direction).sum()) == pytest.approx(expected, abs=1e-5)


@every_case
@pytest.mark.parametrize("kind", [FilteredAction, SchurAction])
def test_every_kernel_gives_the_force_and_the_energy_change_of_double_precision(case, kind):
    model = rectangle(case)
    exact = bound(kind(tolerance=1e-9), rectangle(case).double())
    start, end = random_field(model), random_field(model)
    for kernel in KERNELS:
        action = bound(kind(tolerance=1e-6, kernel=kernel), model)
        sources, energy = action.heat_bath(start, torch.Generator())
        same = [action.fast_solver.kernel.unpack(source).cdouble() for source in sources]
        change = exact.energy(end, same) - exact.energy(start, same)
        assert action.energy(end, sources) - energy == pytest.approx(change, abs=0.01), kernel
        force = exact.gradient(end, same)
        assert (action.gradient(end.float(), sources) - force).norm() < 1e-4 * force.norm(), kernel
