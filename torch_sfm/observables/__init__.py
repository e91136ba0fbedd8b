"""One file an observable. docs/conventions.md defines them."""

from torch_sfm.observables.order_parameter import OrderParameter
from torch_sfm.observables.susceptibility import Susceptibility

__all__ = ["OrderParameter", "Susceptibility"]
