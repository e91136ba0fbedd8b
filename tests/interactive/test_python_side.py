"""What a user of a notebook does."""

import copy
import pickle
import sys

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torch_sfm
from tests.helpers import TINY, assert_same_samples
from tests.helpers import sample as sample_command
from tests.model.own_models import ExtraMass, Sextic
from torch_sfm import HMC, Callback, Chain, Observable, Result, Run, SfmError, SpinFermionModel, measure, recorders
from torch_sfm import default_tuners as tuners
from torch_sfm.analysis import FitSettings, analyze, summarize
from torch_sfm.errors import NumericalError
from torch_sfm.fermions import FilteredAction
from torch_sfm.observables import Charge, Green, OrderParameter, Pairing
from torch_sfm.tuners import DualAveraging

OVERRIDES = dict(word.split("=") for word in TINY[1:])


def quick(model="quick", **options):
    return torch_sfm.sample(model, **{"warmup": 10, "samples": 12, "progress": False} | options)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Two chains of different lengths, with G on every fourth sample."""
    folder = tmp_path_factory.mktemp("run")
    for index, samples in enumerate((60, 48)):
        callbacks = [HMC(), *tuners(), OrderParameter(), Green(every=4)]
        writers = recorders(folder, tensorboard=False, progress=False, chains=2, fields_every=6)
        Chain(SpinFermionModel(L=4, beta=0.6), callbacks + writers, warmup=20, samples=samples, index=index).run()
    return Run(folder)


def test_a_recipe_in_memory_gives_the_samples_of_the_command_and_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result = torch_sfm.sample("quick", samples=8, overrides=OVERRIDES | {"model.L": np.int64(4), "run.progress": True})
    assert not list(tmp_path.iterdir()) and "sampling" in capsys.readouterr().err
    assert sample_command("run", "run.samples=8") == 0
    on_disk = summarize("run")
    assert result["chi"] == on_disk.observables["chi"]
    np.testing.assert_array_equal(result["green"].mean, on_disk.spectrum("green")[0])
    assert str(result["phi2"]) in repr(result) and "green_tau" in result
    with pytest.raises(KeyError, match="did you mean phi2"):
        result["phi"]
    with pytest.raises(KeyError, match="needs L ≥ 20"):
        result.exponents["z_delta"]


def test_a_model_gives_figures_and_a_report_that_names_everything(tmp_path):
    off = {"observables.green": "off", "observables.superfluid_density": False}
    result = quick(SpinFermionModel(L=4, beta=0.4, c=2.5), overrides=off)
    assert set(result.figures) == {"scaling", "map", "history"} and isinstance(result.figures["map"], Figure)
    page = result.save(tmp_path).read_text()
    words = [f"<td>model.{key}</td>" for key in result.run.model.settings]
    assert all(word in page for word in (*words, torch_sfm.__version__, "⟨exp(−ΔH)⟩", "step_spread"))
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert repr(twin) == repr(result)
    assert Result(result.run, FitSettings(discard=4))["chi"].samples == 8


@pytest.mark.parametrize("error", [KeyboardInterrupt(), NumericalError("no convergence")])
def test_an_interrupt_or_a_failed_solve_keeps_the_samples_so_far(error):
    class Failing(Observable):
        def measure(self, chain, phi):
            if chain.samples_done == 3:
                raise error
            return {}

    result = quick(warmup=0, observables=[Failing()])
    assert result.run.samples == 3 and "ended after 3 of 12 samples" in result.warnings[0]


def test_overrides_take_what_a_model_takes_and_derived_results_have_keys():
    band = {"hoppings": {(1, 0): 1.0, (0, 1): np.float32(0.3)}, "mu": -0.5}
    overrides = {"model.bands": {"x": band, "y": band}, "model.beta": 0.4, "observables.charge.every": 4}
    result = quick(warmup=0, samples=8, overrides=overrides)
    assert result.run.model.band_pair[0].hoppings[0, 1] == 0.3
    assert result["compressibility"].mean == result.to_xarray()["charge_susceptibility"][0, 0, 0] > 0


def test_the_analysis_knows_which_symmetries_and_bands_a_users_class_lacks():
    class Skewed(SpinFermionModel):
        def band_energies(self):
            k = 2 * torch.pi * torch.arange(self.L).double() / self.L
            return super().band_energies() + torch.cos(k[:, None] + k)

    result = quick(Skewed(L=4, beta=0.4, g=0), warmup=0, samples=8, observables=[Charge(every=4)])
    charge = result["charge_susceptibility"].mean[0]
    assert charge[1, 1] == pytest.approx(result.run.mean("charge_connected")[0, 1, 1], abs=1e-5)
    assert abs(charge[1, 1] - charge[1, -1]) > 1e-3
    assert result.numbers["hot_spots"] == [] and "replaces the bands" in repr(result)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (3, {}, "takes a SpinFermionModel"),
        ("quik", {}, "did you mean quick"),
        ("quick", {"observables": ["pairing"]}, "must be objects"),
        ("quick", {"overrides": {"run.max_time": "1h"}}, "do not apply"),
        (SpinFermionModel(L=4, beta=0.4), {"overrides": {"model.r": 2}}, "set it on the model"),
    ],
)
def test_a_mistake_is_named(model, options, message):
    with pytest.raises(SfmError, match=message):
        quick(model, **options)


def test_to_xarray(stored):
    dataset = stored.to_xarray()
    mean, error = summarize(stored.folder).spectrum("green")
    assert dataset["green"].dims == ("band", "fermion_omega", "kx", "ky") and dataset.attrs["L"] == 4
    assert dataset["green"].sel(band=1, kx=0, ky=np.pi / 2, fermion_omega=np.pi / 0.6) == mean[1, 0, 0, 1]
    np.testing.assert_array_equal(dataset["green_error"], error)
    assert float(dataset["density_x"].mean()) == pytest.approx(stored.mean("density_x"))
    np.testing.assert_array_equal(dataset["chi"].sel(chain=1).dropna("sample"), stored.series("chi")[1])


@pytest.mark.parametrize("engine", [None, "netcdf4"])
def test_a_dataset_with_complex_arrays_can_be_saved(stored, tmp_path, engine):
    dataset = stored.to_xarray()
    dataset.to_netcdf(tmp_path / "run.nc", engine=engine)
    with sys.modules["xarray"].open_dataset(tmp_path / "run.nc", auto_complex=True) as saved:
        np.testing.assert_array_equal(saved["green"], dataset["green"])


def test_to_arviz(stored):
    data = stored.to_arviz()
    np.testing.assert_array_equal(data.posterior["chi"], [series[:48] for series in stored.series("chi")])
    np.testing.assert_array_equal(data.sample_stats["acceptance_rate"][0], stored.series("acceptance")[0][:48])
    assert data.sample_stats["diverging"].dtype == bool and data.every_4["density_x"].shape == (2, 12)
    assert 0.9 < float(sys.modules["arviz"].rhat(data)["phi2"]) < 1.2
    assert np.isfinite(data.sample_stats["energy"]).all() and sys.modules["arviz"].plot_energy(data) is not None


def test_to_pyerrors(stored):
    observables, ours = stored.to_pyerrors(), summarize(stored.folder).observables
    for name in ("phi2", "density_x"):
        assert observables[name].value == pytest.approx(ours[name].mean)
        assert observables[name].dvalue == pytest.approx(ours[name].error, rel=0.25)
    assert len((observables["chi"] / observables["density_x"]).e_names) == 1  # so their correlation is kept


@pytest.mark.parametrize("library", ["xarray", "arviz", "pyerrors"])
def test_a_missing_library_is_named(stored, monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(SfmError, match=f"pip install {library}"):
        getattr(stored, f"to_{library}")()


def test_stored_fields_are_those_of_their_samples_and_can_be_measured(stored):
    later = measure(stored.folder, [Pairing(every=5)], progress=False)
    for index in range(2):
        np.testing.assert_allclose(later.run.series("chi")[index], stored.series("chi")[index][::6], rtol=1e-5)
    assert later.to_pyerrors()["chi"].idl == {name: idl[::6] for name, idl in stored.to_pyerrors()["chi"].idl.items()}
    assert later["pairing_d"].samples == 18 and len(list(Run(stored.folder, discard=7).fields(1))) == 6
    with pytest.raises(SfmError, match="kept no fields"):
        measure(quick(samples=1), [Pairing()])


def test_a_users_model_must_be_passed_to_measure_and_a_damaged_field_is_named(tmp_path):
    model = Sextic(L=4, beta=0.4)
    result = quick(model, samples=4, fields_every=2)
    with pytest.raises(SfmError, match="pass that model"):
        measure(result, [Pairing()])
    with pytest.raises(SfmError, match="differs from that of the run in r"):
        measure(result, [Pairing()], model=Sextic(L=4, beta=0.4, r=2))
    with pytest.raises(SfmError, match="differs from that of the run in mass, name"):
        measure(result, [Pairing()], model=ExtraMass(L=4, beta=0.4))
    assert measure(result, [Pairing()], model=model, progress=False).run.samples == 2
    for samples in (3, 6):  # the interval may change on a resume
        assert (
            sample_command(tmp_path, "run.warmup=0", f"run.samples={samples}", f"run.fields_every={samples // 3}") == 0
        )
    paths = sorted(tmp_path.glob("chain-000/fields/*"))
    assert [int(path.stem[7:]) for path in paths] == [0, 1, 2, 4]
    paths[1].write_bytes(paths[1].read_bytes()[:-1])
    later = measure(tmp_path, [Pairing()], progress=False)
    assert later.run.samples == 3 and f"damaged, and left out: {paths[1].name}" in later.warnings[0]


@pytest.mark.parametrize(
    "settings", [{}, {"n_flavors": 1, "slicing": "exponential", "disorder": {"g": 0.1, "seed": 1}}]
)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copied_chain_goes_on_as_the_original_does(settings, duplicate):
    model = SpinFermionModel(L=4, beta=0.4, **settings)
    assert duplicate(model).settings == model.settings and repr(model).startswith("SpinFermionModel(L=4, beta=0.4")
    chain = Chain(model, [HMC(), *tuners(), Green(every=1)], warmup=8, samples=2).run()
    twin = duplicate(chain)
    assert "samples 2/2" in repr(twin) and repr(twin.callbacks) == repr(chain.callbacks)
    for each in (chain, twin):
        each.samples = 5
        each.run()
    assert torch.equal(chain.state.phi, twin.state.phi)
    assert chain.state.measurements["density_x"] == twin.state.measurements["density_x"]


def test_a_chain_with_recorders_and_an_analysis_can_be_pickled(tmp_path):
    chain = Chain(SpinFermionModel(L=4, beta=0.4), [HMC(), OrderParameter(), *recorders(tmp_path)], warmup=0, samples=4)
    twin = pickle.loads(pickle.dumps(chain.run()))
    twin.samples = 6
    twin.run()
    analysis = pickle.loads(pickle.dumps(analyze(tmp_path, run_figures=False)))
    assert "6 samples" in repr(analysis) and "6 samples" in repr(analysis.runs[0].summary.run)


def test_the_repr_of_a_users_model_shows_its_own_arguments():
    assert repr(ExtraMass(0.375, L=4, beta=0.4)).endswith("=0.375)")


class Remembers(Callback):
    saved = ("total", "history")

    def __init__(self):
        self.total, self.history = np.float32(0), np.zeros(2)

    def on_sample(self, chain):
        self.total, self.history = self.total + np.float32(1), self.history + np.arange(2)


def test_numpy_is_taken_wherever_python_is(tmp_path):
    def run(folder, whole, real, array, samples):
        band = {"hoppings": array([[1, 0, 1.0], [0, 1, 0.5]]), "mu": real(-0.5)}
        numbers = {"L": whole(4), "beta": real(0.6), "dtau": real(0.1), "r": real(1.3), "n_flavors": whole(2)}
        disorder = {"g": real(0.1), "seed": whole(3)}
        model = SpinFermionModel(**numbers, bands={"x": band, "y": band}, twist=array([0.5, 0.25]), disorder=disorder)
        sampler = HMC(FilteredAction(tolerance=real(2**-10), restart=whole(8)), step_spread=real(0.25))
        callbacks = [sampler, DualAveraging(real(0.75)), Green(whole(2), whole(1), real(2**-14)), Remembers()]
        callbacks += recorders(folder, tensorboard=False, checkpoint_every=real(5), effective_samples=real(99))
        return Chain(model, callbacks, warmup=whole(5), samples=whole(samples), seed=whole(1)).run()

    run(tmp_path / "python", int, float, list, 8)
    run(tmp_path / "numpy", np.int32, np.float32, np.array, 4)
    remembers = run(tmp_path / "numpy", np.int64, np.float64, np.array, 8).callbacks[4]
    assert_same_samples(tmp_path / "python", tmp_path / "numpy")
    assert remembers.total == 8 and isinstance(remembers.history, np.ndarray) and remembers.history[1] == 8
    settings = FitSettings(q_window=np.array([0.5, 3]), discard=np.int64(4), block_length=np.float32(2))
    assert analyze(tmp_path / "numpy", settings=settings, run_figures=False).runs[0].summary.run.samples == 4
