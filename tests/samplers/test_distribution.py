"""Chains against closed forms and exact-determinant programs, each shown to catch a planted error.

test_every_sampler.py has the sharper test of each action. These follow a chain all the way to its summary.
"""

import numpy as np
import pytest

from tests.helpers import BOSONS, PLANTED, Collect, accepted_energy_changes, assert_agrees, assert_differs
from tests.reference import AVERAGES, DETQMC
from torch_sfm import HMC
from torch_sfm.analysis import summarize
from torch_sfm.fermions import SchurAction
from torch_sfm.io import recorders
from torch_sfm.recipe import load_recipe
from torch_sfm.samplers import NUTS, Metric
from torch_sfm.statistics import gamma_method, jackknife

NAMES = (
    "chi",
    "binder",
    "chi_omega1",
    "chi_q1",
    "phi2",
    "density_x",
    "density_y",
    "occupation_x_k11",
    "superfluid_density",
)
# The error times √samples that the default sampler has. A chain may have twice as much.
USUAL_ERRORS = {
    "one_flavor": dict(zip(NAMES, (1.9, 0.7, 0.55, 0.45, 0.12, 0.015, 0.016, 0.03, 0.03), strict=True)),
    "two_flavors": dict(zip(NAMES, (28, 0.3, 1.1, 0.6, 0.9, 0.014, 0.014, 0.05, 0.07), strict=True)),
    "four_flavors": dict(zip(NAMES, (5.1, 0.32, 0.25, 0.5, 0.2, 0.012, 0.012, 0.05, 0.1), strict=True)),
}
USUAL_ERRORS_OF_CHECKS = {"identity": 0.07, "identity_zero_mode": 1.4}
USUAL_ERRORS_FOR_DETQMC = [
    {"chi": 1.2, "binder": 0.8, "phi2": 0.1, "density": 0.02},
    {"chi": 1.2, "binder": 0.8, "phi2": 0.1, "density": 0.02},
    {"chi": 5.6, "binder": 0.3, "phi2": 0.22, "density": 0.07},
]


def twice(usual_errors, samples):
    return {name: 2 * error / samples**0.5 for name, error in usual_errors.items()}


def chain_of(recipe, model, samples, overrides=(), *more):
    settings = [f"model.{key}={value}" for key, value in model.items()]
    return load_recipe(recipe, [*settings, f"run.samples={samples}", *overrides]).chain(*more)


def summary_of(folder, recipe, model, samples, overrides=()):
    chain_of(recipe, model, samples, overrides, *recorders(folder, tensorboard=False, progress=False)).run()
    return summarize(folder)


def averages(summary):
    return summary.observables | {"occupation_x_k11": jackknife(lambda n: n[0, 1, 1], summary.blocks("occupation"))}


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


PERSISTENT = ["sampler.persistence=0.8", "tuners.step_size.target_acceptance=0.6"]
MEASURE_OFTEN = [f"observables.{name}.every=2" for name in ("identity", "green", "superfluid_density")]


@pytest.mark.parametrize(
    ("case", "recipe", "samples", "overrides", "slowness"),  # so many samples are worth one of the default sampler
    [
        pytest.param("two_flavors", "quick", 500, [], 1, marks=pytest.mark.thorough),
        *(slow(case, "quick", 1500, [], 1) for case in AVERAGES),
        *(slow(case, "quick", 1000, ["sampler.action=schur"], 1.5) for case in AVERAGES),
        slow("one_flavor", "quick", 1200, ["sampler.action.root=hermitian"], 1),
        slow("two_flavors", "quick", 1500, PERSISTENT, 6),
        slow("two_flavors", "quick", 1000, ["sampler.action=paper", "sampler.action.solver=gmres"], 3),
        slow("four_flavors", "quick", 600, ["sampler=nuts", "sampler.integrator=fourth_order"], 6),
        slow("two_flavors", "paper_algorithm", 800, ["run.warmup=200", *MEASURE_OFTEN], 10),
    ],
)
def test_chains_give_the_exact_averages(tmp_path, case, recipe, samples, overrides, slowness):
    model, expected = AVERAGES[case]
    summary = summary_of(tmp_path, recipe, model, samples, overrides)
    found, worth = averages(summary), samples / slowness
    assert_agrees(found, expected, max_error=twice(USUAL_ERRORS[case], worth))
    ones = dict.fromkeys(USUAL_ERRORS_OF_CHECKS, 1)
    assert_agrees(summary.checks, ones, max_error=twice(USUAL_ERRORS_OF_CHECKS, worth))
    (delta_h,) = summary.run.series("delta_h")
    assert_agrees(accepted_energy_changes(delta_h), 0, max_error=1.5 / samples**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["two_flavors", "four_flavors"])
def test_a_wrong_coupling_is_caught(tmp_path, case):
    model, expected = AVERAGES[case]
    stronger = model | {"g": PLANTED * model.get("g", 1)}
    assert_differs(averages(summary_of(tmp_path, "quick", stronger, 250)), expected)


