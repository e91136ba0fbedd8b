"""Large pages of memory for the kernel's arrays."""

import ctypes
import mmap
import sys

from torch import Tensor

_LARGE_PAGE = 2 * 1024**2  # bytes


def with_large_pages(array: Tensor) -> Tensor:
    """Ask Linux to back an array that has not been written yet with large pages, and return it.

    The kernel jumps about in its arrays. With the usual pages of 4 kB, the processor spends much of its time looking
    up where they lie. This is only a wish, and nothing changes if the system declines it.
    """
    if sys.platform == "linux" and array.is_cpu and array.nbytes >= _LARGE_PAGE:
        to_next_page = -array.data_ptr() % mmap.PAGESIZE
        start, length = ctypes.c_void_p(array.data_ptr() + to_next_page), ctypes.c_size_t(array.nbytes - to_next_page)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
    return array
