"""Samples know where they come from: copies count once, strangers are left out, and resumes cannot mix."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import BOSONS, ROOT, sample
from torch_sfm import HMC, Chain, Observable, Run, SfmError, SpinFermionModel, recorders
from torch_sfm.analysis import analyze, summarize
from torch_sfm.fermions import FilteredAction, SchurAction

SHORT = ["run.warmup=8", "run.samples=24", *BOSONS]
OLD = ROOT / "tests/data/format-1"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def analysed(*folders, **options):
    return analyze(folders, run_figures=False, **options)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_copied_chain_or_run_counts_once(is_old):
    assert shutil.copytree(OLD / "finished", "all/a") if is_old else sample("all/a", *SHORT) == 0
    alone = summarize("all/a").observables["chi"]
    shutil.copytree("all/a", "all/backup")
    shutil.copytree("all/a/chain-000", "all/a/chain-001")
    assert summarize("all/a").observables["chi"] == alone
    assert any("chain-001 repeats chain-000" in warning for warning in summarize("all/a").warnings)
    result = analysed("all")
    assert [run.summary.observables["chi"] for run in result.runs] == [alone]
    assert "backup/chain-000 repeats a/chain-000" in result.text


@pytest.mark.parametrize("change", ["observables.susceptibility=off", "sampler.action.tolerance=1e-3"])
def test_a_rerun_on_the_same_random_numbers_counts_once_and_the_longer_is_kept(change):
    assert sample("all/a", *SHORT) == sample("all/b", *SHORT, change, "run.samples=32") == 0
    assert [run.summary.run.samples for run in analysed("all").runs] == [32]


@pytest.mark.parametrize("other", ["model.r=1.19", "model.beta=1", "model.slicing=exponential"])
def test_a_strangers_chain_is_named_and_left_out(other):
    assert sample("ours", *SHORT) == sample("theirs", *SHORT, other) == 0
    shutil.copytree("theirs/chain-000", "ours/chain-001")
    result = analysed("ours")
    assert result.runs[0].summary.run.samples == 24 and "chain-001 comes from a run with another model" in result.text


def test_a_first_release_chain_of_another_lattice_is_left_out():
    assert sample("ours", *SHORT) == 0
    shutil.copytree(OLD / "finished/chain-000", "ours/chain-001")
    assert Run("ours").samples == 24 and "another lattice" in Run("ours").problems[0]


def test_a_strangers_chain_is_not_resumed(capsys):
    assert sample("ours", *SHORT) == sample("theirs", *SHORT, "model.r=1.19") == 0
    shutil.rmtree("ours/chain-000")
    shutil.copytree("theirs/chain-000", "ours/chain-000")
    assert sample("ours", *SHORT) == 2 and "comes from a run of another model" in capsys.readouterr().err


def test_runs_that_differ_only_in_their_seed_are_the_chains_of_one(tmp_path):
    assert all(sample(f"array/{seed}", *SHORT, f"run.seed={seed}") == 0 for seed in (1, 2, 3))
    own = (tmp_path / "array/1/analysis/summary.json").read_text()
    (run,) = analysed("array").runs
    together = json.loads((tmp_path / "array/analysis/summary.json").read_text())
    assert (run.summary.run.chains, together["samples"]) == (3, 72)
    assert together["observables"]["chi"]["mean"] == pytest.approx(
        np.mean([Run(f"array/{s}").mean("chi") for s in "123"])
    )
    assert together["joined_runs"] == ["../2", "../3"]
    assert (tmp_path / "array/1/analysis/summary.json").read_text() == own


@pytest.mark.parametrize(("initial_order", "chains"), [("null", [2]), ("0.25", [1, 1])])
def test_a_run_that_is_older_than_a_setting_joins_only_those_that_leave_it_unset(initial_order, chains):
    assert sample("array/old", *SHORT) == 0
    manifest = Path("array/old/run.json")
    older = json.loads(manifest.read_text())
    del older["recipe"]["sampler"]["initial_order"]
    del older["parts"]["hmc"]["arguments"]["initial_order"]
    manifest.write_text(json.dumps(older))
    assert sample("array/new", *SHORT, "run.seed=1", f"sampler.initial_order={initial_order}") == 0
    assert [run.summary.run.chains for run in analysed("array").runs] == chains


@pytest.mark.slow
def test_scan_points_and_runs_that_start_from_others_share_no_noise():
    long = [*SHORT, "model.g=0", "run.samples=100"]
    assert sample("scan", *long, "scan.model.r=[1.12, 1.16]") == 0
    assert sample("b", *long, "model.r=1.12", "run.start_from=scan/r=1.12") == 0
    assert sample("c", *long, "model.r=1.12", "run.start_from=b") == 0
    series = [Run(folder).series("chi")[0] for folder in ("scan/r=1.12", "scan/r=1.16", "b", "c")]
    assert abs(np.corrcoef(series)[np.triu_indices(4, 1)]).max() < 4 / np.sqrt(100)


class Power(Observable):
    def __init__(self, power):
        super().__init__()
        self.power = power

    def measure(self, chain, phi):
        return {"moment": phi.abs().pow(self.power).mean()}


def python_run(samples, observable, sampler=None, folder="run"):
    callbacks = [sampler or HMC(), observable, *recorders(folder, tensorboard=False, progress=False)]
    return Chain(SpinFermionModel(L=4, beta=0.4), callbacks, warmup=0, samples=samples).run()


@pytest.mark.parametrize(
    ("power", "sampler", "message"),
    [
        (2, {}, "power: power was 1, is 2"),
        (1, {"action": SchurAction()}, "hmc: .*action.class was None, is SchurAction"),
        (1, {"action": FilteredAction(1e-3)}, "hmc: .*action"),
        (1, {"integrator": "leapfrog"}, "hmc: integrator was quadrature, is leapfrog"),
    ],
)
def test_a_python_resume_with_other_arguments_is_refused_by_name(power, sampler, message):
    python_run(4, Power(1))
    with pytest.raises(SfmError, match=message):
        python_run(8, Power(power), HMC(**sampler))
    assert python_run(8, Power(power=1), HMC(jitter=False)).samples_done == 8


def test_a_chain_that_measured_something_else_is_left_out():
    python_run(4, Power(1))
    python_run(4, Power(2), folder="other")
    shutil.copytree("other/chain-000", "run/chain-001")
    assert Run("run").chains == 1 and "other settings of power" in Run("run").problems[0]


def test_a_python_resume_with_an_edited_helper_is_refused(monkeypatch):
    class Scaled(Observable):
        def measure(self, chain, phi):
            return {"size": SCALE * phi.abs().mean()}

    python_run(4, Scaled())
    monkeypatch.setitem(globals(), "SCALE", 2)
    with pytest.raises(SfmError, match="the code of scaled has changed"):
        python_run(8, Scaled())


SCALE = 1
MINE = """
from torch_sfm import Observable

class Mine(Observable):
    def measure(self, chain, phi):
        return {"mine": phi.pow(2).mean()}
"""


def test_a_recipe_with_an_edited_file_is_refused_until_the_edit_is_accepted(tmp_path, capsys):
    def extend(text, samples, *more):
        (tmp_path / "mine.py").write_text(text)
        return sample("run", *SHORT, "observables.mine=mine.py:Mine", f"run.samples={samples}", *more)

    assert extend(MINE, 4) == extend(f"# a comment\n{MINE}", 8) == 0
    edited = MINE.replace("2", "4")
    assert extend(edited, 12) == 2 and "the code of observables.mine has changed" in capsys.readouterr().err
    assert extend(edited, 12, "run.accept_changed_code=true") == extend(edited, 16) == 0
    assert Run("run").samples == 16
