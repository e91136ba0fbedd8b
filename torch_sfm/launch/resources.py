"""Devices, threads and memory, checked before anything is allocated."""

import math

import torch

from torch_sfm.errors import SettingError, require
from torch_sfm.kernel.compiled import supported_variants
from torch_sfm.launch.launchers import has_own_gpus, has_torchruns_thread_limit
from torch_sfm.launch.machine import cores_per_rank, free_memory
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.check import BYTES_PER_TABLE_SITE
from torch_sfm.model.slicing import SLICINGS
from torch_sfm.observables import Charge, Transport
from torch_sfm.recipe import Recipe
from torch_sfm.trees import Tree

# The parts of a chain's peak memory. A site is one point of space and time.
_BASE_BYTES = 450e6  # Python, torch and the figures
_BYTES_PER_SITE = 900  # fields, tables, tuners and observables, in single precision
_BYTES_PER_SPINOR_SITE = 16  # two spins, each a complex number in single precision
_BYTES_PER_TORCH_SITE = 500  # the temporaries of the torch kernel
_BYTES_PER_NUTS_SITE = 500  # the ends and the chosen points of its trees
_BYTES_PER_LOOP_SITE = 300  # the approximate Green function, and the noise vectors of charge and transport
_BYTES_PER_MAPPED_SITE = 200  # the mapped field, and the propagator's tables
_BYTES_PER_ODD_SITE = 1500  # the Krylov vectors with which an odd number of flavors takes its square root
_FILTER_VECTORS = 20  # the spinors that one filtered force needs, plus about one for every two units of β

_SITES_PER_THREAD = 10_000  # with fewer, threads cost more than they gain


def choose_device(recipe: Recipe, local_rank: int) -> torch.device:
    """Return the device that run.device asks for. With plain "cuda", the node's GPUs are dealt out to its ranks."""
    name = recipe.run.device
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise SettingError(f"run.device is {name!r}: use cpu, cuda or cuda:N")
    if device.type == "cpu":
        return torch.device("cpu")
    present = torch.cuda.device_count()
    index = local_rank % max(present, 1) if device.index is None else device.index  # ranks may share a GPU
    require(index < present, f"run.device is {name}, but torch finds {present} CUDA devices here: use run.device=cpu")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def threads_for(recipe: Recipe, local_ranks: int) -> int:
    """Return run.threads, or else as many of torch's threads as this rank has cores for and the lattice can use."""
    cores = cores_per_rank(local_ranks)
    useful = min(
        cores if has_torchruns_thread_limit() else torch.get_num_threads(),
        cores,
        recipe.lattice.volume // _SITES_PER_THREAD,
    )
    return recipe.run.threads or max(useful, 1)


def memory_needed(recipe: Recipe) -> float:
    """Estimate the bytes that one chain needs.

    The estimate lies above the peaks that were measured. But at strong coupling, the filter needs more vectors.
    """
    model = recipe.settings["model"]
    sampler = recipe.settings["sampler"]
    action = sampler.get("action", {})
    is_double = recipe.run.precision == "double"
    # The paper's action keeps both bands, and some of its vectors in double precision.
    spinors = action.get("restart", 40) + 3 * model["n_flavors"]
    if action.get("name") == "filtered":
        spinors = max(spinors, _FILTER_VECTORS + model["beta"] / 2)
    per_site = _BYTES_PER_SITE + _BYTES_PER_SPINOR_SITE * spinors
    if is_double or recipe.run.device != "cpu" or action.get("kernel", "torch") == "torch" or not supported_variants():
        per_site += _BYTES_PER_TORCH_SITE
    if any(isinstance(callback, Charge | Transport) for callback in recipe.callbacks()):
        per_site += _BYTES_PER_LOOP_SITE
    if not SLICINGS[model["slicing"]].keeps_vertex:
        per_site += _BYTES_PER_MAPPED_SITE
    if is_double:
        per_site *= 2
    if "max_depth" in sampler:  # NUTS, or a class derived from it
        per_site += _BYTES_PER_NUTS_SITE
    if model["n_flavors"] % 2 == 1:
        per_site += _BYTES_PER_ODD_SITE
    dense = 0
    if action.get("name") == "exact":  # it holds many dense matrices over band, spin and space, in double precision
        bytes_per_matrix = 16 * (4 * recipe.lattice.n_sites) ** 2
        dense = bytes_per_matrix * (100 + 10 * model["beta"])
    return _BASE_BYTES + per_site * recipe.lattice.volume + dense


def _require_memory(model: Tree, needed: float, present: float, more_advice: str = "") -> None:
    """Refuse the model with these settings if it needs more bytes than are present."""
    sizes = f"model.L = {model['L']}" + (f" by model.Ly = {model['Ly']}" if model["Ly"] else "")
    require(
        needed <= present,
        f"{sizes} at model.beta = {model['beta']:g} needs about {needed / 1e9:.3g} GB of memory, "
        f"and {present / 1e9:.3g} GB is free: use a smaller lattice{more_advice}",
    )


def check_table_memory(model: SpinFermionModel) -> None:
    """Refuse a one-loop calculation whose tables would not fit into the memory."""
    _require_memory(model.settings, BYTES_PER_TABLE_SITE * model.lattice.volume, free_memory())


def check_memory(recipe: Recipe, device: torch.device, local_ranks: int) -> None:
    """Refuse a run whose chains on this node would not fit into the memory of their device."""
    is_dealt_out = recipe.run.device == "cuda"
    chains = math.ceil(local_ranks / torch.cuda.device_count()) if is_dealt_out else local_ranks
    if device.type == "cuda" and has_own_gpus():
        chains = 1
    present = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else free_memory()
    advice = ", or fewer ranks on each node" if local_ranks > 1 else ""
    _require_memory(recipe.settings["model"], chains * memory_needed(recipe), present, advice)
