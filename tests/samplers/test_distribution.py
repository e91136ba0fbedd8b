"""Chains against closed forms and an exact-determinant program, each shown to catch a planted error."""

import json

import numpy as np
import pytest

from tests.dense import SKEWED_BANDS
from tests.helpers import BOSONS, Z_LIMIT, Collect, plant_error_in_trace, sample, z_score
from tests.reference import AVERAGES, DETQMC
from torch_sfm import HMC, Run
from torch_sfm.analysis import summarize
from torch_sfm.fermions import SchurAction
from torch_sfm.io import recorders
from torch_sfm.recipe import load_recipe
from torch_sfm.samplers import NUTS, Metric
from torch_sfm.statistics import gamma_method, jackknife

PAPER_ACTION = ["sampler.action=paper"]


def chain_of(recipe, model, samples, overrides=(), *more):
    settings = [f"model.{key}={value}" for key, value in model.items()]
    return load_recipe(recipe, [*settings, f"run.samples={samples}", *overrides]).chain(*more)


def reference_z_scores(folder, case, recipe, samples, overrides=()):
    model, expected = AVERAGES[case]
    chain_of(recipe, model, samples, overrides, *recorders(folder, tensorboard=False, progress=False)).run()
    summary = summarize(folder)
    found = {name: (e.mean, e.error) for name, e in summary.observables.items()}
    if "occupation" in Run(folder).array_names:
        found["occupation_x_k11"] = jackknife(lambda n: n[0, 1, 1], summary.blocks("occupation"))
    scores = {
        name: abs(found[name][0] - mean) / np.hypot(found[name][1], error)
        for name, (mean, error) in expected.items()
        if name in found
    }
    return scores | {name: abs(e.mean - 1) / e.error for name, e in summary.checks.items()}


@pytest.mark.parametrize(
    ("case", "recipe", "samples", "overrides"),
    [
        ("two_flavors", "quick", 700, []),
        pytest.param("four_flavors", "quick", 500, [], marks=pytest.mark.slow),
        ("one_flavor", "quick", 400, []),
        pytest.param("one_flavor", "quick", 3000, ["sampler.action.root=hermitian"], marks=pytest.mark.slow),
        pytest.param("four_flavors", "quick", 400, ["sampler=nuts"], marks=pytest.mark.slow),
        ("two_flavors", "quick", 400, ["sampler.action=schur"]),
        pytest.param(
            "two_flavors", "quick", 500, [*PAPER_ACTION, "sampler.action.solver=gmres"], marks=pytest.mark.slow
        ),
        *(
            pytest.param(case, recipe, samples, overrides, marks=pytest.mark.slow)
            for case in AVERAGES
            for recipe, samples, overrides in (
                ("quick", 6000, []),
                ("quick", 3000, ["sampler.action=schur"]),
                ("quick", 3000, ["sampler.persistence=0.8", "tuners.step_size.target_acceptance=0.6"]),
                ("quick", 1500, ["sampler=nuts", "sampler.integrator=fourth_order"]),
                ("paper_algorithm", 2000, []),
            )
            if (case, recipe) != ("one_flavor", "paper_algorithm")
        ),
    ],
)
def test_chains_give_the_exact_averages(tmp_path, case, recipe, samples, overrides):
    scores = reference_z_scores(tmp_path, case, recipe, samples, overrides)
    assert len(scores) >= 12 and max(scores.values()) < Z_LIMIT, scores


@pytest.mark.slow
def test_a_wrong_coupling_is_caught(tmp_path):
    assert max(reference_z_scores(tmp_path, "two_flavors", "quick", 300, ["model.g=0.93"]).values()) > Z_LIMIT


@pytest.mark.parametrize("case", [pytest.param(c, marks=[pytest.mark.slow] * (c != "two_flavors")) for c in AVERAGES])
def test_an_error_in_the_trace_is_caught(tmp_path, monkeypatch, case):
    plant_error_in_trace(monkeypatch, -1)  # as if it had been forgotten
    scores = reference_z_scores(tmp_path, case, "quick", 600, ["run.warmup=40", *BOSONS])
    assert max(score for name, score in scores.items() if name in AVERAGES[case][1]) > Z_LIMIT


def exact_and_pseudofermion_z_scores(folder, settings, samples, planted=()):
    found = []
    for action, more in (("exact", []), ("filtered", planted)):
        overrides = ["model.beta=1", "model.g=2", "model.u=0.5", "model.r=0.7", *settings, *more, *BOSONS[::2]]
        assert sample(folder / action, *overrides, f"sampler.action={action}", f"run.samples={samples}") == 0
        found.append(summarize(folder / action).observables)
    exact, ours = found
    return [abs(ours[name].mean - e.mean) / np.hypot(ours[name].error, e.error) for name, e in exact.items()]


MODELS = [
    ["model.n_components=1", "model.n_flavors=3"],
    ["model.n_components=2"],
    ["model.n_flavors=1", f"model.bands={json.dumps(SKEWED_BANDS)}"],
    ["model.slicing=exponential", "model.twist=[0.5, 0.25]", "model.disorder={g: 0.7, r: 0.3}"],
]


