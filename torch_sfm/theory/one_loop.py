"""The boson's and the fermion's self-energy at one loop, which is second order in the coupling g.

Both leave out the terms of S_B beyond φ², such as that of u. G = 1/K is a free propagator.
"""

import torch
from torch import Tensor

from torch_sfm.model import SpinFermionModel
from torch_sfm.model.check import check_volume
from torch_sfm.model.kernel_vertex import KernelVertex

_TIE = 1e-10  # two stiffnesses that differ by less than this share of the largest are equal but for rounding


def _coupling_correlation(model: SpinFermionModel) -> Tensor:
    """Return the mean product of the couplings on two sites, as a function of their distance: shape (L, Ly)."""
    modes = torch.fft.fft2(KernelVertex(model).site_couplings(), norm="forward")
    return torch.fft.ifft2(modes * modes.conj(), norm="forward").real


def boson_precision(model: SpinFermionModel) -> Tensor:
    """Return the inverse variance 1/⟨|φ̂|²⟩ of each mode of one component of φ, of shape (N, L, Ly).

    It is the free boson's stiffness plus the fermions' bubble, and is negative where one loop predicts order.
    A map of g or r also scatters one mode into another. That is left out: only the diagonal is kept.
    """
    check_volume(model)
    correlation = _coupling_correlation(model)
    bubble = torch.fft.fftn(correlation * model.vertex.loop(model.kinetic_eigenvalues())).real / model.lattice.volume
    local = model.slices.log_factor_curvature * correlation[0, 0]  # only exponential slices have this term
    # The 2 comes from the second derivative of |φ̂|².
    return model.action.curvature() + model.n_flavors * (2 * bubble - local)


def softest_mode(precision: Tensor) -> tuple[int, int]:
    """Return the indices of qx and qy of the static mode that orders first. (0, 0) is the order at Q itself."""
    static = precision[0]
    is_softest = static <= static.min() + _TIE * static.abs().max()
    qx, qy = is_softest.nonzero()[0].tolist()  # the first, so that a tie goes to (0, 0)
    return qx, qy


def critical_r(model: SpinFermionModel, precision: Tensor) -> float:
    """Return the r at which the `softest_mode` loses its stiffness, given the model's `boson_precision`."""
    return model.r - float(precision[0][softest_mode(precision)]) / model.dtau


def r_for_ratio(model: SpinFermionModel, ratio: float) -> float:
    """Return the r at which the correlation ratio 1 − χ(0,q₁)/χ(0,0) has this value at one loop."""
    precision = boson_precision(model)
    static = precision[0] / model.dtau
    rise = float((static[1, 0] + static[0, 1]) / 2 - static[0, 0])
    return critical_r(model, precision) + max(rise, 0) * (1 - ratio) / ratio


def critical_precision(model: SpinFermionModel) -> Tensor:
    """Return `boson_precision`, but where one loop predicts order, that of a boson which is just critical."""
    precision = boson_precision(model)
    free = model.boson_eigenvalues()
    # How much stiffer each mode is than the uniform one. Half of the free value is a floor that keeps it positive.
    rise = (precision - precision[0, 0, 0]).maximum((free - free[0, 0, 0]) / 2)
    return rise + precision[0, 0, 0].clamp(min=0)


def band_x_self_energy(model: SpinFermionModel) -> Tensor:
    """Return the self-energy Σ(θ, k) of band x: the mean of V G V over all modes of φ but the uniform one."""
    variance = model.n_components / critical_precision(model)
    variance[0, 0, 0] = 0
    green = model.lattice.shift_by_q(1 / model.kinetic_eigenvalues()[model.vertex.partners[0]])
    # The sum over the boson's momenta is a convolution, and so a product in real space.
    return torch.fft.fftn(_coupling_correlation(model) * torch.fft.ifftn(variance) * torch.fft.ifftn(green))
