"""A run whose warm-up moves the model stores the one that it sampled."""

import json
from pathlib import Path

import pytest

import torch_sfm
from tests.helpers import assert_same_samples, sample
from torch_sfm import Run, SfmError, SpinFermionModel, measure
from torch_sfm.observables import OrderParameter
from torch_sfm.storage.bins import read_bin

RAISER = """
from pathlib import Path
from torch_sfm import Callback

class Raiser(Callback):
    def on_warmup_step(self, chain):
        if chain.step % 3 == 0:
            chain.move_to(chain.model.replace(r=chain.model.r + 0.5))
        if chain.step == 4 and Path("stop").exists():
            chain.stop("asked to")
"""
KEYS = {"model.beta": 0.4, "model.r": 1, "run.warmup": 6, "run.samples": 4, "run.fields_every": 2}
KEYS |= {"observables": "[order_parameter]", "tuners.raiser": "raiser.py:Raiser"}
WORDS = [f"{key}={value}" for key, value in KEYS.items()]
FIRST = SpinFermionModel(bands="v1", L=4, beta=0.4, r=1)


@pytest.fixture(autouse=True)
def beside_the_tuner(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raiser.py").write_text(RAISER)


def test_the_run_is_of_the_last_model_and_the_same_command_resumes_it():
    assert sample("whole", *WORDS, "run.samples=8") == 0
    Path("stop").touch()
    assert sample("run", *WORDS) == 0 and Run("run").samples == 0  # it stops between the two moves
    assert sample("run", *WORDS) == sample("run", *WORDS, "run.samples=8") == 0
    assert_same_samples("whole", "run")
    run = Run("run")
    assert (run.recipe["model"]["r"], run.model.r) == (1, 2)
    assert json.loads(Path("run/run.json").read_text())["moved"] == {"r": 2}
    assert json.loads(Path("run/analysis/summary.json").read_text())["model"]["r"] == 2
    assert sample("unmoved", *WORDS[:-1], "model.r=2") == 0
    ours, theirs = (read_bin(Path(name, "chain-000/samples/bin-0000.h5")) for name in ("run", "unmoved"))
    assert ours.marks["model"] == theirs.marks["model"]
    assert measure("run", [OrderParameter()], model=FIRST.replace(r=2), progress=False).run.model.r == 2
    with pytest.raises(SfmError, match="differs from that of the run in r"):
        measure("run", [OrderParameter()], model=FIRST)


def test_a_run_in_memory_is_of_the_last_model_too():
    assert torch_sfm.sample("quick", overrides=KEYS, progress=False).run.model.r == 2
