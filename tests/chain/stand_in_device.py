"""A device that is not the CPU, for machines with no GPU.

Its tensors compute on the CPU, but say that they are elsewhere, and refuse what a GPU's refuse:
meeting a CPU tensor or generator, and becoming a numpy array.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
CpuGenerator = torch.Generator


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __deepcopy__(self, memo):
        return self.clone()


class Generator(CpuGenerator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.remote = str(device) == str(DEVICE)


def _as(kind, value):
    return tree_map(lambda x: x.as_subclass(kind) if isinstance(x, torch.Tensor) and type(x) is not kind else x, value)


class StandIn(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        leaves = tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        remote = any(isinstance(tensor, Remote) for tensor in tensors)
        if func == torch.Tensor.device.__get__ and remote:
            return DEVICE
        if name == "_parse_to" or name == "_has_compatible_shallow_copy_type":
            return func(*args, **kwargs)
        if name in ("numpy", "__array__", "data_ptr") and remote:
            raise RuntimeError(f"{name} of a tensor on the device")
        if remote and any(not isinstance(tensor, Remote) and tensor.ndim for tensor in tensors):
            raise RuntimeError(f"{name} mixes tensors on the CPU and on the device")
        devices = [leaf for leaf in leaves if isinstance(leaf, torch.device)]
        remote = (DEVICE in devices if devices else remote) and name != "cpu"
        if (generator := kwargs.get("generator")) is not None and getattr(generator, "remote", False) != remote:
            raise RuntimeError(f"{name} has a generator of another device")
        args, kwargs = tree_map(lambda x: torch.device("cpu") if isinstance(x, torch.device) else x, (args, kwargs))
        result = func(*args, **kwargs)
        if isinstance(result, torch.Size):
            return result
        return _as(Remote if remote else torch.Tensor, result)
