"""A run that the first release began goes on under the same command, with that release's defaults."""

import shutil

import numpy as np
import pytest

from tests.helpers import ROOT
from torch_sfm import HMC, Chain, Run, SpinFermionModel, default_tuners, recorders
from torch_sfm.cli import main
from torch_sfm.fermions import FilteredAction, SchurAction
from torch_sfm.observables import Identity, OrderParameter
from torch_sfm.recipe import load_recipe
from torch_sfm.storage.manifest import read_manifest

STORED = ROOT / "tests/data/format-1"
MAIN_JOB = ["model.L=4", "model.beta=0.4", "run.samples=9", "run.tensorboard=false", "run.progress=false"]
# The folders that the first release chose for that command, alone and as a scan.
ITS_FOLDER, ITS_SCAN_POINT = "runs/v5_L4_beta0.4_r1.26_seed0_47e97b", "runs/scan_c1dba5/r=1.26"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_went_on(folder, stored="main_job"):
    before, after = Run(STORED / stored), Run(folder)
    assert after.samples == 9 and not after.problems
    np.testing.assert_array_equal(after.series("chi")[0][: before.samples], before.series("chi")[0])
    assert len(after.series("identity")[0]) == 3  # on every fourth sample
    assert np.ptp(after.series("length")[0]) == 0  # with no random step


@pytest.mark.parametrize("recipe", ["critical_v5", str(ROOT / "recipes/critical_v5.yaml"), "copy.yaml"])
@pytest.mark.parametrize(("folder", "more"), [(ITS_FOLDER, []), ("mine", ["run.dir=mine"])])
def test_the_same_command_resumes(capsys, recipe, folder, more):
    shutil.copytree(STORED / "main_job", folder)
    shutil.copy(ROOT / "recipes/critical_v5.yaml", "copy.yaml")
    for samples in (5, 9):  # the second time, the newest checkpoint is of today's format
        assert main(["sample", recipe, *MAIN_JOB, *more, f"run.samples={samples}"]) == 0
    assert_went_on(folder)
    assert "begun by the first release" in capsys.readouterr().err


def test_a_scan_resumes_and_its_new_points_match_the_old(tmp_path):
    shutil.copytree(STORED / "main_job", ITS_SCAN_POINT)
    assert main(["sample", "critical_v5", *MAIN_JOB, "scan.model.r=[1.26, 1.5]"]) == 0
    assert_went_on(ITS_SCAN_POINT)
    new_point = (tmp_path / ITS_SCAN_POINT).with_name("r=1.5")
    assert read_manifest(new_point)["recipe"]["sampler"]["action"]["name"] == "schur"


def test_what_the_user_sets_is_not_overruled(capsys):
    shutil.copytree(STORED / "main_job", "mine")
    assert main(["sample", "critical_v5", *MAIN_JOB, "run.dir=mine", "sampler.action=filtered"]) == 2
    assert "sampler.action.name was schur, is filtered" in capsys.readouterr().err


def test_a_new_run_has_todays_defaults_and_another_folder():
    recipe = load_recipe("critical_v5", MAIN_JOB)
    assert recipe.settings["sampler"]["action"]["name"] == "filtered" and str(recipe.dir) != ITS_FOLDER


def test_a_recipe_resumes_from_python_in_any_folder():
    shutil.copytree(STORED / "main_job", "mine")
    recipe = load_recipe("critical_v5", MAIN_JOB)
    recipe.chain(*recorders("mine", tensorboard=False, progress=False, recipe=recipe.settings)).run()
    assert_went_on("mine")


def python_chain(folder, samples, **options):
    writers = recorders(folder, tensorboard=False, progress=False, **options)
    callbacks = [HMC(), *default_tuners(), OrderParameter(), Identity(), *writers]
    return Chain(SpinFermionModel(L=4, beta=0.4), callbacks, warmup=20, samples=samples).run()


def test_the_same_python_program_resumes():
    shutil.copytree(STORED / "python", "mine")
    for samples in (7, 9):
        sampler = python_chain("mine", samples).sampler
        assert type(sampler.action) is SchurAction and sampler.integrator.name == "three_stage"
    assert_went_on("mine", "python")


def test_a_run_that_only_starts_from_an_old_one_is_filtered():
    for samples in (2, 4):
        assert type(python_chain("new", samples, start_from=STORED / "python").sampler.action) is FilteredAction
