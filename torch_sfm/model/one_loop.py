"""The boson's and the fermion's self-energy at one loop, which is second order in the coupling g.

Both leave out the terms of S_B beyond φ², such as that of u. Gx = 1/Kx and Gy = 1/Ky are the free propagators.
"""

import torch
from torch import Tensor

from torch_sfm.model.lattice import shift_by_q
from torch_sfm.model.parts import BosonAction, KernelVertex
from torch_sfm.model.spin_fermion import SpinFermionModel


def _coupling_correlation(model: SpinFermionModel) -> Tensor:
    """Return the mean product of the couplings on two sites, as a function of their distance: shape (L, L)."""
    modes = torch.fft.fft2(KernelVertex(model).site_couplings(), norm="forward")
    return torch.fft.ifft2(modes * modes.conj(), norm="forward").real


def boson_precision(model: SpinFermionModel) -> Tensor:
    """Return the inverse variance 1/⟨|φ̂|²⟩ of each mode of one component of φ, of shape (N, L, L).

    It is the free boson's stiffness plus the fermions' bubble, and is negative where one loop predicts order.
    A map of g or r also scatters one mode into another. That is left out: only the diagonal is kept.
    """
    gx, gy = 1 / model.kinetic_eigenvalues()
    correlation = _coupling_correlation(model)
    # Σ_k Gx(k) Gy(k + Q + q) is a product in real space. Its real part there is the mean over both twists.
    loop = (torch.fft.fftn(gx) * torch.fft.ifftn(shift_by_q(gy))).real
    bubble = torch.fft.fftn(correlation * loop).real / gx.numel()
    local = model.slices.log_factor_curvature * correlation[0, 0]  # only exponential slices have this term
    # The 4 is 2 for the spin, times 2 from the second derivative of |φ̂|².
    return BosonAction(model).curvature() + model.n_flavors * (4 * bubble - local)


def critical_r(model: SpinFermionModel, precision: Tensor) -> float:
    """Return the r at which the uniform mode loses its stiffness, given the model's `boson_precision`."""
    return model.r - float(precision[0, 0, 0]) / model.dtau


def critical_precision(model: SpinFermionModel) -> Tensor:
    """Return `boson_precision`, but where one loop predicts order, that of a boson which is just critical."""
    precision = boson_precision(model)
    free = model.boson_eigenvalues()
    # How much stiffer each mode is than the uniform one. Half of the free value is a floor that keeps it positive.
    rise = (precision - precision[0, 0, 0]).maximum((free - free[0, 0, 0]) / 2)
    return rise + precision[0, 0, 0].clamp(min=0)


def band_x_self_energy(model: SpinFermionModel) -> Tensor:
    """Return the self-energy Σ(θ, k) of band x: the mean of V Gy V over all modes of φ but the uniform one."""
    variance = model.n_components / critical_precision(model)
    variance[0, 0, 0] = 0
    gy = shift_by_q(1 / model.kinetic_eigenvalues()[1])
    # The sum over the boson's momenta is a convolution, and so a product in real space.
    return torch.fft.fftn(_coupling_correlation(model) * torch.fft.ifftn(variance) * torch.fft.ifftn(gy))
