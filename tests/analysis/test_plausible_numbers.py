"""Inputs from which an analysis could draw a number that looks right and is not."""

import shutil

import numpy as np
import pytest

from tests.analysis.synthetic import ar1, landau_series, write_landau_run, write_power_laws, write_run
from tests.helpers import BOSONS, ROOT, assert_agrees
from tests.helpers import sample as sample_command
from torch_sfm import Result, Run, SfmError, SpinFermionModel, sample
from torch_sfm.analysis import Ensemble, FitSettings, InverseChi, Plot, analyze, one_loop, spectral_function, summarize
from torch_sfm.analysis.estimates.grouping import file_name, label
from torch_sfm.analysis.estimates.symmetries import near_symmetries
from torch_sfm.analysis.fits.binder import binder_curve
from torch_sfm.analysis.fits.continuation import continue_green, reach_for
from torch_sfm.analysis.fits.phase_boundary import fit_boundary
from torch_sfm.cli import main
from torch_sfm.model.stored import StoredModel
from torch_sfm.observables import Pairing
from torch_sfm.statistics import Blocks
from torch_sfm.storage.bins import read_bin

ISING = {"L": 4, "beta": 1, "dtau": 0.25, "c": 1, "g": 0, "u": 1, "n_components": 1, "slicing": "exponential"}
ONLY_BOSONS = dict(override.split("=") for override in BOSONS)


def bands(*hoppings, mu=0.0):
    return {name: {"hoppings": list(hoppings), "mu": mu} for name in "xy"}


def test_pairing_has_no_error_of_first_order():
    doped = bands([1, 0, 1], [0, 1, 1], mu=-1.5)
    models = (SpinFermionModel(L=4, beta=2, g=0, bands=doped, slicing="exponential", dtau=dtau) for dtau in (0.2, 0.1))
    coarse, fine = (Pairing.free_values(model)["pairing_d"] for model in models)
    assert (4 * fine - coarse) / 3 == pytest.approx(0.56467, abs=3e-4)  # the integral over τ


def test_the_pairing_that_the_second_release_stored_is_corrected_and_resumes(tmp_path):
    """That run is near half filling, so the correction is small. It must still be the one that its own G calls for."""
    (stored,) = (ROOT / "tests/data/release-0.2/runs").glob("*exponential*")
    folder = shutil.copytree(stored, tmp_path / "run")
    old = Run(folder).samples
    assert main(["sample", str(folder / "recipe.yaml"), f"run.samples={old + 9}"]) == 0
    for run in (Run(stored), Run(folder)):
        raw = np.concatenate([read_bin(path).scalars.get("pairing_d", []) for path in run.stored_chains[0].bins])
        (found,) = run.series("pairing_d")
        later = sum(run.series("pairing_density")[0] - 2) * 0.05 if run.samples > old else 0
        in_all = 2 * run.mean("pairing_green").real.mean() * len(found)  # Σ Δτ (n − 2)/2
        assert abs(in_all - later) > 1e-5 and found.sum() - np.nansum(raw) == pytest.approx(in_all - later, abs=1e-7)
        assert run.mean("pairing_channels")[0] == pytest.approx(found.mean(), rel=1e-6)


def scan_across_a_gap(folder, samples):
    settings = [*(f"model.{key}={value}" for key, value in ISING.items()), f"run.samples={samples}"]
    assert sample_command(folder, *settings, *BOSONS, "run.warmup=40", "scan.model.r=[-3, 0.6]") == 0
    return folder


@pytest.fixture(scope="module")
def across_a_gap(tmp_path_factory):
    return scan_across_a_gap(tmp_path_factory.mktemp("gap"), samples=400)


@pytest.mark.slow
def test_runs_that_share_no_samples_are_not_joined(across_a_gap):
    ordered, disordered = sorted(Ensemble.each(across_a_gap), key=lambda run: run.model.r)
    both, alone = (Ensemble.reweighted(runs, 0.3).observables["binder"] for runs in (across_a_gap, disordered))
    assert (both.mean, both.error) == (alone.mean, alone.error)
    for r in (-1.5, -0.336):  # at the second, the disordered run alone would be off by several errors
        with pytest.raises(SfmError, match="add one there"):
            Ensemble.reweighted([ordered, disordered], r)
    assert "has a gap: add a run at r = -1." in analyze(across_a_gap, run_figures=False).text


