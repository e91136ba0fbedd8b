"""A user's own terms are sampled, stored and checked."""

import shutil

import numpy as np
import pytest
import torch

from tests.helpers import (
    BOSONS,
    PLANTED,
    ROOT,
    Collect,
    assert_agrees,
    assert_differs,
    constant_and_dense_t,
    random_field,
    sample,
)
from tests.model import own_models
from torch_sfm import HMC, Chain, Run, SfmError, SpinFermionModel, default_tuners, recorders
from torch_sfm.analysis import analyze, one_loop
from torch_sfm.cli import main
from torch_sfm.fermions import ExactAction, FilteredAction
from torch_sfm.fermions.actions import flavors
from torch_sfm.observables import Identity, OrderParameter, Susceptibility
from torch_sfm.statistics import gamma_method

SMALL = {"L": 4, "beta": 0.8, "bands": "v1"}


def averages(model, samples=1000):
    collect = Collect()
    callbacks = [HMC(), *default_tuners(), OrderParameter(), Identity(), collect]
    Chain(model, callbacks, warmup=40, samples=samples).run()
    return {name: gamma_method(collect.series(name)) for name in ("chi", "phi2", "identity")}


@pytest.mark.slow
def test_an_added_mass_term_gives_the_averages_of_the_larger_r():
    """The mass is so large that it sets the size of every mode, so φ² shows an error in it."""
    own = averages(own_models.ExtraMass(mass=30.0, r=1.0, **SMALL))
    assert_agrees(
        own, averages(SpinFermionModel(r=31.0, **SMALL)), max_error={"chi": 0.01, "phi2": 0.003, "identity": 0.01}
    )
    assert_differs(own, averages(SpinFermionModel(r=1 + PLANTED * 30, **SMALL)))


def test_one_loop_sees_a_users_own_terms():
    for own, same in (
        (own_models.ExtraMass(mass=1.0, r=1.0, **SMALL), SpinFermionModel(r=2.0, **SMALL)),
        (own_models.Stronger(g=1, **SMALL), SpinFermionModel(g=1.5, **SMALL)),
    ):
        np.testing.assert_allclose(one_loop(own).inverse_chi, one_loop(same).inverse_chi, rtol=1e-7)


@pytest.mark.parametrize("slicing", ["linear", "exponential"])
def test_an_own_vertex_has_the_exact_determinants_weight_and_a_true_force(monkeypatch, slicing):
    monkeypatch.setattr(flavors, "ENERGY_ERROR", 1e-11)
    model = own_models.Saturating(L=4, beta=0.3, g=4, slicing=slicing).double()
    Chain(model, [HMC(action := FilteredAction(1e-11))])
    exact, differences = ExactAction(), []
    exact.bind(model)
    for phi in (random_field(model), random_field(model, 2)):
        constant, t = constant_and_dense_t(action, phi)
        differences.append(constant + 2 * float(t.trace().real - torch.linalg.slogdet(t)[1]) - exact.energy(phi, []))
    assert np.ptp(differences) < 1e-9
    pseudofermions, direction = action.heat_bath(phi, torch.Generator())[0], random_field(model)
    up, down = (action.energy(phi + step * direction, pseudofermions) for step in (1e-4, -1e-4))
    assert (up - down) / 2e-4 == pytest.approx(float((action.gradient(phi, pseudofermions) * direction).sum()), 1e-5)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (own_models.OwnMatrix, "OwnMatrix.D is not the matrix"),
        (own_models.Detached, "autograd does not give the gradient of Detached.boson_action"),
        (own_models.PerSite, "PerSite.boson_action must return .* a single number"),
        (own_models.OddBand, "breaks time reversal"),
    ],
)
@pytest.mark.parametrize("slicing", ["linear", "exponential"])
def test_what_cannot_be_sampled_is_refused_before_the_first_trajectory(kind, message, slicing):
    with pytest.raises(SfmError, match=message):
        Chain(kind(slicing=slicing, **SMALL), [HMC()])


@pytest.mark.slow
def test_a_term_that_breaks_reflections_is_not_averaged_over_them(tmp_path):
    model, collect = own_models.Slanted(L=4, beta=0.4, c=30, g=0, r=0.5), Collect()
    writers = recorders(tmp_path, tensorboard=False, progress=False)
    Chain(model, [HMC(), *default_tuners(), Susceptibility(), collect, *writers], warmup=30, samples=300).run()
    omega, qx, _ = np.meshgrid(*3 * [2 * np.pi * np.arange(4) / 4], indexing="ij")
    exact = 0.3 / (model.boson_eigenvalues().numpy() + 0.08 * np.cos(omega + qx))
    chi = collect.spectra("susceptibility")
    # Each of these holds the four modes along y, in units of their exact values.
    forward, backward = ((chi / exact)[:, 1, q].mean(1) for q in (1, 3))
    assert_agrees(np.transpose([forward, backward]), 1, max_error=0.04)
    assert_differs(forward, (exact[1, [1, 3]].mean(0) / exact[1, 1]).mean())
    np.testing.assert_allclose(Run(tmp_path).mean("susceptibility"), chi.mean(0), rtol=1e-5)
    assert analyze(tmp_path, run_figures=False).runs[0].chi is not None


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copy(ROOT / "tests/model/own_models.py", tmp_path / "mine.py")


def test_a_recipe_names_the_class_and_the_run_is_read_without_it(mine, tmp_path, capsys):
    own = ["model.name=mine.py:ExtraMass", "model.mass=30", *BOSONS[1:]]
    assert sample("run", *own, "run.samples=20") == 0
    assert main(["sample", "run/recipe.yaml", "run.samples=30"]) == 0
    assert sample("run", *own, "model.mass=2") == sample("run", *BOSONS[1:]) == 2
    errors = capsys.readouterr().err
    assert "model.mass was 30.0, is 2.0" in errors and "model.name was mine.py:ExtraMass, is absent" in errors
    assert (tmp_path / "run/model_source.txt").read_text() == mine.read_text()
    mine.write_text("raise SystemExit('executed')")
    summary = analyze("run", run_figures=False).runs[0].summary
    assert summary.run.model.settings["mass"] == 30 and summary.observables["chi"].mean < 0.2  # it is 3 / 31


def test_a_class_from_python_is_stored_and_a_resume_with_another_is_refused(tmp_path):
    def run(model):
        Chain(model, [HMC(), *recorders(tmp_path, tensorboard=False, progress=False)], warmup=0, samples=2).run()

    run(own_models.ExtraMass(2.0, **SMALL))
    assert Run(tmp_path).model.settings["name"] == "ExtraMass"
    for other, message in ((own_models.ExtraMass(**SMALL), "model.mass"), (SpinFermionModel(**SMALL), "model.name")):
        with pytest.raises(SfmError, match=message):
            run(other)


@pytest.mark.slow
def test_an_own_term_may_give_the_weight_its_norm(mine):
    assert sample("run", "model.name=mine.py:Sextic", "model.r=-1", *BOSONS[1:]) == 0
    assert analyze("run", run_figures=False).runs[0].summary.sampler["acceptance"] > 0.5


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model.name=mine.py:Nothing"], "model.name: mine.py has no class Nothing"),
        (["model.name=mine.py:ExtraMass", "model.mas=1"], "unknown key model.mas: did you mean mass?"),
        (["model.name=mine.py:ShiftedR"], "ShiftedR changes model.r"),
        (["model.name=mine.py:OwnMatrix"], "OwnMatrix.D is not the matrix"),
    ],
)
def test_a_recipes_mistakes_get_a_message(mine, tmp_path, capsys, overrides, message):
    assert sample("run", *overrides) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "run").exists()
