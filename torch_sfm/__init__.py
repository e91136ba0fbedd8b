"""Hybrid Monte Carlo for the spin-fermion model of quantum critical metals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_sfm.errors import SfmError
from torch_sfm.version import __version__

if TYPE_CHECKING:
    from torch_sfm.campaign import critical
    from torch_sfm.chain import Callback, Chain, Observable
    from torch_sfm.interactive import Result, measure, sample
    from torch_sfm.io import Run, recorders
    from torch_sfm.model import SpinFermionModel, Term
    from torch_sfm.samplers import HMC
    from torch_sfm.tuners import Tuner, default_tuners

__all__ = [
    "HMC",
    "Callback",
    "Chain",
    "Observable",
    "Result",
    "Run",
    "SfmError",
    "SpinFermionModel",
    "Term",
    "Tuner",
    "__version__",
    "critical",
    "default_tuners",
    "measure",
    "recorders",
    "sample",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that a command can catch signals during the seconds that torch takes to load."""
    if name in __all__:
        for package in ("model", "chain", "samplers", "tuners", "io", "interactive", "campaign"):
            if name in (module := import_module(f"torch_sfm.{package}")).__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'torch_sfm' has no attribute {name!r}")


def __dir__() -> list[str]:
    """So that help() and a notebook's completion also list what has not been imported yet."""
    return sorted({*globals(), *__all__})
