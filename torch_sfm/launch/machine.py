"""The cores and the memory that this job may use, which a batch system or a container may have limited."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from torch_sfm.launch.launchers import is_srun_task

_SLURM_COUNTS = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "SLURM_NTASKS")

# Linux limits a job through "control groups". Other systems lack these files, and have no such limits.
MEMBERSHIP = Path("/proc/self/cgroup")
CONTROL_GROUPS = Path("/sys/fs/cgroup")


def _group_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of those above it, for `memory` or for `cpu`."""
    if not MEMBERSHIP.exists():
        return
    for line in MEMBERSHIP.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        # Version 2 has a single tree, with no controller named. Version 1 has a tree for each controller.
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (CONTROL_GROUPS / controllers / folder for folder in (group, *group.parents))


def free_memory() -> float:
    """Return the bytes that this process may use in all, including those that it already holds."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    for folder in _group_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no limit is written as "max"
                limits.append(int((folder / name).read_text()))
    return float(min(limits))


def _cpu_quota() -> float:
    """Return how many cores' worth of processor time the control groups allow. Without a limit it is infinite."""
    quotas = [math.inf]
    for folder in _group_folders("cpu"):
        # A group may run for `quota` in each `period`. Version 2 has both numbers in one file, and version 1 in two.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                quotas.append(quota / period if quota > 0 else math.inf)
    return min(quotas)


def cores_per_rank(local_ranks: int) -> int:
    """Return this rank's share of the node's cores, if `local_ranks` ranks run on the node."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    reserved = {name: int(os.environ[name]) for name in _SLURM_COUNTS if os.environ.get(name, "").isdigit()}
    per_task = reserved.get("SLURM_CPUS_PER_TASK")
    if per_task and is_srun_task():  # srun has already divided them
        return min(allowed, per_task)
    if per_task:  # the ranks of mpirun or torchrun share what the job has on this node
        on_node = reserved.get("SLURM_CPUS_ON_NODE", per_task * reserved.get("SLURM_NTASKS", 1))
        allowed = min(allowed, per_task if local_ranks == 1 else on_node)
    return max(int(min(allowed, _cpu_quota()) // local_ranks), 1)
