import pytest

from tests.helpers import Collect, sample
from torch_sfm import HMC, Chain, SpinFermionModel
from torch_sfm.analysis import summarize
from torch_sfm.errors import NumericalError
from torch_sfm.fermions import SchurAction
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
