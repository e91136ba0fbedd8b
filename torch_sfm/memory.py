"""How a large chain uses memory: it recycles its arrays, hands back what is unused, and asks for large pages."""

import ctypes
import math
import mmap
import sys
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

# With fewer sites of space and time than this, too little memory is wasted to be worth the time of returning it.
_LARGE_LATTICE = 1_000_000
_WORTH_LARGE_PAGES = 4 * 1024**2  # bytes; a smaller array may not hold one whole page of 2 MB
_WORTH_RECYCLING = 4 * 1024**2  # bytes; the C library recycles smaller arrays well enough by itself
_LINUX_LIBRARY: Any = ctypes.CDLL(None) if sys.platform == "linux" else None
_idle_blocks: dict[int, list[Tensor]] = {}  # the memory of arrays from `new_array` that are gone, by its size in bytes


def is_large(phi: Tensor) -> bool:
    """Return whether the lattice of a field, or of its modes, is so large that saving memory is worth its time."""
    return phi.numel() > _LARGE_LATTICE * phi.shape[0]


def return_free_memory(phi: Tensor) -> None:
    """Hand unused memory back to the system, if the lattice is large.

    Linux's C library, glibc, keeps the gaps between torch's arrays for itself. They grow to half of a run's memory.
    """
    if phi.is_cpu and is_large(phi) and hasattr(_LINUX_LIBRARY, "malloc_trim"):
        _LINUX_LIBRARY.malloc_trim(0)


def with_large_pages(array: Tensor) -> Tensor:
    """Ask Linux to back an array that has not been written yet with large pages, and return it.

    The kernel jumps about in its arrays. With the usual pages of 4 kB, the processor spends much of its time looking
    up where they lie. Large pages are also quicker to hand out. This is only a wish, which the system may decline.
    """
    if array.nbytes >= _WORTH_LARGE_PAGES and array.is_cpu and _LINUX_LIBRARY:
        to_next_page = -array.data_ptr() % mmap.PAGESIZE
        start, length = ctypes.c_void_p(array.data_ptr() + to_next_page), ctypes.c_size_t(array.nbytes - to_next_page)
        _LINUX_LIBRARY.madvise(start, length, mmap.MADV_HUGEPAGE)
    return array


def new_array(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Return an unwritten array on the CPU. A large one takes over the memory of an earlier one that is gone.

    The system clears each page that it hands out, which can take a tenth of a trajectory's time.
    """
    n_bytes = math.prod(shape) * dtype.itemsize
    if n_bytes < _WORTH_RECYCLING:
        return torch.empty(*shape, dtype=dtype)
    try:
        block = _idle_blocks.setdefault(n_bytes, []).pop()
    except IndexError:
        block = with_large_pages(torch.empty(n_bytes, dtype=torch.uint8))
    # torch keeps this loan alive as long as any tensor looks at its memory. So a block in use can never be idle.
    loan = block.view(dtype).view(shape).numpy()
    weakref.finalize(loan, _take_back, block)
    return torch.from_numpy(loan)


def _take_back(block: Tensor) -> None:
    """Keep a block for the next array of its size, unless none was asked for since `forget_idle_arrays`."""
    _idle_blocks.get(block.nbytes, []).append(block)


def forget_idle_arrays() -> None:
    """Free the memory that waits for the next `new_array`."""
    _idle_blocks.clear()


def copy_of(array: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return a copy of an array's numbers, with another `dtype` if one is given. A large one is a `new_array`."""
    dtype = dtype or array.dtype
    if array.is_cpu and array.numel() * dtype.itemsize >= _WORTH_RECYCLING:
        return new_array(array.shape, dtype).copy_(array.detach())
    return array.detach().to(dtype, copy=True)
