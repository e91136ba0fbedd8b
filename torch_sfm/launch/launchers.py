"""This process's place in a job, from the variables that torchrun, mpirun or srun set. Imports no torch."""

import os
import re
from dataclasses import dataclass

import psutil

from torch_sfm.errors import SettingError, require

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM numbers its batch and interactive steps from here on

# The variables of each MPI library: the rank, the number of ranks, and the same two on one node.
_OPEN_MPI = ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE")
_MVAPICH = ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_SIZE")
_MPICH = ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID", "MPI_LOCALNRANKS")  # Intel MPI has these too
_CRAY = ("PMI_RANK", "PMI_SIZE", "PMI_LOCAL_RANK", "PMI_LOCAL_SIZE")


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


def _is_in_srun_shell() -> bool:
    """Return whether this command was typed into the shell of `srun --pty`, whose other tasks do not run it."""
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID") > 0:
        return False
    # An srun that is typed into that shell passes the variable on. Its task is this process, or has no terminal.
    try:
        task = psutil.Process(_number("SLURM_TASK_PID"))
        return task.pid != os.getpid() and task.terminal() is not None
    except (psutil.Error, SettingError):
        return True


def _mpi_variables() -> tuple[str, ...] | None:
    """Return the variables of the mpirun that started this process. srun may set PMI_RANK too, and knows more."""
    if found := next((names for names in (_OPEN_MPI, _MVAPICH) if names[0] in os.environ), None):
        return found
    if "PMI_RANK" in os.environ and "MPI_LOCALNRANKS" in os.environ:
        return _MPICH
    return _CRAY if "PMI_RANK" in os.environ and not _is_slurm_step() else None


def is_srun_task() -> bool:
    """Return whether srun itself made this rank, and so has given it cores and GPUs of its own."""
    return _is_slurm_step() and "TORCHELASTIC_RUN_ID" not in os.environ and _mpi_variables() is None


def has_own_gpus() -> bool:
    """Return whether the GPUs that this rank sees are hidden from the others, as with srun --gpus-per-task."""
    binding = os.environ.get("SLURM_TRES_PER_TASK", "") + os.environ.get("SLURM_TRES_BIND", "")
    return is_srun_task() and ("SLURM_GPUS_PER_TASK" in os.environ or "gpu" in binding)


def has_torchruns_thread_limit() -> bool:
    """Return whether OMP_NUM_THREADS=1 comes from torchrun, which sets it for several ranks unless the user has."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("OMP_NUM_THREADS") != "1":
        return False
    try:
        return "OMP_NUM_THREADS" not in psutil.Process(os.getppid()).environ()
    except psutil.Error:
        return False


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
    if names := _mpi_variables():
        index, count = _number(names[0]), _number(names[1])
        local_count = _number(names[3], count)
        return Place(index, count, _number(names[2], index % max(local_count, 1)), local_count)
    if _is_slurm_step() and not _is_in_srun_shell():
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
