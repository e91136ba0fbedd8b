import re
from dataclasses import replace

import pytest
import torch

from tests.helpers import BOSONS, Collect, sample
from torch_sfm import HMC, Chain, SpinFermionModel
from torch_sfm.analysis import summarize
from torch_sfm.analysis.estimates.checks import longest_streak
from torch_sfm.chain import ChainState
from torch_sfm.errors import NumericalError
from torch_sfm.fermions import SchurAction
from torch_sfm.recipe import load_recipe
from torch_sfm.samplers import Watchdog


def test_a_diverging_trajectory_is_rejected_and_many_stop_the_run():
    sampler, collect = HMC(harmonic=False), Collect()
    chain = Chain(SpinFermionModel(L=4, beta=0.5, u=1), [sampler, collect, Watchdog()], warmup=0)
    sampler.step_size, sampler.n_steps = 30.0, 4
    with pytest.raises(NumericalError, match="10 of the last 10 trajectories failed"):
        chain.run()
    assert collect.series("failed").sum() == 10 and chain.state.phi is collect.states[0].phi


def test_a_rare_failed_solve_is_counted_and_reported(tmp_path, monkeypatch):
    energy, calls = SchurAction.energy, []

    def fail_once(*arguments):
        calls.append(1)
        if len(calls) == 40:
            raise NumericalError("GMRES did not converge")
        return energy(*arguments)

    monkeypatch.setattr(SchurAction, "energy", fail_once)
    assert sample(tmp_path) == 0
    assert any("1 of 40 trajectories diverged" in warning for warning in summarize(tmp_path).warnings)


@pytest.mark.parametrize(("action", "solver"), [("filtered", "the filter"), ("schur", "GMRES")])
def test_a_solver_that_keeps_failing_stops_the_run_with_the_cure(tmp_path, capsys, action, solver):
    assert sample(tmp_path, f"sampler.action={{name: {action}, max_iterations: 1, tolerance: 1e-30}}") == 2
    error = capsys.readouterr().err
    assert f"{solver} did not converge" in error and "raise sampler.action.max_iterations" in error


@pytest.mark.parametrize("sampler", ["hmc", "nuts"])
@pytest.mark.parametrize(
    ("action", "limit"),
    [
        ("filtered", None),
        ("filtered", "fermions.actions.schur._WIDEST_ANGLE"),
        ("filtered", "fermions.krylov.LONGEST_BASIS"),
        ("schur", None),
        ("schur", "fermions.krylov.LONGEST_BASIS"),
    ],
)
def test_one_flavor_takes_the_safe_root_when_it_must_and_keeps_it(monkeypatch, sampler, action, limit):
    if limit:
        monkeypatch.setattr(f"torch_sfm.{limit}", -1 if "ANGLE" in limit else 2)
    settings = ["model.n_flavors=1", "run.warmup=3", "run.samples=1", f"sampler={sampler}", f"sampler.action={action}"]
    chain = load_recipe("quick", settings).chain().run()
    monkeypatch.undo()
    resumed = load_recipe("quick", settings).chain(samples=2)
    resumed.load_state_dict(chain.state_dict())
    for each in (chain, resumed.run()):
        assert each.sampler.action.state_dict()["hermitian"] == bool(limit) and not each.state.record["failed"]
        if limit:  # the fast root gives 0 too, if the few eigenvalues that it sees happen to be real
            assert each.state.record["spectrum_angle"] == 0


STIFF = ["model.L=4", "model.beta=1.6", "model.g=2", "model.r=2", "model.u=0.5", "model.c=2", "model.dtau=0.05"]
STIFF += ["model.bands.x.mu=-1", "model.bands.y.mu=-1"]


@pytest.mark.slow
def test_a_chain_with_a_stiff_action_does_not_stick():
    collect = Collect()
    load_recipe("bauer_o3", [*STIFF, *BOSONS]).chain(collect, warmup=150, samples=1500).run()
    assert longest_streak(collect.series("accepted")) < 12


@pytest.mark.parametrize("spread", [0, 0.5])
def test_the_random_step_frees_a_chain_from_a_field_where_the_full_step_fails(spread):
    model, collect = SpinFermionModel(L=4, beta=1.6, g=0, u=2), Collect()
    chain = Chain(model, [HMC(step_spread=spread), collect], warmup=0, samples=400)  # about one in 30 gets away
    chain.sampler.step_size = 1.2
    chain.state = ChainState(torch.full(model.field_shape, 2.0, dtype=torch.float64))
    assert chain.run() and collect.series("accepted").any() == bool(spread)


def test_a_streak_of_rejections_is_reported(tmp_path, monkeypatch):
    step = HMC.step

    def stuck_for_a_while(sampler, chain):
        state = step(sampler, chain)
        stuck = 30 <= chain.samples_done < 71
        return replace(state, phi=chain.state.phi, record=state.record | {"accepted": 0}) if stuck else state

    monkeypatch.setattr(HMC, "step", stuck_for_a_while)
    assert sample(tmp_path, "run.samples=120", *BOSONS) == 0
    assert any(re.search(r"rejected 4\d trajectories in a row", warning) for warning in summarize(tmp_path).warnings)
