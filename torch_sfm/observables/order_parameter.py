"""The slowest bosonic quantities, kept sample by sample."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torch_sfm.chain import Chain, Observable
from torch_sfm.chain.state import Measurements
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.traits import is_linear_in_r
from torch_sfm.theory.order_potential import extent

SLOWEST = ("chi", "chi_q1", "chi_omega1", "phi2")
UNIFORM_PHI = "uniform_phi"  # φ averaged over all sites and slices, with its sign
UNMEASURED = "field_"  # before such a name, it marks a value that is recorded although no observable measured it


@functools.cache
def _first_wave(length: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.arange(length) / length)


def slow_quantities(model: SpinFermionModel, phi: Tensor) -> dict[str, float]:
    """Return the numbers that SLOWEST names, on one field."""
    volume = model.lattice.volume
    static, along_tau = phi.sum(1).cpu().numpy(), phi.sum((2, 3)).cpu().numpy()

    def chi(amplitudes: np.ndarray) -> float:
        return model.dtau / volume * float(np.vdot(amplitudes, amplitudes).real)

    def at_first_wave(profile: np.ndarray) -> float:
        return chi(profile @ _first_wave(profile.shape[1]))

    return {
        "chi": chi(static.sum((1, 2))),
        "chi_q1": (at_first_wave(static.sum(2)) + at_first_wave(static.sum(1))) / 2,
        "chi_omega1": at_first_wave(along_tau),
        "phi2": float(phi.flatten() @ phi.flatten()) / volume,
    }


def slope_in_r(model: SpinFermionModel, measured: Mapping[str, Any]) -> Any:
    """Return U = ∂S/∂r from what `OrderParameter` measured, on one sample or on many. It is ½ Δτ Σφ² as a rule."""
    return measured["r_slope"] if model.is_customised else extent(model) / 2 * measured["phi2"]


def unmeasured_slow_quantities(chain: Chain) -> dict[str, float]:
    """Return those of the latest sample, unless they were measured on it. Every error rests on their τ_int."""
    return {} if "phi2" in chain.state.measurements else slow_quantities(chain.model, chain.state.phi)


class OrderParameter(Observable):
    """χ(0,0), χ at the first q and at the first ω, and φ². The Binder cumulant comes from the series of χ(0,0).

    For a model with a user's code it also gives `r_slope`, which is ∂S/∂r, if the action is linear in r. The analysis
    needs that to reweight the samples to another r. For a built-in model it follows from φ².

    With a coupling to the density, no symmetry need keep ⟨φ⟩ at zero, so that is given too, as `uniform_phi`.

    Args:
        every: The samples between two measurements.
    """

    gives = (*SLOWEST, "r_slope", UNIFORM_PHI)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        measured: Measurements = dict(slow_quantities(chain.model, phi))
        if chain.model.is_customised and is_linear_in_r(chain.model):
            measured["r_slope"] = chain.model.slope(phi, "r")
        if chain.model.vertex.driven_mode:
            measured[UNIFORM_PHI] = float(phi.mean())
        return measured
