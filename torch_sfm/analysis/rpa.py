"""The one-loop (RPA) susceptibility of the lattice action. It needs no run, and leaves u out."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import shift_by_q


@dataclass(frozen=True)
class OneLoop:
    inverse_chi: np.ndarray  # over ω ≥ 0, qx ≥ 0 and qy ≥ 0; it is negative where one loop orders
    critical_r: float  # where χ⁻¹(0,0) vanishes, at the model's size and temperature


def one_loop(model: SpinFermionModel) -> OneLoop:
    x, y = 1 / model.kinetic_eigenvalues().cpu()
    # Σ_k Gx(k) Gy(k + Q + q), as a product in real space.
    bubble = fft.fftn(fft.fftn(x.numpy()) * fft.ifftn(shift_by_q(y).numpy())).real / x.numel()
    precision = model.boson_eigenvalues().cpu().numpy() + 4 * model.n_flavors * model.coupling**2 * bubble
    half = precision[: model.n_slices // 2 + 1, : model.L // 2 + 1, : model.L // 2 + 1]
    return OneLoop(half / (model.n_components * model.dtau), model.r - float(half[0, 0, 0]) / model.dtau)
