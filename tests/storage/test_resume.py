import random
import signal
import time
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from tests.helpers import SAMPLE, TINY, assert_same_samples, latest_step, sample, start, wait_until
from torch_sfm import HMC, Chain, Run, SfmError, SpinFermionModel, recorders
from torch_sfm.observables import OrderParameter

LONGER = ["run.warmup=120", "run.samples=200", "run.tensorboard=true", "sampler.persistence=0.5"]


def tensorboard_points(folder):
    events = EventAccumulator(str(Path(folder) / "tensorboard/chain-000"), size_guidance={"tensors": 0})
    events.Reload()
    return {
        tag: [(e.step, e.tensor_proto.SerializeToString()) for e in events.Tensors(tag)]
        for tag in events.Tags()["tensors"]
    }


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert sample(folder, *LONGER) == 0
    return folder


@pytest.mark.thorough
def test_tensorboard_has_the_curves_and_figures(unbroken):
    points = tensorboard_points(unbroken)
    assert [step for step, _ in points["sampler/acceptance"]] == list(range(1, 321))
    wanted = "sampler/esjd sampler/delta_h tuning/step_size tuning/trajectory_length sampler/solver_iterations"
    wanted += " tau_int/chi sampler/effective_samples metric/map"
    assert {*wanted.split(), *(f"inverse_chi/{name}" for name in ("against_omega", "against_q", "map"))} <= set(points)


@pytest.mark.thorough
def test_signals_and_kills_change_nothing(unbroken, tmp_path):
    folder, log = tmp_path / "run", tmp_path / "log"
    command = [*SAMPLE, *TINY, *LONGER, f"run.dir={folder}", "run.checkpoint_every=0.2"]
    for step, number in ((8, signal.SIGINT), (50, signal.SIGKILL), (125, signal.SIGTERM), (170, signal.SIGKILL)):
        process = start(command, log)
        wait_until(lambda: latest_step(folder) >= step)  # noqa: B023
        time.sleep(0.1)  # past the checkpoint
        process.send_signal(number)
        assert process.wait() == (-9 if number == signal.SIGKILL else 0)
        assert latest_step(folder) < 320
    assert sample(folder, *LONGER) == 0
    assert_same_samples(folder, unbroken)
    assert tensorboard_points(folder) == tensorboard_points(unbroken)
    assert len(list(folder.glob("chain-000/checkpoints/*"))) == 2
    assert "Traceback" not in log.read_text() and "Stopped: received SIGINT" in log.read_text()


@pytest.mark.slow
def test_fifty_random_kills_change_nothing(tmp_path):
    """With a checkpoint after every trajectory, many of them fall inside a write."""
    settings, rng = ["run.warmup=150", "run.samples=600", "run.tensorboard=true"], random.Random(0)
    folder = tmp_path / "killed"
    for _ in range(50):
        goal = latest_step(folder) + rng.randint(3, 8)  # in steps, so that a machine of any speed gets as far
        process = start([*SAMPLE, *TINY, *settings, f"run.dir={folder}", "run.checkpoint_every=0"], tmp_path / "log")
        wait_until(lambda: latest_step(folder) > goal)  # noqa: B023
        time.sleep(rng.uniform(0, 0.03))
        process.kill()
        assert process.wait() == -9
    assert 150 < latest_step(folder) < 750
    assert sample(folder, *settings) == sample(tmp_path / "whole", *settings) == 0
    assert_same_samples(folder, tmp_path / "whole")
    assert tensorboard_points(folder) == tensorboard_points(tmp_path / "whole")


@pytest.mark.slow
def test_more_samples_extend_a_run(unbroken, tmp_path):
    for samples in (0, 37, 200, 200):
        assert sample(tmp_path, *LONGER, "run.tensorboard=false", f"run.samples={samples}") == 0
    assert_same_samples(tmp_path, unbroken)


def test_a_resume_with_other_settings_is_refused_by_key(tmp_path, capsys):
    assert sample(tmp_path, "run.samples=4") == 0
    changes = ["model.r=1.3", "run.seed=5", "sampler.integrator=leapfrog", "observables.susceptibility=off"]
    assert sample(tmp_path, *changes) == 2
    error = capsys.readouterr().err
    assert "model.r was 1.26, is 1.3" in error and all(change.split("=")[0] in error for change in changes)
    assert Run(tmp_path).samples == 4


def test_a_chain_made_in_python_resumes_too(tmp_path):
    def run(r, samples):
        callbacks = [HMC(), OrderParameter(), *recorders(tmp_path, tensorboard=False)]
        return Chain(SpinFermionModel(L=4, beta=0.5, r=r), callbacks, warmup=5, samples=samples).run()

    run(1.0, 6)
    with pytest.raises(SfmError, match=r"model\.r was"):
        run(2.0, 6)
    assert run(1.0, 9).step == 14 and Run(tmp_path).samples == 9
