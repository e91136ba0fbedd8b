"""The filtered action against dense matrices. Each exact check is also shown to fail on a planted error in Tr E."""

import contextlib
import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, fractional_matrix_power

from tests import dense
from tests.helpers import plant_error_in_trace, random_field
from torch_sfm import SpinFermionModel
from torch_sfm.errors import NumericalError
from torch_sfm.fermions import FilteredAction, SchurAction, krylov
from torch_sfm.fermions.actions import flavors as carriers
from torch_sfm.fermions.actions import hermitian_root
from torch_sfm.fermions.matrices.schur import SchurComplement
from torch_sfm.kernel.compiled import supported_variants
from torch_sfm.lattice.fourier import to_modes
from torch_sfm.solvers.filter import Filter

KERNELS = [*supported_variants(), "torch"]


def bound(model, kind=FilteredAction, **options):
    action = kind(**options)
    action.bind(model)
    return action


@pytest.fixture
def exact_energies(monkeypatch):
    for module in (carriers, hermitian_root):
        monkeypatch.setattr(module, "ENERGY_ERROR", 1e-11)


def dense_matrix(action, function):
    """That of a linear function on the kernel's spinors."""
    kernel, shape = action.complement.kernel, (2, *action.model.lattice_shape)
    basis = torch.eye(np.prod(shape), dtype=torch.complex128).view(-1, *shape)
    return np.array([kernel.unpack(function(kernel.pack(v))).flatten().numpy() for v in basis], complex).T


@pytest.mark.parametrize("kernel", KERNELS)
@given(size=st.sampled_from([4, 6]), slices=st.integers(2, 9), components=st.integers(1, 3), mean=st.floats(0, 2))
def test_the_trace_is_that_of_the_dense_matrix(kernel, size, slices, components, mean):
    model = SpinFermionModel(size, slices / 10, dense.SKEWED_BANDS, g=2, n_components=components)
    action = bound(model, kernel=kernel)
    complement = SchurComplement(action.fast_solver, random_field(model, mean))
    t = dense_matrix(action, complement.apply)
    assert complement.trace() == pytest.approx(t.trace().real - len(t), abs=2e-4)


def spread_of_weight_over_determinant(flavors, root="auto"):
    """S = |Fϕ|² + c integrates to exp(−c) / |det F|², which must be det D^Nf up to a constant."""
    model = SpinFermionModel(L=4, beta=0.3, g=3, n_flavors=flavors).double()
    action, differences = bound(model, root=root), []
    carrier = action._flavors[0]
    for mean in (0, 0.5, 2):
        phi = random_field(model, mean)
        complement = SchurComplement(action.fast_solver, phi)
        zero = torch.zeros(2, *model.lattice_shape, dtype=torch.complex128)
        log_weight = -action.energy(phi, [zero] * len(action._flavors))
        f = dense_matrix(action, lambda v, on=complement: krylov.expand(on, v, carrier.f, 1e-12).result(v))
        log_weight -= 2 * np.linalg.slogdet(f)[1]
        if root == "hermitian":
            log_weight += np.linalg.slogdet(dense_matrix(action, complement.apply))[1]
        differences.append(log_weight - flavors * dense.log_det(model, phi).real)
    return np.ptp(differences)


@pytest.mark.parametrize(("flavors", "root"), [(1, "auto"), (2, "auto"), (3, "auto"), (4, "auto"), (3, "hermitian")])
def test_the_action_integrates_to_the_determinant(flavors, root):
    assert spread_of_weight_over_determinant(flavors, root) < 1e-8


def test_an_error_in_the_trace_spoils_the_weight(monkeypatch):
    plant_error_in_trace(monkeypatch, 1e-4)
    assert spread_of_weight_over_determinant(2) > 1e-6


def error_of_force(flavors, components, root="auto"):
    model = SpinFermionModel(6, 0.7, dense.SKEWED_BANDS, g=2, n_flavors=flavors, n_components=components).double()
    action, phi = bound(model, tolerance=1e-11, root=root), random_field(model, mean=0.7)
    pseudofermions, _ = action.heat_bath(phi, torch.Generator())
    phi = phi + 0.2 * random_field(model)
    gradient, errors = action.gradient(phi, pseudofermions), []
    for direction in (random_field(model, mean=0), torch.ones_like(phi)):  # the second moves the mean field
        up, down = (action.energy(phi + step * direction, pseudofermions) for step in (1e-4, -1e-4))
        errors.append(abs((up - down) / 2e-4 / float((gradient * direction).sum()) - 1))
    return max(errors)


