"""A user's terms on their way through recipes, stored runs and `measure`."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import torch_sfm
from tests.helpers import TINY, assert_same_samples, sample, start, torchrun
from torch_sfm import HMC, Chain, Result, Run, SfmError, SpinFermionModel, measure, recorders
from torch_sfm.cli import main
from torch_sfm.observables import OrderParameter

TERMS = """
from pathlib import Path
from torch_sfm import Term

Path("executed").touch()

class Sextic(Term):
    def __init__(self, w: float = 1.0):
        self.w = w

    def value(self, model, phi):
        return model.dtau * self.w / 6 * phi.square().sum(0).pow(3).sum()
"""
EDITED = TERMS.replace("/ 6", "/ 5")
SHORT = ["model.beta=0.4", "run.warmup=4", "run.samples=4", "observables=[order_parameter]", "run.fields_every=2"]
WITH_TERM = [*SHORT, "model.terms.steep=terms.py:Sextic", "model.terms.steep.w=0.5"]


@pytest.fixture(autouse=True)
def beside_a_file_of_terms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("terms.py").write_text(TERMS)


def model_with(w, file="terms.py"):
    return SpinFermionModel(bands="v1", L=4, beta=0.4, terms=runpy.run_path(file)["Sextic"](w))


def test_the_command_a_recipe_in_memory_and_a_model_give_one_chain():
    assert sample("run", *WITH_TERM) == 0
    overrides = {"observables": ["order_parameter"]}
    term = {"model.beta": 0.4, "model.terms": {"steep": {"name": "terms.py:Sextic", "w": 0.5}}}
    for model, keys in (("quick", overrides | term), (model_with(0.5), overrides)):
        result = torch_sfm.sample(model, warmup=4, samples=4, progress=False, overrides=keys)
        np.testing.assert_array_equal(result.run.series("chi"), Run("run").series("chi"))
    assert sample("off", *WITH_TERM, "model.terms.steep=off") == sample("plain", *SHORT) == 0
    assert_same_samples("off", "plain")
    assert Run("plain").mean("phi2") != Run("run").mean("phi2")


def test_a_resume_is_exact_and_an_edit_is_refused(capsys):
    assert sample("whole", *WITH_TERM, "run.samples=8") == sample("run", *WITH_TERM) == 0
    assert sample("run", *WITH_TERM, "model.terms.steep.w=2") == 2
    assert "model.terms.steep.w was 0.5, is 2" in capsys.readouterr().err
    assert sample("run", *SHORT) == 2 and "model.terms.steep.name was terms.py:Sextic" in capsys.readouterr().err
    Path("terms.py").write_text(EDITED)
    assert sample("run", *WITH_TERM) == 2 and "the code of model has changed" in capsys.readouterr().err
    Path("terms.py").write_text(f"# a comment\n{TERMS}")
    assert main(["sample", "run/recipe.yaml", "run.samples=8"]) == 0
    assert_same_samples("whole", "run")
    assert Path("run/model_source.txt").read_text() == TERMS


def test_an_edited_term_is_refused_from_python():
    def store(model, samples):
        writers = recorders("run", tensorboard=False, progress=False)
        return Chain(model, [HMC(), *writers], warmup=0, samples=samples).run()

    store(model_with(0.5), 1)
    Path("edited.py").write_text(EDITED)
    with pytest.raises(SfmError, match="the code of model has changed"):
        store(model_with(0.5, "edited.py"), 2)
    assert store(model_with(0.5), 2).step == 2


def test_reading_executes_nothing_and_measuring_needs_the_model():
    assert sample("run", *WITH_TERM) == 0
    right, wrong = model_with(0.5), model_with(0.6)
    Path("executed").unlink()
    Path("terms.py").write_text(EDITED)  # so that no cache could hide an import
    result = Result("run")
    assert result.numbers["model"]["terms"] == {"steep": {"name": "terms.py:Sextic", "w": 0.5}}
    assert "Sextic" in result.to_xarray().attrs["terms"] and "Sextic" in repr(result)
    with pytest.raises(SfmError, match=r"terms\.py:Sextic.*pass that model"):
        measure("run", [OrderParameter()])
    for other in (wrong, right.replace(terms=None)):
        with pytest.raises(SfmError, match=r"differs from that of the run in terms$"):
            measure("run", [OrderParameter()], model=other)
    later = measure("run", [OrderParameter()], model=right, progress=False)
    np.testing.assert_allclose(later.run.series("r_slope")[0], result.run.series("r_slope")[0][::2], rtol=1e-5)
    assert not Path("executed").exists()


def test_a_scan_sweeps_a_terms_argument():
    assert sample("scan", *WITH_TERM, "scan.model.terms.steep.w=[0.5, 2]") == sample("alone", *WITH_TERM) == 0
    assert_same_samples("scan/w=0.5", "alone")
    assert Run("scan/w=2").model.settings["terms"]["steep"]["w"] == 2


@pytest.mark.slow
def test_two_ranks_sample_a_term_on_a_rectangle():
    command = [*torchrun("--standalone", "--nproc-per-node=2"), *TINY, *WITH_TERM, "model.Ly=6", "run.dir=run"]
    assert start(command, "log").wait(300) == 0, Path("log").read_text()
    run = Run("run")
    assert (run.chains, run.samples, run.problems) == (2, 8, [])
