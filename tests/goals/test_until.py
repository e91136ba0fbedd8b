"""Running until an error is small enough."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.analysis.synthetic import ar1
from tests.free_boson import FREE, scatter_over_error
from tests.helpers import assert_agrees, assert_differs, assert_same_samples
from tests.tuners.test_model_tuner import StopAt
from torch_sfm import Result, Run, SpinFermionModel, recorders, sample
from torch_sfm.cli import main
from torch_sfm.goals.goal import FEWEST_EFFECTIVE, Goal, next_check
from torch_sfm.launch.start import RecordedPool
from torch_sfm.monitor.status import run_status
from torch_sfm.recipe import load_recipe
from torch_sfm.statistics import gamma_method

KEYS = ["model.beta=0.4", "model.g=0", "observables=[order_parameter]", "run.warmup=30", "run.progress=false"]


def command(folder, *keys):
    return main(["sample", "quick", *KEYS, "run.tensorboard=false", f"run.dir={folder}", *keys])


@given(st.floats(0, 1e9))
def test_checks_are_few_but_never_far(samples):
    check = next_check(samples)
    assert samples <= check <= max(1.25 * samples + 1, 128) and next_check(check) == check


@pytest.mark.thorough
def test_the_rule_does_not_favour_an_error_that_is_small_by_chance():
    """A series with a slow mode, and a goal that a short stretch often seems to meet."""
    rng, goal = np.random.default_rng(0), Goal(absolute=0.12)
    ours, naive = [], []
    for _ in range(400):
        series = ar1(rng, 30, 12_000)
        length = next_check(0)
        while True:
            whole, half = gamma_method(series[:length]), gamma_method(series[: length // 2])
            if goal.excess(whole, half) <= 1 and whole.effective_samples >= FEWEST_EFFECTIVE:
                break
            length = next_check(length + 1)
        ours.append(whole)
        naive.append(next(each for end in range(8, 12_000, 32) if (each := gamma_method(series[:end])).error <= 0.12))
    for estimates, judge in (
        (ours, lambda found: assert_agrees(found, 1, max_error=0.04)),
        (naive, lambda found: assert_differs(found, 1)),
    ):
        judge(scatter_over_error([each.mean for each in estimates], [each.error for each in estimates], 0))


@pytest.mark.thorough
def test_a_run_stops_at_its_goal_resumes_alike_and_forecasts_its_time(tmp_path):
    assert command(tmp_path / "whole", "run.until.chi=3%", "run.until.correlation_ratio=0.05") == 0
    chi = Result(tmp_path / "whole")["chi"]
    assert 0.02 < chi.error / chi.mean <= 0.03 and chi.samples > 400  # the recipe's own run.samples gave way
    assert main(["status", str(tmp_path / "whole")]) == 0

    recipe = load_recipe("quick", [*KEYS, "run.until.chi=3%", "run.until.correlation_ratio=0.05"])
    writers = recorders(
        tmp_path / "broken", recipe=recipe.settings, until=recipe.run.until, tensorboard=False, progress=False
    )
    recipe.chain(StopAt(200), *writers, pool=RecordedPool(tmp_path / "broken", None)).run()
    status = run_status(tmp_path / "broken")
    assert status.state == "stopped" and 0 < status.seconds_left < math.inf
    assert chi.samples / 3 < status.planned < 3 * chi.samples
    for _ in range(2):  # the second time there is nothing left to do
        assert command(tmp_path / "broken", "run.until.chi=3%", "run.until.correlation_ratio=0.05") == 0
        assert_same_samples(tmp_path / "whole", tmp_path / "broken")


def test_no_goal_leaves_the_length_as_it_is():
    assert load_recipe("quick", ["run.until=null"]).run.samples == 400


def test_a_goal_that_is_missed_is_named(tmp_path, capsys):
    assert command(tmp_path, "run.until.chi=0.1%", "run.samples=140", "scan.model.r=[1, 2]") == 0
    captured = capsys.readouterr()
    assert "run.until is not met (chi is" in captured.err and captured.out.count("raise run.samples") == 2
    assert json.loads((tmp_path / "r=1/chain-000/status.json").read_text())["until"]["samples"] > 10_000
    assert Run(tmp_path / "r=2").samples == 140


def test_exponents_and_r_at_target_are_goals_in_python():
    keys = {"target.correlation_ratio": 0.75, "run.until": {"r_at_target": "8%", "delta": 0.05}}
    keys["observables"] = ["order_parameter", "susceptibility"]
    result = sample(SpinFermionModel(**FREE | {"beta": 0.8}), progress=False, overrides=keys)
    assert result["r_at_target"].error <= 0.08 * result["r_at_target"].mean
    assert result.exponents["delta"].error <= 0.05 and result.run.samples < 3000


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("run.until=2%", "name the number"),
        ("run.until.chi=0", "positive error"),
        ("run.until.chi=two%", "positive error"),
        ("run.until.binde=0.1", "did you mean binder"),
        ("run.until.pairing_d=1%", "needs observables.pairing"),
        ("run.until.susceptibility=1%", "unknown number"),
        ("run.until.barrier=1%", "needs sampler.bias"),
        ("run.until.r_at_target=1%", "needs a target"),
        ("run.until.z=1%", "needs observables.susceptibility"),
        ("run.until.delta=1% observables.susceptibility=on", "cannot be met on this lattice"),
    ],
)
def test_a_goal_that_cannot_work_is_refused_before_the_run(tmp_path, capsys, key, words):
    assert command(tmp_path, *key.split()) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "run.json").exists()
