import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm

from tests import dense
from tests.helpers import bound, constant_and_dense_t, random_field
from torch_sfm import SfmError, SpinFermionModel
from torch_sfm.fermions import ExactAction, FilteredAction, PaperAction, Propagator, SchurAction
from torch_sfm.fermions.actions import flavors as carriers
from torch_sfm.fermions.actions import hermitian_root, paper
from torch_sfm.fermions.matrices.schur import SchurComplement, shift_band_y

ACTIONS = {
    "schur": SchurAction,
    "hermitian": lambda **options: SchurAction(root="hermitian", **options),
    "paper": PaperAction,
    "paper without preconditioner": lambda **options: PaperAction(preconditioner=False, **options),
    "paper by gmres": lambda **options: PaperAction(solver="gmres", **options),
}


@pytest.fixture
def exact_energies(monkeypatch):
    for module in (paper, carriers, hermitian_root):
        monkeypatch.setattr(module, "ENERGY_ERROR", 1e-11)


@pytest.mark.parametrize("name", ACTIONS)
@pytest.mark.parametrize(("flavors", "components"), [(2, 3), (4, 2), (2, 1)])
def test_the_force_is_the_gradient_of_the_action(name, flavors, components, exact_energies):
    model = SpinFermionModel(L=6, beta=0.7, g=2.5, n_flavors=flavors, n_components=components).double()
    action, phi = bound(ACTIONS[name](tolerance=1e-11), model), random_field(model, mean=0.7)
    pseudofermions, energy = action.heat_bath(phi, torch.Generator())
    assert action.energy(phi, pseudofermions) == pytest.approx(energy, abs=1e-8)
    phi = phi + 0.2 * random_field(model)
    gradient = action.gradient(phi, pseudofermions)
    for direction in (random_field(model, mean=0), torch.ones_like(phi)):  # the second moves the mean field
        up, down = (action.energy(phi + step * direction, pseudofermions) for step in (1e-4, -1e-4))
        assert (up - down) / 2e-4 == pytest.approx(float((gradient * direction).sum()), rel=1e-5)


@pytest.mark.parametrize(
    "settings", [{}, {"n_flavors": 1}, {"n_flavors": 4, "slicing": "exponential"}, {"coupling": "charge"}]
)
def test_a_fresh_gradient_has_the_determinants_gradient_as_its_mean(settings, monkeypatch):
    """The mean over a whole basis of noises is that over all Gaussian ones, since the estimate is quadratic."""
    model = SpinFermionModel(L=4, beta=0.3, g=2.5, **settings).double()
    action, phi = bound(FilteredAction(), model), random_field(model, mean=0.7)
    size = 2 * model.lattice.volume
    basis = iter(size**0.5 * torch.eye(size).cdouble().view(size, 2, *model.lattice_shape))
    monkeypatch.setattr(action.fast_solver.kernel, "noise", lambda _: next(basis))
    mean = sum(action.fresh_gradient(phi, None, 1e-11) for _ in range(size)) / size
    torch.testing.assert_close(mean, bound(ExactAction(), model).gradient(phi, []), rtol=0, atol=1e-9)


def test_the_schur_action_integrates_to_the_determinant():
    """S = ϕ†Qϕ + c integrates to exp(−c)/det Q, which must be det D² up to a constant."""
    model = SpinFermionModel(L=4, beta=0.5, g=3).double()
    action, differences = bound(SchurAction(), model), []
    for mean in (0, 0.5, 2):
        phi = random_field(model, mean)
        constant, t = constant_and_dense_t(action, phi)
        differences.append(2 * float(torch.linalg.slogdet(t)[1]) - constant - 2 * dense.log_det(model, phi).real)
    assert np.ptp(differences) < 1e-9


def test_the_papers_action_equals_the_dense_form(exact_energies):
    model = SpinFermionModel(L=4, beta=0.5, g=2).double()
    phi, source = random_field(model), torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex128)
    xi = np.linalg.solve(dense.matrix(model, phi), dense.waves(model) @ source.flatten().numpy())
    energy = bound(PaperAction(), model).energy(phi, [shift_band_y(model.lattice, source)])
    assert energy == pytest.approx(np.vdot(xi, xi).real, rel=1e-11)


def test_the_preconditioner_saves_iterations():
    model = SpinFermionModel(L=6, beta=3)
    phi, counts = random_field(model, 0), []
    for switch in (True, False):
        action = bound(PaperAction(preconditioner=switch), model)
        action.gradient(phi, action.heat_bath(phi, torch.Generator())[0])
        counts.append(action.iterations)
    assert counts[0] < counts[1] / 2


