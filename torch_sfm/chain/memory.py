"""Keeping a large chain's memory near what it uses."""

import ctypes
import sys

from torch import Tensor

_LARGE_LATTICE = 1_000_000  # sites; below it the gaps are too small to be worth the page faults


def return_free_memory(phi: Tensor) -> None:
    """glibc keeps the gaps between torch's aligned arrays, and they grow to half of a run's memory."""
    large = phi.is_cpu and phi[0].numel() > _LARGE_LATTICE
    if large and sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
