"""The choice between the compiled kernel's variants and its torch twin."""

from typing import Literal

import torch

from torch_sfm.errors import require
from torch_sfm.kernel import compiled
from torch_sfm.kernel.compiled import CompiledKernel, supported_variants
from torch_sfm.kernel.twin import Kernel
from torch_sfm.model import SpinFermionModel

KernelName = Literal["auto", "torch", "generic", "avx2", "avx512"]


def _obstacle(model: SpinFermionModel) -> str | None:
    """Return why the compiled kernel cannot run this model, or None if it can."""
    if model.device.type != "cpu":
        return f"the device is {model.device}"
    if model.dtype != torch.float32:
        return "the compiled kernel is single precision"
    library = compiled.library_or_reason()
    return library if isinstance(library, str) else None


def make_kernel(model: SpinFermionModel, name: KernelName, restart: int, max_iterations: int) -> Kernel:
    """Return the kernel of this name for a model, and refuse a compiled variant that cannot run here.

    Args:
        model: It gives the lattice, the device and the precision.
        name: A compiled variant, "torch" for the twin, or "auto" for the fastest that can run.
        restart: The most steps in one cycle of GMRES.
        max_iterations: The most applications of the operator in one solve.
    """
    obstacle = _obstacle(model)
    if name == "torch" or (name == "auto" and obstacle is not None):
        return Kernel(model, restart, max_iterations)
    variant = supported_variants()[-1] if name == "auto" else name
    require(
        obstacle is None and variant in supported_variants(),
        f"kernel {name} cannot run here ({obstacle or 'the processor lacks it'}): use kernel auto",
    )
    return CompiledKernel(model, variant, restart, max_iterations)


def describe_kernel(model: SpinFermionModel, name: str) -> str:
    """Return the words that tell a user which kernel runs, and why if it is the slow one. `name` is a Kernel's."""
    if name != "torch":
        return f"compiled ({name})"
    if model.device.type != "cpu":
        return f"torch, on {model.device}"
    return f"torch, the slower path ({_obstacle(model) or 'as the recipe asks'})"
