"""This process's place in a job, from the variables that torchrun, mpirun or srun set. Imports no torch."""

import os
import re
from dataclasses import dataclass

from torch_sfm.errors import SettingError, require

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM numbers its batch and interactive steps from here on


@dataclass(frozen=True)
class Place:
    """Where one process, a rank, stands in its job.

    Args:
        index: Its number among all ranks, counted from 0.
        count: The number of all ranks.
        local_index: Its number among the ranks on its own node.
        local_count: The number of ranks on that node.
        has_master: Whether the launcher gives a network address at which the ranks meet.
    """

    index: int = 0
    count: int = 1
    local_index: int = 0
    local_count: int = 1
    has_master: bool = False


def _number(name: str, default: int | None = None) -> int:
    """Read a whole number from an environment variable. Without a default, the variable must be set."""
    if name not in os.environ and default is not None:
        return default
    try:
        return int(os.environ[name])
    except (KeyError, ValueError):
        raise SettingError(
            f"the environment variable {name} is {os.environ.get(name, 'not set')}, and the job's other variables "
            "need a whole number there: start the job with torchrun, srun or mpirun, or unset them"
        ) from None


def _is_slurm_step() -> bool:
    """Return whether srun started this process. A batch script has SLURM_PROCID too, but is a single process."""
    if "SLURM_PROCID" not in os.environ:
        return False
    if "SLURM_STEP_ID" in os.environ:
        return 0 <= _number("SLURM_STEP_ID") < _FIRST_SPECIAL_STEP
    return "SLURMD_NODENAME" not in os.environ


def _slurm_local_count(count: int) -> int:
    """Return the number of ranks on this node, or `count`, that of all ranks, if SLURM does not say."""
    # SLURM writes 4(x2),3 for two nodes of four tasks and one of three.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    per_node = []
    for tasks, nodes in groups:
        per_node += [int(tasks)] * int(nodes or 1)
    node = _number("SLURM_NODEID", 0)
    return per_node[node] if node < len(per_node) else count


def _find_place() -> Place:
    if _number("WORLD_SIZE", 1) > 1 or "TORCHELASTIC_RUN_ID" in os.environ:  # torchrun
        missing = [name for name in ("MASTER_ADDR", "MASTER_PORT") if name not in os.environ]
        require(
            not missing,
            f"WORLD_SIZE asks for several ranks, but {' and '.join(missing)} must then say where they meet: start "
            "the job with torchrun, srun or mpirun, or unset WORLD_SIZE",
        )
        local_index = _number("LOCAL_RANK", 0)
        local_count = _number("LOCAL_WORLD_SIZE", 1)
        return Place(_number("RANK"), _number("WORLD_SIZE"), local_index, local_count, has_master=True)
    if "OMPI_COMM_WORLD_RANK" in os.environ:  # Open MPI
        index = _number("OMPI_COMM_WORLD_RANK")
        count = _number("OMPI_COMM_WORLD_SIZE")
        local_index = _number("OMPI_COMM_WORLD_LOCAL_RANK", index)
        local_count = _number("OMPI_COMM_WORLD_LOCAL_SIZE", count)
        return Place(index, count, local_index, local_count)
    if "PMI_RANK" in os.environ and "MPI_LOCALNRANKS" in os.environ:  # MPICH and Intel MPI
        return Place(_number("PMI_RANK"), _number("PMI_SIZE"), _number("MPI_LOCALRANKID"), _number("MPI_LOCALNRANKS"))
    if _is_slurm_step():
        index = _number("SLURM_PROCID")
        count = _number("SLURM_STEP_NUM_TASKS", _number("SLURM_NTASKS", 1))
        return Place(index, count, _number("SLURM_LOCALID", index), _slurm_local_count(count))
    return Place()


def find_place() -> Place:
    """Return this process's place in its job. If no launcher has started it, it is the only rank."""
    place = _find_place()
    require(
        0 <= place.index < place.count,
        f"the environment makes this process rank {place.index} of {place.count}: check the launcher's variables",
    )
    return place
