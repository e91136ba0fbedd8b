"""Launchers, limits and file systems as clusters have them."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
import torch

from tests.helpers import BOSONS, SAMPLE, TINY, latest_step, sample, start, torchrun, wait_until
from tests.launch.test_ranks import free_port
from torch_sfm import HMC, Run, SfmError
from torch_sfm.cli.output import explain
from torch_sfm.launch import launchers, machine
from torch_sfm.launch.launchers import Place, find_place
from torch_sfm.launch.ranks import Ranks, _waiting_for
from torch_sfm.launch.resources import check_memory, memory_needed, threads_for
from torch_sfm.recipe import load_recipe

QUIET = [*TINY, *BOSONS, "run.tensorboard=false"]
BATCH = {"SLURM_PROCID": 0, "SLURM_NTASKS": 7, "SLURMD_NODENAME": "node"}
STEP = {"SLURM_STEP_ID": 0, "SLURM_PROCID": 5, "SLURM_LOCALID": 1, "SLURM_NODEID": 2}
PTY = BATCH | {"SLURM_STEP_ID": 0, "SLURM_PTY_PORT": 4000}
MPI = {"OMPI_COMM_WORLD_RANK": 2, "OMPI_COMM_WORLD_SIZE": 4}


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        (BATCH, Place()),
        (BATCH | {"SLURM_STEP_ID": 0xFFFFFFFA}, Place()),
        (BATCH | STEP | {"SLURM_STEP_TASKS_PER_NODE": "2(x2),3"}, Place(5, 7, 1, 3)),
        (BATCH | MPI, Place(2, 4, 2, 4)),
        ({"PMI_RANK": 5, "PMI_SIZE": 8, "PMI_LOCAL_SIZE": 4}, Place(5, 8, 1, 4)),
        (BATCH | STEP | {"PMI_RANK": 5, "PMI_SIZE": 7, "SLURM_STEP_TASKS_PER_NODE": "2(x2),3"}, Place(5, 7, 1, 3)),
        (PTY, Place()),
        (PTY | {"PMI_RANK": 0, "PMI_SIZE": 7}, Place()),
        (PTY | MPI, Place(2, 4, 2, 4)),
        (PTY | {"SLURM_TASK_PID": "ours"}, Place(0, 7, 0, 7)),  # an srun that was typed into that shell
    ],
)
def test_a_process_finds_its_place(monkeypatch, variables, place):
    monkeypatch.setattr(
        launchers.os,
        "environ",
        {name: str(value).replace("ours", str(os.getpid())) for name, value in variables.items()},
    )
    assert find_place() == place


def test_several_ranks_with_no_address_get_a_message(monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert sample(tmp_path) == 2 and "MASTER_ADDR" in capsys.readouterr().err


@pytest.mark.slow
def test_ranks_of_mpirun_meet_in_the_runs_folder(tmp_path):
    command, environment = [*SAMPLE, *QUIET, f"run.dir={tmp_path / 'run'}"], os.environ | {"OMPI_COMM_WORLD_SIZE": "2"}
    ranks = [start(command, tmp_path / "log", env=environment | {"OMPI_COMM_WORLD_RANK": rank}) for rank in "01"]
    assert [rank.wait(120) for rank in ranks] == [0, 0]
    assert (tmp_path / "log").read_text().count("80 samples in 2 chains") == 1


@pytest.mark.slow
def test_the_job_ends_cleanly_when_node_zero_has_long_left(tmp_path):
    """Started without torchrun, rank 0 hosts the store itself, which then ends at once and not after 300 seconds."""
    job = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    command = [*SAMPLE, *QUIET, f"run.dir={tmp_path / 'run'}"]
    first, second = (
        start([*command, f"run.samples={samples}"], tmp_path / "log", env=os.environ | job | {"RANK": rank})
        for rank, samples in (("0", 4), ("1", 400))
    )
    wait_until(lambda: (tmp_path / "run/chain-001/samples/bin-0001.h5").exists())
    second.send_signal(signal.SIGSTOP)
    assert first.wait(120) == 0
    second.send_signal(signal.SIGCONT)
    assert second.wait(120) == 0 and "404 samples in 2 chains" in (tmp_path / "log").read_text()


@pytest.mark.slow
def test_the_time_limit_is_the_jobs_and_a_hangup_can_be_survived(tmp_path):
    flags = "--standalone", "--max-restarts=1", "--signals-to-handle=SIGTERM,SIGINT"
    settings = [f"run.dir={tmp_path}", "run.samples=1e6", "run.max_time=40", "run.checkpoint_every=0.1"]
    began, launcher = time.monotonic(), start(["nohup", *torchrun(*flags), *QUIET, *settings], tmp_path / "log")
    wait_until(lambda: latest_step(tmp_path) > 0)
    (worker,) = psutil.Process(launcher.pid).children()
    for process in (launcher, worker):
        process.send_signal(signal.SIGHUP)
    step = latest_step(tmp_path)
    wait_until(lambda: latest_step(tmp_path) > step + 100)
    worker.kill()
    assert launcher.wait(120) == 0 and "run.max_time is used up" in (tmp_path / "log").read_text()
    assert time.monotonic() - began < 45  # a new clock at the restart would give over 50


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    def make(membership, files):
        (tmp_path / "cgroup").write_text(membership)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(32), raising=False)
    return make


def test_the_memory_limit_is_the_memory_controllers(control_groups):
    limits = {"memory/job/memory.limit_in_bytes": "2000", "memory/other/memory.limit_in_bytes": "1000"}
    control_groups("5:cpuset:/other\n4:memory:/job/step\n", limits)
    assert machine.free_memory() == 2000


@pytest.mark.parametrize(
    ("membership", "files", "ranks", "cores"),
    [
        ("0::/\n", {"cpu.max": "max 100000"}, 16, 2),
        ("0::/job\n", {"job/cpu.max": "450000 100000"}, 2, 2),
        (
            "3:cpu,cpuacct:/\n",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
            1,
        ),
    ],
)
def test_the_cores_are_divided(control_groups, membership, files, ranks, cores):
    control_groups(membership, files)
    assert machine.cores_per_rank(ranks) == cores


@pytest.mark.parametrize(
    ("variables", "launchers_own", "count", "threads"),
    [
        ({"TORCHELASTIC_RUN_ID": 1, "OMP_NUM_THREADS": 1}, {}, 2, 16),
        ({"TORCHELASTIC_RUN_ID": 1, "OMP_NUM_THREADS": 1}, {"OMP_NUM_THREADS": "1"}, 2, 1),
        (MPI | {"SLURM_CPUS_PER_TASK": 8}, {}, 8, 1),
        (MPI | {"SLURM_CPUS_PER_TASK": 2, "SLURM_NTASKS": 8, "SLURM_CPUS_ON_NODE": 16}, {}, 8, 2),
        (BATCH | STEP | {"SLURM_CPUS_PER_TASK": 8}, {}, 8, 8),
        (BATCH | {"SLURM_CPUS_PER_TASK": 4}, {}, 1, 4),
    ],
)
def test_ranks_divide_the_jobs_cores(control_groups, monkeypatch, variables, launchers_own, count, threads):
    control_groups("0::/\n", {})
    monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})
    monkeypatch.setattr(psutil.Process, "environ", lambda process: launchers_own)
    monkeypatch.setattr(torch, "get_num_threads", lambda: variables.get("OMP_NUM_THREADS", 32))
    assert threads_for(load_recipe("critical_v5", ["model.L=80"]), count) == threads


def test_a_task_with_its_own_gpu_is_charged_for_one_chain(monkeypatch):
    recipe = load_recipe("critical_v5", ["run.device=cuda"])
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2 * memory_needed(recipe), 0))
    monkeypatch.setattr(os, "environ", {name: str(value) for name, value in (BATCH | STEP).items()})
    with pytest.raises(SfmError, match="fewer ranks"):
        check_memory(recipe, torch.device("cuda", 0), 4)
    os.environ["SLURM_GPUS_PER_TASK"] = "1"
    check_memory(recipe, torch.device("cuda", 0), 4)


@pytest.mark.parametrize("text", ["cuFFT error: CUFFT_ALLOC_FAILED", "CUBLAS_STATUS_ALLOC_FAILED when calling"])
def test_a_gpus_libraries_can_lack_memory_too(text):
    assert "out of memory" in explain(RuntimeError(text))


def test_a_rank_says_what_it_waits_for(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(os, "environ", {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "4"})
    monkeypatch.setattr(_waiting_for.__wrapped__, "__defaults__", (0.01,))
    with pytest.raises(SfmError, match="not all ranks started"):
        Ranks(cancelled=lambda: caplog.text).gather_in(tmp_path)
    assert "waiting for the other ranks to start" in caplog.text and "rank 0 of 4" in caplog.text


@pytest.mark.slow
def test_a_wrong_network_interface_is_named(tmp_path):
    command = [*SAMPLE, *QUIET, f"run.dir={tmp_path / 'run'}"]
    environment = os.environ | {"OMPI_COMM_WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "nosuch"}
    both = [start(command, tmp_path / "log", env=environment | {"OMPI_COMM_WORLD_RANK": rank}) for rank in "01"]
    assert [rank.wait(120) for rank in both] == [2, 2]
    log = (tmp_path / "log").read_text()
    assert "GLOO_SOCKET_IFNAME, which is nosuch" in log and "Traceback" not in log


def test_nothing_that_only_linux_has_is_needed(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "missing")
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    assert sample(tmp_path / "run", "run.warmup=0", "run.samples=2") == 0


def run_out_of_memory(*arguments, **options):
    torch.empty(2**60, dtype=torch.uint8)


@pytest.mark.parametrize(("holder", "name"), [(HMC, "step"), (torch, "load")])
def test_a_lack_of_memory_is_called_that_and_harms_no_checkpoint(tmp_path, monkeypatch, capsys, holder, name):
    assert sample(tmp_path, *BOSONS, "run.samples=4") == 0
    with monkeypatch.context() as patch:
        patch.setattr(holder, name, run_out_of_memory)
        assert sample(tmp_path, *BOSONS) == 2
    errors = capsys.readouterr().err
    assert "out of memory" in errors and "damaged" not in errors
    assert sample(tmp_path, *BOSONS) == 0 and "Resuming after trajectory 34" in capsys.readouterr().err


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_works_and_says_so(tmp_path, monkeypatch, capsys, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert sample(tmp_path, *BOSONS, "run.samples=4") == sample(tmp_path, *BOSONS, "run.samples=8") == 0
    assert "has no locks" in capsys.readouterr().err and Run(tmp_path).samples == 8


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["model.n_flavors=1"], ["sampler=nuts"], ["model.slicing=exponential"]])
@pytest.mark.parametrize("kernel", ["auto", "torch"])
def test_the_estimate_of_memory_is_an_upper_bound(tmp_path, kernel, more):
    settings = ["model.L=32", f"sampler.action.kernel={kernel}", "run.warmup=2", "run.samples=1", *more]
    command = [*SAMPLE, "critical_v5", *settings, f"run.dir={tmp_path}"]
    # A process inherits the peak of the one that started it, so a small one must stand between this and the run.
    starter = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    starter += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    peak = int(subprocess.check_output([sys.executable, "-c", starter, *command]))
    peak *= 1 if sys.platform == "darwin" else 1024
    assert 0.4 < peak / memory_needed(load_recipe("critical_v5", settings)) < 1
