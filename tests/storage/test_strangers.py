"""Edited code and other runs' files must not enter an average, and a user's own files must not be overwritten."""

import contextlib
import importlib
import shutil
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.analysis.synthetic import write_run
from tests.helpers import BOSONS, sample
from torch_sfm import HMC, Chain, Observable, Run, SfmError, SpinFermionModel, measure, recorders
from torch_sfm import sample as sample_in_memory
from torch_sfm.analysis import Ensemble, analyze
from torch_sfm.cli import main
from torch_sfm.observables import OrderParameter
from torch_sfm.storage.files import HEADER_SIZE, read_sealed
from torch_sfm.storage.user_code import code_digests

SHORT = [*BOSONS, "model.beta=0.4", "run.warmup=0", "run.samples=8"]
SUBCLASS = """
from torch_sfm import SpinFermionModel

class Stiff(SpinFermionModel):
    def boson_action(self, phi):
        return super().boson_action(phi) + {} * phi.square().sum()
"""


def test_an_edited_model_joins_neither_a_scan_nor_an_average_nor_old_fields(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    own = [*SHORT, "model.name=stiff.py:Stiff", "model.disorder.r=0.1", "run.fields_every=4"]
    (tmp_path / "stiff.py").write_text(SUBCLASS.format(0.1))
    assert sample("scan", *own, "scan.model.disorder.seed=[1]") == 0
    settings = {"L": 4, "beta": 0.4, "bands": "v1", "disorder": {"r": 0.1, "seed": 1}}
    stiff = importlib.import_module("stiff")
    assert measure("scan/seed=1", [], model=stiff.Stiff(**settings), progress=False).run.samples == 2

    (tmp_path / "stiff.py").write_text(SUBCLASS.format(0.25))
    edited = importlib.reload(stiff).Stiff(**settings)
    with pytest.raises(SfmError, match="code of the model has changed"):
        measure("scan/seed=1", [], model=edited)
    assert measure("scan/seed=1", [], model=edited, accept_changed_code=True, progress=False).run.samples == 2
    for seeds in ("[1, 2]", "[2]"):
        assert sample("scan", *own, f"scan.model.disorder.seed={seeds}") == 2
        assert "the code of model has changed" in capsys.readouterr().err
    assert sample("other", *own, "model.disorder.seed=2") == 0
    with pytest.raises(SfmError, match="variant"):
        Ensemble.over_disorder(["scan", "other"])
    text = analyze(["scan", "other"], out="out", run_figures=False).text
    assert "differs from other runs in your own code" in text and "realisations" not in text

    assert sample("scan", *own, "scan.model.disorder.seed=[1, 2]", "run.accept_changed_code=true") == 0
    assert len(Ensemble.over_disorder("scan").runs) == 2 and not Run("scan/seed=1").problems


OBSERVABLE = """
import dataclasses, functools, types
import numpy as np
from torch_sfm import Observable

@dataclasses.dataclass
class Settings:
    power: int

def raised(phi, power):
    return phi**power

DATA = {}

class Moment(Observable):
    def measure(self, chain, phi):
        return {{"moment": DATA}}
"""


@pytest.mark.parametrize(
    "data",
    [
        "{'power': N}",
        "[1, [N]]",
        "np.array([N])",
        "np.int64(N)",
        "Settings(N)",
        "types.SimpleNamespace(power=N)",
        "functools.partial(raised, power=N)",
        "{'f': lambda phi, power=N: phi**power}",
    ],
)
def test_the_data_that_code_reads_counts_as_code(data):
    def definition(number):
        names = {"__name__": "__main__", "N": number}
        exec(OBSERVABLE.format(data), names)
        return code_digests(names["Moment"]())["definition"]

    assert definition(2) == definition(2) != definition(4)


CALLS = []
POWER = {"power": 2, "length": 2}


class Moment(Observable):
    def measure(self, chain, phi):
        CALLS.append(chain.step)
        return {"moment": float((phi ** POWER["power"]).mean())}


def test_a_resume_is_refused_if_a_global_table_has_changed_and_not_if_a_log_has(tmp_path, monkeypatch):
    def run(samples):
        callbacks = [HMC(), Moment(), *recorders(tmp_path, tensorboard=False, progress=False)]
        return Chain(SpinFermionModel(L=4, beta=0.4), callbacks, warmup=0, samples=samples).run()

    assert run(2).finished
    monkeypatch.setitem(POWER, "length", 4)  # which the observable does not read
    assert run(4).finished and not Run(tmp_path).problems
    monkeypatch.setitem(POWER, "power", 4)
    with pytest.raises(SfmError, match="the code of moment has changed"):
        run(6)


@pytest.mark.parametrize("more", [[], ["observables.order_parameter=off"]])
def test_damaged_fields_and_strangers_are_named_and_left_out(tmp_path, more):
    for name, r in (("ours", 2), ("theirs", 9)):
        assert sample(tmp_path / name, *SHORT, *more, "run.fields_every=1", f"model.r={r}") == 0
    ours, theirs = (sorted((tmp_path / name).glob("chain-000/fields/*")) for name in ("ours", "theirs"))
    shutil.copy(theirs[2], ours[2])
    ours[5].write_bytes(ours[5].read_bytes()[:-1])
    later = measure(tmp_path / "ours", [OrderParameter()], progress=False)
    own = np.delete(Run(tmp_path / "ours").slow_series()["chi"][0], [2, 5])
    np.testing.assert_allclose(later.run.series("chi")[0], own, rtol=1e-4)
    foreign, damaged = later.warnings[:2]
    assert "not among this run's samples" in foreign and ours[2].name in foreign
    assert "damaged" in damaged and ours[5].name in damaged


def test_a_copy_of_a_bin_counts_once(tmp_path):
    assert sample(tmp_path, *SHORT) == 0
    shutil.copy(tmp_path / "chain-000/samples/bin-0000.h5", tmp_path / "chain-000/samples/bin-0002.h5")
    assert Run(tmp_path).samples == 8 and "repeats the samples" in Run(tmp_path).problems[0]


def test_fields_that_are_asked_for_too_late_get_the_right_advice(tmp_path, capsys):
    assert sample(tmp_path, *SHORT) == sample(tmp_path, *SHORT, "run.fields_every=2") == 0
    assert "acts only on later samples" in capsys.readouterr().err
    with pytest.raises(SfmError, match=r"raise run\.samples"):
        measure(tmp_path, [])
    assert sample(tmp_path, *SHORT, "run.fields_every=2", "run.samples=12") == 0
    capsys.readouterr()
    measure(tmp_path, [])
    bar = capsys.readouterr().err
    assert "measuring" in bar and "nan" not in bar


def named(name):
    class Mine(Observable):
        def measure(self, chain, phi):
            return {name: 2 + float(phi.mean())}

    overrides = dict(override.split("=") for override in BOSONS)
    model = SpinFermionModel(L=4, beta=0.4)
    return sample_in_memory(model, warmup=0, samples=20, observables=[Mine()], overrides=overrides, progress=False)


@pytest.mark.parametrize("name", ["binder", "acceptance", "delta_h", "green", "identity", "density_x", "field_chi"])
def test_a_built_in_name_is_refused(name):
    with pytest.raises(SfmError, match=f"{name} is taken"):
        named(name)


def test_a_name_that_only_begins_like_a_self_check_is_none():
    assert "identity_of_mine" not in named("identity_of_mine").summary.checks


@pytest.mark.parametrize("name", ["recipe.yaml", "g_map.npy"])
def test_a_run_overwrites_no_file_of_the_users(tmp_path, capsys, name):
    (tmp_path / name).write_text("mine")
    assert sample(tmp_path, *SHORT, f"model.g_map={np.eye(4).tolist()}") == 2
    assert f"overwrite its {name}" in capsys.readouterr().err and (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize(
    "name", ["summary.json", "settings.json", "spectra.h5", "report.html", "figures/history.png", "figures/history.csv"]
)
def test_an_analysis_overwrites_no_file_of_the_users(tmp_path, capsys, name):
    write_run(tmp_path / "run", {"L": 4, "beta": 0.4}, {"chi": np.random.default_rng(0).random(40)})
    mine = tmp_path / "out" / name
    mine.parent.mkdir(parents=True)
    mine.write_text('{"mine": 1}')
    assert main(["analyze", str(tmp_path / "run"), "--out", str(tmp_path / "out")]) == 2
    assert f"{mine} was not written by torch-sfm" in capsys.readouterr().err and mine.read_text() == '{"mine": 1}'


def test_a_scan_and_its_analysis_leave_the_users_files(tmp_path):
    (tmp_path / "scan.json").write_text("[1]")
    assert sample(tmp_path, *SHORT, "scan.model.r=[1, 2]") == 2 and (tmp_path / "scan.json").read_text() == "[1]"
    for r in (1, 2):
        write_run(tmp_path / str(r), {"L": 4, "beta": 0.4, "r": r}, {"chi": np.random.default_rng(r).random(40)})
    (tmp_path / "disorder.json").write_text("[1]")
    analyze(tmp_path, out=tmp_path, run_figures=False)
    assert (tmp_path / "disorder.json").read_text() == "[1]"


def test_an_edited_map_is_refused_by_its_cell(tmp_path, capsys):
    table = np.full((8, 8), 0.125)
    assert sample(tmp_path, *SHORT, "model.L=8", f"model.g_map={table.tolist()}") == 0
    table[7, 7] = 0.5
    assert sample(tmp_path, *SHORT, "model.L=8", f"model.g_map={table.tolist()}") == 2
    assert "model.g_map[7][7] was 0.125, is 0.5" in capsys.readouterr().err


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    assert sample(folder, *SHORT, "run.fields_every=4") == 0
    return folder


@contextlib.contextmanager
def edited(path, start, length, inserted):
    content = path.read_bytes()
    start %= len(content)
    try:
        path.write_bytes(content[:start] + inserted + content[start + length :])
        yield content
    finally:
        path.write_bytes(content)


EDITS = (
    st.integers(0, 10**5),
    st.integers(0, 5),
    st.binary(max_size=6) | st.text('0-9.e"[]{},: nul', max_size=6).map(str.encode),
)


@given(st.sampled_from(["samples", "checkpoint", "field"]), st.integers(0, HEADER_SIZE), *EDITS[1:])
def test_any_edit_of_a_header_gives_the_content_or_a_message(stored, kind, start, length, inserted):
    path = min(stored.glob(f"chain-000/{kind}*/*"))
    with edited(path, start, length, inserted) as content, contextlib.suppress(SfmError):
        assert read_sealed(path, kind) == content


@given(st.sampled_from(["run.json", "chain-000/status.json"]), *EDITS)
def test_any_edit_of_a_manifest_gives_a_run_or_a_message(stored, name, start, length, inserted):
    with edited(stored / name, start, length, inserted):
        assert main(["status", str(stored)]) in (0, 1, 2)
        with contextlib.suppress(SfmError):
            assert Run(stored).samples in (0, 8)
