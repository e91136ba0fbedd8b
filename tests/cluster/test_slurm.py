"""The documented script on a real SLURM of one node, which listens on loopback. `make test-cluster` runs these.

They must run as root. Debian's packages: slurmctld slurmd slurm-client munge openmpi-bin
"""

import os
import re
import secrets
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.helpers import ROOT, latest_step, wait_until
from tests.launch.test_ranks import free_port
from torch_sfm import Run
from torch_sfm.analysis import analyze
from torch_sfm.cli import main
from torch_sfm.storage.manifest import read_manifest

pytestmark = pytest.mark.cluster

RECIPE = """
model: {bands: v1, L: 4, beta: 0.8}
run: {warmup: 20, samples: %d, tensorboard: false, checkpoint_every: 1}
observables: [order_parameter]
"""
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def output(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options).stdout.strip()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, host=host, ports=(free_port(), free_port())))
    (folder / "key").write_bytes(secrets.token_bytes(128))
    (folder / "key").chmod(0o600)
    munge = [f"--{name}={folder}/{file}" for name, file in (("socket", "munge.socket"), ("key-file", "key"))]
    munge += [f"--{name}-file={folder}/munge.{name}" for name in ("pid", "seed", "log")]
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        for daemon in (["munged", "--foreground", "--force", *munge], ["slurmctld", "-D"], ["slurmd", "-D"]):
            log = stack.enter_context((folder / f"{daemon[0]}.log").open("w"))
            process = stack.enter_context(subprocess.Popen(daemon, stdout=log, stderr=log))
            stack.callback(process.terminate)
            wait_until((folder / "munge.socket").exists, 10)
        wait_until(lambda: output("sinfo", "--noheader", "--format=%T") == "idle", 40)
        yield
        output("scancel", "--user=root")


def submit(folder, samples, *flags, max_time="11:50:00"):
    """The script of docs/clusters.md, with a shorter time limit."""
    script = re.search(r"```sh\n(#!/bin/bash.*?)```", (ROOT / "docs/clusters.md").read_text(), re.DOTALL)[1]
    (folder / "job.sh").write_text(script.replace("11:50:00", max_time))
    (folder / "my.yaml").write_text(RECIPE % samples)
    (folder / ".venv").symlink_to(sys.prefix)
    return output("sbatch", "--parsable", *flags, "job.sh", cwd=folder, check=True)


def wait_for_the_queue():
    wait_until(lambda: not output("squeue", "--noheader"), 400)


def test_srun_ranks_stop_at_the_time_limit_and_the_job_requeues_until_it_is_done(slurm, tmp_path):
    submit(tmp_path, 1500, "--ntasks=2", max_time="25")
    wait_for_the_queue()
    run, log = tmp_path / "runs/campaign/seed-0", "".join(map(Path.read_text, tmp_path.glob("slurm-*.out")))
    assert "run.max_time is used up" in log and len(read_manifest(run)["launches"]) > 1
    assert (Run(run).chains, Run(run).samples) == (2, 3000) and main(["status", str(run)]) == 0


def test_after_a_signal_one_task_of_an_array_requeues_itself_alone(slurm, tmp_path):
    job, runs = submit(tmp_path, 800, "--ntasks=1", "--array=1-2"), tmp_path / "runs/campaign"
    wait_until(lambda: latest_step(runs / "seed-2") > 0)
    output("scancel", "--signal=USR1", f"{job}_2", check=True)  # the last task's own number is the whole array's
    wait_for_the_queue()
    assert [len(read_manifest(runs / f"seed-{seed}")["launches"]) for seed in (1, 2)] == [1, 2]
    (together,) = analyze(runs, run_figures=False).runs
    assert (together.summary.run.chains, together.summary.run.samples) == (2, 1600)


def test_a_mistake_ends_the_job_and_is_printed_once(slurm, tmp_path):
    submit(tmp_path, -1, "--ntasks=2")
    wait_for_the_queue()
    assert "".join(map(Path.read_text, tmp_path.glob("slurm-*.out"))).count("run.samples is -1") == 1


def test_mpirun_starts_ranks(tmp_path):
    (tmp_path / "my.yaml").write_text(RECIPE % 20)
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "3"]
    command = [*launcher, sys.executable, "-m", "torch_sfm", "sample", "my.yaml", "run.dir=run"]
    assert "60 samples in 3 chains" in output(*command, cwd=tmp_path, env=os.environ, check=True)
