"""Tuning r and μ in the warm-up."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.free_boson import FREE, exact_r, scatter_over_error
from tests.helpers import PLANTED, assert_agrees, assert_differs, assert_same_samples
from tests.helpers import sample as sample_command
from tests.model.own_models import ExtraMass, OddBand
from tests.storage.test_resume import tensorboard_points
from torch_sfm import HMC, Callback, Chain, Run, SfmError, SpinFermionModel, recorders, sample
from torch_sfm.analysis import Ensemble, analyze
from torch_sfm.analysis.estimates.grouping import group
from torch_sfm.chain.rounds import round_ends
from torch_sfm.cli import main
from torch_sfm.observables import Green, OrderParameter
from torch_sfm.recipe import load_recipe
from torch_sfm.statistics import gamma_method
from torch_sfm.theory.filling import Filling, shift_mu
from torch_sfm.theory.order_potential import mean_field_potential
from torch_sfm.tuners import ModelTuner
from torch_sfm.tuners import model as model_tuner

RATIO = {"target.correlation_ratio": 0.75}
ONLY_ORDER = {"observables": ["order_parameter"]}
BOTH = ["target.correlation_ratio=0.75", "target.density=1.8", "observables.superfluid_density=off"]


def tuned(model, warmup=100, samples=0, **keys):
    return sample(model, warmup=warmup, samples=samples, progress=False, overrides=keys)


def density(run):
    return gamma_method(run.series("density_x")[0] + run.series("density_y")[0])


@given(st.integers(0, 5000))
def test_rounds_rise_and_end_with_the_warm_up(warmup):
    ends = round_ends(warmup)
    assert ends == sorted(set(ends)) and ends[-1:] == [warmup][:warmup] and len(ends) <= 20


@given(st.floats(0.05, 3.9), st.sampled_from(["linear", "exponential"]))
def test_the_free_mu_gives_the_density_that_the_green_function_has(wanted, slicing):
    model = SpinFermionModel(L=4, beta=2, slicing=slicing, twist=[0.5, 0.25])
    filled = model.replace(bands=shift_mu(model, Filling(model).shifts_for(wanted)))
    assert sum(Green.free_values(filled).values()) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("start", [0.02, 20.0])
def test_a_free_boson_is_tuned_from_far_away(start):
    result = tuned(SpinFermionModel(**FREE, r=start), **RATIO, **ONLY_ORDER)
    assert result.run.model.r == pytest.approx(exact_r(0.75), rel=0.25)
    assert result.run.recipe["model"]["r"] == start


def test_with_no_r_the_start_is_one_loop_and_mu_may_be_left_out():
    bands = "model.bands={x: {hoppings: [[1, 0, 1]]}, y: {hoppings: [[0, 1, 1]]}}"
    model = ["model={L: 4, beta: 0.4, g: 0}", bands, "target.correlation_ratio=0.6", "target.density=[0.8, 1.1]"]
    chain = load_recipe("quick", model).chain()
    chain.stop("only the start is wanted")
    assert chain.run().model.r == pytest.approx(exact_r(0.6), abs=1e-5)
    assert Filling(chain.model).densities() == pytest.approx([0.8, 1.1], abs=1e-5)


@pytest.mark.slow
def test_a_users_term_is_tuned_with_its_own_slope():
    result = tuned(ExtraMass(mass=0.3, **FREE), samples=600, **RATIO, **ONLY_ORDER)
    assert_agrees(result["r_at_target"], exact_r(0.75) - 0.3, max_error=0.1)


@pytest.mark.parametrize("target", [1.6, [0.7, 1.1]], ids=["sum", "pair"])
def test_the_density_is_met_where_the_free_mu_misses_it(target):
    model = SpinFermionModel(L=4, beta=2, bands="v1", r=0.8, g=1.2, twist=[0.5, 0.25])
    keys = {"target.density": target, "observables": ["order_parameter", "green"], "observables.green.every": 1}
    result = tuned(model, warmup=200, samples=150, **keys)
    found = [result["density_x"], result["density_y"]] if isinstance(target, list) else [density(result.run)]
    for each, wanted in zip(found, np.atleast_1d(target), strict=True):
        assert_agrees(each, (wanted, each.error), max_error=0.014)  # the warm-up has as much noise as these samples
    total = density(result.run)  # 5% of one band alone is only three of its errors
    assert_differs(total, (PLANTED * np.sum(target), total.error))
    assert abs(sum(result.summary.baselines.values()) - np.sum(target)) > 0.02
    x, y = result.run.model.band_pair
    assert isinstance(target, list) or x.mu - y.mu == pytest.approx(-0.94)


class StopAt(Callback):
    def __init__(self, step):
        self.step = step

    def on_warmup_step(self, chain):
        if chain.step == self.step:
            chain.stop("test")

    on_sample = on_warmup_step


def test_one_round_of_small_order_and_noisy_forces_does_not_throw_r(monkeypatch):
    """The orders and forces are scripted. Those of the first three rounds are right, and the fourth's are far off."""

    def chi_of(chain):
        return [2, 4, 6, 10][chain.step % 4] / (1 if chain.step <= 12 else 20)

    def force(chain, generator):
        potential = mean_field_potential(chain.model)
        order = np.sqrt(chi_of(chain) / potential.extent)
        sums = potential.excess_force(order, 0)
        sums[0] = (chain.step > 12) * 0.5 * potential.extent * sums[1]  # as if r were larger by 0.5
        return sums

    def r_after(step):
        callbacks = [HMC(), ModelTuner(0.75), OrderParameter(), StopAt(step)]
        return Chain(SpinFermionModel(L=4, beta=0.8), callbacks, warmup=134, samples=0).run().model.r

    monkeypatch.setattr(model_tuner, "force_on_order", force)
    monkeypatch.setattr(model_tuner, "slow_quantities", lambda model, phi: {"chi": 4.0, "chi_q1": 1.0})
    monkeypatch.setattr(model_tuner, "_peak_elsewhere", lambda model, phi: 1.0)
    assert round_ends(134)[2:4] == [12, 16]
    assert r_after(17) == pytest.approx(r_after(13), abs=0.1)
    monkeypatch.setattr(model_tuner, "_FEWEST_ROUNDS_OF_FORCES", 1)
    assert r_after(17) < r_after(13) - 0.2


