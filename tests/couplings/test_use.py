"""The couplings to the density together with the other features, and what a user is told about them."""

import json

import pytest
import torch

from tests.helpers import BOSONS, assert_agrees, assert_same_samples, random_field
from torch_sfm import HMC, Chain, Run, SpinFermionModel, critical, sample
from torch_sfm.cli import main
from torch_sfm.errors import SettingError
from torch_sfm.fermions import ExactAction, FilteredAction, PaperAction
from torch_sfm.recipe import load_recipe

SMALL = ["model.L=4", "model.beta=1", "run.warmup=20", "run.samples=24", "run.progress=false", "run.tensorboard=false"]


def run(recipe, folder, *overrides):
    assert main(["sample", recipe, *SMALL, f"run.dir={folder}", *overrides]) == 0
    return json.loads((folder / "analysis/summary.json").read_text())


def test_a_coupling_sets_the_components_and_leaves_the_released_number_alone():
    model = SpinFermionModel(L=4, beta=0.4, g=2, n_flavors=4)
    nematic = model.replace(coupling="nematic")
    assert (model.n_components, nematic.n_components, nematic.replace(coupling="spin").n_components) == (3, 1, 3)
    assert nematic.coupling == model.coupling == pytest.approx(0.1)
    assert nematic.settings["coupling"] == nematic.vertex.name == "nematic" and not nematic.is_customised
    model.coupling = "charge"
    assert model.vertex.name == "charge" and model.field_shape == (1, 4, 4, 4)


def test_mistakes_are_refused_by_name():
    model = SpinFermionModel(L=4, beta=0.4, coupling="charge")
    for wrong in ("phonon", 0.5, None):
        with pytest.raises(SettingError, match=r"model\.coupling is .*spin, nematic, charge"):
            model.replace(coupling=wrong)
    with pytest.raises(SettingError, match=r"n_components is 3: use 1 with model\.coupling=charge"):
        model.replace(n_components=3)
    with pytest.raises(SettingError, match=r"sampler\.action=paper is for the spin only"):
        Chain(model, [HMC(PaperAction())])
    with pytest.raises(SettingError, match="another coupling"):
        Chain(model, [HMC()]).move_to(model.replace(coupling="nematic"))


def test_a_subclass_keeps_its_own_number_that_is_called_coupling(tmp_path):
    (tmp_path / "own.py").write_text(
        "from torch_sfm import SpinFermionModel\n"
        "class Own(SpinFermionModel):\n"
        "    def __init__(self, coupling: float = 0.5, **settings):\n"
        "        super().__init__(**settings)\n"
        "        self.strength = coupling\n"
        "    def local_action(self, phi):\n"
        "        return self.strength * phi[0].square().sum()\n"
    )
    own = [f"model.name={tmp_path}/own.py:Own", "model.coupling=0.7"]
    model = load_recipe("quick", own).model()
    assert (model.strength, model.replace(coupling=0.9).strength, model.description["coupling"]) == (0.7, 0.9, 0.7)
    run("quick", tmp_path / "run", *own, *BOSONS)
    assert Run(tmp_path / "run").model.settings["coupling"] == 0.7


def test_a_users_own_vertex_has_the_force_of_the_exact_action():
    class Saturating(SpinFermionModel):
        def vertex_field(self, phi):
            return self.coupling * torch.tanh(phi)

    model = Saturating(L=4, beta=0.4, g=2, dtau=0.2, slicing="exponential", coupling="charge", Q=(0, 0)).double()
    fast, exact = (Chain(model, [HMC(action)]).sampler.action for action in (FilteredAction(1e-8), ExactAction()))
    phi, generator = random_field(model), torch.Generator()
    forces = torch.stack([(fast.gradient(phi, fast.heat_bath(phi, generator)[0]) * phi).sum() for _ in range(40)])
    assert_agrees(forces, float((exact.gradient(phi, []) * phi).sum()), max_error=0.002)


