"""The reduced data in docs/results: how it is collected, and that the pages say what it holds."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.analysis.synthetic import planted_spectra, write_run
from tests.helpers import BOSONS, ROOT, assert_agrees, sample
from torch_sfm import Run, SpinFermionModel
from torch_sfm.analysis import analyze, with_error
from torch_sfm.statistics import gamma_method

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
    runs = {
        "delta/bands=v3": {"bands": "v3", "L": 20, "beta": 80},
        "z_delta/bands=v4": {"bands": "v4", "L": 24, "beta": 4},
        "cooling/beta=24": {"L": 4, "beta": 24},  # it has a fit of Δ too, but its scan is not over the bands
    }
    for run, settings in runs.items():
        spectra = planted_spectra(rng, SpinFermionModel(**settings), 0.5, 1.5, 48, noise=0.01)
        scalars = {"chi": spectra[:, 0, 0, 0], "phi2": spectra[:, 1, 0, 0]}
        write_run(Path("runs/results", run), settings, scalars, spectra, bins=12)
    analyze("runs/results", "runs/results/analysis", run_figures=False)

    runpy.run_path(ROOT / "docs/collect_results.py", run_name="__main__")

    exponents = exponents_in(copy)
    stored = exponents_in(RESULTS)
    delta = exponents["v3"]["delta"]
    assert_agrees((delta["mean"], delta["error"]), 0.5, max_error=0.025)
    assert exponents["v3"]["z"]["mean"] == stored["v3"]["z_delta"]["mean"] / delta["mean"]
    assert exponents == stored | {"v3": exponents["v3"]}  # the run of v4 is not on the paper's lattice
    changed = {run for run, row in runs_in(copy).items() if row != runs_in(RESULTS).get(run)}
    assert changed == {"delta/bands=v3", "z_delta/bands=v4", "cooling/beta=24"}


def test_runs_that_differ_only_in_their_seed_share_one_line_with_the_cost_of_both(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs/results").mkdir(parents=True)
    folders = {"a_more/bands=v3_seed=1": 1, "first/bands=v3": 0}
    for folder, seed in folders.items():
        assert sample(f"runs/results/{folder}", *BOSONS, "run.warmup=0", "run.samples=24", f"run.seed={seed}") == 0
        status = Path("runs/results", folder, "chain-000/status.json")
        status.write_text(json.dumps(json.loads(status.read_text()) | {"seconds": 3600 * (1 + seed)}))
    analyze("runs/results", "runs/results/analysis", run_figures=False)

    runpy.run_path(ROOT / "docs/collect_results.py")["update_runs"]()

    (row,) = runs_in(Path("docs/results")).values()
    assert (row["run"], row["joined_with"]) == ("first/bands=v3", "a_more/bands=v3_seed=1")
    assert (row["samples"], row["core_hours"]) == ("48", "3.0")
    chi, phi2 = ([Run(f"runs/results/{folder}").series(name)[0] for folder in folders] for name in ("chi", "phi2"))
    binder = 1 - 0.6 * np.mean(np.square(chi)) / np.mean(chi) ** 2
    expected = {"chi_mean": np.mean(chi), "phi2_mean": np.mean(phi2), "binder_mean": binder}
    expected |= {"chi_error": gamma_method(chi).error, "phi2_effective_samples": gamma_method(phi2).effective_samples}
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected)


def test_only_a_fit_on_the_papers_lattice_is_taken_over_and_z_and_eta_follow_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def fit(mean, error, L, beta):
        return {"mean": mean, "error": error, "point_error": 2 * error, "one_loop": mean / 2, "L": L, "beta": beta}

    stored = {"delta": fit(1.0, 0.1, 20, 80), "z_delta": fit(1.5, 0.03, 80, 20), "z": {}, "eta": {}}
    new = {"delta": fit(0.75, 0.02, 20, 80), "z_delta": fit(9.0, 0.1, 40, 20)}
    for folder, models in {"docs/results": {"v1": stored, "v2": stored}, "runs/results/analysis": {"v1": new}}.items():
        Path(folder).mkdir(parents=True)
        Path(folder, "exponents.json").write_text(json.dumps(models))

    runpy.run_path(ROOT / "docs/collect_results.py")["update_exponents"]()

    found = exponents_in(Path("docs/results"))
    assert found["v2"] == stored
    assert (found["v1"]["delta"], found["v1"]["z_delta"]) == (new["delta"], stored["z_delta"])
    # z = 1.5/0.75 has the slopes −8/3 and 4/3 in Δ and zΔ, and η = (2 − z − zΔ)/2 has 4/3 and −7/6.
    z_error, eta_error = np.hypot(0.02 * 8 / 3, 0.03 * 4 / 3), np.hypot(0.02 * 4 / 3, 0.03 * 7 / 6)
    assert found["v1"]["z"] == pytest.approx({"mean": 2, "error": z_error, "point_error": 2 * z_error, "one_loop": 2})
    eta = {"mean": -0.75, "error": eta_error, "point_error": 2 * eta_error, "one_loop": -0.375}
    assert found["v1"]["eta"] == pytest.approx(eta)


def test_z_and_eta_from_stored_exponents_are_those_of_the_runs():
    entry = exponents_in(RESULTS)["v1"]
    derived = runpy.run_path(ROOT / "docs/collect_results.py")["derived_entries"](entry["delta"], entry["z_delta"])
    for name in ("z", "eta"):
        assert derived[name] == pytest.approx(entry[name], rel=0.05)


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