def test_a_gap_is_left_between_two_states_of_planted_chains():
    rng, grid = np.random.default_rng(0), np.linspace(0.2, 1.8, 9)
    curve = binder_curve([landau_series(rng, 6, r, 1, 2000) for r in (0.2, 1.8)], grid, 3)
    assert curve.gaps == [pytest.approx(1, abs=0.2)] and not curve.reweighted[4]


def test_a_block_is_counted_in_samples():
    overrides = ONLY_BOSONS | {"observables.order_parameter.every": 10}
    run = sample(SpinFermionModel(**ISING), warmup=0, samples=240, overrides=overrides, progress=False).run
    ensemble = Ensemble.of(run, block_length=20)
    assert len(ensemble.chi_moments().counts) == 12 == ensemble._series().block_of_each_sample()[-1] + 1


def test_errors_and_warnings_do_not_need_the_order_parameter():
    with_it, without = (
        sample(SpinFermionModel(**ISING, r=-1), warmup=0, samples=48, overrides={"observables": names}, progress=False)
        for names in (["order_parameter", "susceptibility"], ["susceptibility"])
    )
    assert without.run.scalar_names == [] and without.run.slowest_tau() == with_it.run.slowest_tau() > 1
    np.testing.assert_array_equal(without["susceptibility"].error, with_it["susceptibility"].error)
    assert any("too short" in warning for warning in without.warnings)


def test_an_old_run_with_no_slow_quantity_says_so(tmp_path):
    spectra = np.ones((480, 3, 3, 3)) + 0.1 * ar1(np.random.default_rng(0), 20, 480)[:, None, None, None]
    write_run(tmp_path, {"L": 4, "beta": 0.4}, {"density_x": np.random.default_rng(1).normal(size=480)}, spectra, 60)
    summary = summarize(tmp_path)
    assert len(summary.blocks("susceptibility").counts) == 12 and "did not record" in summary.warnings[0]


def test_a_field_that_never_moves_has_no_effective_samples(tmp_path):
    summary = summarize(write_run(tmp_path, {"L": 4, "beta": 0.4}, {"chi": np.ones(100), "phi2": np.ones(100)}))
    assert np.isnan(summary.observables["chi"].effective_samples) and "never changed" in summary.warnings[0]


UNLIKE = {"L": 6, "beta": 2, "dtau": 0.2, "g": 2.5, "r": 9.5, "slicing": "exponential"}


@pytest.mark.parametrize(
    ("settings", "mirrors", "swap"),
    [
        ({}, True, True),
        ({"twist": [0.5, 0.25], "beta": 10, "bands": "v1"}, True, True),
        (UNLIKE | {"bands": bands([1, 0, 1], [0, 1, 0.1])}, True, False),
        (UNLIKE | {"bands": bands([1, 0, 1], [0, 1, 1], [1, 1, 0.8])}, False, True),
        ({"L": 4, "beta": 1, "r_map": np.eye(4)}, False, False),
    ],
)
def test_only_symmetries_that_nearly_hold_are_used(tmp_path, settings, mirrors, swap):
    model = SpinFermionModel(**settings)
    assert near_symmetries(model) == (True, mirrors, swap)
    if model.L == 6:
        chi = np.random.default_rng(0).uniform(1, 2, model.lattice_shape)
        write_run(tmp_path, settings, {"chi": np.arange(8.0)}, np.array(8 * [chi]), bins=2)
        static, _ = InverseChi(summarize(tmp_path)).estimate(lambda cuts: cuts.static)
        used = [(1, 0), *([(-1, 0)] if mirrors else []), *([(0, 1)] if swap else [])]
        assert static[1, 0] == pytest.approx(1 / np.mean([chi[0][q] for q in used]) - 1 / chi[0, 0, 0])


