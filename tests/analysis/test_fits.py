from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests import dense
from tests.analysis.synthetic import binder_curves, landau_series, planted_spectra
from tests.helpers import Z_LIMIT, assert_agrees
from torch_sfm import SpinFermionModel
from torch_sfm.analysis import InverseChi, one_loop
from torch_sfm.analysis.estimates.ensemble import binder_cumulant
from torch_sfm.analysis.estimates.symmetries import Symmetries
from torch_sfm.analysis.fits.binder import binder_curve, crossing
from torch_sfm.analysis.fits.exponents import PowerLaw, derived_exponents
from torch_sfm.analysis.fits.phase_boundary import fit_boundary
from torch_sfm.analysis.fits.symmetry import anisotropies, compare_forms
from torch_sfm.analysis.report.one_loop import one_loop_table
from torch_sfm.errors import CannotFitError
from torch_sfm.statistics import Blocks
from torch_sfm.statistics.jackknife import block_length
from torch_sfm.storage.specification import RunSpecification


def inverse_chi(model, spectra, tau=4):
    blocks = Blocks.from_series([spectra], block_length(tau, len(spectra)))
    known = {
        "model": model,
        "specification": RunSpecification({"model": model.settings}),
        "symmetries": Symmetries(True, True, True),
        "runs": [SimpleNamespace(folder="")],
        "array_names": ["susceptibility"],
    }
    return InverseChi(SimpleNamespace(**known, quarter_blocks=lambda name: blocks))


def assert_covers(hits):
    assert np.mean(hits) == pytest.approx(0.68, abs=Z_LIMIT * np.sqrt(0.68 * 0.32 / len(hits)))


@pytest.mark.slow
def test_exponents_are_recovered_with_errors_that_cover_them():
    model, rng = SpinFermionModel(L=6, beta=2.0, dtau=0.25), np.random.default_rng(0)
    truth, hits, naive_hits = {"delta": 0.8, "z_delta": 1.5, "z": 1.875, "eta": -0.6875}, [], []
    for _ in range(300):
        spectra = planted_spectra(rng, model, 0.8, 1.5, 1000)
        chi = inverse_chi(model, spectra)
        fits = [PowerLaw(chi, name, (0.1, 99)) for name in ("delta", "z_delta")]
        found = {fit.name: fit.exponent for fit in fits} | derived_exponents(*fits)
        hits.append([abs(found[name].mean - value) < found[name].error for name, value in truth.items()])
        naive = inverse_chi(model, spectra[:200], tau=0).estimate(fits[0].slope)  # blocks of one sample
        naive_hits.append(abs(naive[0] - 0.8) < naive[1])
    for column in np.transpose(hits):
        assert_covers(column)
    with pytest.raises(AssertionError):
        assert_covers(naive_hits)


def test_the_papers_windows_and_its_error():
    model = SpinFermionModel(L=40, beta=40, dtau=1)
    chi = inverse_chi(model, planted_spectra(np.random.default_rng(1), model, 0.8, 1.5, 200))
    delta, z_delta = PowerLaw(chi, "delta"), PowerLaw(chi, "z_delta")
    assert np.flatnonzero(delta.chosen).tolist() == list(range(5, 13))
    assert np.flatnonzero(z_delta.chosen).tolist() == list(range(3, 11))
    x, y = np.log(delta.x[delta.chosen]), np.log(delta.y[delta.chosen])
    assert delta.exponent.point_error == pytest.approx(np.sqrt(np.polyfit(x, y, 1, cov=True)[1][0, 0]), rel=0.5)
    windows = delta.nearby_windows()
    assert len(windows) == 13
    assert_agrees(tuple(np.transpose([window[-2:] for window in windows])), 0.8, max_error=0.35)
    with pytest.raises(CannotFitError, match="holds 2 of the 3 points needed"):
        PowerLaw(chi, "delta", (0.1, 0.4))


@pytest.mark.parametrize("planted", ["C4", "O(2)"])
def test_the_planted_symmetry_fits_best(planted):
    model = SpinFermionModel(L=32, beta=2, dtau=1)
    spectra = planted_spectra(np.random.default_rng(2), model, 1, 1.3, 100, noise=0.003, c4=planted == "C4")
    fits = compare_forms(PowerLaw(inverse_chi(model, spectra), "z_delta"))
    assert len(fits) == 4 and all((fit.r_squared > 0.9999) == (fit.form == planted) for fit in fits)


