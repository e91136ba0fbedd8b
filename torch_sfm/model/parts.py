"""The model's boson action and vertex in the form that samplers and kernels use.

The built-in parts have gradients that are written by hand. A part that a subclass overrides gets autograd's.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.model.lattice import SPACETIME
from torch_sfm.model.spin_fermion import SpinFermionModel

_SMALL_FIELD = 1e-4  # derivatives at φ = 0 are taken over this distance, in double precision


def autograd_gradient(function: Callable[[Tensor], Tensor], phi: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the derivative of function(φ) with respect to φ, by automatic differentiation.

    If the function gives a whole field, `weights` must be given, and Σ weights · function(φ) is differentiated.
    """
    with torch.enable_grad():
        phi = phi.detach().requires_grad_()
        value = function(phi)
        if not value.requires_grad:  # the function does not depend on φ
            return torch.zeros_like(phi)
        (gradient,) = torch.autograd.grad(value, phi, None if weights is None else weights.to(value.dtype))
    return gradient


class BosonAction:
    """The boson's action, split as S_B = ½ Σ eigenvalues · |φ̂|² + rest(φ), where φ̂ are the Fourier modes of φ.

    A sampler works with the modes, so the first part costs it no transform. `is_own` says that a user's subclass has
    changed the action, and `has_rest` that the second part is not zero.
    """

    def __init__(self, model: SpinFermionModel) -> None:
        self.model = model
        self.is_own = model.overrides("boson_action", "local_action", "quartic_action", "quartic_gradient")
        self.has_rest = self.is_own or model.u != 0 or model.r_map is not None

    def eigenvalues(self) -> Tensor:
        """Return the eigenvalues, in the layout of `to_modes`. They are zero for a user's action, which is all rest."""
        eigenvalues = self.model.boson_eigenvalues()[..., : self.model.L // 2 + 1]
        return torch.zeros_like(eigenvalues) if self.is_own else eigenvalues

    def rest(self, phi: Tensor) -> float:
        """Return the part of S_B that `eigenvalues` leaves out."""
        if not self.has_rest:
            return 0.0
        return float(self.model.boson_action(phi) if self.is_own else self.model.local_action(phi))

    def rest_gradient(self, phi: Tensor) -> Tensor:
        """Return the derivative of `rest` with respect to φ."""
        if self.is_own:
            return autograd_gradient(self.model.boson_action, phi.double()).to(phi.dtype)
        gradient = self.model.quartic_gradient(phi)
        if self.model.r_map is not None:
            gradient += self.model.dtau * phi.new_tensor(self.model.r_map) * phi
        return gradient

    def curvature(self) -> Tensor:
        """Return the second derivative of S_B at φ = 0 for each mode, of shape (N, L, L). `r_map` enters by its mean.

        A user's own terms are probed on the first component at the first site, and taken to be the same everywhere.
        """
        model = self.model
        curvature = model.boson_eigenvalues()
        if model.r_map is not None:
            curvature = curvature + model.dtau * float(model.r_map.mean())
        if self.is_own:
            # A spike on one site holds every mode equally, so the transform of the response gives all curvatures.
            spike = curvature.new_zeros(model.field_shape)
            spike[0, 0, 0, 0] = _SMALL_FIELD
            up, down = (autograd_gradient(model.boson_action, sign * spike)[0] for sign in (1, -1))
            response = torch.fft.fftn((up - down) / (2 * _SMALL_FIELD), dim=SPACETIME).real
            # The spike felt the r of its own site, and the mean r is wanted.
            local_excess = 0 if model.r_map is None else float(model.r_map[0, 0] - model.r_map.mean())
            curvature = response - model.dtau * local_excess
        return curvature


class KernelVertex:
    """Translates between φ and the field that the kernel, the fast code behind the fermion solves, is given.

    The kernel knows only matrices K + V in which V is made of `coupling` times a field. In the paper's model that field
    is φ itself, and `is_plain` is true. With a map of g, exponential slices or a user's own vertex, it is `field(φ)`.
    """

    def __init__(self, model: SpinFermionModel) -> None:
        self.model = model
        self.is_own = model.overrides("vertex_field")
        self.is_plain = model.slicing == "linear" and model.g_map is None and not self.is_own
        self.coupling = model.coupling if self.is_plain else 1.0

    def field(self, phi: Tensor) -> Tensor:
        """Return the field that the kernel is given in place of φ."""
        return phi if self.is_plain else self.model.slices.kernel_vertex(self.model.vertex_field(phi))

    def action(self, field: Tensor) -> float:
        """Return the term that makes up for the difference between det D and det(K + V), given the kernel's `field`."""
        return -self.model.n_flavors * self.model.slices.log_factor(field)

    def pull_back(self, phi: Tensor, gradient: Tensor) -> Tensor:
        """Turn a `gradient` with respect to the kernel's field into one with respect to φ, by the chain rule.

        The derivative of `action` is added on the way.
        """
        if self.is_plain:
            return gradient
        model = self.model
        phi = phi.to(gradient.dtype)
        gradient = model.slices.pull_back(model.vertex_field(phi).to(phi.dtype), gradient, model.n_flavors)
        if self.is_own:
            return autograd_gradient(model.vertex_field, phi, gradient)
        return model.vertex_field(gradient)  # the built-in map only multiplies, so it is its own transpose

    def site_couplings(self) -> Tensor:
        """Return the ratio of the model's vertex field to φ on each site, for a small φ: shape (L, L)."""
        small = torch.zeros(self.model.field_shape, dtype=torch.float64, device=self.model.device)
        small[0] = _SMALL_FIELD
        change = self.model.vertex_field(small) - self.model.vertex_field(-small)
        return change[0].mean(0) / (2 * _SMALL_FIELD)
