"""Devices, threads and memory, checked before anything is allocated."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch

from torch_sfm.errors import SettingError, require
from torch_sfm.model import SpinFermionModel
from torch_sfm.recipe import Recipe

_BASE_BYTES = 450e6  # Python, torch and the figures
_BYTES_PER_SITE = 900  # fields, tables, tuners and observables, in single precision
_BYTES_PER_SPINOR_SITE = 16
_BYTES_PER_ODD_SITE = 1500  # Krylov vectors of either root
_BYTES_PER_TABLE_SITE = 150  # for one loop
_SITES_PER_THREAD = 10_000  # with fewer, threads cost more than they gain
_ALL_THREADS = torch.get_num_threads()


def choose_device(recipe: Recipe, local_rank: int) -> torch.device:
    name = recipe.run.device
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise SettingError(f"run.device is {name!r}: use cpu, cuda or cuda:N")
    if device.type == "cpu":
        return torch.device("cpu")
    index, present = local_rank if device.index is None else device.index, torch.cuda.device_count()
    require(
        index < present,
        f"run.device is {name}, but torch finds {present} CUDA devices here, and each rank needs one: "
        "use run.device=cpu, or fewer ranks",
    )
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def _sites(recipe: Recipe) -> int:
    return math.prod(recipe.model(torch.device("cpu")).lattice_shape)


def set_threads(recipe: Recipe) -> None:
    torch.set_num_threads(recipe.run.threads or max(min(_ALL_THREADS, _sites(recipe) // _SITES_PER_THREAD), 1))


def memory_needed(recipe: Recipe) -> float:
    """Bytes for one chain: an estimate, fitted to measured peaks."""
    model, action = recipe.settings["model"], recipe.settings["sampler"].get("action", {})
    # The paper's action keeps both bands, and some of its vectors in double precision.
    spinors = action.get("restart", 40) + 3 * model["n_flavors"]
    per_site = (_BYTES_PER_SITE + _BYTES_PER_SPINOR_SITE * spinors) * (2 if recipe.run.precision == "double" else 1)
    per_site += _BYTES_PER_ODD_SITE * (model["n_flavors"] % 2)
    dense = 16 * (4 * model["L"] ** 2) ** 2 * (100 + 10 * model["beta"]) if action.get("name") == "exact" else 0
    return _BASE_BYTES + per_site * _sites(recipe) + dense


def _host_memory() -> float:
    """The machine's, or less if a batch system or container has set a limit."""
    limits = [psutil.virtual_memory().total]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        for folder in (group, *group.parents):
            for file in (
                Path("/sys/fs/cgroup", folder, "memory.max"),
                Path("/sys/fs/cgroup/memory", folder, "memory.limit_in_bytes"),
            ):
                with suppress(OSError, ValueError):
                    limits.append(int(file.read_text()))
    return min(limits)


def check_table_memory(model: SpinFermionModel) -> None:
    needed, present = _BYTES_PER_TABLE_SITE * math.prod(model.lattice_shape), _host_memory()
    require(needed <= present, _too_large(model.settings, needed, present))


def _too_large(model: dict[str, Any], needed: float, present: float) -> str:
    return (
        f"model.L = {model['L']} at model.beta = {model['beta']:g} needs about {needed / 1e9:.3g} GB of memory, "
        f"and {present / 1e9:.3g} GB is here: use a smaller lattice"
    )


def check_memory(recipe: Recipe, device: torch.device, local_ranks: int) -> None:
    on_gpu = device.type == "cuda"
    needed = memory_needed(recipe) * (1 if on_gpu else local_ranks)
    present = torch.cuda.mem_get_info(device)[1] if on_gpu else _host_memory()
    cure = ", or fewer ranks on each node" * (local_ranks > 1 and not on_gpu)
    require(needed <= present, _too_large(recipe.settings["model"], needed, present) + cure)
