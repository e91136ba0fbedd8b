"""Exponential slices, twists and maps, each alone and all together, against dense products of slices."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests import dense
from tests.helpers import PLANTED, assert_agrees, assert_differs, bound, constant_and_dense_t, random_field
from tests.observables.test_fermion_observables import stiffness_estimates
from tests.reference import FIXED_MODEL, WIDER, fixed_field
from torch_sfm import SpinFermionModel
from torch_sfm.analysis import one_loop
from torch_sfm.fermions import ExactAction, FilteredAction, PaperAction, Propagator, SchurAction
from torch_sfm.fermions.actions import flavors as flavors_module
from torch_sfm.fermions.actions import paper as paper_module
from torch_sfm.observables.green import green_function, inverse_diagonal, occupation
from torch_sfm.observables.superfluid import CurrentResponse
from torch_sfm.samplers import Metric
from torch_sfm.samplers.potential import Potential, dot
from torch_sfm.theory.one_loop import boson_precision

EXPONENTIAL, TWIST, DISORDER = {"slicing": "exponential"}, {"twist": [0.5, 0.25]}, {"disorder": {"g": 0.7, "r": 0.3}}
VARIANTS = {"exponential": EXPONENTIAL, "twist": TWIST, "disorder": DISORDER, "all": EXPONENTIAL | TWIST | DISORDER}
every_variant = pytest.mark.parametrize("variant", VARIANTS)


def small(variant, **settings):
    return SpinFermionModel(**{"L": 4, "beta": 0.5, "g": 2.5, "u": 0.3} | VARIANTS[variant] | settings)


def on_waves(model, phi):
    waves = dense.waves(model)
    return waves.conj().T @ dense.matrix(model, phi) @ waves


@given(
    variant=st.sampled_from(list(VARIANTS)), slices=st.integers(2, 5), components=st.integers(1, 3), skew=st.booleans()
)
def test_d_and_its_adjoint_equal_the_dense_matrix(variant, slices, components, skew):
    bands = dense.SKEWED_BANDS if skew else "v2"
    model = small(variant, beta=slices / 10, n_components=components, bands=bands).double()
    phi, psi = random_field(model), torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex128)
    matrix = dense.matrix(model, phi)
    np.testing.assert_allclose(model.D(phi, psi).flatten(), matrix @ psi.flatten().numpy(), atol=1e-12)
    np.testing.assert_allclose(model.D_dagger(phi, psi).flatten(), matrix.conj().T @ psi.flatten().numpy(), atol=1e-12)


@pytest.mark.parametrize(("settings", "expected"), WIDER)
def test_the_fixed_field_has_the_reference_weight(settings, expected):
    model, phi = SpinFermionModel(**FIXED_MODEL, **settings).double(), fixed_field()
    assert float(model.boson_action(phi)) == pytest.approx(expected["boson_action"], abs=1e-8)
    assert float(bound(ExactAction(), model).log_det(phi)) == pytest.approx(expected["log_abs_det"], abs=1e-8)


@pytest.mark.parametrize(("settings", "expected"), WIDER)
def test_the_fixed_field_has_the_reference_observables(settings, expected):
    model, generator = SpinFermionModel(**FIXED_MODEL, **settings), torch.Generator()
    propagator, response = Propagator(model, fixed_field()), CurrentResponse(model)
    filled = np.array([occupation(model, inverse_diagonal(propagator, generator)).numpy() for _ in range(150)])
    terms = np.array([response.estimate(propagator, 2, generator) for _ in range(150)])
    found = {
        "density_x": filled[:, 0].mean((1, 2)),
        "density_y": filled[:, 1].mean((1, 2)),
        "occupation[0,1,2]": filled[:, 0, 1, 2],
        "superfluid_density": (terms[:, 1] - terms[:, 0]) / 4,
    }
    errors = {"density_x": 0.0007, "density_y": 0.0007, "occupation[0,1,2]": 0.005, "superfluid_density": 0.003}
    assert_agrees(found, {name: expected[name] for name in found if name in expected}, max_error=errors)
    assert_differs(found["density_x"], PLANTED * expected["density_x"])


@every_variant
def test_the_filtered_action_integrates_to_the_product_of_slices(variant):
    model = small(variant, beta=0.3).double()
    action, differences = bound(FilteredAction(), model), []
    for mean in (0, 0.5, 2):
        phi = random_field(model, mean)
        constant, t = constant_and_dense_t(action, phi)
        log_filter = float(t.trace().real - len(t) - torch.linalg.slogdet(t)[1])
        product = functools.reduce(lambda earlier, later: later @ earlier, dense.slices(model, phi))
        differences.append(-constant - 2 * log_filter - 2 * np.linalg.slogdet(np.eye(64) + product)[1])
    assert np.ptp(differences) < 1e-9


@every_variant
@pytest.mark.parametrize("kind", [FilteredAction, SchurAction, PaperAction, ExactAction])
def test_the_whole_force_is_the_gradient_of_the_whole_action(monkeypatch, variant, kind):
    for module in (flavors_module, paper_module):
        monkeypatch.setattr(module, "ENERGY_ERROR", 1e-11)
    model = small(variant, n_components=2).double()
    action, phi = bound(kind(), model), random_field(model, 0.5)
    action.tolerance = 1e-11
    metric = Metric(model.boson_eigenvalues()[..., :3])
    potential, q = Potential(action, metric), metric.coordinates(phi)
    assert potential.refresh(q, phi, torch.Generator()) == pytest.approx(potential.energy(q, phi), abs=1e-7)
    fermions = action.energy(phi, potential.pseudofermions)
    assert potential.energy(q, phi) - fermions == pytest.approx(float(model.boson_action(phi)), abs=1e-8)
    for direction in (metric.draw_momentum(q, torch.Generator()), metric.coordinates(torch.ones_like(phi))):
        up, down = (potential.energy(x, metric.field(x)) for x in (q + 1e-4 * direction, q - 1e-4 * direction))
        assert (up - down) / 2e-4 == pytest.approx(dot(potential.gradient(q), direction), rel=1e-5)


@every_variant
def test_the_compiled_kernel_gives_the_force_and_the_energy_change_of_double(variant):
    model = small(variant, L=8, beta=4, g=1)
    ours, exact = (
        bound(FilteredAction(1e-6), model),
        bound(FilteredAction(1e-8), small(variant, L=8, beta=4, g=1).double()),
    )
    start, end = random_field(model, 0.1), random_field(model, 0.2)
    (source,), energy = ours.heat_bath(start, torch.Generator())
    same = [ours.complement.kernel.unpack(source).cdouble()]
    change = exact.energy(end, same) - exact.energy(start, same)
    assert ours.energy(end, [source]) - energy == pytest.approx(change, abs=0.01)
    force = exact.gradient(end, same)
    assert (ours.gradient(end.float(), [source]) - force).norm() < 1e-4 * force.norm()


HALF_FILLED = {"x": {"hoppings": [[1, 0, 1.0]], "mu": 0}, "y": {"hoppings": [[0, 1, 1.0]], "mu": 0}}


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    ("variant", "settings"),
    [*((name, {}) for name in VARIANTS), ("exponential", {"bands": HALF_FILLED})],  # the last has an infinite K
)
def test_the_propagator_inverts_the_dense_matrix(variant, settings, adjoint):
    model = small(variant, **settings)
    phi, source = random_field(model), torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex64)
    matrix = on_waves(model, phi)
    expected = np.linalg.solve(matrix.conj().T if adjoint else matrix, source.flatten().numpy())
    np.testing.assert_allclose(Propagator(model, phi, 1e-6).solve(source, adjoint).flatten(), expected, atol=3e-5)


@every_variant
def test_green_converges_to_the_dense_result(variant):
    model, generator = small(variant), torch.Generator()
    phi = random_field(model)
    propagator = Propagator(model, phi)
    green = np.array([green_function(model, inverse_diagonal(propagator, generator)).numpy() for _ in range(400)])
    inverse = np.linalg.inv(dense.matrix(model, phi))
    if model.slicing == "exponential":
        inverse = inverse @ np.kron(np.eye(4), np.kron(dense.shift(5), np.eye(16))) - np.eye(320) / 2
    waves = dense.waves(model)
    exact = -0.1 * np.diag(waves.conj().T @ inverse @ waves).reshape(2, 2, 5, 4, 4).mean(1)[:, ::-1]
    squared_scores = abs(green.mean(0) - exact) ** 2 / (green.var(0) / len(green))
    assert squared_scores.mean() == pytest.approx(1, abs=0.4)
    for part in (np.real, np.imag):
        assert_agrees(part(green), part(exact), max_error=0.002)
    assert_differs(green.imag, PLANTED * exact.imag)


def dense_stiffness(model, phi, longitudinal):
    def log_det(a):
        return dense.log_det(model, phi, link_phase=lambda x, y: a * np.cos(2 * np.pi * (x if longitudinal else y) / 4))

    down, middle, up = map(log_det, (-1e-3, 0, 1e-3))
    one_loop, loop = (up - 2 * middle + down).real / 1e-6, (up - down).imag / 2e-3
    return -(2 * one_loop - 4 * loop**2) / (2 * model.beta * 16)


@pytest.mark.thorough
@every_variant
@pytest.mark.parametrize("longitudinal", [False, True])
def test_the_superfluid_density_is_the_second_derivative_of_the_dense_weight(variant, longitudinal):
    model = small(variant, bands=dense.SKEWED_BANDS)
    phi, zero = random_field(model), torch.zeros(model.field_shape)
    count = 350 if "disorder" in VARIANTS[variant] else 180  # a map of g doubles the noise
    found, planted = stiffness_estimates(model, phi, longitudinal, count)
    exact = dense_stiffness(model, phi, longitudinal)
    assert_agrees(found, exact, max_error=0.004)
    assert_differs(planted, exact)
    found, _ = stiffness_estimates(model, zero, longitudinal, 1)  # with no field there is no noise
    assert found == pytest.approx([dense_stiffness(model, zero, longitudinal)], abs=1e-5)


@every_variant
def test_one_loop_is_the_curvature_of_the_exact_action(variant):
    model = small(variant, u=0, n_components=1).double()
    exact, precision = bound(ExactAction(), model), boson_precision(model)
    tau, x, y = torch.meshgrid(*(2 * np.pi * torch.arange(n).double() / n for n in (5, 4, 4)), indexing="ij")
    for mode in ((0, 0, 0), (1, 0, 0), (1, 1, 3), (0, 2, 1)):
        phase = mode[0] * tau + mode[1] * x + mode[2] * y
        fields = [1e-3 * wave(phase)[None] for wave in (torch.cos, torch.sin)]
        rise = sum(float(model.boson_action(f)) + exact.energy(f, []) - exact.energy(0 * f, []) for f in fields)
        assert 2 * rise / (1e-6 * 80) == pytest.approx(float(precision[mode]), abs=1e-5)


@pytest.mark.parametrize(
    ("settings", "critical_r"),
    [
        ({"L": 40, "dtau": 0.2, **EXPONENTIAL}, 1.316),
        ({"L": 40, **EXPONENTIAL}, 1.301),
        ({"L": 12, **TWIST}, 1.145),
        ({"L": 16, "bands": "v5", "beta": 20, **TWIST}, 1.298),
    ],
)
def test_one_loop_gives_the_critical_r_of_a_separate_program(settings, critical_r):
    model = SpinFermionModel(**{"bands": "v1", "beta": 10} | settings)
    assert one_loop(model).critical_r == pytest.approx(critical_r, abs=6e-4)
