"""The fermions' Green function in imaginary time, from the stored G(iω,k)."""

import numpy as np
import torch

from torch_sfm.model import SpinFermionModel
from torch_sfm.observables.green import displaced_green, green_function


def times(model: SpinFermionModel) -> np.ndarray:
    """The N + 1 values of τ from 0 to β."""
    return model.dtau * np.arange(model.n_slices + 1)


def green_in_time(model: SpinFermionModel, green: np.ndarray) -> np.ndarray:
    """Return G(τ,k) = ⟨c(τ) c†(0)⟩ at the `times`.

    Args:
        model: The run's model.
        green: A mean of G(iω,k) over band, frequency, kx and ky. It may hold only ω > 0, and only some momenta.
    """
    n_slices = model.n_slices
    if green.shape[1] < n_slices:
        green = np.concatenate([green, np.flip(green[:, : n_slices // 2], 1).conj()], axis=1)
    diagonal = displaced_green(model, torch.from_numpy(green.astype(complex))).numpy()
    phases = np.exp(1j * np.pi * np.arange(n_slices) / n_slices)[:, None, None]
    values = (phases * np.fft.ifft(diagonal, axis=1)).real
    return np.concatenate([values, 1 - values[:, :1]], axis=1)  # c c† + c† c = 1 gives the value at τ = β


def free_green_in_time(model: SpinFermionModel) -> np.ndarray:
    return green_in_time(model, green_function(model, model.free_propagator()).numpy())


def low_energy_weight(model: SpinFermionModel, in_time: np.ndarray) -> np.ndarray:
    """βG(β/2, k), which is π times the mean of A(k,ω) over about |ω| < πT. An odd N has two middle slices."""
    return np.asarray(model.beta * (in_time[:, model.n_slices // 2] + in_time[:, (model.n_slices + 1) // 2]) / 2)