def test_order_away_from_q_is_named(tmp_path, capsys):
    crossed = {name: {"hoppings": [[1, 0, 1], [0, 1, t]], "mu": 0} for name, t in (("x", 1), ("y", -1))}
    settings = {"L": 4, "beta": 2, "g": 4, "r": 18, "slicing": "exponential", "bands": crossed}
    assert main(["one-loop", *(f"model.{key}={value}" for key, value in settings.items())]) == 0
    printed = capsys.readouterr().out
    assert "16.86" in printed and "orders first at q = (0, π)" in printed
    chi = 1 / one_loop(SpinFermionModel(**settings)).inverse_chi
    spectra = chi * np.random.default_rng(0).exponential(size=(400, *chi.shape))
    write_run(tmp_path, settings, {"chi": spectra[:, 0, 0, 0]}, spectra, bins=40)
    assert any("χ peaks at q = (0, π)" in warning for warning in summarize(tmp_path).warnings)


def test_an_average_over_disorder_is_never_surer_than_its_noise(tmp_path):
    """All three realisations get the same mean, so their spread is zero."""
    rng = np.random.default_rng(0)
    for seed in range(3):
        noise = rng.normal(size=600)
        chi = 5 + noise - noise.mean()
        settings = {"L": 4, "beta": 0.4, "disorder": {"r": 0.1, "seed": seed}}
        write_run(tmp_path / str(seed), settings, {"chi": chi}, chi[:, None, None, None] * np.ones((3, 3, 3)), bins=60)
    average = Ensemble.over_disorder(tmp_path)
    errors = average.observables["chi"].error, average.spectrum("susceptibility")[1][0, 0, 0]
    np.testing.assert_allclose(errors, 1800**-0.5, rtol=0.35)  # four standard errors of an error from 72 blocks


def test_seeds_of_no_disorder_are_not_called_an_average(tmp_path):
    rng = np.random.default_rng(0)
    for seed in (1, 2):
        write_run(tmp_path / str(seed), {"L": 4, "beta": 0.4, "disorder": {"seed": seed}}, {"chi": rng.random(300)})
    text = analyze(tmp_path, run_figures=False).text
    assert "has no width" in text and "realisations" not in text
    with pytest.raises(SfmError, match="has no width"):
        Ensemble.over_disorder(tmp_path)


def test_a_scan_says_why_it_has_no_crossing(tmp_path):
    rng = np.random.default_rng(0)
    for size in (4, 6):
        for r in (1.0, 1.1):
            moving = bands([1, 0, 1], mu=-r)
            write_landau_run(tmp_path / "mu", rng, 1, size, r, 1.05, moving, samples=400)
            write_landau_run(tmp_path / "map", rng, 1, size, r, 2, samples=400, g=0, u=1, disorder={"r": 0.5})
    assert "model.bands.x.mu, model.bands.y.mu changes along with r" in analyze(tmp_path / "mu", run_figures=False).text
    text = analyze(tmp_path / "map", run_figures=False).text
    assert "its own realisation" in text and "model.twist" not in text


def test_a_short_point_does_not_keep_the_others_from_being_discarded(tmp_path):
    rng = np.random.default_rng(0)
    for r, samples in ((1.0, 400), (1.1, 400), (1.2, 8)):
        write_landau_run(tmp_path, rng, 1, 4, r, 1.05, samples=samples)
    found = analyze(tmp_path, settings=FitSettings(discard=50), run_figures=False)
    assert len(found.runs) == 2 and "discarding 50 samples leaves none" in found.text


def test_a_missed_target_is_named(tmp_path, capsys):
    assert sample_command(tmp_path, *BOSONS, "run.warmup=0", "run.effective_samples=400") == 0
    assert "of the 400 run.effective_samples" in capsys.readouterr().out
    assert main(["status", str(tmp_path)]) == 0 and "of the 400 run.effective_samples" in capsys.readouterr().out