@pytest.mark.parametrize(("c4", "expected"), [(True, 2 ** (1 - 1.3 / 2)), (False, 1)])
def test_the_anisotropy_is_that_of_the_planted_form(c4, expected):
    rng = np.random.default_rng(7)

    def found(size):
        model = SpinFermionModel(L=size, beta=2, dtau=1)
        return anisotropies(inverse_chi(model, planted_spectra(rng, model, 1, 1.3, 1000, noise=0.1, c4=c4)))

    near, far = found(32)
    for ratio in (near, far):
        assert_agrees((ratio.mean, ratio.error), expected, max_error=0.025)
    assert [ratio.radius for ratio in found(12)] == [1.33]


def test_reweighting_gives_what_a_run_there_gives():
    rng, grid = np.random.default_rng(3), np.array([1.0, 1.04, 2.0])
    curve = binder_curve([landau_series(rng, 20, 1.0, 1.0, 40_000)], grid, 3)
    chi = landau_series(rng, 20, 1.04, 1.0, 2_000_000).chi[0]
    assert_agrees((curve.mean[1], curve.error[1]), binder_cumulant(chi.mean(), (chi**2).mean(), 3), max_error=0.01)
    assert curve.mean[0] - curve.mean[1] > 2 * Z_LIMIT * curve.error[1]
    assert curve.reweighted.tolist() == [True, True, False]


@pytest.mark.slow
def test_a_planted_crossing_is_recovered_with_an_error_that_covers_it(monkeypatch):
    monkeypatch.setattr("torch_sfm.analysis.fits.binder._GRID_POINTS", 13)
    rng, hits = np.random.default_rng(4), []
    for _ in range(100):
        runs = {size: [landau_series(rng, size, r, 1.13, 6000) for r in (1.08, 1.14, 1.2)] for size in (10, 30)}
        found = crossing(binder_curves(runs, 3))
        assert found.reweighted and found.error < 0.03
        hits.append(abs(found.r - 1.13) < found.error)
    assert_covers(hits)


def test_curves_that_do_not_cross_give_a_message():
    rng = np.random.default_rng(5)
    runs = {size: [landau_series(rng, size, r, 1.0, 3000) for r in (1.1, 1.15)] for size in (10, 30)}
    with pytest.raises(CannotFitError, match="no clear crossing"):
        crossing(binder_curves(runs, 3))


def test_the_phase_boundary_is_recovered_with_errors_that_cover_it():
    rng, temperatures, errors = np.random.default_rng(6), np.array([0.02, 0.05, 0.1, 0.2, 0.3]), np.full(5, 0.002)
    truth = 1.25 - 1.5 * temperatures**1.2
    fits = [fit_boundary(temperatures, truth + errors * rng.normal(size=5), errors) for _ in range(200)]
    assert_covers([abs(fit.parameters[0] - 1.25) < fit.errors[0] for fit in fits])
    with pytest.raises(CannotFitError, match="4 temperatures, and has 3"):
        fit_boundary(temperatures[:3], truth[:3], errors[:3])


def test_one_loop_has_the_known_values():
    found = [one_loop(SpinFermionModel(size, 10, "v1")).critical_r for size in range(4, 33, 4)]
    assert found == pytest.approx([1.239, 1.115, 1.234, 1.111, 1.131, 1.136, 1.131, 1.134], abs=5e-4)
    models = [SpinFermionModel(size, beta, bands) for size, beta in ((20, 80), (80, 20)) for bands in ("v1", "v5")]
    rows = one_loop_table(models).rows
    assert [rows[0][4], rows[1][4], rows[2][5], rows[3][5]] == ["0.684", "0.807", "1.516", "1.435"]
    assert float(rows[3][3]) < 0


@pytest.mark.parametrize("components", [1, 2, 3])
def test_one_loop_is_the_curvature_of_the_dense_action(components):
    model = SpinFermionModel(L=6, beta=0.8, g=2, n_flavors=3, n_components=components)
    tau, x, y = np.meshgrid(np.arange(8) / 8, np.arange(6) / 6, np.arange(6) / 6, indexing="ij")
    phi = np.zeros(model.field_shape)
    phi[-1] = 1e-3 * np.cos(2 * np.pi * (tau + 2 * x + y))
    change = (
        float(model.boson_action(torch.tensor(phi)))
        - 3 * (dense.log_det(model, phi) - dense.log_det(model, 0 * phi)).real
    )
    expected = 2 * change / (phi**2).sum() / (components * model.dtau)
    assert one_loop(model).inverse_chi[1, 2, 1] == pytest.approx(expected, rel=1e-5)
