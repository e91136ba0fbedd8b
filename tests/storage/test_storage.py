import json

import h5py
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import TINY, Collect
from torch_sfm import Run, recorders
from torch_sfm.cli import main
from torch_sfm.recipe import load_recipe
from torch_sfm.storage.binning import bin_size


def bins_for(samples):
    done = count = 0
    while done < samples:
        done, count = done + bin_size(done), count + 1
    return count


@given(st.integers(1000, 10**8))
def test_the_number_of_bins_grows_with_the_logarithm(samples):
    assert 31 <= bins_for(2 * samples) - bins_for(samples) <= 33


def test_what_is_read_is_what_was_measured(tmp_path, capsys):
    collect = Collect()
    recipe = load_recipe(TINY[0], [*TINY[1:], "model.beta=0.7", "run.samples=42"])
    recipe.chain(collect, *recorders(tmp_path, tensorboard=False)).run()
    fields = np.array([state.phi.numpy() for state in collect.states])
    chi = 0.1 * (abs(np.fft.fftn(fields, axes=(2, 3, 4), norm="ortho")) ** 2).sum(1)
    run = Run(tmp_path)
    np.testing.assert_allclose(run.series("chi")[0], chi[:, 0, 0, 0])
    np.testing.assert_allclose(run.series("chi_omega1")[0], chi[:, 1, 0, 0])
    np.testing.assert_allclose(run.series("chi_q1")[0], (chi[:, 0, 1, 0] + chi[:, 0, 0, 1]) / 2)
    np.testing.assert_allclose(run.series("phi2")[0], (fields**2).sum(1).mean((1, 2, 3)))
    expected = chi.mean(0)
    for axis in range(3):
        expected = (expected + np.roll(np.flip(expected, axis), 1, axis)) / 2
    np.testing.assert_allclose(run.mean("susceptibility"), expected, rtol=1e-5)
    np.testing.assert_allclose(run.axes("susceptibility")["omega"][[1, -1]], [2 * np.pi / 0.7, -2 * np.pi / 0.7])

    with h5py.File(tmp_path / "chain-000/samples/bin-0010.h5") as bin:  # plain HDF5, checksum and all
        assert bin.attrs["samples"] == bin["sums/susceptibility"].attrs["count"] == 2

    assert main(["analyze", str(tmp_path)]) == 0
    assert "too short for its tau_int" in capsys.readouterr().out
    summary = json.loads((tmp_path / "analysis/summary.json").read_text())
    assert (summary["samples"], summary["chains"]) == (42, 1)
    zero = chi[:, 0, 0, 0]
    assert np.isclose(summary["observables"]["binder"]["mean"], 1 - 0.6 * np.mean(zero**2) / zero.mean() ** 2)
    assert all({"mean", "error", "tau_int"} <= set(summary["observables"][name]) for name in ("chi", "binder", "phi2"))
    with h5py.File(tmp_path / "analysis/spectra.h5") as spectra:
        np.testing.assert_allclose(spectra["susceptibility/mean"], expected, rtol=1e-5)
        assert spectra["susceptibility/error"].shape == (7, 4, 4) and np.all(spectra["susceptibility/error"][()] > 0)