@pytest.mark.parametrize(
    "case", [(1, 2), (2, 3), (2, 1), (3, 3), (4, 2), (1, 3, "hermitian"), (3, 1, "hermitian")], ids=str
)
def test_the_force_is_the_gradient_of_the_action(case, exact_energies):
    assert error_of_force(*case) < 1e-5


def test_an_error_in_the_trace_spoils_the_force(monkeypatch, exact_energies):
    plant_error_in_trace(monkeypatch, 1e-3)
    assert error_of_force(2, 3) > 1e-4


@pytest.mark.parametrize("kernel", supported_variants())
@given(half=st.integers(2, 7), slices=st.integers(2, 40), components=st.integers(1, 3), flavors=st.integers(1, 4))
def test_the_compiled_force_equals_the_twins(kernel, half, slices, components, flavors):
    model = SpinFermionModel(2 * half, slices / 10, n_flavors=flavors, n_components=components)
    ours, twin = (bound(model, kernel=name, tolerance=1e-7) for name in (kernel, "torch"))
    phi = 0.5 * random_field(model)
    (source,), energy = ours.heat_bath(phi, torch.Generator())
    same = [ours.complement.kernel.unpack(source)]
    assert twin.energy(phi, same) == pytest.approx(energy, abs=0.01)
    expected = twin.gradient(phi, same)
    assert (ours.gradient(phi, [source]) - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("power", "rate", "g"),
    [(1, 1, 1), (-1, -1, 1), (0.5, 0.5, 1.5), (-1.5, -1.5, 1.5), (1, 1, 3), (0.5, 0, 1.5), (-0.5, 0, 1.5)],
)
@pytest.mark.parametrize("adjoint", [False, True])
def test_an_expansion_is_within_its_goal_of_the_dense_filter(kernel, power, rate, g, adjoint):
    model = SpinFermionModel(L=4, beta=1.2, g=g)
    action = bound(model, kernel=kernel)
    complement = SchurComplement(action.fast_solver, random_field(model, 0))
    kernel = complement.kernel
    t = dense_matrix(action, complement.apply)
    t = t.conj().T if adjoint else t
    source = kernel.noise(torch.Generator())
    exact = expm(rate * (t - np.eye(len(t)))) @ fractional_matrix_power(t, -power)
    exact = exact @ kernel.unpack(source).flatten().numpy()
    for goal in (0.1, 0.002):
        found = krylov.expand(complement, source, Filter(power, rate), goal, adjoint).result(source)
        assert np.linalg.norm(kernel.unpack(found).flatten().numpy() - exact) < 1.5 * goal


@pytest.mark.parametrize("kernel", supported_variants())
def test_a_hard_expansion_takes_the_twins_steps_with_any_number_of_threads(kernel):
    model = SpinFermionModel(L=6, beta=12, g=2.8)
    phi, source, results = random_field(model, 0), torch.randn(2, *model.lattice_shape, dtype=torch.complex64), []
    for name, threads in (("torch", 1), (kernel, 1), (kernel, 3)):
        torch.set_num_threads(threads)
        action = bound(model, kernel=name)
        gradient = action.gradient(phi, [action.complement.kernel.pack(source)])
        results.append((gradient, action.iterations, SchurComplement(action.fast_solver, phi).trace()))
    twin, one, three = results
    assert twin[1] > 30 and abs(one[1] - twin[1]) <= 2
    assert torch.equal(one[0], three[0]) and one[1:] == three[1:]


