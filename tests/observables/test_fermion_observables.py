"""Each estimator on one field, against dense matrices and the reference."""

import numpy as np
import pytest
import torch

from tests import dense
from tests.helpers import BOSONS, PLANTED, TINY, Collect, assert_agrees, assert_differs, random_field
from tests.reference import FIXED, FIXED_MODEL, fixed_field
from torch_sfm import Run, SfmError, SpinFermionModel, recorders
from torch_sfm.fermions import Propagator
from torch_sfm.observables.current import GaugeVertex
from torch_sfm.observables.green import green_function, inverse_diagonal, occupation
from torch_sfm.observables.superfluid import CurrentResponse
from torch_sfm.recipe import load_recipe

MODEL = SpinFermionModel(**FIXED_MODEL)


def link_phase(model, a, longitudinal):
    return lambda x, y: a * np.cos(2 * np.pi * (x if longitudinal else y) / model.L)


def test_green_and_occupation_converge_to_the_dense_result():
    propagator, generator = Propagator(MODEL, fixed_field()), torch.Generator()
    diagonals = [inverse_diagonal(propagator, generator) for _ in range(600)]
    green = np.array([green_function(MODEL, d).numpy() for d in diagonals])
    filled = np.array([occupation(MODEL, d).numpy() for d in diagonals])
    estimates = {
        "density_x": filled[:, 0].mean((1, 2)),
        "density_y": filled[:, 1].mean((1, 2)),
        "occupation[0,1,2]": filled[:, 0, 1, 2],
        "occupation[1,1,2]": filled[:, 1, 1, 2],
    }
    assert_agrees(estimates, {name: FIXED[name] for name in estimates}, max_error=0.0015)
    for part in (np.real, np.imag):
        assert_agrees(part(green[:, 0, 0, 1, 2]), part(FIXED["green[0,0,1,2]"]), max_error=0.0004)
    waves = dense.waves(MODEL)
    inverse = np.diag(waves.conj().T @ np.linalg.solve(dense.matrix(MODEL, fixed_field()), waves))
    exact = -0.1 * inverse.reshape(2, 2, 8, 6, 6).mean(1)[:, ::-1]
    squared_scores = abs(green.mean(0) - exact) ** 2 / (green.var(0) / len(green))
    assert squared_scores.mean() == pytest.approx(1, abs=0.25)
    for part in (np.real, np.imag):
        assert_agrees(part(green), part(exact), max_error=0.0006)
    assert_differs(estimates["density_x"], FIXED["density_x"] + 1e-3)


@pytest.mark.parametrize("size", [4, 6])
@pytest.mark.parametrize("longitudinal", [False, True])
def test_the_vertices_are_derivatives_of_the_dense_matrix(size, longitudinal):
    model, step = SpinFermionModel(L=size, beta=0.3, bands=dense.SKEWED_BANDS if size == 6 else "v1").double(), 1e-4
    phi, psi = random_field(model), torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex128)
    waves = dense.waves(model)
    down, middle, up = (
        waves.conj().T @ dense.matrix(model, phi, link_phase=link_phase(model, a, longitudinal)) @ waves
        for a in (-step, 0, step)
    )
    for order, derivative in ((1, (up - down) / (2 * step)), (2, (up - 2 * middle + down) / step**2)):
        ours = GaugeVertex(model, order, longitudinal)(psi)
        np.testing.assert_allclose(ours.flatten(), derivative @ psi.flatten().numpy(), atol=1e-5)


def stiffness_estimates(model, phi, longitudinal, count, noise_vectors=2):
    """Return estimates of ρs, and the same with an error planted in Λxx. ρs itself is a small difference."""
    propagator, generator, response = Propagator(model, phi), torch.Generator(), CurrentResponse(model, longitudinal)
    terms = np.array([response.estimate(propagator, noise_vectors, generator) for _ in range(count)])
    return (terms[:, 1] - terms[:, 0]) / 4, (terms[:, 1] - PLANTED * terms[:, 0]) / 4


