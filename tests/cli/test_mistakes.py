"""Inputs that once gave a wrong number, a traceback, or a message that misled."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest
import torch

from tests.helpers import BOSONS, SAMPLE, TINY, Collect, sample
from torch_sfm import HMC, Chain, Observable, Run, SfmError, SpinFermionModel, recorders
from torch_sfm.analysis import summarize
from torch_sfm.chain import Spectrum
from torch_sfm.cli import main
from torch_sfm.kernel import compiled
from torch_sfm.recipe import load_recipe

SHORT = ["run.warmup=8", "run.samples=24"]
IN_MEV = "model.bands={x: {hoppings: [[1, 0, 430]], mu: 0}, y: {hoppings: [[0, 1, 430]], mu: 0}}"
SQUARE = "{hoppings: [[1, 0, 1], [0, 1, 1]], mu: 0}"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "model", [["model.dtau=0.5", "model.beta=1.5"], [IN_MEV], [IN_MEV, "model.slicing=exponential"]]
)
def test_a_time_step_too_large_for_the_bands_is_refused(capsys, model):
    assert sample("run", *model) == main(["one-loop", *model]) == 2
    assert capsys.readouterr().err.count("model.dtau is") == 2 and not os.path.exists("run")


def test_a_list_of_observables_or_tuners_names_all_that_are_wanted():
    def on(section, *overrides):
        return [name for name, value in load_recipe("bauer_o3", overrides).settings[section].items() if value]

    assert on("observables", "observables=[order_parameter]") == ["order_parameter"]
    assert on("observables", "observables=[identity]", "observables.green.every=2") == ["identity", "green"]
    assert on("tuners", "tuners=[metric]") == ["metric"]


def test_the_superfluid_density_has_the_free_value_beside_it(capsys):
    assert sample("free", *SHORT, "model.g=0") == sample("coupled", *SHORT) == 0
    free = summarize("free").observables["superfluid_density"].mean
    assert summarize("coupled").as_dict()["free_fermions"]["superfluid_density"] == pytest.approx(free, abs=1e-6)
    rows = [row for row in capsys.readouterr().out.splitlines() if row.startswith("superfluid_density ")]
    assert float(rows[-1].split()[-1]) == pytest.approx(free, rel=1e-3)


def test_a_runs_recipe_resumes_the_folder_that_holds_it(monkeypatch):
    assert sample("old", *SHORT, *BOSONS) == 0
    shutil.move("old", "moved")
    shutil.copytree("moved", "copy")
    assert main(["sample", "copy/recipe.yaml", "run.samples=28"]) == 0
    monkeypatch.chdir("moved")
    assert main(["sample", "recipe.yaml", "run.samples=32"]) == 0
    assert (Run("../copy").samples, Run(".").samples) == (28, 32)
    assert sorted(os.listdir("..")) == ["copy", "moved"] and not os.path.exists("old")


def test_analyze_writes_only_into_out_when_runs_are_linked(tmp_path):
    (tmp_path / "links").mkdir()
    for name, r in (("a", 1.2), ("b", 1.3)):
        assert sample(f"deep/{name}", *SHORT, *BOSONS, f"model.r={r}") == 0
        (tmp_path / "links" / name).symlink_to(tmp_path / "deep" / name)

    def outside():
        return {p: p.stat().st_mtime_ns for p in tmp_path.rglob("*") if p.is_file() and "results" not in p.parts}

    before = outside()
    assert main(["analyze", "links", "--out", "results", "--no-run-figures"]) == 0
    assert outside() == before and (tmp_path / "results/runs/a/summary.json").exists()


def test_sampling_on_after_an_analysis_loses_nothing_and_leaves_nothing_stale(tmp_path):
    assert sample("run", *SHORT) == main(["analyze", "run", "--no-run-figures", "--discard", "4"]) == 0
    assert sample("run", *SHORT, "run.samples=32") == 0
    summary = json.loads((tmp_path / "run/analysis/summary.json").read_text())
    assert summary["hot_spots"] and "exponents" in summary and summary["samples"] == 28
    assert "28 samples" in (tmp_path / "run/analysis/report.html").read_text()


def test_every_spelling_of_start_from_gives_one_folder(tmp_path):
    spellings = ("A", "A/", "./A", tmp_path / "A")
    assert len({load_recipe("quick", [f"run.start_from={path}"]).dir for path in spellings}) == 1


def test_numpys_numbers_and_arrays_are_taken():
    class WithNumpy(Observable):
        def measure(self, chain, phi):
            row = phi.numpy()[0, 0, 0, ::-1]
            return {"row": row, "one": np.float32(1), "count": np.int64(3), "named": Spectrum(row, ("x",))}

    model = SpinFermionModel(L=np.int64(4), beta=np.float64(0.4), n_flavors=np.int32(2), twist=np.array([1, 0]))
    callbacks = [HMC(), WithNumpy(np.int64(1)), collect := Collect(), *recorders("run", progress=False)]
    Chain(model, callbacks, warmup=np.int64(2), samples=np.int64(4), seed=np.int64(1)).run()
    rows = torch.stack([state.phi[0, 0, 0].flip(0) for state in collect.states])
    np.testing.assert_allclose([Run("run").mean(name) for name in ("row", "named")], 2 * [rows.mean(0)])
    assert Run("run").mean("count") == 3
    with pytest.raises(SfmError, match="row is an array"):
        Run("run").series("row")


def test_the_chemical_potential_is_said_to_belong_to_the_bands(capsys):
    assert sample("run", "model.mu=-0.5") == 2 and "model.bands.x.mu" in capsys.readouterr().err


@pytest.mark.slow
def test_perfect_nesting_is_said_in_a_few_lines(capsys):
    bands = f"model.bands={{x: {SQUARE}, y: {SQUARE}}}"
    assert main(["bands", bands]) == 0
    text = capsys.readouterr().out
    assert "nesting is perfect" in text and len(text.splitlines()) < 10
    assert sample("run", *SHORT, bands) == main(["analyze", "run", "--no-run-figures"]) == 0
    assert len(capsys.readouterr().out.splitlines()) < 90


@pytest.mark.slow
def test_a_closed_pipe_costs_no_samples_and_blames_nothing():
    command = [*SAMPLE, *TINY, *BOSONS, "run.dir=run", "run.progress=true", "run.tensorboard=false"]
    read_end, write_end = os.pipe()
    os.close(read_end)
    for errors in (write_end, subprocess.PIPE):
        done = subprocess.run(command, stdout=write_end, stderr=errors)
        assert Run("run").samples == 40
    assert done.returncode == 141 and b"error" not in done.stderr.lower()


def test_a_job_that_is_gone_shows_as_stopped(capsys):
    class Watch(Collect):
        order = 3

        def on_sample(self, chain):
            main(["status", "run"])
            chain.stop("enough")

    writers = recorders("run", checkpoint_every=0, tensorboard=False, progress=False)
    Chain(SpinFermionModel(L=4, beta=0.4), [HMC(), Watch(), *writers], warmup=0).run()
    assert "sampling" in capsys.readouterr().out
    assert main(["status", "run"]) == 1 and "stopped" in capsys.readouterr().out


def test_a_kernel_that_cannot_be_loaded_leaves_the_twin_to_run(monkeypatch, capsys):
    def missing_openmp(path):
        raise OSError("libgomp.so.1: cannot open shared object file")

    monkeypatch.setattr(compiled.ctypes, "CDLL", missing_openmp)
    monkeypatch.setattr(compiled, "library_or_reason", compiled.library_or_reason.__wrapped__)
    assert sample("run", "run.warmup=0", "run.samples=2") == 0
    assert "cannot be loaded, as libgomp.so.1" in capsys.readouterr().err
