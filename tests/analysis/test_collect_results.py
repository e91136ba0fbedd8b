"""The reduced data in docs/results: how it is collected, and that the pages say what it holds."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.analysis.synthetic import planted_spectra, write_run
from tests.helpers import ROOT, Z_LIMIT
from torch_sfm import SpinFermionModel
from torch_sfm.analysis import analyze, with_error

RESULTS = ROOT / "docs/results"


def exponents_in(folder):
    return json.loads((folder / "exponents.json").read_text())


def runs_in(folder):
    return {row["run"]: row for row in csv.DictReader((folder / "runs.csv").read_text().splitlines())}


@pytest.mark.slow
def test_new_runs_change_their_own_results_and_no_others(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copy = shutil.copytree(RESULTS, Path("docs/results"))
    rng = np.random.default_rng(0)
    for recipe, bands, size, beta in (("delta", "v3", 8, 24), ("z_delta", "v3", 24, 4), ("delta", "v4", 8, 24)):
        settings = {"bands": bands, "L": size, "beta": beta}
        spectra = planted_spectra(rng, SpinFermionModel(**settings), 0.5, 1.5, 120, noise=0.01)
        scalars = {"chi": spectra[:, 0, 0, 0], "phi2": spectra[:, 1, 0, 0]}
        write_run(Path("runs/results", recipe, f"bands={bands}"), settings, scalars, spectra, bins=12)
    analyze("runs/results", "runs/results/analysis", run_figures=False)

    runpy.run_path(ROOT / "docs/collect_results.py", run_name="__main__")

    exponents = exponents_in(copy)
    z_delta = exponents["v3"]["z_delta"]
    assert z_delta["L"] == 24 and abs(z_delta["mean"] - 1.5) < Z_LIMIT * z_delta["error"] < 0.1
    assert exponents == exponents_in(RESULTS) | {"v3": exponents["v3"]}  # v4 has only one of its fits
    changed = {run for run, row in runs_in(copy).items() if row != runs_in(RESULTS).get(run)}
    assert changed == {"delta/bands=v3", "z_delta/bands=v3", "delta/bands=v4"}


def test_the_pages_give_the_exponents_of_the_reduced_data():
    page = (ROOT / "docs/results.md").read_text().replace("−", "-")
    readme = (ROOT / "README.md").read_text()
    for label, entry in exponents_in(RESULTS).items():
        for name in ("delta", "z_delta", "z", "eta"):
            text = with_error(entry[name]["mean"], entry[name]["error"])
            assert text in page, (label, name)
            if label in ("v1", "v2", "v3", "v4", "v5") and name != "eta":
                assert text in readme, (label, name)


def test_the_reduced_data_stay_small():
    assert sum(path.stat().st_size for path in RESULTS.iterdir()) < 5_000_000