def test_the_superfluid_density_converges_to_the_reference():
    estimates, planted = stiffness_estimates(MODEL, fixed_field(), False, 200)
    assert_agrees(estimates, FIXED["superfluid_density"], max_error=0.002)
    assert_differs(planted, FIXED["superfluid_density"])


@pytest.mark.slow
def test_the_product_of_two_loops_counts_where_the_field_carries_a_current():
    model = SpinFermionModel(L=6, beta=1, g=6, n_flavors=20)
    tau, x, y = torch.meshgrid(*(2 * np.pi * torch.arange(n).double() / n for n in (10, 6, 6)), indexing="ij")
    phi = torch.stack([(x + tau).cos(), (x + tau).sin(), 0 * x]) * (1 + y.cos())
    down, middle, up = (dense.log_det(model, phi, link_phase=link_phase(model, a, False)) for a in (-1e-3, 0, 1e-3))
    one_loop, two_loops = 20 * (up - 2 * middle + down).real / 1e-6, 400 * (((up - down) / 2e-3) ** 2).real
    estimates, _ = stiffness_estimates(model, phi, False, 50, noise_vectors=32)
    assert_agrees(estimates, -(one_loop + two_loops) / 72, max_error=0.16)
    assert_differs(estimates, -one_loop / 72)


def test_the_ward_identity_holds():
    exact = [dense.log_det(MODEL, fixed_field(), link_phase=link_phase(MODEL, a, True)) for a in (0, 0.7)]
    assert exact[0] == pytest.approx(exact[1], abs=1e-9)
    estimates, planted = stiffness_estimates(MODEL, fixed_field(), True, 150)
    assert_agrees(estimates, 0, max_error=0.0012)
    assert_differs(planted, 0)


@pytest.mark.parametrize("beta", [0.6, 0.7])
def test_without_coupling_the_closed_forms_come_out_with_no_noise(tmp_path, beta):
    recipe = load_recipe("quick", ["model.g=0", "model.L=6", f"model.beta={beta}", "run.warmup=0", "run.samples=2"])
    model = recipe.chain(*recorders(tmp_path, tensorboard=False)).run().model
    run = Run(tmp_path)
    _, omega, kx, ky = np.meshgrid(*run.axes("green").values(), indexing="ij")
    energy = np.array([-2 * np.cos(kx[0]) - 0.9 * np.cos(2 * ky[0]), -2 * np.cos(ky[0]) + 0.9 * np.cos(2 * kx[0])])
    energy += np.reshape([0.47, -0.47], (2, 1, 1, 1))
    np.testing.assert_allclose(run.mean("green"), 1 / ((1 - np.exp(-0.1j * omega)) / 0.1 - energy), atol=1e-6)
    boltzmann = (1 - 0.1 * energy[:, 0]) ** model.n_slices
    np.testing.assert_allclose(run.mean("occupation"), 2 * boltzmann / (1 + boltzmann), atol=1e-5)
    phi = np.zeros(model.field_shape)
    down, middle, up = (dense.log_det(model, phi, link_phase=link_phase(model, a, False)) for a in (-1e-3, 0, 1e-3))
    exact = -2 * (up - 2 * middle + down).real / 1e-6 / (2 * beta * 36)
    np.testing.assert_allclose(run.series("superfluid_density")[0], exact, atol=1e-5)


@pytest.mark.parametrize("action", ["schur", "paper"])
def test_observables_leave_the_chain_of_fields_alone(action):
    results = []
    for overrides in ([], BOSONS):
        collect = Collect()
        load_recipe(TINY[0], [*TINY[1:], "run.samples=8", f"sampler.action={action}", *overrides]).chain(collect).run()
        results.append(collect.states[-1])
    assert torch.equal(results[0].phi, results[1].phi) and results[0].record == results[1].record
    assert {"green", "identity", "superfluid_density"} <= set(results[0].measurements) - set(results[1].measurements)


def test_a_failed_solve_in_an_observable_names_it():
    overrides = ["run.warmup=0", "observables.green.tolerance=1e-30", "sampler.action.max_iterations=12"]
    with pytest.raises(SfmError, match=r"observables\.green failed at sample 0: GMRES did not converge"):
        load_recipe("quick", overrides).chain().run()
