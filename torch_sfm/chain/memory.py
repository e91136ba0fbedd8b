"""Keeping a large chain's memory near what it uses."""

import ctypes
import sys

from torch import Tensor

_LARGE_LATTICE = 1_000_000  # sites; below it the gaps are too small to be worth the page faults


def is_large(phi: Tensor) -> bool:
    """Whether memory matters more than the time that it takes to get it back from the system."""
    return phi[0].numel() > _LARGE_LATTICE


def return_free_memory(phi: Tensor) -> None:
    """glibc keeps the gaps between torch's aligned arrays, and they grow to half of a run's memory."""
    if phi.is_cpu and is_large(phi) and sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