def test_targets_and_a_bias_resume_bit_for_bit_and_show_their_curves(tmp_path):
    keys = [*BOTH, "sampler.bias=on", "model.beta=0.8", "model.disorder.g=0.1", "run.warmup=40", "run.samples=22"]
    recipe = load_recipe("quick", keys)
    for name, stops in (("whole", []), ("broken", [2, 15, 39, 40, 47])):
        for step in [*stops, None]:
            writers = recorders(tmp_path / name, progress=False, tensorboard=False)
            stop = StopAt(step)
            stop.order = 1
            recipe.chain(stop, *writers).run()
    assert_same_samples(tmp_path / "whole", tmp_path / "broken")
    assert Run(tmp_path / "whole").model.settings == Run(tmp_path / "broken").model.settings
    assert sample_command(tmp_path / "shown", *BOTH, "run.warmup=10", "run.samples=0", "run.tensorboard=true") == 0
    curves = {f"tuning/{name}" for name in ("r", "mu_x", "mu_y", "density", "correlation_ratio")}
    assert curves <= set(tensorboard_points(tmp_path / "shown"))


def test_runs_with_one_target_density_are_one_model(tmp_path):
    keys = [
        "target.density=1.8",
        "observables=[order_parameter, green]",
        "scan.model.r=[1.5, 2]",
        "scan.run.seed=[0, 1]",
    ]
    assert sample_command(tmp_path, *keys) == 0
    assert len({str(Run(folder).model.bands) for folder in tmp_path.glob("r=*")}) == 4
    ensembles = Ensemble.each(tmp_path)
    assert [each.runs[0].chains for each in ensembles] == [2, 2]
    assert list(group(ensembles, "r")) == ["v1, L = 4, β = 0.8, density = 1.8"]
    assert Ensemble.reweighted(tmp_path, 1.52).observables["chi"].error > 0


