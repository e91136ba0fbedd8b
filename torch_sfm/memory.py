"""What a large chain asks of the system's memory: to take back what is unused, and to give it large pages."""

import ctypes
import mmap
import sys
from typing import Any

from torch import Tensor

# With fewer sites of space and time than this, too little memory is wasted to be worth the time of returning it.
_LARGE_LATTICE = 1_000_000
_WORTH_LARGE_PAGES = 4 * 1024**2  # bytes; a smaller array may not hold one whole page of 2 MB
_LINUX_LIBRARY: Any = ctypes.CDLL(None) if sys.platform == "linux" else None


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
