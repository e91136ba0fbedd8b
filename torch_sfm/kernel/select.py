"""The choice between the compiled kernel's variants and its torch twin."""

from typing import Literal

import torch

from torch_sfm.errors import require
from torch_sfm.kernel.compiled import CompiledKernel, supported_variants, why_no_library
from torch_sfm.kernel.interface import Kernel
from torch_sfm.kernel.twin import TorchKernel
from torch_sfm.model import SpinFermionModel

KernelName = Literal["auto", "torch", "generic", "avx2", "avx512"]


def _obstacle(model: SpinFermionModel) -> str | None:
    """Why the compiled kernel cannot run this model, if it cannot."""
    if model.device.type != "cpu":
        return f"the device is {model.device}"
    if model.dtype != torch.float32:
        return "the compiled kernel is single precision"
    if not supported_variants():
        return why_no_library()
    return None


def make_kernel(model: SpinFermionModel, name: KernelName, restart: int, max_iterations: int) -> Kernel:
    obstacle = _obstacle(model)
    if name == "torch" or (name == "auto" and obstacle):
        return TorchKernel(model, restart, max_iterations)
    variant = supported_variants()[-1] if name == "auto" else name
    require(
        obstacle is None and variant in supported_variants(),
        f"kernel {name} cannot run here ({obstacle or 'the processor lacks it'}): use kernel auto",
    )
    return CompiledKernel(model, variant, restart, max_iterations)


def describe_kernel(model: SpinFermionModel, name: str) -> str:
    if name != "torch":
        return f"compiled ({name})"
    if model.device.type != "cpu":
        return f"torch, on {model.device}"
    return f"torch, the slower path ({_obstacle(model) or 'as the recipe asks'})"
