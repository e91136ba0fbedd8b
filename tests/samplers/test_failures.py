import pytest

from tests.helpers import Collect, sample
from torch_sfm import HMC, Chain, SpinFermionModel
from torch_sfm.analysis import summarize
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


def test_a_solver_that_keeps_failing_stops_the_run_with_the_cure(tmp_path, capsys):
    assert sample(tmp_path, "sampler.action.max_iterations=1", "sampler.action.tolerance=1e-30") == 2
    error = capsys.readouterr().err
    assert "GMRES did not converge" in error and "raise sampler.action.max_iterations" in error


@pytest.mark.parametrize("sampler", ["hmc", "nuts"])
@pytest.mark.parametrize("limit", [None, "fermions.schur._WIDEST_ANGLE", "solvers.arnoldi.MOST_VECTORS"])
def test_one_flavor_takes_the_safe_root_when_it_must_and_keeps_it(monkeypatch, sampler, limit):
    if limit:
        monkeypatch.setattr(f"torch_sfm.{limit}", 2)
    settings = ["model.n_flavors=1", "run.warmup=3", "run.samples=1", f"sampler={sampler}"]
    chain = load_recipe("quick", settings).chain().run()
    monkeypatch.undo()
    resumed = load_recipe("quick", settings).chain(samples=2)
    resumed.load_state_dict(chain.state_dict())
    for record in (chain.state.record, resumed.run().state.record):
        assert (record["spectrum_angle"] == 0) == bool(limit) and not record["failed"]
