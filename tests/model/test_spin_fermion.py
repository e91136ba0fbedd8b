import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests import dense
from tests.helpers import random_field
from tests.reference import FIXED, FIXED_MODEL, fixed_field
from torch_sfm import SfmError, SpinFermionModel
from torch_sfm.lattice import Lattice
from torch_sfm.lattice.fourier import fold, folded_index


@given(
    size=st.sampled_from([4, 6]),
    slices=st.integers(2, 5),
    dtau=st.floats(0.02, 0.3),
    bands=st.sampled_from([*dense.BANDS, dense.SKEWED_BANDS]),
    g=st.floats(-2, 2),
    flavors=st.integers(1, 6),
    components=st.integers(1, 3),
)
def test_D_and_its_adjoint_equal_the_dense_matrix(size, slices, dtau, bands, g, flavors, components):
    model = SpinFermionModel(size, slices * dtau, bands, g=g, dtau=dtau, n_flavors=flavors, n_components=components)
    phi, psi = random_field(model), torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex128)
    matrix = dense.matrix(model, phi)
    single = model.D(phi.float(), psi.to(torch.complex64))
    assert single.dtype == torch.complex64
    np.testing.assert_allclose(single.flatten(), matrix @ psi.flatten().numpy(), atol=2e-5)
    model.double()  # after single precision, which must leave no rounding behind
    np.testing.assert_allclose(model.D(phi, psi).flatten(), matrix @ psi.flatten().numpy(), atol=1e-12, rtol=0)
    adjoint = matrix.conj().T @ psi.flatten().numpy()
    np.testing.assert_allclose(model.D_dagger(phi, psi).flatten(), adjoint, atol=1e-12, rtol=0)


def test_action_and_determinant_equal_the_reference():
    model, phi = SpinFermionModel(**FIXED_MODEL).double(), fixed_field()
    assert float(model.boson_action(phi)) == pytest.approx(FIXED["boson_action"], abs=1e-8)
    basis = torch.eye(4 * phi[0].numel(), dtype=torch.complex128).view(-1, 2, 2, *model.lattice_shape)
    sign, log_det = torch.linalg.slogdet(model.D(phi, basis).flatten(1))
    assert complex(sign) == pytest.approx(1)
    assert float(log_det) == pytest.approx(FIXED["log_det_D"], abs=1e-8)


def test_autograd_works_through_the_model():
    model = SpinFermionModel(L=4, beta=0.2, u=0.5).double()
    phi = random_field(model).requires_grad_()
    psi = torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex128, requires_grad=True)
    for function in (model.D, model.D_dagger):
        assert torch.autograd.gradcheck(function, (phi, psi), fast_mode=True)
    assert torch.autograd.gradcheck(model.boson_action, (phi,), fast_mode=True)


@pytest.mark.parametrize(("name", "v"), [("v1", 0.149), ("v2", 0.072), ("v3", 0.036), ("v4", 0.018), ("v5", 0.0092)])
def test_bands_have_the_papers_nesting(name, v):
    assert SpinFermionModel(bands=name).nesting() == pytest.approx(v, rel=0.025)  # it quotes two digits
    assert len(SpinFermionModel(bands=name).hot_spots()) == 4


@pytest.mark.parametrize(
    "bad", [{"L": 5}, {"L": 2}, {"beta": 1.05}, {"u": -1}, {"r": 0}, {"r": np.nan}, {"bands": "v6"}, {"c": 0}]
)
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(SfmError, match=f"model.{next(iter(bad))}"):
        SpinFermionModel(**bad)


@given(st.integers(2, 9))
def test_folding_keeps_an_even_table(size):
    half = torch.randn(size // 2 + 1)
    assert torch.equal(fold(half[folded_index(size)], (0,)), half)


def test_symmetrizing_averages_over_the_whole_group():
    table = torch.zeros(5, 6, 4)
    table[1, 5, 2] = 8
    expected = {(t, x, y) for t in (1, 4) for x, y in ((1, 2), (5, 2), (2, 1), (4, 1))}
    result = Lattice(table.shape[-2], table.shape[-2], table.shape[-3]).symmetrize_modes(table)
    assert set(map(tuple, result.nonzero().tolist())) == expected and result.max() == 1
