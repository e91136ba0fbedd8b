import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.analysis.synthetic import planted_spectra, write_landau_run, write_run
from tests.helpers import ROOT, Z_LIMIT
from torch_sfm import SpinFermionModel


def stored():
    exponents, phases = (json.loads(Path(f"docs/results/{n}.json").read_text()) for n in ("exponents", "phase_diagram"))
    return exponents, phases["models"]["v1"]["crossings"]


@pytest.mark.slow
def test_new_runs_change_their_own_results_and_no_others(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs/results", "docs/results")
    (old_exponents, old_crossings), rng = stored(), np.random.default_rng(0)
    for recipe, bands in (("delta", "v3"), ("transition", "v1")):  # the second is not meant for exponents
        settings = {"bands": bands, "L": 24, "beta": 24}
        spectra = planted_spectra(rng, SpinFermionModel(**settings), 0.5, 1.5, 120, noise=0.01)
        write_run(Path("runs/paper", recipe, bands), settings, {"chi": spectra[:, 0, 0, 0]}, spectra, bins=12)
    for size, r in ((20, 0.77), (20, 0.84), (40, 0.77), (40, 0.84)):
        write_landau_run(Path("runs/paper/binder"), rng, 2, size, r, 0.8, "v1")

    runpy.run_path(ROOT / "docs/collect_results.py", run_name="__main__")

    exponents, (*crossings, hottest) = stored()
    z_delta = exponents["v3"]["z_delta"]
    assert z_delta["L"] == 24 and abs(z_delta["mean"] - 1.5) < Z_LIMIT * z_delta["error"] < 0.1
    assert exponents == old_exponents | {"v3": exponents["v3"]}
    assert crossings == old_crossings and hottest["T"] == 0.5


def test_z_and_eta_from_stored_exponents_are_those_of_the_runs():
    entry = json.loads((ROOT / "docs/results/exponents.json").read_text())["v4"]
    derived = runpy.run_path(ROOT / "docs/collect_results.py")["derived_entries"](entry["delta"], entry["z_delta"])
    for name in ("z", "eta"):
        assert derived[name] == pytest.approx(entry[name], rel=0.05)