@pytest.mark.slow
def test_a_scan_at_a_target_gives_limits_and_averages_of_r_at_target(tmp_path):
    keys = ["target.correlation_ratio=0.75", "model.g=0", "model.disorder.r=0.05", "observables=[order_parameter]"]
    scan = ["scan.model.dtau=[0.1, 0.2]", "scan.model.disorder.seed=[1, 2]", "run.warmup=60", "run.samples=100"]
    assert sample_command(tmp_path, *keys, *scan) == 0
    campaign = analyze(tmp_path, run_figures=False).campaign
    for found, count in (
        (campaign.time_step_limits, 3),
        (campaign.disorder_averages, 2),
    ):  # the average has a limit too
        assert len(found) == count
        for numbers in found.values():
            assert_agrees((numbers["r_at_target"].mean, numbers["r_at_target"].error), exact_r(0.75), max_error=0.4)
    assert len(json.loads((tmp_path / "analysis/critical.json").read_text())["models"]) == 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (["target.density=5"], "target.density is 5, which no μ can give"),
        (["target.density=[1, 2.5]"], "each band"),
        (["target.density=high"], "give the sum"),
        (["target.correlation_ratio=1"], "between 0"),
        (["target.ratio=0.7"], "choose from correlation_ratio"),
        (["target.density=1.8", "observables.green=off"], "needs observables.green"),
        (["target=0.7"], "must hold keys"),
        (["target.correlation_ratio=0.7", "run.warmup=0"], "run.warmup of 10"),
        (["target.correlation_ratio=0.7", "observables.order_parameter=off"], "order_parameter"),
    ],
)
def test_a_target_that_cannot_work_is_refused(tmp_path, capsys, keys, words):
    assert sample_command(tmp_path, *keys) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "run.json").exists()


def test_bands_that_ignore_mu_are_refused():
    class FixedBands(OddBand):
        def band_energies(self):
            return SpinFermionModel(L=self.L).band_energies()

    with pytest.raises(SfmError, match="do not follow it"):
        tuned(FixedBands(L=4, beta=0.4), **{"target.density": 1.8})


def test_bands_prints_the_filling_and_the_mu_for_another(capsys):
    assert main(["bands", "quick"]) == main(["bands", "quick", "--density", "0.8", "0.9"]) == 0
    first, second = (line for line in capsys.readouterr().out.splitlines() if "free filling" in line)
    assert f"{sum(Green.free_values(SpinFermionModel(L=4, beta=2, bands='v1')).values()):.4f}" in first
    assert "0.8000 + 0.9000" in second


SMALL = {"L": 6, "beta": 4, "bands": "v1", "slicing": "exponential", "dtau": 0.2, "twist": [0.5, 0.25]}


@pytest.mark.slow
def test_from_above_and_below_the_tuned_r_is_that_of_a_plain_scan():
    values = np.array([1.3, 1.4, 1.5, 1.6])
    scan = [tuned(SpinFermionModel(**SMALL, r=r), samples=4000, **ONLY_ORDER) for r in values]
    ratios, errors = np.array([(each["correlation_ratio"].mean, each["correlation_ratio"].error) for each in scan]).T
    fit, covariance = np.polyfit(values, ratios, 2, w=1 / errors, cov="unscaled")
    root = min(np.roots(fit - [0, 0, 0.75]).real, key=lambda root: abs(root - values.mean()))
    powers = root ** np.arange(2, -1, -1)
    plain = root, np.sqrt(powers @ covariance @ powers) / abs(np.polyval(np.polyder(fit), root))
    for factor in (0.6, 1.4):
        found = tuned(SpinFermionModel(**SMALL, r=factor * root), 300, 6000, **RATIO, **ONLY_ORDER)["r_at_target"]
        print(f"from {factor * root:.2f}: {found}, and the scan gives {plain[0]:.4f} ± {plain[1]:.4f}")
        assert_agrees(found, plain, max_error=0.02)
        assert_differs(found, (PLANTED * plain[0], plain[1]))


@pytest.mark.slow
def test_over_twenty_seeds_the_scatter_of_r_at_target_is_its_error():
    keys = {"target.density": 1.8, "observables": ["order_parameter", "green"], **RATIO}
    results = [tuned(SpinFermionModel(**SMALL), 200, 600, **keys, **{"run.seed": seed}) for seed in range(20)]
    means, errors = np.array([(each["r_at_target"].mean, each["r_at_target"].error) for each in results]).T
    densities = np.array([density(each.run).mean for each in results])
    print(
        f"scatter {means.std(ddof=1):.4f}, rms error {np.sqrt(np.mean(errors**2)):.4f}, densities {densities.round(4)}"
    )
    assert_agrees(scatter_over_error(means, errors, means.mean()), 1, max_error=0.16)
    assert np.sqrt(np.mean((densities - 1.8) ** 2)) < 0.005
