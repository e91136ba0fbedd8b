"""The density of free fermions, and the chemical potential μ that gives a wanted one.

A band's density counts both spins of one flavor on one site, and so lies between 0 and 2.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import expit

from torch_sfm.errors import SettingError, require
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import is_number, own_name, with_mu
from torch_sfm.theory.one_loop import band_x_self_energy

# A number is the sum of both bands' densities. A pair holds that of band x and that of band y.
Density = float | list[float]

FULL_BAND = 2.0
_SIGNIFICANT_DECIMALS = 12  # of a sum of two μ; the others are rounding
_NEARLY_EMPTY = 1e-4  # a noisy density is kept this far within its limits, so that some μ gives it
_THERMAL_REACH = 40  # temperatures; a level so far from μ is empty or full to the last digit
_SMALLEST_SLICE = 1e-300  # a linear slice is negative for a level far above μ, which is then empty


def read_density(given: Any, key: str) -> Density:
    """Return a wanted density as plain numbers, or refuse one that no μ can give."""
    is_pair = isinstance(given, list | tuple | np.ndarray)
    parts = list(given) if is_pair else [given]
    if len(parts) != (2 if is_pair else 1) or not all(is_number(part) for part in parts):
        raise SettingError(f"{key} is {given!r}: give the sum of both bands' densities, or a pair [nx, ny]")
    full, what = (FULL_BAND, "each band") if is_pair else (2 * FULL_BAND, "the two bands together")
    require(
        all(0 < part < full for part in parts),
        f"{key} is {given}, which no μ can give: with both spins, {what} can hold between 0 and {full:g} electrons on "
        "a site",
    )
    return [float(part) for part in parts] if is_pair else float(given)


def as_targeted(densities: np.ndarray, target: Density) -> np.ndarray:
    """Return the densities of both bands, on the first axis, in the form of the target: each, or their sum."""
    return densities if isinstance(target, list) else densities.sum(axis=0, keepdims=True)


def shift_mu(model: SpinFermionModel, shifts: np.ndarray) -> dict[str, Any]:
    """Return the setting `bands` in which each band's μ is raised by its entry of `shifts`."""
    mu = np.array([band.mu for band in model.band_pair]) + shifts
    return with_mu(model.band_pair, mu.round(_SIGNIFICANT_DECIMALS).tolist()) | own_name(model.bands)


class Filling:
    """The densities of a model's bands without the coupling, on its own lattice and slices, as μ moves.

    Args:
        model: The model. All shifts of μ are counted from its own.
        broadening: An energy that is added to the temperature, to smear the levels as scattering does.
    """

    def __init__(self, model: SpinFermionModel, broadening: float = 0.0) -> None:
        self._model = model
        self._energies = model.band_energies().flatten(1).cpu()
        self._temperature = 1 / model.beta + broadening

    @classmethod
    def with_scattering(cls, model: SpinFermionModel) -> "Filling":
        """Return a guess for the coupled model, whose scattering rate at one loop smooths a small lattice's steps."""
        rate = float(band_x_self_energy(model)[0].imag.abs().mean()) / model.dtau
        return cls(model, rate / math.pi)  # the rate adds to the lowest frequency, which is πT

    def densities(self, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the density of each band, with its μ raised by `shifts`."""
        dtau = self._model.dtau
        energies = self._energies - torch.as_tensor(shifts).reshape(-1, 1)
        # This is the energy that gives the Boltzmann factor of one slice exactly.
        effective = -self._model.slices.free_slice(dtau * energies).clamp(min=_SMALLEST_SLICE).log().numpy() / dtau
        return np.asarray(FULL_BAND * expit(-effective / self._temperature).mean(axis=1))

    def shifts_for(self, target: Density) -> np.ndarray:
        """Return by how much each band's μ must rise to give this density. For a sum, both rise alike."""
        wanted = np.atleast_1d(target)
        wanted = wanted.clip(_NEARLY_EMPTY, 2 * FULL_BAND / len(wanted) - _NEARLY_EMPTY)
        reach = float(self._energies.abs().max()) + _THERMAL_REACH * self._temperature
        while self.densities(reach).min() < FULL_BAND - _NEARLY_EMPTY / 2:  # linear slices fill a level only slowly
            reach *= 2

        def miss(shift: float, part: int) -> float:
            return float(as_targeted(self.densities(shift), target)[part] - wanted[part])

        return np.broadcast_to([brentq(miss, -reach, reach, args=(part,)) for part in range(len(wanted))], 2)

    def step(self, measured: np.ndarray, target: Density) -> np.ndarray:
        """Return the shifts of μ that would take free fermions from both bands' `measured` densities to the target."""
        present = measured.tolist() if isinstance(target, list) else float(measured.sum())
        return self.shifts_for(target) - self.shifts_for(present)
