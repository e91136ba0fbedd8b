import csv
import json
from html.parser import HTMLParser
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from tests.analysis.synthetic import ar1, planted_spectra, write_landau_run, write_run
from tests.helpers import BOSONS, Z_LIMIT, assert_agrees, sample
from torch_sfm import SpinFermionModel
from torch_sfm.analysis import InverseChi, analyze, summarize
from torch_sfm.analysis.estimates import checks
from torch_sfm.analysis.estimates.checks import check_run
from torch_sfm.analysis.fits.self_energy import at_hot_spots
from torch_sfm.cli import main
from torch_sfm.samplers.potential import Potential
from torch_sfm.statistics import gamma_method, r_hat


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def figure_names(folder):
    names = {path.stem for path in (folder / "figures").iterdir()}
    assert all((folder / f"figures/{name}.{kind}").stat().st_size for name in names for kind in ("png", "pdf", "csv"))
    return names


def test_one_run_gives_its_files_and_a_page_in_which_names_stay_text(tmp_path, capsys):
    folder = tmp_path / "<script>alert(1) $x^$ é"
    assert sample(folder, "model.L=12", "run.samples=24") == 0
    assert main(["analyze", str(folder), "--q-window", "0.5", "3"]) == 0
    assert "note: no fit of Δ" in capsys.readouterr().out
    results = folder / "analysis"
    names = {"scaling", "map", "windows", "symmetry", "occupation", "self_energy", "superfluid_density"}
    names |= {"history", "green_tau", "low_energy_weight"}
    assert figure_names(results) == names
    page = Page(results / "report.html")
    assert "script" not in page.tags and "<script>alert(1) $x^$ é" in page.text
    assert len(page.sources) == len(names) and all(source.startswith("data:image/png") for source in page.sources)
    assert page.text.index("too short for its tau_int") < page.text.index("24 samples")
    summary = json.loads((results / "summary.json").read_text())
    assert summary["exponents"]["z_delta"]["points"] == 4 and len(summary["hot_spots"]) == 2
    assert all(summary["observables"][name]["error"] > 0 for name in ("density_x", "density_y", "superfluid_density"))
    with h5py.File(results / "spectra.h5") as spectra:
        shapes = {"susceptibility": (8, 12, 12), "occupation": (2, 12, 12), "green": (2, 8, 12, 12)}
        assert all(spectra[name][part].shape == shape for name, shape in shapes.items() for part in ("mean", "error"))
        chi = spectra["susceptibility/mean"][()]
    for kind in ("png", "pdf", "csv"):
        (results / f"figures/mine.{kind}").write_text("the user's own")
    assert main(["analyze", str(folder), "--estimator", "plain"]) == 0
    assert figure_names(results) == names - {"windows", "symmetry"} | {"mine"}  # nothing stale is left
    rows = [row for row in csv.DictReader((results / "figures/scaling.csv").open()) if row["panel"] == "a"]
    assert {row["series"] for row in rows} == {"HMC", "one loop"}
    assert float(rows[0]["y"]) == pytest.approx(1 / chi[1, 0, 0] - 1 / chi[0, 0, 0], rel=1e-5)


@pytest.mark.slow
def test_a_run_with_no_samples_or_only_one_is_analysed_as_far_as_it_goes(tmp_path):
    for samples in (0, 1):
        assert sample(tmp_path, f"run.samples={samples}") == 0
        assert "warning: " in analyze(tmp_path).text


