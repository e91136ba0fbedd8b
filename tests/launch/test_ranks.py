"""Real torchrun jobs, on loopback."""

import json
import signal
import socket

import numpy as np
import psutil
import pytest
import torch

from tests.helpers import BOSONS, TINY, assert_same_samples, latest_step, sample, start, torchrun, wait_until
from torch_sfm import Run
from torch_sfm.cli import main
from torch_sfm.storage.checkpoints import newest_checkpoint
from torch_sfm.storage.folder import chain_folders

SETTINGS = [*TINY, *BOSONS, "run.warmup=100", "run.samples=300", "run.tensorboard=false", "run.checkpoint_every=0.1"]


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@pytest.fixture
def launch(tmp_path):
    launchers = []

    def go(folder, *overrides, flags=(), ranks=2, port=None):
        where = ["--master-addr=127.0.0.1", f"--master-port={port or free_port()}", f"--nproc-per-node={ranks}"]
        launchers.append(
            start([*torchrun(*where, *flags), *SETTINGS, f"run.dir={folder}", *overrides], tmp_path / "log")
        )
        return launchers[-1]

    yield go
    for launcher in launchers:
        launcher.kill()


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    where = ["--master-addr=127.0.0.1", f"--master-port={free_port()}", "--nproc-per-node=2"]
    command = [*torchrun(*where), *SETTINGS, f"run.dir={folder / 'run'}", "run.progress=true"]
    assert start(command, folder / "log").wait(180) == 0
    return folder / "run"


def workers(launcher):
    return psutil.Process(launcher.pid).children()


@pytest.mark.thorough
def test_ranks_share_their_tuning_and_one_display(two_ranks):
    run, log = Run(two_ranks), (two_ranks.parent / "log").read_text()
    assert (run.chains, run.samples) == (2, 600) and not np.any(np.equal(*run.series("chi")))
    tuning = [newest_checkpoint(folder, "cpu")["callbacks"]["hmc"] for folder in chain_folders(two_ranks)]
    for each in tuning:  # a rank fits its polynomials to its own fields
        del each["action"]["polynomials"], each["action"]["mishaps"]
    torch.testing.assert_close(*tuning, rtol=0, atol=0)
    assert log.count("600 samples in 2 chains") == log.count("Kernel:") == log.count("| 0/100 ") == 1
    assert json.loads((two_ranks / "analysis/summary.json").read_text())["observables"]["phi2"]["r_hat"] < 1.1


@pytest.mark.slow
def test_two_nodes_give_what_one_does(two_ranks, launch, tmp_path):
    port = free_port()
    nodes = [launch(tmp_path / "run", flags=["--nnodes=2", f"--node-rank={i}"], ranks=1, port=port) for i in (0, 1)]
    assert [node.wait(180) for node in nodes] == [0, 0]
    assert_same_samples(tmp_path / "run", two_ranks)


@pytest.mark.slow
def test_a_rank_killed_in_the_warm_up_restarts_from_the_checkpoints(two_ranks, launch, tmp_path):
    launcher = launch(tmp_path / "run", flags=["--max-restarts=1"])
    wait_until(lambda: latest_step(tmp_path / "run", 1) > 10)
    workers(launcher)[1].kill()
    assert latest_step(tmp_path / "run", 1) < 100 and launcher.wait(180) == 0
    assert_same_samples(tmp_path / "run", two_ranks)


@pytest.mark.slow
def test_workers_stop_when_their_launcher_is_killed(two_ranks, launch, tmp_path):
    launcher = launch(tmp_path / "run", "run.samples=1e6")
    wait_until(lambda: latest_step(tmp_path / "run", 1) > 100)
    orphans = workers(launcher)
    launcher.kill()
    wait_until(lambda: all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in orphans), 30)
    assert len(orphans) == 2 and "Traceback" not in (tmp_path / "log").read_text()


@pytest.mark.slow
def test_a_run_resumes_with_more_and_with_fewer_ranks(launch, tmp_path):
    folder = tmp_path / "run"
    assert sample(folder, *SETTINGS[1:], "run.samples=20") == 0
    first = Run(folder).series("chi")[0]
    assert launch(folder, "run.samples=30").wait(180) == 0
    assert sample(folder, *SETTINGS[1:], "run.samples=50") == 0
    series = Run(folder).series("chi")
    assert list(map(len, series)) == [50, 30] and np.array_equal(series[0][:20], first)
    assert main(["status", str(folder)]) == 0


@pytest.mark.slow
def test_a_mistake_is_printed_once(launch, tmp_path):
    assert launch(tmp_path / "run", "model.bta=3").wait(180) != 0
    assert (tmp_path / "log").read_text().count("torch-sfm: error: unknown key model.bta: did you mean beta?") == 1


@pytest.mark.slow
def test_a_scan_stopped_by_sigusr1_is_finished_by_the_same_command(launch, tmp_path, capsys):
    folder, scan = tmp_path / "scan", ["scan.model.L=[4, 6]", "scan.model.r=[1.2, 1.4]"]
    launcher = launch(folder, *scan, flags=["--signals-to-handle=SIGTERM,SIGINT,SIGUSR1"])
    wait_until(lambda: latest_step(folder / "L=6_r=1.4") > 0)
    for worker in workers(launcher):
        worker.send_signal(signal.SIGUSR1)
    assert launcher.wait(60) == 0 and main(["status", str(folder)]) == 1
    assert capsys.readouterr().out.count("not started") == 2
    assert launch(folder, *scan).wait(180) == 0 and main(["status", str(folder)]) == 0
    assert sample(tmp_path / "alone", *SETTINGS[1:], "model.L=6", "model.r=1.4") == 0
    assert_same_samples(folder / "L=6_r=1.4", tmp_path / "alone")
    assert main(["analyze", str(folder), "--no-run-figures"]) == 0 and "4 runs together" in capsys.readouterr().out
