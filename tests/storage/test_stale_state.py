"""What is stored is what is sampled, however the model came to be what it is."""

import runpy
import shutil

import numpy as np
import pytest
import torch

import torch_sfm
from tests.helpers import ROOT
from torch_sfm import HMC, Chain, Run, SfmError, SpinFermionModel, measure, recorders
from torch_sfm.cli import main
from torch_sfm.observables import Charge, OrderParameter, Pairing

RELEASED = ROOT / "tests/data/release-0.2"
Sextic = runpy.run_path(str(RELEASED / "sextic.py"))["Sextic"]
OWN_MAP = RELEASED / "own_map"
Striped = runpy.run_path(str(OWN_MAP / "striped.py"))["Striped"]
SMALL = {"L": 4, "beta": 0.4}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def store(model, folder, samples=2):
    writers = recorders(folder, tensorboard=False, progress=False, fields_every=1)
    Chain(model, [HMC(), OrderParameter(), Pairing(every=1), *writers], warmup=0, samples=samples).run()
    return Run(folder)


def test_an_assignment_to_a_subclass_is_stored():
    store(Sextic(w=0, **SMALL), "before")
    model = Sextic(w=0, **SMALL)
    model.w = 5
    with pytest.raises(SfmError, match=r"model\.w was 0, is 5"):
        store(model, "before", samples=4)
    assigned, made_so = store(model, "assigned"), store(Sextic(w=5, **SMALL), "made_so")
    assert assigned.model.settings["w"] == 5
    np.testing.assert_array_equal(assigned.series("chi"), made_so.series("chi"))


def test_a_map_that_a_constructor_sets_is_stored_and_measured_with():
    run = store(Striped(**SMALL), "striped")
    np.testing.assert_array_equal(run.model.g_map[:, 0], [1, -1, 1, -1])
    plain = store(SpinFermionModel(**SMALL), "plain")
    assert run.specification.model_digest() != plain.specification.model_digest()
    for model, folder in ((Striped(**SMALL), "plain"), (SpinFermionModel(**SMALL), "striped")):
        with pytest.raises(SfmError, match=r"model\.g_map was"):
            store(model, folder, samples=4)
        with pytest.raises(SfmError, match="differs from that of the run in g_map"):
            measure(folder, [Pairing()], model=model)
    alone, given = (measure("striped", [Pairing()], model=each, progress=False) for each in (None, Striped(**SMALL)))
    np.testing.assert_array_equal(alone.run.series("pairing_s"), given.run.series("pairing_s"))
    assert store(Striped(**SMALL), "striped", samples=4).samples == 4


@pytest.mark.parametrize("by_command", [False, True])
def test_such_a_run_of_the_second_release_opens_and_resumes(monkeypatch, caplog, by_command):
    monkeypatch.chdir(shutil.copytree(OWN_MAP, "project"))
    monkeypatch.syspath_prepend(".")
    (folder,) = (path.relative_to(OWN_MAP) for path in OWN_MAP.glob("runs/v5*" if by_command else "runs/python"))
    (before,) = Run(folder).series("chi")
    for samples in (6, 8):  # the second time, the run has recorded its map
        caplog.clear()
        if by_command:
            assert main(["sample", "striped.yaml", f"run.samples={samples}"]) == 0
        else:
            runpy.run_path("program.py")["run"](samples)
        assert ("sets its own g_map" in caplog.text) == (samples == 6)
    after = Run(folder)
    assert after.samples == 8 and not after.problems and after.model.g_map[1, 0] == -1
    np.testing.assert_array_equal(after.series("chi")[0][:4], before)


@pytest.mark.parametrize(
    ("model", "overrides", "words"),
    [
        (SpinFermionModel(L=100000), {}, ["model.L=100000"]),
        (SpinFermionModel(L=4, Ly=10**9), {}, ["model.L=4", "model.Ly=1e9"]),
        ("critical_v5", {"model.L": 100000}, ["model.L=100000"]),
        ("critical_v5", {"run.device": "cuda"}, ["run.device=cuda"]),
        (SpinFermionModel(**SMALL), {"run.device": "cuda"}, ["run.device=cuda"]),
    ],
)
def test_sample_refuses_as_the_command_does(monkeypatch, capsys, model, overrides, words):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr("torch_sfm.launch.resources.free_memory", lambda: 8e9)
    assert main(["sample", "critical_v5", *words]) == 2
    with pytest.raises(SfmError, match=r"GB of memory|0 CUDA devices") as refusal:
        torch_sfm.sample(model, overrides=overrides)
    assert capsys.readouterr().err == f"torch-sfm: error: {refusal.value}\n"


def test_sample_counts_the_memory_of_observables_made_in_python(monkeypatch):
    monkeypatch.setattr("torch_sfm.launch.resources.free_memory", lambda: 0)
    refusals = []
    for options in ({}, {"observables": [Charge()]}, {"overrides": {"observables.charge": "on"}}):
        with pytest.raises(SfmError) as refusal:
            torch_sfm.sample(SpinFermionModel(), **options)
        refusals.append(str(refusal.value))
    assert refusals[0] != refusals[1] == refusals[2]


def test_sample_leaves_the_users_model_and_threads_as_they_are():
    model = SpinFermionModel(**SMALL)
    overrides = {"run.precision": "double", "run.threads": 2}
    result = torch_sfm.sample(model, warmup=0, samples=1, progress=False, overrides=overrides)
    assert result.run.recipe["run"]["precision"] == "double" and result.run.launches[0]["kernel"] == "torch"
    assert model.dtype == torch.float32 and torch.get_num_threads() == 1
