"""Keeping a large chain's memory near what it uses."""

import ctypes
import sys

from torch import Tensor

# With fewer sites of space and time than this, too little memory is wasted to be worth the time of returning it.
_LARGE_LATTICE = 1_000_000


def is_large(phi: Tensor) -> bool:
    """Return whether the lattice of a field, or of its modes, is so large that saving memory is worth its time."""
    return phi.numel() > _LARGE_LATTICE * phi.shape[0]


def return_free_memory(phi: Tensor) -> None:
    """Hand unused memory back to the system, if the lattice is large.

    Linux's C library, glibc, keeps the gaps between torch's arrays for itself. They grow to half of a run's memory.
    """
    if phi.is_cpu and is_large(phi) and sys.platform == "linux":
        libc = ctypes.CDLL(None)
        if hasattr(libc, "malloc_trim"):
            libc.malloc_trim(0)