@pytest.mark.slow
def test_a_wrong_heat_bath_breaks_the_creutz_equality(tmp_path, monkeypatch):
    heat_bath = SchurAction.overrelax

    def off_by_a_little(*arguments):
        pseudofermions, energy = heat_bath(*arguments)
        return pseudofermions, energy + np.log(PLANTED)

    monkeypatch.setattr(SchurAction, "overrelax", off_by_a_little)
    summary = summary_of(tmp_path, "quick", AVERAGES["one_flavor"][0], 500, BOSONS)
    assert_differs(summary.checks["exp_minus_delta_h"], 1)
    assert any("self-check failed: exp_minus_delta_h" in warning for warning in summary.warnings)


def averages_for_detqmc(folder, case, samples, slicing):
    model = {"L": 4, "slicing": slicing, **DETQMC[case][0]}
    only_densities = ["run.warmup=80", "observables.green.every=2", *BOSONS[::2]]
    summary = summary_of(folder, "bauer_o3", model, samples, only_densities)
    density = gamma_method((summary.run.series("density_x")[0] + summary.run.series("density_y")[0]) / 2)
    found = summary.observables | {"density": density}
    print(case, {name: str(found[name]) for name in DETQMC[case][1]})  # the figures of docs/conventions.md
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("case", "samples"), [(0, 4000), (1, 1500), (2, 1500)])
def test_exponential_slices_give_the_averages_of_a_determinant_code(tmp_path, case, samples):
    found, expected = averages_for_detqmc(tmp_path, case, samples, "exponential"), DETQMC[case][1]
    assert_agrees(found, expected, max_error=twice(USUAL_ERRORS_FOR_DETQMC[case], samples))
    for name in ("phi2", "density"):
        assert_differs(found[name], tuple(PLANTED * np.array(expected[name])))


@pytest.mark.slow
def test_linear_slices_do_not(tmp_path):
    assert_differs(averages_for_detqmc(tmp_path, 0, 200, "linear"), DETQMC[0][1])


def free_series(recipe, overrides, samples):
    """Return χ of a free boson over its closed form, and the changes of energy. `FREE_MEANS` has their true means."""
    collect = Collect()
    only_bosons = [
        f"observables.{name}=off" for name in load_recipe(recipe).settings["observables"] if name != "susceptibility"
    ]
    chain_of(
        recipe, {"L": 8, "beta": 0.5, "r": 0.7, "g": 0}, samples, ["run.warmup=60", *only_bosons, *overrides], collect
    ).run()
    omega, qx, qy = np.meshgrid(*(2 * np.pi * np.arange(n // 2 + 1) / n for n in (5, 8, 8)), indexing="ij")
    exact = 3 / (4 * np.sin(omega / 2) ** 2 / 0.09 + 4 * np.sin(qx / 2) ** 2 + 4 * np.sin(qy / 2) ** 2 + 0.7)
    ratios = collect.spectra("susceptibility") / exact
    # A single mode has a long tail, so each of these is a mean over two of the three axes.
    cuts = np.hstack([ratios.mean(axes) for axes in ((2, 3), (1, 3), (1, 2))])
    drift = accepted_energy_changes(collect.series("delta_h"))
    return {"cuts": cuts, "all modes": ratios.mean((1, 2, 3)), "drift": drift}


FREE_MEANS = {"cuts": 1, "all modes": 1, "drift": 0}
# These accept far from every trajectory, so that the accept step and the weights of NUTS matter.
PLAIN = ["sampler.harmonic=false", "sampler.integrator=leapfrog", "sampler.persistence=0.7"]
ROUGH_NUTS = ["sampler=nuts", *PLAIN[:2], "tuners.step_size.target_acceptance=0.5"]


@pytest.mark.parametrize(
    ("recipe", "overrides", "samples"),
    [("quick", PLAIN, 600), slow("quick", ROUGH_NUTS, 800), slow("paper_algorithm", [], 1500)],
    ids=["leapfrog", "nuts", "paper"],
)
def test_without_coupling_chi_has_its_closed_form(recipe, overrides, samples):
    found = free_series(recipe, overrides, samples)
    assert_agrees(found, FREE_MEANS, max_error={"cuts": 0.04, "all modes": 0.012, "drift": 0.07})
    assert_differs(found["all modes"], PLANTED)


@pytest.mark.slow
def test_nuts_that_ignores_the_weights_is_caught(monkeypatch):
    join = NUTS._join

    def unweighted(self, chain, tree, branch, *more, **options):
        return join(self, chain, tree, branch._replace(log_weight=tree.log_weight), *more, **options)

    monkeypatch.setattr(NUTS, "_join", unweighted)
    assert_differs(free_series("quick", ROUGH_NUTS, 150), FREE_MEANS)


def test_a_momentum_that_is_too_hot_is_caught(monkeypatch):
    draw = Metric.draw_momentum
    monkeypatch.setattr(Metric, "draw_momentum", lambda *arguments: PLANTED * draw(*arguments))
    assert_differs(free_series("quick", PLAIN, 300), FREE_MEANS)


def test_a_rejection_reverses_the_momentum():
    chain = chain_of("quick", {}, 3, ["run.warmup=0", "sampler.persistence=0.9999999", "sampler.harmonic=false"]).run()
    assert isinstance(chain.sampler, HMC)
    state = chain.sampler.trajectory(chain, 6.0, 3)
    assert not state.record["accepted"] and state.phi is chain.state.phi
    assert (state.momentum + chain.state.momentum).abs().max() < 0.01