@pytest.mark.thorough
def test_many_runs_give_exponents_crossings_and_the_phase_diagram(tmp_path):
    rng = np.random.default_rng(0)
    for bands, delta in (("v1", 0.78), ("v5", 0.88)):
        for size, beta in ((8, 40), (24, 20)):
            settings = {"bands": bands, "L": size, "beta": beta, "dtau": 1}
            spectra = planted_spectra(rng, SpinFermionModel(**settings), delta, 1.5, 400, noise=0.1)
            write_run(tmp_path / f"{bands}-{size}", settings, {"chi": spectra[:, 0, 0, 0]}, spectra, bins=10)
    for beta in (2, 4, 10, 50):
        critical_r = 1.25 - 0.8 / beta
        for size in (20, 40):
            for r in critical_r + np.array([-0.03, 0.04]):
                write_landau_run(tmp_path / "scan", rng, beta, size, r, critical_r)
    for size, r in ((20, 0.9), (20, 0.93), (40, 0.9), (40, 0.93)):  # all of these lie below their crossing
        write_landau_run(tmp_path / "scan", rng, 5, size, r, 1.09)
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/run.json").write_text("{")
    result = analyze(tmp_path, tmp_path / "out", run_figures=False)
    assert "broken/run.json is damaged" in result.text and not list(tmp_path.glob("v*/analysis"))
    exponents = json.loads((tmp_path / "out/exponents.json").read_text())
    for name, delta in (("v1, dtau = 1", 0.78), ("v5, dtau = 1", 0.88)):
        found = exponents[name]
        assert (found["delta"]["beta"], found["z_delta"]["L"]) == (40, 24)
        assert_agrees((found["z"]["mean"], found["z"]["error"]), 1.5 / delta, max_error=0.1)
    phases = json.loads((tmp_path / "out/phase_diagram.json").read_text())["models"]["v2"]
    assert len(phases["crossings"]) == 4
    assert_agrees((phases["r_c"]["mean"], phases["r_c"]["error"]), 1.25, max_error=0.0125)
    assert [(row["T"], row["r_range"]) for row in phases["no_clear_crossing"]] == [(0.2, [0.9, 0.93])]
    assert "no clear crossing" in (tmp_path / "out/figures/phase_diagram.csv").read_text()
    wanted = {"all_scaling", "exponents_2_flavors", "phase_diagram", "binder_v2_beta10", "inverse_chi_v2_beta10"}
    assert wanted <= figure_names(tmp_path / "out")


def test_two_lone_runs_of_another_size_stay_out_of_a_crossing(tmp_path):
    rng = np.random.default_rng(1)
    for size, values in {20: (1.1, 1.15, 1.2), 40: (1.1, 1.15, 1.2), 80: (1.17, 1.5)}.items():
        for r in values:
            write_landau_run(tmp_path, rng, 2, size, r, 1.14)
    result = analyze(tmp_path, run_figures=False)
    found = result.campaign.crossings["v2"][0.5]
    assert found.sizes == (20, 40)
    assert_agrees((found.r, found.error), 1.14, max_error=0.01)
    assert "L = 80 is left out" in result.text


@pytest.mark.parametrize("start", [0, 8])
def test_a_drift_at_the_start_is_reported(tmp_path, start):
    rng = np.random.default_rng(0)
    scalars = {"chi": 9 + ar1(rng, 4, 1000), "phi2": 9 + ar1(rng, 4, 1000) + start * np.exp(-np.arange(1000) / 40)}
    warnings = summarize(write_run(tmp_path, {}, scalars)).warnings
    assert any("warm-up was too short" in warning for warning in warnings) == bool(start)


@pytest.mark.parametrize("shift", [0, 0.05, -10])
def test_trajectories_that_nearly_diverge_neither_fail_the_self_check_nor_hide_a_fault(shift):
    delta_h = np.random.default_rng(0).normal(0.02 + shift, 0.2, 4000)  # in a sound run, half its variance is its mean
    delta_h[::10] = 20
    run = SimpleNamespace(trajectory_names=["delta_h"], scalar_names=[], series=lambda name: [delta_h])
    assert checks.fails_check(checks._exact_averages(run)["exp_minus_delta_h"]) == bool(shift)


def test_a_sound_run_that_misses_the_rare_large_weights_passes_the_self_check():
    delta_h = np.zeros(1000)
    delta_h[::25] = 3.5  # their reverses are 33 times as rare, so three runs in ten have none
    assert checks.fails_check(gamma_method(checks._bounded_weights(delta_h)))  # by its scatter alone, it would fail
    estimate = checks._mean_weight([delta_h])
    assert estimate.mean < 0.97 and not checks.fails_check(estimate)


@pytest.mark.parametrize("delta_h", [0.5, 4, 5, 12])
def test_a_trajectory_and_its_reverse_have_the_mean_weight_one(delta_h):
    weights = checks._bounded_weights(np.array([delta_h, -delta_h]))
    assert np.average(weights, weights=[1, np.exp(-delta_h)]) == pytest.approx(1, rel=1e-12)


def test_r_hat_warns_of_chains_that_differ_and_seldom_by_chance():
    def is_flagged(chains):
        empty = {"trajectory_names": [], "scalar_names": [], "problems": [], "recipe": {}, "slow_series": dict}
        run = SimpleNamespace(samples=1, chains=len(chains), **empty)
        return any("R-hat" in text for text in check_run(run, {"n": gamma_method(chains)}, {"n": r_hat(chains)})[1])

    rng = np.random.default_rng(0)
    sound = rng.normal(size=(1500, 1, 100))
    assert sum(map(is_flagged, sound)) <= 9 < sum(r_hat(chains) > 1.05 for chains in sound)  # about 2 and 35
    assert is_flagged(rng.normal(size=(2, 100)) * [[1], [4]])


@pytest.mark.slow
def test_the_identity_estimator_agrees_with_the_plain_one_and_is_quieter(tmp_path):
    off = ["observables.green=off", "observables.superfluid_density=off"]
    assert sample(tmp_path, "model.beta=2", "model.u=0.5", "run.samples=400", *off) == 0
    summary = summarize(tmp_path)
    (plain, plain_error), (quiet, quiet_error) = (
        InverseChi(summary, name).estimate(lambda cuts: np.append(cuts.dynamic[1:], cuts.diagonal[1:]))
        for name in ("plain", "auto")
    )
    assert_agrees((plain / quiet, plain_error / quiet), 1, max_error=0.1)
    assert np.median(quiet_error / plain_error) < 0.3
    assert not any("self-check" in warning for warning in summary.warnings)


@pytest.mark.slow
def test_the_identity_catches_a_chain_with_the_wrong_action(tmp_path, monkeypatch):
    build = Potential.__init__

    def slightly_too_stiff(self, *arguments):
        build(self, *arguments)
        self._stiffness *= 1.03

    monkeypatch.setattr(Potential, "__init__", slightly_too_stiff)
    assert sample(tmp_path, "model.beta=2", "model.r=0.8", "run.samples=120", "observables.superfluid_density=off") == 0
    assert any("self-check failed: identity" in warning for warning in summarize(tmp_path).warnings)


@pytest.mark.slow
def test_the_self_energy_is_zero_when_free_and_damps_when_coupled(tmp_path):
    settings = ["model.L=8", "model.beta=2", *BOSONS[::2]]
    for g, samples in ((0, 16), (1, 160)):
        assert sample(tmp_path / f"{g}", f"model.g={g}", f"run.samples={samples}", *settings) == 0
    for free, coupled in zip(*(at_hot_spots(summarize(tmp_path / f"{g}")) for g in (0, 1)), strict=True):
        assert abs(free.self_energy).max() < 1e-4 and free.weight[0] == pytest.approx(1)
        assert 0.5 < coupled.weight[0] < 1 - Z_LIMIT * coupled.weight[1]


def test_the_one_loop_command(tmp_path, capsys):
    assert main(["one-loop", "model.bands=v1", "model.beta=10", "--out", str(tmp_path)]) == 0
    assert "1.131" in capsys.readouterr().out and (tmp_path / "one_loop.pdf").exists()


@pytest.mark.parametrize(
    ("arguments", "message"), [([], "there is no run in"), (["--omega-window", "2", "1"], "must rise")]
)
def test_a_mistake_is_a_message(tmp_path, capsys, arguments, message):
    assert main(["analyze", str(tmp_path), *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_wandering_of_a_slow_mode_in_a_short_run_is_no_drift(tmp_path):
    rng = np.random.default_rng(0)
    wandering = np.cos(np.pi * np.arange(100) / 60)  # χ(ω₁) deep in order, which χ follows
    scalars = {"chi": 90 - 3 * wandering * (np.arange(100) < 50) + rng.normal(size=100), "chi_omega1": 9 + wandering}
    warnings = " ".join(summarize(write_run(tmp_path / "both", {}, scalars)).warnings)
    assert "too short for its tau_int" in warnings and "drift" not in warnings
    alone = summarize(write_run(tmp_path / "alone", {}, {"chi": scalars["chi"]}))
    assert any("drift" in warning for warning in alone.warnings)