@pytest.mark.thorough
@pytest.mark.parametrize("recipe", ["nematic", "charge"])
def test_a_run_with_targets_a_bias_and_disorder_resumes_exactly(recipe, tmp_path):
    settings = ["target.correlation_ratio=0.6", "target.density=1.6", "sampler.bias=on", "model.disorder.g=0.1"]
    settings += ["model.r=4", "observables.green.every=4", "observables.superfluid_density=off", "model.beta=0.6"]
    run(recipe, tmp_path / "whole", *settings, "run.samples=8")
    for samples in (3, 8):
        run(recipe, tmp_path / "parts", *settings, f"run.samples={samples}")
    assert_same_samples(tmp_path / "whole", tmp_path / "parts")
    assert Run(tmp_path / "parts").model.r != 4


@pytest.mark.thorough
def test_a_field_that_no_symmetry_centres_is_reported(tmp_path):
    displaced = run("charge", tmp_path / "doped", *BOSONS, "model.Q=[0,0]", "model.bands.x.mu=-3", "model.r=3")
    assert displaced["observables"]["uniform_phi"]["mean"] > 0.3
    assert any("of χ(0,0) is the square of ⟨φ⟩" in each and "No symmetry" in each for each in displaced["warnings"])
    ordered = run("nematic", tmp_path / "ordered", *BOSONS, "model.r=-2")
    assert any("The field is ordered" in each for each in ordered["warnings"])
    centred = run("nematic", tmp_path / "centred", *BOSONS, "model.r=4")
    assert not any("⟨φ⟩" in each or "uniform_phi" in each for each in centred["warnings"])
    assert (
        "uniform_phi" not in sample(SpinFermionModel(4, 0.4), warmup=0, samples=2, progress=False).summary.observables
    )


@pytest.mark.parametrize("recipe", [pytest.param("nematic", marks=pytest.mark.slow), "charge"])
def test_the_analysis_finds_the_self_energy_of_each_band(recipe, tmp_path):
    every = ["observables.green.every=2", "observables.pairing.every=4", "observables.superfluid_density=off"]
    run(recipe, tmp_path, *every, "model.r=4")
    assert main(["analyze", str(tmp_path), "--no-run-figures"]) == 0
    summary = json.loads((tmp_path / "analysis/summary.json").read_text())
    assert {spot["band"] for spot in summary["hot_spots"]} == {"x", "y"}
    assert all(spot["scattering_rate"]["mean"] > 0 for spot in summary["hot_spots"])
    assert len(summary["cold_spots"]) == (2 if recipe == "charge" else 0)
    assert summary["observables"]["pairing_d"] == summary["observables"]["pairing_s"]


@pytest.mark.slow
def test_the_search_takes_a_nematic_made_in_python_and_says_that_it_does_not_give_z(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = load_recipe("nematic", ["model.dtau=0.25"]).model()
    overrides = {"run.warmup": 100, "run.until.r_at_target": "5%"}
    line = critical(model, sizes=[8], betas=[2], overrides=overrides, progress=False).critical_line
    assert line.correlation_ratio == 0.97 and "zΔ/Δ is not z" in line.caveat
    assert all(Run(folder).model.vertex.name == "nematic" for folder in tmp_path.glob("runs/*/L=*"))
    assert 0.3 < line.r_c[0.5].mean < 0.8  # one loop, which leaves out u, has 1.1


def test_bands_shows_where_each_band_is_hot_and_cold(capsys):
    assert main(["bands", "nematic"]) == 0
    text = capsys.readouterr().out
    assert text.count("every point is a hot spot") == 2 and "coldest" not in text and "coupling: nematic" in text
    assert main(["bands", "charge"]) == 0
    text = capsys.readouterr().out
    # On the line kx + ky = π the energy is −0.8 cos² kx + 0.6, which vanishes at kx = π/6.
    assert "band y: hot spot at k = ( 0.5236,  2.6180)" in text and "band x is coldest at k = (-1.41, -1.41)" in text