@pytest.mark.parametrize("adjoint", [False, True])
def test_the_propagator_inverts_the_dense_matrix(adjoint):
    model = SpinFermionModel(L=6, beta=0.5, g=2)
    phi, source = random_field(model), torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex64)
    matrix = dense.waves(model).conj().T @ dense.matrix(model, phi) @ dense.waves(model)
    propagator = Propagator(model, phi, tolerance=1e-6)
    expected = np.linalg.solve(matrix.conj().T if adjoint else matrix, source.flatten().numpy())
    np.testing.assert_allclose(propagator.solve(source, adjoint).flatten(), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("name", "size", "beta", "flavors"),
    [
        ("schur", 12, 10, 2),
        ("schur", 8, 5, 1),
        ("hermitian", 8, 5, 1),
        ("paper", 8, 5, 2),
        pytest.param("schur", 80, 20, 2, marks=pytest.mark.slow),
        pytest.param("schur", 60, 10, 1, marks=pytest.mark.slow),
    ],
)
def test_single_precision_gives_the_energy_change_of_double(name, size, beta, flavors):
    single, double = (SpinFermionModel(size, beta, n_flavors=flavors).to(t) for t in (torch.float32, torch.float64))
    ours = bound(ACTIONS[name](), single)
    exact = bound(ACTIONS[name](tolerance=1e-9), double)
    # Free fields of about the critical strength, a long trajectory apart.
    scale = (single.boson_eigenvalues() - 0.11).rsqrt()
    start, end = (
        torch.fft.ifftn(scale * torch.fft.fftn(random_field(single, 0) / 0.8, dim=(1, 2, 3)), dim=(1, 2, 3)).real
        for _ in range(2)
    )
    pseudofermions, energy = ours.heat_bath(start, torch.Generator())
    same = [ours.complement.kernel.unpack(p).cdouble() for p in pseudofermions] if name != "paper" else pseudofermions
    change = exact.energy(end, same) - exact.energy(start, same)
    assert ours.energy(end, pseudofermions) - energy == pytest.approx(change, abs=0.01)


def test_the_papers_action_refuses_an_odd_number_of_flavors():
    with pytest.raises(SfmError, match="needs an even number"):
        PaperAction().bind(SpinFermionModel(L=4, beta=1, n_flavors=3))


@pytest.mark.parametrize(
    ("action", "flavors"), [(ExactAction, 1), (SchurAction, 1), (SchurAction, 3), (ACTIONS["hermitian"], 1)]
)
def test_an_odd_flavors_force_is_the_gradient_of_its_action(action, flavors, exact_energies):
    model = SpinFermionModel(L=4, beta=2, g=1.3, n_flavors=flavors, n_components=2).double()
    action, phi = bound(action(), model), random_field(model, mean=0.7)
    action.tolerance = 1e-11
    pseudofermions, _ = action.heat_bath(phi, torch.Generator())
    gradient = action.gradient(phi, pseudofermions)
    for direction in (random_field(model, mean=0), torch.ones_like(phi)):
        up, down = (action.energy(phi + step * direction, pseudofermions) for step in (1e-4, -1e-4))
        assert (up - down) / 2e-4 == pytest.approx(float((gradient * direction).sum()), rel=1e-5)


def dense_complement(action, phi):
    complement = SchurComplement(action.fast_solver, phi)
    kernel, basis = action.complement.kernel, torch.eye(640).cfloat().view(-1, 2, *action.model.lattice_shape)
    return torch.stack([kernel.unpack(complement.apply(kernel.pack(v))).flatten() for v in basis]).T.cdouble()


def test_the_direct_root_equals_the_dense_one():
    model = SpinFermionModel(L=4, beta=2, g=1.5, n_flavors=1)
    action, phi = bound(SchurAction(), model), random_field(model, 0)
    (source,), energy = action.heat_bath(phi, torch.Generator())
    kernel, t = action.complement.kernel, dense_complement(action, phi).numpy()
    noise = kernel.unpack(kernel.noise(torch.Generator())).flatten().numpy()
    assert np.linalg.norm(kernel.unpack(source).flatten().numpy() - sqrtm(t) @ noise) < 2e-3
    assert action.energy(phi, [source]) == pytest.approx(energy, abs=0.01)


@pytest.mark.parametrize("reaches", [(1e2,), (1.5, 1e2), (1.5,)])
def test_one_flavor_equals_the_dense_root_or_says_that_it_cannot(monkeypatch, reaches):
    monkeypatch.setattr(hermitian_root, "_REACHES", reaches)
    model = SpinFermionModel(L=4, beta=2, g=1.5, n_flavors=1)
    action, phi = bound(ACTIONS["hermitian"](), model), random_field(model, 0)
    if reaches == (1.5,):
        with pytest.raises(SfmError, match="beyond every rational approximation"):
            action.heat_bath(phi, torch.Generator())
        return
    (source,), energy = action.heat_bath(phi, torch.Generator())
    kernel, t = action.complement.kernel, dense_complement(action, phi)
    values, vectors = torch.linalg.eigh(t.mH @ t)
    noise = kernel.unpack(kernel.noise(torch.Generator())).flatten().cdouble()
    expected = vectors @ (values**0.25 * (vectors.mH @ noise))
    assert (kernel.unpack(source).flatten() - expected).norm() < 2e-3
    assert energy - SchurComplement(action.fast_solver, phi).mean_field_action() == pytest.approx(
        float(noise.norm() ** 2), abs=0.01
    )
    assert list(action.watched.values())[:2] == pytest.approx(values[[0, -1]].tolist(), rel=0.1)


@pytest.mark.parametrize(("beta", "mean"), [(0.5, 0.3), (3, 0), (80, 0.3)])
def test_the_exact_action_is_the_determinant_also_when_cold(beta, mean):
    model = SpinFermionModel(L=4, beta=beta, g=2, bands=dense.SKEWED_BANDS).double()
    phi = random_field(model, mean)
    if beta < 10:
        expected = dense.log_det(model, phi).real
    else:  # a static field, whose B has eigenvalues b, gives Π (1 + b^N)
        phi = phi[:, :1].expand_as(phi)
        short = SpinFermionModel(**model.settings | {"beta": 0.2})
        blocks = dense.matrix(short, phi[:, :2]).reshape(4, 2, 16, 4, 2, 16)
        b = np.linalg.eigvalsh(-blocks[:, 0, :, :, 0].reshape(64, 64))
        expected = np.logaddexp(0, 800 * np.log(b)).sum()
    assert float(bound(ExactAction(), model).log_det(phi)) == pytest.approx(expected, abs=1e-7)
