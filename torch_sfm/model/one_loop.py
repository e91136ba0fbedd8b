"""The boson's and the fermion's self-energy at one loop. Both leave u out."""

import torch
from torch import Tensor

from torch_sfm.model.lattice import shift_by_q
from torch_sfm.model.spin_fermion import SpinFermionModel


def boson_precision(model: SpinFermionModel) -> Tensor:
    """1/⟨|φ̂|²⟩ of each mode and component. It is negative where one loop orders."""
    x, y = 1 / model.kinetic_eigenvalues()
    # Σ_k Gx(k) Gy(k + Q + q), as a product in real space.
    bubble = torch.fft.fftn(torch.fft.fftn(x) * torch.fft.ifftn(shift_by_q(y))).real / x.numel()
    return model.boson_eigenvalues() + 4 * model.n_flavors * model.coupling**2 * bubble


def band_x_self_energy(model: SpinFermionModel) -> Tensor:
    """The mean of V Gy V over all modes but the uniform one, for a boson that is at most critical."""
    precision, free = boson_precision(model), model.boson_eigenvalues()
    rise = (precision - precision[0, 0, 0]).maximum((free - free[0, 0, 0]) / 2)
    variance = model.n_components / (rise + precision[0, 0, 0].clamp(min=0))
    variance[0, 0, 0] = 0
    gy = shift_by_q(1 / model.kinetic_eigenvalues()[1])
    return model.coupling**2 * torch.fft.fftn(torch.fft.ifftn(variance) * torch.fft.ifftn(gy))
