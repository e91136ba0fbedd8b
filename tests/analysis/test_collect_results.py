"""The records in docs/results: how they are collected and drawn, and that the pages say what they hold."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT, assert_agrees, assert_differs
from torch_sfm import Run
from torch_sfm.analysis import one_loop, with_error
from torch_sfm.cli import main
from torch_sfm.recipe import load_recipe

RESULTS = ROOT / "docs/results"


def script(name):
    return runpy.run_path(ROOT / "docs" / f"{name}.py")


def read(path):
    return json.loads(Path(path).read_text())


def test_a_finished_run_becomes_a_record_and_other_records_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = Path("docs/results/runs/damping")
    folder.mkdir(parents=True)
    (folder / "elsewhere.json").write_text("{}")
    small = ("model.L=4", "model.beta=0.8", "target=null", "run.warmup=0", "scan.cases.antiferromagnet=null")
    assert main(["sample", "answers/damping", *small, "run.samples=24", "run.tensorboard=false"]) == 0
    collect = script("collect_results")["collect"]

    collect("damping", (*small, "run.samples=25"))
    assert len(list(folder.iterdir())) == 1
    collect("damping", (*small, "run.samples=24"))

    (path,) = folder.glob("nematic*")
    record, run = read(path), Run(Path("runs/answers/damping", path.stem))
    assert record["samples"] == 24 and record["model"] == run.model.settings and read(folder / "elsewhere.json") == {}
    assert record["numbers"]["phi2"]["mean"] == pytest.approx(np.mean(run.series("phi2")))
    assert record["curves"]["damping"]["x"] == pytest.approx([np.pi / 2, np.pi], rel=1e-4)


def test_only_a_fit_on_the_papers_lattice_is_taken_over_and_z_and_eta_follow_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def fit(mean, error):
        return {"mean": mean, "error": error, "point_error": 2 * error, "one_loop": mean / 2}

    stored = {"delta": fit(1.0, 0.1), "z_delta": fit(1.5, 0.03), "z": {}, "eta": {}}
    Path("docs/results").mkdir(parents=True)
    Path("docs/results/some.json").write_text(json.dumps({"v1": stored, "v2": stored}))
    cold = {"model": {"bands": "v1", "L": 20, "beta": 80, "r": 1.3}, "numbers": {}, "core_hours": 1}
    cold["exponents"] = {"delta": fit(0.75, 0.02), "z_delta": fit(9.0, 0.1)}

    script("draw_results")["update_exponents"]("some.json", [cold])

    found = read("docs/results/some.json")
    assert found["v2"] == stored and found["v1"]["z_delta"] == stored["z_delta"]
    assert fit(0.75, 0.02).items() <= found["v1"]["delta"].items()
    # z = 1.5/0.75 has the slopes −8/3 and 4/3 in Δ and zΔ, and η = (2 − z − zΔ)/2 has 4/3 and −7/6.
    z_error, eta_error = np.hypot(0.02 * 8 / 3, 0.03 * 4 / 3), np.hypot(0.02 * 4 / 3, 0.03 * 7 / 6)
    assert found["v1"]["z"] == pytest.approx({"mean": 2, "error": z_error, "point_error": 2 * z_error, "one_loop": 2})
    eta = {"mean": -0.75, "error": eta_error, "point_error": 2 * eta_error, "one_loop": -0.375}
    assert found["v1"]["eta"] == pytest.approx(eta)


def test_the_records_alone_give_every_figure_and_the_pages_show_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copy = shutil.copytree(RESULTS, Path("docs/results"), ignore=shutil.ignore_patterns("*.png", "critical.json"))
    runpy.run_path(ROOT / "docs/draw_results.py", run_name="__main__")
    figures = {path.name for path in RESULTS.glob("*.png")}
    assert {path.name for path in copy.glob("*.png")} == figures
    assert read(copy / "critical.json") == read(RESULTS / "critical.json")
    pages = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert [name for name in figures if f"(results/{name})" not in pages] == []


@pytest.mark.parametrize("file", ["critical.json", "exponents.json"])
def test_the_page_gives_the_exponents_of_the_five_bands(file):
    page = (ROOT / "docs/results.md").read_text()
    entries = [entry for label, entry in read(RESULTS / file).items() if "," not in label]
    fits = [entry[name] for entry in entries for name in ("delta", "z_delta", "z") if name in entry]
    assert fits and [fit for fit in fits if with_error(fit["mean"], fit["error"]) not in page] == []


def test_the_page_gives_the_systematic_errors_as_the_records_do(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    script("draw_results")["systematics"]()
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|") and "repeat" not in line]
    numbers = [row.split(" | ", 1)[1].replace("-", "−") for row in rows]
    page = (ROOT / "docs/results.md").read_text()
    assert numbers and [each for each in numbers if each not in page] == []


def test_the_dense_bubble_has_one_flux_quantum_and_without_it_equals_one_loop():
    flux = script("bauer_flux")
    model = load_recipe("bauer_paper", ["model.L=6", "model.beta=2"]).model()
    plain = 1 / flux["susceptibility"](flux["static_stiffness"](model, 0, 0))
    assert plain == pytest.approx(model.n_components * one_loop(model).inverse_chi[0, 0, 0])
    hops = flux["hamiltonian"](model, 0, 1).reshape(6, 6, 6, 6)
    x, y = np.indices((6, 6))
    corners = [(x, y), ((x + 1) % 6, y), ((x + 1) % 6, (y + 1) % 6), (x, (y + 1) % 6)]
    around = np.prod([hops[*corners[(i + 1) % 4], *corners[i]] for i in range(4)], axis=0)
    np.testing.assert_allclose(np.angle(around), 2 * np.pi / 36)


def test_the_reduced_data_stay_small():
    assert sum(path.stat().st_size for path in RESULTS.rglob("*")) < 5_000_000


def test_lines_through_runs_give_the_target_and_errors_that_match_the_scatter():
    at_target = script("draw_results")["at_target"]

    def found(noises):
        """R = 0.75 − 2 (r − 1.5) and Δ = 0.7 + 0.3 (r − 1.5), measured off center with small, unequal errors."""
        runs = []
        for r, error, (first, second) in zip([1.48, 1.53, 1.6], [0.0004, 0.0002, 0.0008], noises, strict=True):
            ratio = {"mean": 0.75 - 2 * (r - 1.5) + 5 * error * first, "error": 5 * error}
            fit = {"mean": 0.7 + 0.3 * (r - 1.5) + error * second, "error": error, "point_error": 0.01, "misfit": 1}
            numbers, exponents = {"correlation_ratio": ratio}, {"delta": fit | {"samples": 10}}
            runs.append({"model": {"r": r}, "numbers": numbers, "exponents": exponents, "core_hours": 1})
        record = at_target(runs, "delta")
        return record["numbers"]["r_at_target"], record["exponents"]["delta"]

    r, delta = found(np.zeros((3, 2)))
    assert (r["mean"], delta["mean"], delta["samples"]) == pytest.approx((1.5, 0.7, 30))
    repeats = [found(noises) for noises in np.random.default_rng(0).normal(size=(12_000, 3, 2))]
    for exact, entries in zip((r, delta), zip(*repeats, strict=True), strict=True):
        scatter = np.std([entry["mean"] for entry in entries])
        measured = (scatter, scatter / np.sqrt(2 * len(entries)))
        assert_agrees(measured, exact["error"], max_error=1e-5)
        assert_differs(measured, 1.05 * exact["error"])


def test_the_page_gives_the_barriers_of_one_flavor_as_the_records_do():
    page = (ROOT / "docs/results.md").read_text()
    keys = ("barrier", "barrier_there", "barrier_back", "r_equal_depths")
    studies = [read(path) for path in RESULTS.glob("runs/two_states/one_flavor*")]
    rows = [" | ".join(with_error(study[key]["mean"], study[key]["error"]) for key in keys) for study in studies]
    assert rows and [row for row in rows if row not in page] == []