@pytest.mark.parametrize(("settings", "samples"), [pytest.param(m, 1000, marks=pytest.mark.slow) for m in MODELS])
def test_pseudofermions_agree_with_the_exact_determinant(tmp_path, settings, samples):
    assert max(exact_and_pseudofermion_z_scores(tmp_path, settings, samples)) < Z_LIMIT


@pytest.mark.slow
def test_a_disagreement_with_the_exact_determinant_is_caught(tmp_path):
    assert max(exact_and_pseudofermion_z_scores(tmp_path, MODELS[1], 50, ["model.g=1.6"])) > Z_LIMIT


def detqmc_z_scores(folder, case, samples, slicing):
    changes, expected = DETQMC[case]
    only_densities = ["run.warmup=80", "observables.green.every=2", *BOSONS[::2]]
    writers = recorders(folder, tensorboard=False, progress=False)
    chain_of("bauer_o3", {"L": 4, "slicing": slicing, **changes}, samples, only_densities, *writers).run()
    summary = summarize(folder)
    density = gamma_method((summary.run.series("density_x")[0] + summary.run.series("density_y")[0]) / 2)
    found = summary.observables | {"density": density}
    print(case, {name: f"{found[name].mean:.5g} ± {found[name].error:.2g}" for name in expected})
    return [
        abs(found[name].mean - mean) / np.hypot(found[name].error, error) for name, (mean, error) in expected.items()
    ]


@pytest.mark.parametrize(
    ("case", "samples"), [(2, 400), *(pytest.param(case, 4000, marks=pytest.mark.slow) for case in range(3))]
)
def test_exponential_slices_give_the_averages_of_a_determinant_code(tmp_path, case, samples):
    assert max(detqmc_z_scores(tmp_path, case, samples, "exponential")) < Z_LIMIT


def test_linear_slices_do_not(tmp_path):
    assert max(detqmc_z_scores(tmp_path, 0, 60, "linear")) > Z_LIMIT


def free_z_scores(recipe, overrides, samples):
    collect = Collect()
    only_bosons = [
        f"observables.{name}=off" for name in load_recipe(recipe).settings["observables"] if name != "susceptibility"
    ]
    chain_of(
        recipe, {"L": 4, "beta": 0.5, "r": 0.7, "g": 0}, samples, ["run.warmup=100", *only_bosons, *overrides], collect
    ).run()
    omega, qx, qy = np.meshgrid(*(2 * np.pi * np.arange(3) / n for n in (5, 4, 4)), indexing="ij")
    exact = 3 / (4 * np.sin(omega / 2) ** 2 / 0.09 + 4 * np.sin(qx / 2) ** 2 + 4 * np.sin(qy / 2) ** 2 + 0.7)
    ratios = (collect.spectra("susceptibility") / exact).reshape(samples, -1)
    return [z_score(series, 1) for series in (*ratios.T, ratios.mean(axis=1), np.exp(-collect.series("delta_h")))]


PLAIN = ["sampler.harmonic=false", "sampler.integrator=leapfrog", "sampler.persistence=0.7"]
ROUGH_NUTS = ["sampler=nuts", *PLAIN[:2], "tuners.step_size.target_acceptance=0.5"]


@pytest.mark.parametrize(
    ("recipe", "overrides"),
    [
        ("quick", PLAIN),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in (("quick", ROUGH_NUTS), ("paper_algorithm", []))),
    ],
)
def test_without_coupling_chi_has_its_closed_form(recipe, overrides):
    assert max(free_z_scores(recipe, overrides, 1200)) < Z_LIMIT


@pytest.mark.slow
def test_nuts_that_ignores_the_weights_is_caught(monkeypatch):
    join = NUTS._join

    def unweighted(self, chain, tree, branch, *more, **options):
        return join(self, chain, tree, branch._replace(log_weight=tree.log_weight), *more, **options)

    monkeypatch.setattr(NUTS, "_join", unweighted)
    assert max(free_z_scores("quick", ROUGH_NUTS, 600)) > Z_LIMIT


def test_a_momentum_that_is_too_hot_is_caught(monkeypatch):
    draw = Metric.draw_momentum
    monkeypatch.setattr(Metric, "draw_momentum", lambda *arguments: 1.03 * draw(*arguments))
    assert max(free_z_scores("quick", PLAIN, 500)) > Z_LIMIT


@pytest.mark.slow
def test_a_wrong_heat_bath_breaks_the_creutz_equality(tmp_path, monkeypatch):
    heat_bath = SchurAction.overrelax

    def off_by_a_little(*arguments):
        pseudofermions, energy = heat_bath(*arguments)
        return pseudofermions, energy + 0.15

    monkeypatch.setattr(SchurAction, "overrelax", off_by_a_little)
    assert reference_z_scores(tmp_path, "two_flavors", "quick", 300)["exp_minus_delta_h"] > Z_LIMIT
    assert any("self-check failed: exp_minus_delta_h" in warning for warning in summarize(tmp_path).warnings)


def test_a_rejection_reverses_the_momentum():
    chain = chain_of("quick", {}, 3, ["run.warmup=0", "sampler.persistence=0.9999999", "sampler.harmonic=false"]).run()
    assert isinstance(chain.sampler, HMC)
    state = chain.sampler.trajectory(chain, 6.0, 3)
    assert not state.record["accepted"] and state.phi is chain.state.phi
    assert (state.momentum + chain.state.momentum).abs().max() < 0.01
