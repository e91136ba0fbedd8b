"""What a chain measures, with one file for each observable. docs/conventions.md defines them."""

from torch_sfm.chain import Observable
from torch_sfm.observables.charge import Charge
from torch_sfm.observables.fermion_tools import (
    StochasticObservable,
    phase_noise,
    solve_by_band,
    to_sites,
    to_waves,
    trace,
)
from torch_sfm.observables.green import Green
from torch_sfm.observables.identity import Identity
from torch_sfm.observables.order_parameter import OrderParameter
from torch_sfm.observables.pairing import Pairing
from torch_sfm.observables.superfluid import SuperfluidDensity
from torch_sfm.observables.susceptibility import LocalSusceptibility, Susceptibility
from torch_sfm.observables.transport import Transport

# By their keys in a recipe. One that is added here is off until a recipe asks for it.
BUILT_IN: dict[str, type[Observable]] = {
    "order_parameter": OrderParameter,
    "susceptibility": Susceptibility,
    "identity": Identity,
    "green": Green,
    "superfluid_density": SuperfluidDensity,
    "local_susceptibility": LocalSusceptibility,
    "pairing": Pairing,
    "charge": Charge,
    "transport": Transport,
}

__all__ = [
    "Charge",
    "Green",
    "Identity",
    "LocalSusceptibility",
    "OrderParameter",
    "Pairing",
    "StochasticObservable",
    "SuperfluidDensity",
    "Susceptibility",
    "Transport",
    "phase_noise",
    "solve_by_band",
    "to_sites",
    "to_waves",
    "trace",
]
