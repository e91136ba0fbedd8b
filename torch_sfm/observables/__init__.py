"""One file an observable. docs/conventions.md defines them."""

from torch_sfm.observables.green import Green
from torch_sfm.observables.identity import Identity
from torch_sfm.observables.local_susceptibility import LocalSusceptibility
from torch_sfm.observables.order_parameter import OrderParameter
from torch_sfm.observables.superfluid import SuperfluidDensity
from torch_sfm.observables.susceptibility import Susceptibility

__all__ = ["Green", "Identity", "LocalSusceptibility", "OrderParameter", "SuperfluidDensity", "Susceptibility"]