def test_fits_that_miss_their_data_say_so(tmp_path):
    rng = np.random.default_rng(0)
    write_power_laws(tmp_path, rng, 0.8, 1.5, L=20, beta=1, dtau=0.5)
    assert not any("no pure power" in note for note in Result(tmp_path).numbers["notes"])
    rise = one_loop(SpinFermionModel(L=20, beta=1, dtau=0.5, g=0)).inverse_chi  # 2 − 2 cos q bends away from q²
    spectra = (1 + 0.01 * rng.normal(size=(480, *rise.shape))) / rise
    write_run(tmp_path, {"L": 20, "beta": 1, "dtau": 0.5}, {"chi": spectra[:, 0, 0, 0]}, spectra, bins=24)
    assert any("no pure power" in note for note in Result(tmp_path).numbers["notes"])
    temperatures = np.linspace(0.05, 0.3, 6)
    crossings = 1.3 - temperatures + 0.02 * np.array([0, 1, -1, 1, -1, 0])
    assert "do not follow" in fit_boundary(temperatures, crossings, np.full(6, 0.002)).warning


TAU = np.linspace(0, 2, 21)


def two_broad_peaks():
    omega = np.linspace(-12, 12, 2001)
    weight = np.exp(-((abs(omega) - 3) ** 2) / 2)
    green = np.exp(-np.outer(TAU, omega)) / (1 + np.exp(-2 * omega)) @ weight / weight.sum()
    noise = 0.01 * np.random.default_rng(0).normal(size=(48, len(TAU)))
    noise[:, -1] = -noise[:, 0]
    return Blocks.from_series([green + noise], 1)


@pytest.mark.parametrize(("factor", "times"), [(-1, 21), (2, 21), (1, 20)])
def test_what_is_no_green_function_is_not_continued(factor, times):
    with pytest.raises(SfmError, match=r"G\(0\) \+ G\(β\) is"):
        spectral_function(TAU[:times], two_broad_peaks().map(lambda green: factor * green[:times]), 10)


def test_a_spectrum_that_misses_its_data_is_named_and_a_wider_range_cures_it(caplog):
    green = two_broad_peaks()
    spectral_function(TAU, green, 1.0)
    assert "bad fit" in caplog.text and "raise reach" in caplog.text
    assert continue_green(TAU, green, reach_for(TAU, green))[1] < 5


@pytest.mark.parametrize("text", ["$\\foo$", "x" * 250, "é" * 250, "a $ b"])
def test_any_text_of_a_users_can_label_a_figure(tmp_path, text):
    names = [label(StoredModel({}, name="Mine", note=text + more, L=4, beta=0.4)) for more in ("", " ")]
    assert len({file_name(name) for name in names}) == 2
    plot = Plot()
    plot.panel("$r$", "y", names[0])
    plot.points(names[0], [1], [1])
    plot.finish(f"inverse_chi_{file_name(names[0])}", "").save(tmp_path)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
def test_the_spectral_function_of_narrow_bands_holds_its_weight():
    narrow = bands([1, 0, 0.1], [0, 1, 0.1], mu=-0.05)
    model = SpinFermionModel(L=4, beta=2, g=2, r=5, bands=narrow, slicing="exponential")
    overrides = ONLY_BOSONS | {"observables.green": "on", "observables.green.every": 1}
    run = sample(model, warmup=40, samples=300, overrides=overrides, progress=False).run
    result = Result(run, FitSettings(spectral_function=True))
    mean, _, axes = result["spectral_function"]
    omega = axes["real_omega"]
    assert np.trapezoid(mean * (abs(omega) > 1.35), omega).min() > 0.4  # three times the edge of the bands is 1.35
    assert not any("bad fit" in note for note in result.numbers["notes"])


@pytest.mark.slow
def test_a_reweighted_binder_cumulant_equals_that_of_a_run_there(tmp_path):
    across_a_gap = scan_across_a_gap(tmp_path, samples=3000)  # rare samples of large χ get most of the weight
    there = sample(SpinFermionModel(**ISING, r=0.2), warmup=40, samples=3000, overrides=ONLY_BOSONS, progress=False)
    assert_agrees(Ensemble.reweighted(across_a_gap, 0.2).observables["binder"], there["binder"], max_error=0.11)
