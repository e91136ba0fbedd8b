"""The boson's and the fermion's self-energy at one loop. Both leave out all terms beyond φ², such as u."""

import torch
from torch import Tensor

from torch_sfm.model.lattice import shift_by_q
from torch_sfm.model.parts import BosonAction, KernelVertex
from torch_sfm.model.spin_fermion import SpinFermionModel


def _coupling_correlation(model: SpinFermionModel) -> Tensor:
    """The mean product of the couplings on two sites, against their distance: shape (L, L)."""
    modes = torch.fft.fft2(KernelVertex(model).site_couplings(), norm="forward")
    return torch.fft.ifft2(modes * modes.conj(), norm="forward").real


def boson_precision(model: SpinFermionModel) -> Tensor:
    """1/⟨|φ̂|²⟩ of each mode and component. It is negative where one loop orders.

    Maps scatter between the modes. That is left out: only the diagonal of the quadratic action is kept.
    """
    x, y = 1 / model.kinetic_eigenvalues()
    correlation = _coupling_correlation(model)
    # Σ_k Gx(k) Gy(k + Q + q) is a product in real space. Its real part there is the mean over both twists.
    loop = (torch.fft.fftn(x) * torch.fft.ifftn(shift_by_q(y))).real
    bubble = torch.fft.fftn(correlation * loop).real / x.numel()
    local = model.slices.log_factor_curvature * correlation[0, 0]
    return BosonAction(model).curvature() + model.n_flavors * (4 * bubble - local)


def band_x_self_energy(model: SpinFermionModel) -> Tensor:
    """The mean of V Gy V over all modes but the uniform one, for a boson that is at most critical."""
    precision, free = boson_precision(model), model.boson_eigenvalues()
    rise = (precision - precision[0, 0, 0]).maximum((free - free[0, 0, 0]) / 2)
    variance = model.n_components / (rise + precision[0, 0, 0].clamp(min=0))
    variance[0, 0, 0] = 0
    gy = shift_by_q(1 / model.kinetic_eigenvalues()[1])
    return torch.fft.fftn(_coupling_correlation(model) * torch.fft.ifftn(variance) * torch.fft.ifftn(gy))