def error_of_energy_change(size, beta, flavors):
    single, double = (SpinFermionModel(size, beta, n_flavors=flavors).to(t) for t in (torch.float32, torch.float64))
    ours, exact = bound(single), bound(double)
    # Free fields of about the critical strength, a long trajectory apart, with the main job's uniform part.
    scale = (single.boson_eigenvalues() - 0.11).rsqrt()
    start, end = (
        torch.fft.ifftn(scale * torch.fft.fftn(random_field(single, 0) / 0.8, dim=(1, 2, 3)), dim=(1, 2, 3)).real + mean
        for mean in (0.1, 0.13)
    )
    (source,), energy = ours.heat_bath(start, torch.Generator())
    change = ours.energy(end, [source]) - energy
    same = [ours.complement.kernel.unpack(source).cdouble()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(carriers, "ENERGY_ERROR", 1e-4)
        return abs(exact.energy(end, same) - exact.energy(start, same) - change)


@pytest.mark.parametrize(
    "case",
    [(12, 10, 2), (8, 5, 1), (8, 5, 4), *(pytest.param(c, marks=pytest.mark.slow) for c in ((80, 20, 2), (60, 10, 1)))],
    ids=str,
)
def test_single_precision_gives_the_energy_change_of_double(case):
    assert error_of_energy_change(*case) < 0.01


def test_an_error_in_the_trace_spoils_the_energy_change(monkeypatch):
    plant_error_in_trace(monkeypatch, 0.01, only=torch.float32)
    assert error_of_energy_change(12, 10, 2) > 0.01


def test_the_force_has_the_mean_of_the_unfiltered_one_and_a_tenth_of_its_variance():
    model, draws = SpinFermionModel(L=6, beta=4), 60
    phi, generator, forces = random_field(model, 0.1), torch.Generator(), []
    for action in (bound(model), bound(model, SchurAction)):
        drawn = [action.gradient(phi, action.heat_bath(phi, generator)[0]) for _ in range(draws)]
        forces.append(to_modes(torch.cat(drawn)).unflatten(0, (draws, -1)))
    quiet, noisy = (force.var(0) for force in forces)
    squared_z = (forces[0].mean(0) - forces[1].mean(0)).abs().square() / ((quiet + noisy) / draws)
    assert float(squared_z.mean()) == pytest.approx(1, abs=0.15)
    assert quiet.mean() < noisy.mean() / 10


@pytest.mark.parametrize("kernel", KERNELS)
def test_without_coupling_there_is_no_force(kernel):
    model = SpinFermionModel(L=4, beta=0.5, g=0, n_flavors=3)
    action, phi = bound(model, kernel=kernel), random_field(model)
    pseudofermions, energy = action.heat_bath(phi, torch.Generator())
    assert action.energy(2 * phi, pseudofermions) == pytest.approx(energy)
    assert not action.gradient(phi, pseudofermions).any()


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_failed_expansion_raises_and_leaves_nothing_behind(kernel):
    model = SpinFermionModel(L=6, beta=1.1)
    action, phi = bound(model, kernel=kernel), random_field(model)
    pseudofermions, _ = action.heat_bath(phi, torch.Generator())
    before = action.gradient(phi, pseudofermions)
    with pytest.raises(NumericalError, match="did not converge"):
        action.gradient(phi * np.nan, pseudofermions)
    assert torch.equal(action.gradient(phi, pseudofermions), before)


@pytest.mark.parametrize("kind", [FilteredAction, SchurAction])
def test_a_spectrum_near_the_negative_axis_is_noticed_and_the_safe_root_takes_over(kind):
    model = SpinFermionModel(L=4, beta=1, g=4, n_flavors=1)
    action = bound(model, kind)

    def widest_angle(phi):
        complement = SchurComplement(action.fast_solver, phi)
        return abs(np.angle(np.linalg.eigvals(dense_matrix(action, complement.apply)), deg=True)).max()

    fields = (2 * random_field(model, 0) for _ in range(50))
    phi = next(phi for phi in fields if widest_angle(phi) > 160)
    with contextlib.suppress(NumericalError):  # a heat bath that fails must be noticed as well
        action.heat_bath(phi, torch.Generator())
    assert action.watched["spectrum_angle"] > 150
    action.adapt(action.watched)
    pseudofermions, energy = action.heat_bath(phi, torch.Generator())
    assert action.watched["spectrum_angle"] == 0 and action.energy(phi, pseudofermions) == pytest.approx(energy)


@pytest.mark.parametrize("coupling", ["spin", "nematic"])
def test_a_heat_bath_does_not_depend_on_the_energy_before_it(coupling):
    model = SpinFermionModel(L=4, beta=1, coupling=coupling, slicing="exponential")
    phi, action = random_field(model), bound(model)

    def heat_bath(action):
        (source,), energy = action.heat_bath(phi, torch.Generator().manual_seed(0))
        return source, energy

    for change in (0.0, 0.5):
        action.energy(phi, [heat_bath(action)[0]])
        phi.numpy()[0, 1, 2, 3] += change  # torch cannot notice this
        expected_source, expected_energy = heat_bath(bound(model))
        for source, energy in map(heat_bath, (copy.deepcopy(action), action)):
            assert torch.equal(source, expected_source) and energy == expected_energy
