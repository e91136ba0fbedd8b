"""Averages over disorder, and χ(x,x′), against a free boson whose covariance is the inverse of a known matrix."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.analysis.synthetic import landau_averages, write_landau_run
from tests.helpers import PLANTED, assert_agrees, assert_differs
from torch_sfm import Result, Run, SpinFermionModel, sample
from torch_sfm.analysis import Ensemble, FitSettings, analyze, fit_crossing, fit_exponent
from torch_sfm.analysis.estimates.static_modes import static_modes
from torch_sfm.cli import main
from torch_sfm.statistics import Blocks, jackknife
from torch_sfm.statistics.realisations import one_block_each
from torch_sfm.storage.bins import ArraySum, Bin
from torch_sfm.storage.specification import RunSpecification
from torch_sfm.storage.stored_chain import StoredChain

WINDOWS = {"omega_window": (0.1, 10), "q_window": (0.1, 4)}


def stiffness_matrix(model):
    """−∇² + r(x, y)."""

    def ring(size):
        return 2 * np.eye(size) - np.roll(np.eye(size), 1, 0) - np.roll(np.eye(size), -1, 0)

    laplacian = np.kron(ring(model.L), np.eye(model.Ly)) + np.kron(np.eye(model.L), ring(model.Ly))
    return laplacian + np.diag((model.r + model.r_map).ravel())


def exact_modes(model):
    """Return χ(x,x′), and the eigenvalue, the participation ratio and the rms radius of each mode."""
    chi = model.n_components * np.linalg.inv(stiffness_matrix(model))
    values, vectors = np.linalg.eigh(chi)
    sites = np.indices((model.L, model.Ly)).reshape(2, -1, 1)
    steps = abs(sites - sites.swapaxes(1, 2))
    squared_distances = (np.minimum(steps, np.array([model.L, model.Ly])[:, None, None] - steps) ** 2).sum(0)
    radii = np.sqrt((squared_distances @ vectors**2).min(0))
    return chi, np.array([values, 1 / (len(chi) * (vectors**4).sum(0)), radii])[:, ::-1]


def with_wells():
    r_map = np.zeros((6, 4))
    r_map[0, 0], r_map[3, 2], r_map[4, 0] = -5.2, -4.7, -3.4  # a shallower third one would mix with the next mode
    return SpinFermionModel(L=6, Ly=4, beta=0.4, g=0.0, r=2.5, r_map=r_map)


@pytest.mark.thorough
def test_the_modes_of_a_free_boson_are_those_of_its_matrix():
    model = with_wells()
    chi, exact = exact_modes(model)
    keys = {"observables": ["order_parameter", "susceptibility", "local_susceptibility"]}
    result = sample(model, warmup=60, samples=2400, progress=False, overrides=keys)
    # Each error rests on 12 blocks, so some of the 300 are far too small by chance. Their shape is known for a Gaussian
    # field, so only their common size is taken from the run.
    mean, error = (part.reshape(chi.shape) for part in result["site_susceptibility"][:2])
    shape = np.sqrt(np.outer(chi.diagonal(), chi.diagonal()) + chi**2)
    assert error.max() < 0.1 * chi.max()
    assert_agrees((mean, shape * np.sqrt(np.mean((error / shape) ** 2))), chi, max_error=0.1 * chi.max())
    assert (result["mode_overlap"].mean[:3] > 0.9).all() and result["mode_shape"].mean[0].argmax() == 0
    for name, values, share in zip(("eigenvalue", "participation", "length"), exact, (0.1, 0.3, 0.3), strict=True):
        found = tuple(part[:3] / values[:3] for part in result[f"mode_{name}"][:2])
        assert_agrees(found, np.ones(3), max_error=share)
    assert_differs(tuple(part[:3] for part in result["mode_eigenvalue"][:2]), 1.2 * exact[0, :3])
    local = {"local_mean": chi.diagonal().mean(), "local_variance": chi.diagonal().var()}
    assert_agrees(result, local | {"local_typical": np.exp(np.log(chi.diagonal()).mean())}, max_error=0.2)
    omega = 2 * np.sin(np.pi * np.arange(3) / 4) / (model.dtau * model.c)
    dynamic = np.array([3 * np.mean(1 / (np.linalg.eigvalsh(stiffness_matrix(model)) + each**2)) for each in omega])
    assert_agrees(result["local_dynamic_susceptibility"][:2], dynamic, max_error=0.03)
    assert_differs(result["local_dynamic_susceptibility"][:2], PLANTED * dynamic)
    density, _, axes = result["local_distribution"]
    assert density.sum() * np.diff(np.log(axes["local_value"]))[0] == pytest.approx(1)


def test_the_bias_of_eigenvalues_from_few_samples_is_mostly_removed_and_lies_within_the_error():
    rng = np.random.default_rng(0)
    chi, exact = exact_modes(SpinFermionModel(L=8, beta=0.4, g=0.0, r=1.2, disorder={"r": 0.9, "seed": 3}))
    found, plain = [], []
    for _ in range(60):
        fields = rng.normal(size=(12, 25, 64)) @ np.linalg.cholesky(chi).T
        blocks = Blocks(fields.swapaxes(1, 2) @ fields, np.full(12, 25))
        found.append(static_modes(blocks, (8, 8)))
        plain.append(np.linalg.eigvalsh(blocks.mean)[::-1][:4])
    misses, errors = np.array([(each.means[0, :4] - exact[0, :4], each.errors[0, :4]) for each in found]).swapaxes(0, 1)
    bias = (plain - exact[0, :4]).sum(axis=1).mean()
    assert bias > 0.04 * exact[0, :4].sum() and abs(misses.sum(axis=1).mean()) < bias / 2
    assert 0.5 < np.sqrt(np.mean(misses**2) / np.mean(errors**2)) < 1.2


def exact_run(rng, seed, width, bins=12, per_bin=8):
    """A run of independent samples of the free boson, with the disorder of this seed."""
    model = SpinFermionModel(L=8, beta=3, dtau=0.5, g=0.0, u=1e-9, r=2.0, disorder={"r": width, "seed": seed})
    levels, vectors = np.linalg.eigh(stiffness_matrix(model))
    omega = 2 * np.sin(np.pi * np.arange(4) / 6) / (model.dtau * model.c)
    noise = rng.normal(size=(bins, per_bin, 4, 64)) * np.sqrt(3 / (levels + omega[:, None] ** 2))
    chi = abs(np.fft.fft2((noise @ vectors.T).reshape(bins, per_bin, 4, 8, 8), norm="ortho")) ** 2
    stored = {}
    for index, part in enumerate(chi):
        arrays = {"susceptibility": ArraySum(part.sum(0), per_bin, ("omega", "qx", "qy"))}
        stored[Path(str(index))] = Bin(index * per_bin, per_bin, {"chi": part[:, 0, 0, 0]}, {}, arrays)
    specification = RunSpecification({"model": model.settings, "run": {"seed": 0}})
    return Run.in_memory(specification, {}, [StoredChain(Path(str(seed)), stored, frozenset(), {})])


@pytest.mark.slow
@pytest.mark.parametrize(("width", "per_bin"), [(0.8, 200), (0.8, 16)], ids=["mostly disorder", "mostly noise"])
def test_the_errors_of_an_average_equal_its_scatter_over_sets_of_realisations(width, per_bin):
    rng = np.random.default_rng(1)
    found = []
    for first in range(0, 1200, 10):
        average = Ensemble.over_disorder([exact_run(rng, first + index, width, per_bin=per_bin) for index in range(10)])
        exponents = [fit_exponent(average, name, **WINDOWS) for name in ("delta", "z_delta", "z")]
        found.append([(each.mean, each.error) for each in (average.observables["chi"], *exponents)])
    means, errors = np.array(found).transpose(2, 0, 1)
    ratios = means.std(axis=0, ddof=1) / np.sqrt((errors**2).mean(axis=0))
    print(ratios)
    assert_agrees((ratios, np.full(4, 1 / np.sqrt(2 * len(means)))), np.ones(4), max_error=0.07)


def test_the_pooled_noise_of_many_runs_is_their_own_and_takes_no_more_room():
    rng = np.random.default_rng(2)
    runs = [Blocks(rng.normal(size=(12, 400)), np.ones(12, int)) for _ in range(200)]
    centred = one_block_each(Blocks(run.sums - run.mean, run.counts) for run in runs)  # they have no spread at all
    _, errors = jackknife(np.asarray, centred)
    assert len(centred.noise.sums) == 64 and np.sqrt(np.mean(errors**2)) == pytest.approx(2400**-0.5, rel=0.02)


@pytest.mark.slow
def test_binder_curves_are_averaged_before_they_are_crossed(tmp_path):
    rng = np.random.default_rng(3)
    shifts = {size: 0.03 * rng.normal(size=8) for size in (8, 16)}
    for size, each in shifts.items():
        for seed, shift in enumerate(each):
            for r in (0.8, 0.9, 1.0, 1.1, 1.2):
                write_landau_run(
                    tmp_path / str(seed), rng, 2, size, r, 1 + shift, samples=4000, disorder={"r": 0.01, "seed": seed}
                )
    grid = np.linspace(0.85, 1.15, 301)
    curves = [
        [np.mean([landau_averages(size, r - 1 - shift)["binder"] for shift in each]) for r in grid]
        for size, each in shifts.items()
    ]
    found = fit_crossing(tmp_path)
    assert abs(found.r - grid[abs(np.subtract(*curves)).argmin()]) < found.error
    assert 0.012 < found.error < 0.05  # the spread of the shifts gives 0.03 · √(5/8) = 0.024
    analysis = analyze(tmp_path, run_figures=False)
    (shown,) = [crossings for label, crossings in analysis.campaign.crossings.items() if "seed" not in label]
    assert shown[0.5] == found and len(analysis.campaign.crossings) > 1
    assert len(analysis.figures) <= 4 and not any("seed" in name for name in analysis.figures)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("disorder")
    keys = ["model.L=4", "model.dtau=0.25", "model.beta=2", "run.warmup=20", "run.samples=48", "run.progress=false"]
    keys += [f"observables.{name}.every=2" for name in ("transport", "charge", "pairing")]
    assert main(["sample", "disorder", *keys, "scan.model.disorder.seed=[1,2,3]", f"run.dir={folder}"]) == 0
    return analyze(folder, settings=FitSettings(omega_window=(0.1, 14)), run_figures=False)


@pytest.mark.thorough
def test_an_average_gets_every_analysis_of_a_run(study):
    (entry,) = json.loads((study.folder / "disorder.json").read_text())["models"].values()
    each = [run.results() for run in study.runs]
    assert entry["exponents"]["delta"].keys() == each[0]["exponents"]["delta"].keys()
    assert entry["exponents"]["delta"]["mean"] == pytest.approx(
        fit_exponent(Ensemble.over_disorder(study.folder.parent), "delta", omega_window=(0.1, 14)).mean
    )
    assert entry["chi"]["realisations"] == 3 and entry["hot_spots"][0]["scattering_rate"]["error"] > 0
    for name in ("local_typical", "compressibility"):  # each realisation has its own
        assert entry[name]["mean"] == pytest.approx(np.mean([own[name]["mean"] for own in each]))
    for name in ("correlation_ratio", "resistivity", "pairing_uncorrelated", "f_sum_rule"):
        noise = np.linalg.norm([own[name]["error"] for own in each]) / 3
        assert entry[name]["error"] > 0.7 * noise
        assert entry[name]["mean"] == pytest.approx(np.mean([own[name]["mean"] for own in each]), abs=noise + 0.01)
    with h5py.File(study.folder / "disorder.h5") as file:
        (group,) = file.values()
        assert {"self_energy", "mode_participation", "local_distribution", "susceptibility"} <= set(group)


@pytest.mark.thorough
def test_figures_show_the_average_with_its_realisations_and_no_run_alone(study):
    tables = {exhibit.name: exhibit.csv.decode() for exhibit in study.campaign.section.exhibits}
    for name in ("scaling", "self_energy", "green_tau", "transport", "local_distribution", "localisation"):
        assert "realisation 3" in tables[f"average_{name}"] and "realisation 4" not in tables[f"average_{name}"]
    assert not any("seed" in name or name.startswith("exponents") for name in tables)
    assert not list(study.folder.parent.glob("seed*/analysis/figures/*"))
    assert "disorder.seed" not in study.text.split("\n\n", 2)[2].split("note:")[0].split("warning:")[0]


@pytest.mark.thorough
def test_the_self_energy_is_an_array_and_its_momenta_lie_in_the_zone(study):
    result = Result(study.runs[0].summary.run)
    mean, error, axes = result["self_energy"]
    assert mean.shape == result["green"].mean.shape and list(axes) == ["band", "fermion_omega", "kx", "ky"]
    spots = study.runs[0].hot_spots
    assert spots and all(-np.pi < part <= np.pi for spot in spots for part in spot.k)
    for spot in spots:
        band, i, j = spot.place
        assert np.exp(1j * np.array(spot.k)) == pytest.approx(np.exp(1j * np.array([axes["kx"][i], axes["ky"][j]])))
        assert mean[band, :4, i, j] == pytest.approx(spot.self_energy, abs=1e-5)
        assert error[band, :4, i, j] == pytest.approx(spot.self_energy_error, abs=1e-5)


def test_a_realisation_that_has_hardly_begun_is_named_and_costs_the_average_nothing(tmp_path):
    rng = np.random.default_rng(4)
    for seed, samples in enumerate((100, 100, 1)):
        write_landau_run(tmp_path / str(seed), rng, 2, 4, 1.0, 1.0, samples=samples, disorder={"r": 0.01, "seed": seed})
    campaign = analyze(tmp_path, run_figures=False).campaign
    (numbers,) = campaign.disorder_averages.values()
    assert numbers["chi"].realisations == 2 and "over 2 realisations" in campaign.section.methods
    assert any(f"leaves out {tmp_path / '2'}" in warning for warning in campaign.section.warnings)


@pytest.mark.thorough
def test_static_fields_carry_their_weights_and_survive_a_resume(tmp_path):
    keys = ["quick", "model.beta=0.4", "model.disorder.r=0.1", "sampler.bias=on", "run.warmup=20", "run.progress=false"]
    keys += ["observables=[order_parameter, local_susceptibility]", "observables.local_susceptibility.every=3"]
    for name, lengths in (("whole", [54]), ("broken", [7, 54])):
        for length in lengths:
            assert main(["sample", *keys, f"run.samples={length}", f"run.dir={tmp_path / name}"]) == 0
    whole, broken = (Result(tmp_path / name) for name in ("whole", "broken"))
    assert np.array_equal(whole["site_susceptibility"].mean, broken["site_susceptibility"].mean)
    assert np.ptp(whole.run.weights()[0]) > 0.1
    assert np.einsum("xyxy->xy", whole["site_susceptibility"].mean) == pytest.approx(
        whole["local_susceptibility"].mean, rel=1e-5
    )


@pytest.mark.slow
def test_a_search_averages_over_its_realisations(tmp_path):
    keys = ["scan.model.disorder.seed=[1,2,3]", "model.dtau=0.25", "run.until.r_at_target=10%", "run.progress=false"]
    assert main(["critical", "disorder", *keys, "--sizes", "4", "6", "--betas", "2", f"run.dir={tmp_path}"]) == 0
    (line,) = json.loads((tmp_path / "analysis/critical.json").read_text())["models"].values()
    each = [run.observables["r_at_target"].mean for run in Ensemble.each(tmp_path) if run.model.L == 6]
    r_c = line["temperatures"][0]["r_c"]
    assert r_c["mean"] == pytest.approx(np.mean(each)) and r_c["error"] >= 0.999 * np.std(each, ddof=1) / np.sqrt(3)
    assert "delta" in line["exponents"] and len({tuple(run.model.twist) for run in Ensemble.each(tmp_path)}) == 1
